/* The calls to rte_fib and rte_fib6, in one shape for both. */
#include <rte_config.h>

#include <stdio.h>

#include <rte_fib.h>
#include <rte_fib6.h>
#include <rte_memory.h>

struct bench_fib {
	void *(*create)(int routes);
	/* Selects the nth lookup function. Returns its name, or NULL if this CPU lacks it. */
	const char *(*select)(void *fib, unsigned n);
	int (*add)(void *fib, const void *address, uint8_t length, uint64_t next_hop);
	void (*lookup)(void *fib, void *addresses, uint64_t *next_hops, int n);
	void (*free)(void *fib);
};

static const char *unused_name(void)
{
	static _Atomic unsigned serial;
	static _Thread_local char name[32];

	snprintf(name, sizeof name, "bench%u", serial++);
	return name;
}

static void *create4(int routes)
{
	struct rte_fib_conf conf = {
		.type = RTE_FIB_DIR24_8,
		.default_nh = INT16_MAX,
		.max_routes = routes,
		.dir24_8 = { .nh_sz = RTE_FIB_DIR24_8_2B, .num_tbl8 = 32000 },
	};

	return rte_fib_create(unused_name(), SOCKET_ID_ANY, &conf);
}

static const char *select4(void *fib, unsigned n)
{
	static const struct {
		enum rte_fib_lookup_type type;
		const char *name;
	} functions[] = {
		{ RTE_FIB_LOOKUP_DIR24_8_SCALAR_MACRO, "scalar macro" },
		{ RTE_FIB_LOOKUP_DIR24_8_SCALAR_INLINE, "scalar inline" },
		{ RTE_FIB_LOOKUP_DIR24_8_SCALAR_UNI, "scalar unified" },
		{ RTE_FIB_LOOKUP_DIR24_8_VECTOR_AVX512, "AVX-512" },
	};

	if (n >= RTE_DIM(functions) || rte_fib_select_lookup(fib, functions[n].type) != 0)
		return NULL;
	return functions[n].name;
}

static int add4(void *fib, const void *address, uint8_t length, uint64_t next_hop)
{
	return rte_fib_add(fib, *(const uint32_t *)address, length, next_hop);
}

static void lookup4(void *fib, void *addresses, uint64_t *next_hops, int n)
{
	rte_fib_lookup_bulk(fib, addresses, next_hops, n);
}

static void free4(void *fib)
{
	rte_fib_free(fib);
}

const struct bench_fib bench_fib4 = { create4, select4, add4, lookup4, free4 };

/*
 * It reserves groups for each prefix as if none were shared. Entries of 2 bytes can name 32,767
 * groups, which is fewer than the Internet's table uses.
 */
static void *create6(int routes)
{
	int groups = 3 * routes + 1024;
	struct rte_fib6_conf conf = {
		.type = RTE_FIB6_TRIE,
		.default_nh = INT16_MAX,
		.max_routes = routes,
		.trie = {
			.nh_sz = groups < INT16_MAX ? RTE_FIB6_TRIE_2B : RTE_FIB6_TRIE_4B,
			.num_tbl8 = groups,
		},
	};

	return rte_fib6_create(unused_name(), SOCKET_ID_ANY, &conf);
}

static const char *select6(void *fib, unsigned n)
{
	if (n == 0 && rte_fib6_select_lookup(fib, RTE_FIB6_LOOKUP_TRIE_SCALAR) == 0)
		return "scalar";
	if (n == 1 && rte_fib6_select_lookup(fib, RTE_FIB6_LOOKUP_TRIE_VECTOR_AVX512) == 0)
		return "AVX-512";
	return NULL;
}

static int add6(void *fib, const void *address, uint8_t length, uint64_t next_hop)
{
	return rte_fib6_add(fib, address, length, next_hop);
}

static void lookup6(void *fib, void *addresses, uint64_t *next_hops, int n)
{
	rte_fib6_lookup_bulk(fib, addresses, next_hops, n);
}

static void free6(void *fib)
{
	rte_fib6_free(fib);
}

const struct bench_fib bench_fib6 = { create6, select6, add6, lookup6, free6 };
