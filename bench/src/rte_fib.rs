//! DPDK's own tables at their best: the narrowest next hops that fit, hugepages, and the fastest
//! lookup function.
#![allow(unsafe_code)]

use std::{
    ffi::{CStr, CString, c_char, c_int, c_uint, c_void},
    marker::PhantomData,
    net::{Ipv4Addr, Ipv6Addr},
    ptr::NonNull,
    sync::LazyLock,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use ipnet::{Ipv4Net, Ipv6Net};
use nix::sched::sched_getcpu;

use crate::{Family, Lookup, Sweep, Table};

/// The most lookup functions that a family has.
const FUNCTIONS: c_uint = 4;
/// How often each is timed.
const TRIALS: usize = 7;

unsafe extern "C" {
    fn rte_eal_init(count: c_int, words: *mut *mut c_char) -> c_int;
    safe static bench_fib4: Calls;
    safe static bench_fib6: Calls;
}

/// `struct bench_fib` of c/rte_fib.c: the functions of one family's table.
#[repr(C)]
pub struct Calls {
    create: unsafe extern "C" fn(routes: c_int) -> *mut c_void,
    select: unsafe extern "C" fn(fib: *mut c_void, nth: c_uint) -> *const c_char,
    add: unsafe extern "C" fn(fib: *mut c_void, key: *const c_void, length: u8, hop: u64) -> c_int,
    lookup: unsafe extern "C" fn(fib: *mut c_void, keys: *const c_void, hops: *mut u64, n: c_int),
    free: unsafe extern "C" fn(fib: *mut c_void),
}

/// A family that DPDK has a table for.
///
/// # Safety
///
/// `Key` must have the layout of the addresses that `calls` take.
pub unsafe trait RteFamily: Family {
    /// An address as that table takes it.
    type Key;

    /// The table's functions.
    fn calls() -> &'static Calls;

    /// The key for an address.
    fn key(address: Self::Address) -> Self::Key;
}

// SAFETY: `rte_fib` takes an address as a number in the CPU's byte order.
unsafe impl RteFamily for Ipv4Net {
    type Key = u32;

    fn calls() -> &'static Calls {
        &bench_fib4
    }

    fn key(address: Ipv4Addr) -> u32 {
        address.to_bits()
    }
}

// SAFETY: `rte_fib6` takes an address as its 16 bytes.
unsafe impl RteFamily for Ipv6Net {
    type Key = [u8; 16];

    fn calls() -> &'static Calls {
        &bench_fib6
    }

    fn key(address: Ipv6Addr) -> [u8; 16] {
        address.octets()
    }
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

/// An `rte_fib` or `rte_fib6` whose next hops are ports.
pub struct RteFib<F: RteFamily = Ipv4Net> {
    fib: NonNull<c_void>,
    function: &'static str,
    family: PhantomData<F>,
}

impl<F: RteFamily> RteFib<F> {
    /// Loads `table`, and selects the lookup function that is fastest on it.
    pub fn sweep(table: &Table<F>) -> Result<Sweep<Self, F>> {
        let mut sweep = Sweep::new(Self::new(table)?, table)?;
        let mut best = (Duration::MAX, 0);
        for nth in (0..FUNCTIONS).cycle().take(FUNCTIONS as usize * TRIALS) {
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

    fn new(table: &Table<F>) -> Result<Self> {
        ensure!(*EAL, "DPDK needs root and hugepages: run scripts/bench");
        let room = c_int::try_from(table.routes().len())?;
        // SAFETY: the EAL is up.
        let fib = NonNull::new(unsafe { (F::calls().create)(room) });
        let fib = Self {
            fib: fib.context("too few hugepages for rte_fib")?,
            function: "",
            family: PhantomData,
        };
        for &(prefix, port) in table.routes() {
            let key = F::key(prefix.first());
            // SAFETY: the table is live, and no other thread has it.
            let status = unsafe {
                (F::calls().add)(
                    fib.fib.as_ptr(),
                    (&raw const key).cast(),
                    prefix.length(),
                    port.into(),
                )
            };
            ensure!(status == 0, "rte_fib refuses {prefix} with error {status}");
        }
        Ok(fib)
    }

    /// False if this CPU lacks the function.
    fn select(&mut self, nth: c_uint) -> bool {
        // SAFETY: the table is live.
        let name = unsafe { (F::calls().select)(self.fib.as_ptr(), nth) };
        if name.is_null() {
            return false;
        }
        // SAFETY: it is a string literal.
        self.function = unsafe { CStr::from_ptr(name) }.to_str().unwrap_or_default();
        true
    }
}

impl<F: RteFamily> Sweep<RteFib<F>, F> {
    /// The name of the selected lookup function.
    pub fn function(&self) -> &'static str {
        self.under_test.function
    }
}

impl<F: RteFamily> Lookup<F> for RteFib<F> {
    type Key = F::Key;
    type Answer = u64;

    fn key(address: F::Address) -> F::Key {
        F::key(address)
    }

    #[inline]
    fn lookup(&self, keys: &[F::Key], answers: &mut [u64]) {
        let count = keys.len().min(answers.len()).try_into().unwrap_or(c_int::MAX);
        // SAFETY: the table is live, both slices hold `count` items, and the keys are only read.
        unsafe {
            (F::calls().lookup)(
                self.fib.as_ptr(),
                keys.as_ptr().cast(),
                answers.as_mut_ptr(),
                count,
            )
        };
    }

    fn is_right(&self, _: F::Address, answer: u64, port: u8) -> bool {
        answer == u64::from(port)
    }
}

impl<F: RteFamily> Drop for RteFib<F> {
    fn drop(&mut self) {
        // SAFETY: the table is live, and is not used again.
        unsafe { (F::calls().free)(self.fib.as_ptr()) }
    }
}
