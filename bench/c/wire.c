/*
 * A software wire for the net_null ports of any DPDK program. Load it with LD_PRELOAD.
 *
 * Every receive queue is always full of UDP frames, and every transmit queue checks the first frame
 * of each burst. No frame leaves the process.
 *
 * The hot wire writes a frame just before the program reads it, and frees it as soon as it is sent.
 * The cold wire is like a NIC: buffers wait in an RX and a TX ring, and frames are written past the
 * cache, so that reading a header is a miss.
 *
 *   WIRE_TRAFFIC  a file with a struct traffic; without it nothing arrives
 *   WIRE_COUNTS   a file with a struct counts for each queue number, for the measuring program
 *   WIRE_COLD     if set, the wire is cold
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include <rte_ethdev.h>

#include "past_cache.h"
#include "traffic.h"

#define QUEUES 8
#define RING 512
/* A driver takes sent buffers back in batches of this many. */
#define RECLAIM 32
#define LONGEST_BURST 256

/* The function of this name that the program meant to call. */
#define REAL(function) ((__typeof__(&function))dlsym(RTLD_NEXT, #function))

/* A worker has the same queue number on every port, so each of these has one writer. */
struct counts {
	uint64_t received, sent, bursts, wrong;
} __attribute__((aligned(128)));

/* A model with one port's MACs, and with what follows from its family. */
struct template {
	struct model model;
	uint32_t packet_type;
	uint8_t exits_at;
} __attribute__((aligned(128)));

struct port {
	struct template templates[MODELS];
	struct rte_ether_addr mac;
	uint16_t id;
	void *rx_handles[QUEUES], *tx_handles[QUEUES];
};

struct rx_queue {
	const struct port *port;
	volatile struct counts *counts;
	struct rte_mempool *pool;
	const struct flow *first, *next, *end;
	unsigned oldest;
	struct rte_mbuf *ring[RING];
	uint8_t ring_models[RING];
} __attribute__((aligned(128)));

struct tx_queue {
	const struct port *port;
	volatile struct counts *counts;
	unsigned oldest, held;
	struct rte_mbuf *ring[RING];
} __attribute__((aligned(128)));

static const struct traffic *traffic;
static struct port ports[LINKS];
static struct rx_queue rx_queues[LINKS][QUEUES];
static struct tx_queue tx_queues[LINKS][QUEUES];

static const struct flow *take_flows(struct rx_queue *queue, unsigned count)
{
	const struct flow *flows = queue->end - queue->next < count ? queue->first : queue->next;

	queue->next = flows + count;
	return flows;
}

static inline void write_head(uint8_t *head, const struct template *template, const struct flow *flow)
{
	const unsigned varying_at = template->model.varying_at, exits_at = template->exits_at;

	memcpy(head, template->model.head, HEAD);
	memcpy(head + varying_at, flow->varying, sizeof flow->varying);
	memcpy(head + exits_at, &flow->exits, sizeof flow->exits);
}

/* Fills in what a driver reads from a descriptor. */
static inline void describe(struct rte_mbuf *mbuf, const struct port *port, unsigned model)
{
	mbuf->packet_type = port->templates[model].packet_type;
	mbuf->pkt_len = mbuf->data_len = port->templates[model].model.length;
	mbuf->port = port->id;
}

static uint16_t receive_nothing(void *handle, struct rte_mbuf **mbufs, uint16_t count)
{
	return 0;
}

static uint16_t hot_receive(void *handle, struct rte_mbuf **mbufs, uint16_t count)
{
	struct rx_queue *queue = handle;
	const struct port *port = queue->port;

	if (rte_pktmbuf_alloc_bulk(queue->pool, mbufs, count) < 0)
		return 0;
	const struct flow *flow = take_flows(queue, count);
	for (unsigned i = 0; i < count; i++, flow++) {
		describe(mbufs[i], port, flow->model);
		write_head(rte_pktmbuf_mtod(mbufs[i], uint8_t *), &port->templates[flow->model], flow);
	}
	queue->counts->received += count;
	return count;
}

/* Hands out the ring's oldest frames, and puts new ones in their place. The ring starts empty. */
static uint16_t cold_receive(void *handle, struct rte_mbuf **mbufs, uint16_t room)
{
	struct rx_queue *queue = handle;
	const struct port *port = queue->port;
	const unsigned count = RTE_MIN(room, LONGEST_BURST);
	uint8_t heads[LONGEST_BURST][HEAD] __attribute__((aligned(HEAD)));
	struct rte_mbuf *refill[LONGEST_BURST];
	unsigned delivered = 0;

	if (rte_pktmbuf_alloc_bulk(queue->pool, refill, count) < 0)
		return 0;
	/* All heads are made first, because loading one just after its stores would stall. */
	const struct flow *flows = take_flows(queue, count);
	for (unsigned i = 0; i < count; i++)
		write_head(heads[i], &port->templates[flows[i].model], &flows[i]);

	for (unsigned i = 0; i < count; i++) {
		const unsigned slot = (queue->oldest + i) % RING;

		if (likely(queue->ring[slot] != NULL)) {
			describe(queue->ring[slot], port, queue->ring_models[slot]);
			mbufs[delivered++] = queue->ring[slot];
		}
		queue->ring[slot] = refill[i];
		queue->ring_models[slot] = flows[i].model;
	}
	for (unsigned i = 0; i < count; i++)
		copy_line_past_cache(rte_pktmbuf_mtod(refill[i], void *), heads[i]);
	queue->oldest += count;
	queue->counts->received += delivered;
	return delivered;
}

