//! Lookups in the trie: whole, by the burst, or a step at a time.

use std::{
    hint::{cold_path, select_unpredictable},
    net::Ipv6Addr,
    sync::atomic::AtomicU32,
};

use super::layout::{Entry, Nodes, ROOT_BYTES, Root, Trie, Windows};
use crate::{
    BURST,
    prefetch::prefetch,
    tables::{NextHopId, coarse::Coarse},
};

/// A trie with the addresses of its parts at hand, so that a loop keeps them in registers.
#[derive(Clone, Copy)]
pub(super) struct Walk<'a> {
    coarse: &'a Coarse,
    root: &'a Root,
    nodes: &'a Nodes,
    windows: &'a Windows,
}

/// How far a lookup has come. It is good for one address in one table, and only until the read
/// section ends: after that its node may be another prefix's.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor(Entry);

impl<'a> Walk<'a> {
    /// How many steps finish any prefix up to /48. A /40 takes two, and a /32 one.
    pub(super) const STEPS: u8 = 3;

    #[inline]
    pub(super) fn new(trie: &'a Trie) -> Self {
        Self { coarse: &trie.coarse, root: &trie.root, nodes: &trie.nodes, windows: &trie.windows }
    }

    /// Reads the root, and starts loading what the first step reads.
    #[inline]
    pub(super) fn start(self, address: &Ipv6Addr) -> Cursor {
        self.prefetched(Entry::load(self.root_slot(address)), address)
    }

    /// Goes one level down, and starts loading what the next step reads. A cursor that is done
    /// stays as it is, without a branch.
    #[inline]
    pub(super) fn step(self, Cursor(entry): Cursor, address: &Ipv6Addr) -> Cursor {
        self.prefetched(self.below(entry, address), address)
    }

    /// Takes the steps that are left, and gives the next hop.
    #[inline]
    pub(super) fn finish(self, Cursor(mut entry): Cursor, address: &Ipv6Addr) -> NextHopId {
        // One step costs less than a wrong guess of whether it is needed.
        entry = self.below(entry, address);
        while !entry.is_leaf() {
            entry = self.below(entry, address);
        }
        self.next_hop(entry, address)
    }

    /// A whole lookup.
    #[inline]
    pub(super) fn lookup(self, address: &Ipv6Addr) -> NextHopId {
        self.finish(Cursor(Entry::load(self.root_slot(address))), address)
    }

    /// Looks up each of `addresses`, a level at a time. With `PREFETCH`, which pays only for a
    /// table that misses the cache, each level starts loading what the next one reads.
    #[inline]
    pub(super) fn lookup_bulk<const PREFETCH: bool>(
        self,
        addresses: &[Ipv6Addr],
        next_hops: &mut [NextHopId],
    ) {
        for (addresses, next_hops) in addresses.chunks(BURST).zip(next_hops.chunks_mut(BURST)) {
            self.lookup_burst::<PREFETCH>(addresses, next_hops);
        }
    }

    #[inline]
    fn lookup_burst<const PREFETCH: bool>(
        self,
        addresses: &[Ipv6Addr],
        next_hops: &mut [NextHopId],
    ) {
        const END: u8 = ROOT_BYTES + Walk::STEPS;
        let prefetched = |entry: Entry, depth: u8, address: &Ipv6Addr| {
            if PREFETCH && depth < END {
                prefetch(self.slot(entry, depth, address));
            }
            entry
        };
        let entries = &mut [Entry::default(); BURST][..addresses.len()];
        let mut any = update_all(entries, addresses, |_, address| {
            prefetched(Entry::load(self.root_slot(address)), ROOT_BYTES, address)
        });
        for depth in ROOT_BYTES..END {
            if !any.is_node() {
                break;
            }
            any = update_all(entries, addresses, |entry, address| {
                prefetched(self.in_node(entry, depth, address), depth + 1, address)
            });
        }
        if !any.is_leaf() {
            self.finish_long(entries, addresses);
        }
        for ((next_hop, entry), address) in next_hops.iter_mut().zip(entries).zip(addresses) {
            *next_hop = self.next_hop(*entry, address);
        }
    }

    /// Takes the few lookups that have met a window or a prefix beyond /48 to their ends.
    #[inline(never)]
    fn finish_long(self, entries: &mut [Entry], addresses: &[Ipv6Addr]) {
        let mut open = [0; BURST];
        let mut count = 0;
        for (index, entry) in entries.iter().enumerate() {
            open[count % BURST] = index;
            count += usize::from(!entry.is_leaf());
        }
        while count > 0 {
            for turn in 0..std::mem::take(&mut count) {
                let index = open[turn];
                entries[index] = self.below(entries[index], &addresses[index]);
                open[count] = index;
                count += usize::from(!entries[index].is_leaf());
            }
        }
    }

    #[inline]
    fn below(self, entry: Entry, address: &Ipv6Addr) -> Entry {
        if entry.is_window() {
            cold_path();
            return self.windows[entry.window_index()].entry_for(address.to_bits());
        }
        self.in_node(entry, entry.depth(), address)
    }

    /// What a node at `depth` has for `address`. Any other entry stays as it is.
    #[inline]
    fn in_node(self, entry: Entry, depth: u8, address: &Ipv6Addr) -> Entry {
        select_unpredictable(entry.is_node(), Entry::load(self.slot(entry, depth, address)), entry)
    }

    #[inline]
    fn prefetched(self, entry: Entry, address: &Ipv6Addr) -> Cursor {
        if entry.is_window() {
            cold_path();
            prefetch(&self.windows[entry.window_index()]);
        } else {
            prefetch(self.slot(entry, entry.depth(), address));
        }
        Cursor(entry)
    }

    #[inline]
    fn next_hop(self, leaf: Entry, address: &Ipv6Addr) -> NextHopId {
        self.coarse.fill_in(address.octets()[0], leaf.next_hop())
    }

    #[inline]
    fn root_slot(self, address: &Ipv6Addr) -> &'a AtomicU32 {
        let [a, b, c, d, ..] = address.octets();
        &self.root[u32::from_be_bytes([a, b, c, d]) as usize >> 8]
    }

    #[inline]
    fn slot(self, entry: Entry, depth: u8, address: &Ipv6Addr) -> &'a AtomicU32 {
        &self.nodes[entry.slot_index(address.octets()[usize::from(depth)])]
    }
}

/// Replaces each entry. The result is a node if any of them is, and a leaf if all are.
#[inline]
fn update_all(
    entries: &mut [Entry],
    addresses: &[Ipv6Addr],
    next: impl Fn(Entry, &Ipv6Addr) -> Entry,
) -> Entry {
    let mut any = 0;
    for (entry, address) in entries.iter_mut().zip(addresses) {
        *entry = next(*entry, address);
        any |= entry.0;
    }
    Entry(any)
}
