/* The calls to rte_fib that need DPDK's structures or constants. */
#include <rte_config.h>

#include <stdio.h>

#include <rte_fib.h>
#include <rte_memory.h>

struct rte_fib *bench_fib_create(int routes)
{
	static unsigned serial;
	char name[32];
	struct rte_fib_conf conf = {
		.type = RTE_FIB_DIR24_8,
		.default_nh = INT16_MAX,
		.max_routes = routes,
		.dir24_8 = { .nh_sz = RTE_FIB_DIR24_8_2B, .num_tbl8 = 32000 },
	};

	snprintf(name, sizeof name, "bench%u", serial++);
	return rte_fib_create(name, SOCKET_ID_ANY, &conf);
}

/* Selects the nth lookup function. Returns its name, or NULL if this CPU lacks it. */
const char *bench_fib_select(struct rte_fib *fib, unsigned n)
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
