//! Compiles the wrapper around `rte_fib`, and links the system's DPDK.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=c/rte_fib.c");
    let mut config = pkg_config::Config::new();
    let hint = |error| format!("the benchmarks need DPDK: apt install libdpdk-dev\n{error}");
    let dpdk = config.statik(false).cargo_metadata(false).probe("libdpdk").map_err(hint)?;
    let mut build = cc::Build::new();
    build.file("c/rte_fib.c").includes(&dpdk.include_paths).opt_level(3);
    build.flag_if_supported("-msse4.2").flag_if_supported("-mrtm").try_compile("bench_fib")?;
    for path in &dpdk.link_paths {
        println!("cargo::rustc-link-search={}", path.display());
    }
    println!("cargo::rustc-link-lib=rte_fib\ncargo::rustc-link-lib=rte_eal");
    Ok(())
}