/* Counts a burst, and checks its first frame. A frame with a corrupt EtherType counts as a loss. */
static void count_burst(struct tx_queue *queue, struct rte_mbuf **mbufs, unsigned count)
{
	if (count == 0 || traffic == NULL)
		return;
	const struct frame first = parse_frame(rte_pktmbuf_mtod(mbufs[0], uint8_t *), mbufs[0]->pkt_len);

	if (!is_traffic(&first))
		return;
	queue->counts->sent += count;
	queue->counts->bursts += 1;
	queue->counts->wrong += !is_right(traffic, &first, queue->port->id, &queue->port->mac);
}

static uint16_t hot_transmit(void *handle, struct rte_mbuf **mbufs, uint16_t count)
{
	count_burst(handle, mbufs, count);
	rte_pktmbuf_free_bulk(mbufs, count);
	return count;
}

/* Keeps the buffers until the ring needs their slots. */
static uint16_t cold_transmit(void *handle, struct rte_mbuf **mbufs, uint16_t offered)
{
	struct tx_queue *queue = handle;
	const unsigned count = RTE_MIN(offered, LONGEST_BURST);

	count_burst(queue, mbufs, count);
	while (RING - queue->held < count) {
		rte_pktmbuf_free_bulk(&queue->ring[queue->oldest], RECLAIM);
		queue->oldest = (queue->oldest + RECLAIM) % RING;
		queue->held -= RECLAIM;
	}
	const unsigned vacant = queue->oldest + queue->held;
	for (unsigned i = 0; i < count; i++)
		queue->ring[(vacant + i) % RING] = mbufs[i];
	queue->held += count;
	return count;
}

/* Maps the file that an environment variable names. */
static void *map_file(const char *variable)
{
	const char *path = getenv(variable);
	int file = path ? open(path, O_RDWR) : -1;
	size_t bytes = lseek(file, 0, SEEK_END);
	void *map = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, file, 0);

	if (map == MAP_FAILED)
		rte_exit(EXIT_FAILURE, "wire: cannot map the file in %s\n", variable);
	close(file);
	return map;
}

/* Gives a port its templates, and each of its queues a place to start in the port's flows. */
static void load_traffic(struct port *port)
{
	const size_t each = traffic->flows_per_port;

	if (port->id >= traffic->port_count)
		rte_exit(EXIT_FAILURE, "wire: there is no traffic for port %u\n", port->id);
	for (unsigned number = 0; number < traffic->model_count; number++) {
		const struct model *model = &traffic->models[number];
		const struct frame frame = parse_frame(model->head, model->length);
		struct template *template = &port->templates[number];

		if (frame.family == NULL)
			rte_exit(EXIT_FAILURE, "wire: model %u is of an unknown family\n", number);
		template->model = *model;
		memcpy(template->model.head, &port->mac, RTE_ETHER_ADDR_LEN);
		template->packet_type = RTE_PTYPE_L2_ETHER | frame.family->packet_type | RTE_PTYPE_L4_UDP;
		template->exits_at = frame.ip - frame.start + frame.family->header_length;
	}
	for (unsigned number = 0; number < QUEUES; number++) {
		struct rx_queue *queue = &rx_queues[port->id][number];

		queue->first = traffic->flows + port->id * each;
		queue->end = queue->first + each;
		queue->next = queue->first + each / QUEUES * number;
	}
}

static void attach(uint16_t id)
{
	static struct counts *counts;
	const bool cold = getenv("WIRE_COLD") != NULL;
	struct rte_eth_fp_ops *ops = &rte_eth_fp_ops[id];
	struct port *port = &ports[id];

	if (cold && !CAN_COPY_PAST_CACHE)
		rte_exit(EXIT_FAILURE, "wire: the cold wire needs x86-64 or aarch64\n");
	if (counts == NULL) {
		counts = map_file("WIRE_COUNTS");
		traffic = getenv("WIRE_TRAFFIC") ? map_file("WIRE_TRAFFIC") : NULL;
	}
	port->id = id;
	rte_eth_macaddr_get(id, &port->mac);
	for (unsigned number = 0; number < QUEUES; number++) {
		struct rx_queue *rx = port->rx_handles[number] = &rx_queues[id][number];
		struct tx_queue *tx = port->tx_handles[number] = &tx_queues[id][number];

		rx->port = tx->port = port;
		rx->counts = tx->counts = &counts[number];
	}
	if (traffic)
		load_traffic(port);
	ops->rxq.data = port->rx_handles;
	ops->txq.data = port->tx_handles;
	ops->rx_pkt_burst = !traffic ? receive_nothing : cold ? cold_receive : hot_receive;
	ops->tx_pkt_burst = cold ? cold_transmit : hot_transmit;
}

int rte_eth_dev_start(uint16_t port)
{
	int error = REAL(rte_eth_dev_start)(port);

	if (!error)
		attach(port);
	return error;
}

int rte_eth_rx_queue_setup(uint16_t port, uint16_t number, uint16_t length, unsigned node,
			   const struct rte_eth_rxconf *settings, struct rte_mempool *pool)
{
	if (port >= LINKS || number >= QUEUES)
		rte_exit(EXIT_FAILURE, "wire: there are %d ports of %d queues\n", LINKS, QUEUES);
	rx_queues[port][number].pool = pool;
	return REAL(rte_eth_rx_queue_setup)(port, number, length, node, settings, pool);
}

/* l3fwd relies on a NIC to tell IPv4 from IPv6, so the wire does that for it. */
int rte_eth_dev_get_supported_ptypes(uint16_t port, uint32_t mask, uint32_t *types, int room)
{
	static const uint32_t known[] = { RTE_PTYPE_L3_IPV4, RTE_PTYPE_L3_IPV6 };

	for (int i = 0; i < room && i < (int)RTE_DIM(known); i++)
		types[i] = known[i];
	return RTE_DIM(known);
}
