//! The workers' view of the ARP table: a chained hash table with one writer and no locks.
//!
//! An entry joins its chain when it is complete. A removed entry still leads to the rest of its
//! chain until no reader can be standing on it.

use std::sync::atomic::{
    AtomicU64,
    Ordering::{Acquire, Relaxed, Release},
};

use bytemuck::Zeroable;

use super::{
    Adjacency, NeighborKey,
    adjacency::{AtomicAdjacency, Packed},
    zeroed::Zeroed,
};

const SLOT_BITS: u32 = 17;
/// Slot zero ends a chain.
pub(super) const SLOTS: usize = 1 << SLOT_BITS;

/// A place in the ARP cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(pub(super) usize);

/// The slot of the next entry in a chain, below the key of the entry that holds the link.
#[derive(Zeroable)]
struct Link(AtomicU64);

impl Link {
    #[inline]
    fn load(&self) -> (u64, usize) {
        let bits = self.0.load(Acquire);
        (bits >> SLOT_BITS, (bits & ((1 << SLOT_BITS) - 1)) as usize)
    }

    fn point_to(&self, slot: usize) {
        self.0.store(self.0.load(Relaxed) >> SLOT_BITS << SLOT_BITS | slot as u64, Release);
    }
}

#[derive(Zeroable)]
struct Entry {
    link: Link,
    adjacency: AtomicAdjacency,
}

pub(crate) struct ArpCache {
    chains: Zeroed<[Link; SLOTS]>,
    entries: Zeroed<[Entry; SLOTS]>,
}

impl ArpCache {
    pub(super) fn new() -> Self {
        Self { chains: Zeroed::new(), entries: Zeroed::new() }
    }

    #[inline]
    pub(crate) fn lookup(&self, key: NeighborKey) -> Option<(Slot, Packed)> {
        let (_, mut slot) = self.chain(key).load();
        while slot != 0 {
            let entry = &self.entries[slot];
            let (found, next) = entry.link.load();
            if found == key.to_bits() {
                return Some((Slot(slot), entry.adjacency.load()));
            }
            slot = next;
        }
        None
    }

    pub(super) fn insert(&self, Slot(slot): Slot, key: NeighborKey, adjacency: Adjacency) {
        let (chain, entry) = (self.chain(key), &self.entries[slot]);
        entry.adjacency.store(Some(adjacency));
        entry.link.0.store(key.to_bits() << SLOT_BITS | chain.load().1 as u64, Release);
        chain.point_to(slot);
    }

    pub(super) fn update(&self, Slot(slot): Slot, adjacency: Adjacency) {
        self.entries[slot].adjacency.store(Some(adjacency));
    }

    pub(super) fn remove(&self, key: NeighborKey) -> Option<Slot> {
        let mut before = self.chain(key);
        while let (_, slot @ 1..) = before.load() {
            let link = &self.entries[slot].link;
            let (found, next) = link.load();
            if found == key.to_bits() {
                before.point_to(next);
                return Some(Slot(slot));
            }
            before = link;
        }
        None
    }

    /// Fibonacci hashing: the consecutive addresses of a subnet spread almost without collisions.
    #[inline]
    fn chain(&self, key: NeighborKey) -> &Link {
        let hash = key.to_bits().wrapping_mul(0x9e37_79b9_7f4a_7c15);
        &self.chains[(hash >> (u64::BITS - SLOT_BITS)) as usize % SLOTS]
    }
}
