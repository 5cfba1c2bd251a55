//! The worker forwards correctly with each feature on, and never calls the allocator.
#![allow(unsafe_code)]

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
};

use hopline_bench::{Feature, Router, Scenario, Table};

thread_local!(static CALLS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: the system's allocator does the work, and counting neither allocates nor unwinds.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        CALLS.set(CALLS.get() + 1);
        // SAFETY: the caller's promises are the ones that this needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        CALLS.set(CALLS.get() + 1);
        // SAFETY: `alloc` got this pointer from the system's allocator, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn every_scenario_forwards_correctly_without_allocating() {
    // Large enough for the worker to prefetch.
    let table = Table::seeded(25_000);
    for (feature, name) in Feature::ROUTED.into_iter().chain([(Feature::ConnectedHosts, "hosts")]) {
        let scenario = Scenario { table: &table, feature };
        let router = Router::new(scenario).expect(name);
        let mut forwarder = router.forwarder(scenario.flows()).expect(name);

        let before = CALLS.get();
        assert!(before > 0, "the allocator does not count");
        let packets: usize = (0..100).map(|_| forwarder.poll()).sum();
        assert_eq!(CALLS.get() - before, 0, "{name}: allocator calls for {packets} packets");
        forwarder.check().expect(name);
    }
}
