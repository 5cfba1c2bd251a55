//! DPDK's own DIR-24-8 at its best: 2-byte next hops, hugepages, the fastest lookup function.
#![allow(unsafe_code)]

use std::{
    ffi::{CStr, CString, c_char, c_int, c_uint, c_void},
    net::Ipv4Addr,
    ptr::NonNull,
    sync::LazyLock,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use nix::sched::sched_getcpu;

use crate::{Lookup, Sweep, Table};

unsafe extern "C" {
    fn rte_eal_init(count: c_int, words: *mut *mut c_char) -> c_int;
    fn bench_fib_create(routes: c_int) -> *mut c_void;
    fn bench_fib_select(fib: *mut c_void, nth: c_uint) -> *const c_char;
    fn rte_fib_add(fib: *mut c_void, address: u32, length: u8, next_hop: u64) -> c_int;
    fn rte_fib_lookup_bulk(fib: *mut c_void, keys: *const u32, hops: *mut u64, n: c_int) -> c_int;
    fn rte_fib_free(fib: *mut c_void);
}

/// Whether DPDK has started. It pins the thread that first asks to the CPU that it is on.
static EAL: LazyLock<bool> = LazyLock::new(|| {
    let line = format!(
        "bench --lcores=0@{} --in-memory --no-pci --no-telemetry --log-level=*:error \
         --force-max-simd-bitwidth=512",
        sched_getcpu().unwrap_or(0)
    );
    let words = line.split(' ').filter_map(|word| CString::new(word).ok());
    let words = words.map(CString::into_raw).collect::<Vec<_>>().leak();
    // SAFETY: this runs once, and the array and its strings are writable and never freed.
    unsafe { rte_eal_init(words.len().try_into().unwrap_or(0), words.as_mut_ptr()) >= 0 }
});

/// An `rte_fib` whose next hops are ports.
pub struct RteFib {
    fib: NonNull<c_void>,
    function: &'static str,
}

impl RteFib {
    /// Loads `table`, and selects the lookup function that is fastest on it.
    pub fn sweep(table: &Table) -> Result<Sweep<Self>> {
        let mut sweep = Sweep::new(Self::new(table)?, table)?;
        let mut best = (Duration::MAX, 0);
        for nth in (0..4).cycle().take(4 * 7) {
            if sweep.under_test.select(nth) {
                let began = Instant::now();
                for _ in 0..512 {
                    sweep.step();
                }
                best = best.min((began.elapsed(), nth));
            }
        }
        sweep.under_test.select(best.1);
        sweep.check(table)?;
        Ok(sweep)
    }

    fn new(table: &Table) -> Result<Self> {
        ensure!(*EAL, "DPDK needs root and hugepages: run scripts/bench");
        let room = c_int::try_from(table.routes().len())?;
        // SAFETY: the EAL is up.
        let fib = NonNull::new(unsafe { bench_fib_create(room) });
        let fib = Self { fib: fib.context("too few hugepages for rte_fib")?, function: "" };
        for &(prefix, port) in table.routes() {
            let (address, length) = (prefix.addr().to_bits(), prefix.prefix_len());
            // SAFETY: the table is live, and no other thread has it.
            let status = unsafe { rte_fib_add(fib.fib.as_ptr(), address, length, port.into()) };
            ensure!(status == 0, "rte_fib refuses {prefix} with error {status}");
        }
        Ok(fib)
    }

    /// False if this CPU lacks the function.
    fn select(&mut self, nth: c_uint) -> bool {
        // SAFETY: the table is live, and the result is null or a string literal.
        let name = unsafe {
            NonNull::new(bench_fib_select(self.fib.as_ptr(), nth).cast_mut())
                .map(|name| CStr::from_ptr(name.as_ptr()))
        };
        name.map(|name| self.function = name.to_str().unwrap_or_default()).is_some()
    }
}

impl Sweep<RteFib> {
    /// The name of the selected lookup function.
    pub fn function(&self) -> &'static str {
        self.under_test.function
    }
}

impl Lookup for RteFib {
    type Key = u32;
    type Answer = u64;

    fn key(address: Ipv4Addr) -> u32 {
        address.to_bits()
    }

    #[inline]
    fn lookup(&self, keys: &[u32], answers: &mut [u64]) {
        let count = keys.len().min(answers.len()).try_into().unwrap_or(c_int::MAX);
        // SAFETY: the table is live, both slices hold `count` items, and the keys are only read.
        unsafe {
            rte_fib_lookup_bulk(self.fib.as_ptr(), keys.as_ptr(), answers.as_mut_ptr(), count)
        };
    }

    fn is_right(&self, _: Ipv4Addr, answer: u64, port: u8) -> bool {
        answer == u64::from(port)
    }
}

impl Drop for RteFib {
    fn drop(&mut self) {
        // SAFETY: the table is live, and is not used again.
        unsafe { rte_fib_free(self.fib.as_ptr()) }
    }
}
