/*
 * A software wire for the net_null ports of any DPDK program. Load it with LD_PRELOAD.
 *
 * Every receive queue is always full of 64-byte UDP frames, and every transmit queue checks the
 * first frame of each burst. No frame leaves the process.
 *
 *   WIRE_FLOWS   a file with an equal run of struct flow for each port; without it nothing arrives
 *   WIRE_COUNTS  a file with a struct counts for each queue number, for the measuring program
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include <rte_ethdev.h>
#include <rte_ip.h>

#define PORTS 4
#define QUEUES 8
#define TTL 64

/* The function of this name that the program meant to call. */
#define REAL(function) ((__typeof__(&function))dlsym(RTLD_NEXT, #function))

/* Flow in src/scenario.rs. */
struct flow {
	uint8_t header_end[10];
	uint16_t exits;
};

/* A worker has the same queue number on every port, so each of these has one writer. */
struct counts {
	uint64_t received, sent, checked, wrong;
} __attribute__((aligned(128)));

struct frame {
	struct rte_ether_hdr ethernet;
	uint8_t header_start[10];
	/* The flow's exits take the place of the UDP source port. */
	struct flow flow;
	uint8_t rest[28];
};
_Static_assert(sizeof(struct frame) == 64, "a frame fills a cache line");

struct queue {
	struct frame model;
	struct rte_mempool *pool;
	const struct flow *first, *next, *end;
	volatile struct counts *counts;
	uint16_t port;
} __attribute__((aligned(128)));

static struct queue queues[PORTS][QUEUES];
static void *handles[PORTS][QUEUES];

static struct rte_ether_addr gateway_mac(uint16_t port)
{
	return (struct rte_ether_addr){ { 2, 0, 198, 18, port, 2 } };
}

static uint16_t wire_receive(void *handle, struct rte_mbuf **mbufs, uint16_t count)
{
	struct queue *queue = handle;

	if (queue->first == NULL || rte_pktmbuf_alloc_bulk(queue->pool, mbufs, count) < 0)
		return 0;
	const struct flow *flows = queue->end - queue->next < count ? queue->first : queue->next;
	for (unsigned i = 0; i < count; i++) {
		struct rte_mbuf *mbuf = mbufs[i];
		struct frame *frame = rte_pktmbuf_mtod(mbuf, struct frame *);

		memcpy(frame, &queue->model, sizeof *frame);
		frame->flow = flows[i];
		mbuf->packet_type = RTE_PTYPE_L2_ETHER | RTE_PTYPE_L3_IPV4 | RTE_PTYPE_L4_UDP;
		mbuf->pkt_len = mbuf->data_len = RTE_ETHER_MIN_LEN - RTE_ETHER_CRC_LEN;
		mbuf->port = queue->port;
	}
	queue->next = flows + count;
	queue->counts->received += count;
	return count;
}

static bool is_right(const struct frame *frame, uint16_t port)
{
	struct rte_ether_addr gateway = gateway_mac(port);
	const uint8_t *ip = (const uint8_t *)frame + RTE_ETHER_HDR_LEN;

	return (frame->flow.exits >> port & 1) && ip[8] == TTL - 1 &&
	       rte_is_same_ether_addr(&frame->ethernet.dst_addr, &gateway) &&
	       rte_raw_cksum(ip, sizeof(struct rte_ipv4_hdr)) == 0xffff;
}

static uint16_t wire_transmit(void *handle, struct rte_mbuf **mbufs, uint16_t count)
{
	struct queue *queue = handle;
	const struct frame *first = count ? rte_pktmbuf_mtod(mbufs[0], struct frame *) : NULL;

	/* ARP announcements, tagged or not, are not traffic. A spoilt type counts as a loss. */
	if (first && first->ethernet.ether_type == RTE_BE16(RTE_ETHER_TYPE_IPV4)) {
		queue->counts->sent += count;
		queue->counts->checked += 1;
		queue->counts->wrong += !is_right(first, queue->port);
	}
	rte_pktmbuf_free_bulk(mbufs, count);
	return count;
}

/* Maps the file that an environment variable names. Returns its size in *bytes. */
static void *map_file(const char *variable, size_t *bytes)
{
	const char *path = getenv(variable);
	int file = path ? open(path, O_RDWR) : -1;
	void *map;

	*bytes = lseek(file, 0, SEEK_END);
	map = mmap(NULL, *bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, file, 0);
	if (map == MAP_FAILED)
		rte_exit(EXIT_FAILURE, "wire: cannot map the file in %s\n", variable);
	close(file);
	return map;
}

static void attach(uint16_t port)
{
	static const struct flow *flows;
	static struct counts *counts;
	static size_t flow_bytes, count_bytes;
	struct frame model = {
		.ethernet = { .src_addr = gateway_mac(port), .ether_type = RTE_BE16(RTE_ETHER_TYPE_IPV4) },
		.header_start = { 0x45, 0, 0, 46, 0, 0, 0, 0, TTL, IPPROTO_UDP },
		.rest = { 0, 9, 0, 26 },
	};

	if (counts == NULL) {
		counts = map_file("WIRE_COUNTS", &count_bytes);
		flows = getenv("WIRE_FLOWS") ? map_file("WIRE_FLOWS", &flow_bytes) : NULL;
	}
	rte_eth_macaddr_get(port, &model.ethernet.dst_addr);
	for (unsigned number = 0; number < QUEUES; number++) {
		struct queue *queue = handles[port][number] = &queues[port][number];
		size_t each = flow_bytes / sizeof *flows / PORTS;

		queue->model = model;
		queue->port = port;
		queue->counts = &counts[number];
		if (flows) {
			queue->first = flows + port * each;
			queue->end = queue->first + each;
			queue->next = queue->first + each / QUEUES * number;
		}
	}
	rte_eth_fp_ops[port].rxq.data = rte_eth_fp_ops[port].txq.data = handles[port];
	rte_eth_fp_ops[port].rx_pkt_burst = wire_receive;
	rte_eth_fp_ops[port].tx_pkt_burst = wire_transmit;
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
	if (port >= PORTS || number >= QUEUES)
		rte_exit(EXIT_FAILURE, "wire: there are %d ports of %d queues\n", PORTS, QUEUES);
	queues[port][number].pool = pool;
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
