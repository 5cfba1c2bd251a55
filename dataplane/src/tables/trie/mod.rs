//! The IPv6 forwarding table: a multibit trie with path compression.
//!
//! The root has an entry for each /24, and each node below it takes one more byte of the address.
//! So a /32 costs two loads and a /48 four, and a step has nothing to compare or count. A node
//! takes 1 KiB, which a lone long prefix is not worth: it gets a *window* instead, one cache line
//! that tells a range of addresses from those before and after it. A window can also lead to a node
//! many bytes further down.
//!
//! As in the IPv4 table, prefixes up to /8 are kept apart, and answer wherever the trie has none.

mod layout;
mod runs;
#[cfg(test)]
mod tests;
mod walk;
mod writer;

use std::{
    io,
    net::Ipv6Addr,
    ops::RangeInclusive,
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use self::{
    layout::Trie,
    walk::{Cursor, Walk},
    writer::TrieWriter,
};
use super::{Lookups, Lpm, NextHopId};
use crate::{BURST, epoch::Epochs, set::Set};

/// The IPv6 forwarding table of one VRF.
pub struct Fib6 {
    /// The first route makes it.
    trie: OnceLock<Box<Trie>>,
    large: AtomicBool,
}

impl Fib6 {
    /// The next hop of the longest prefix that holds `address`.
    #[inline]
    pub fn lookup(&self, address: Ipv6Addr) -> NextHopId {
        self.walk().map(|walk| walk.lookup(&address)).unwrap_or_default()
    }

    /// Looks up a burst of addresses level by level, so that their cache misses overlap.
    #[inline]
    pub fn lookup_bulk(&self, addresses: &[Ipv6Addr], next_hops: &mut [NextHopId]) {
        match self.walk() {
            Some(walk) if self.is_large() => walk.lookup_bulk::<true>(addresses, next_hops),
            Some(walk) => walk.lookup_bulk::<false>(addresses, next_hops),
            None => next_hops.iter_mut().take(addresses.len()).for_each(|id| *id = <_>::default()),
        }
    }

    /// False until it gets its first route.
    pub fn has_memory(&self) -> bool {
        self.trie.get().is_some()
    }

    /// Lookups that can be taken a step at a time. `None` if the table has never had a route.
    #[inline]
    fn walk(&self) -> Option<Walk<'_>> {
        self.trie.get().map(|trie| Walk::new(trie))
    }

    /// True if lookups are likely to miss the cache.
    #[inline]
    pub fn is_large(&self) -> bool {
        self.large.load(Relaxed)
    }

    /// Takes the address space, unless it has it.
    pub(super) fn map(&self) -> io::Result<()> {
        if !self.has_memory() {
            let trie = Trie::new()?;
            self.trie.get_or_init(|| trie.into());
        }
        Ok(())
    }

    fn trie(&self) -> &Trie {
        self.map().ok().and(self.trie.get()).expect("address space for an IPv6 table")
    }
}

impl Lpm<Ipv6Addr> for Fib6 {
    type Writer = TrieWriter;
    type Progress = Cursor;

    fn new() -> Self {
        Self { trie: OnceLock::new(), large: false.into() }
    }

    fn writer(epochs: &Epochs) -> TrieWriter {
        TrieWriter::new(epochs)
    }

    #[inline]
    fn lookup(&self, address: Ipv6Addr) -> NextHopId {
        self.lookup(address)
    }

    #[inline]
    fn is_large(&self) -> bool {
        self.is_large()
    }

    /// Each turn takes every lookup one level down. The second level is the least likely to be in
    /// the cache, and gets two turns to arrive.
    #[inline(always)]
    fn prefetch(&self, lookups: &mut Lookups<Ipv6Addr, Cursor>, set: Set, turn: usize) {
        let Lookups { addresses, progress: cursors, begun } = lookups;
        match (self.walk(), turn) {
            (Some(walk), 0) => {
                set.for_each(|index| cursors[index] = walk.start(&addresses[index]));
                *begun = *begun | set;
            }
            (Some(walk), 1 | 3) => (set & *begun).for_each(
                #[inline(always)]
                |index| {
                    cursors[index] = walk.step(cursors[index], &addresses[index]);
                },
            ),
            _ => {}
        }
    }

    #[inline]
    fn lookup_burst(
        &self,
        lookups: &Lookups<Ipv6Addr, Cursor>,
        set: Set,
        next_hops: &mut [NextHopId; BURST],
    ) {
        let Lookups { addresses, progress: cursors, begun } = lookups;
        if let Some(walk) = self.walk().filter(|_| (set - *begun).is_empty()) {
            return set.for_each(
                #[inline(always)]
                |index| next_hops[index] = walk.finish(cursors[index], &addresses[index]),
            );
        }
        let count = set.len();
        if set == Set::below(count) {
            return self.lookup_bulk(&addresses[..count], next_hops);
        }
        let (mut packed, mut found) =
            ([Ipv6Addr::UNSPECIFIED; BURST], [NextHopId::default(); BURST]);
        set.iter().zip(&mut packed).for_each(|(index, address)| *address = addresses[index]);
        self.lookup_bulk(&packed[..count], &mut found);
        set.iter().zip(found).for_each(|(index, next_hop)| next_hops[index] = next_hop);
    }

    fn set_coarse(&self, writer: &mut TrieWriter, range: RangeInclusive<Ipv6Addr>, to: NextHopId) {
        let octets = range.start().octets()[0]..=range.end().octets()[0];
        self.trie().coarse.set(writer.epochs(), octets, to);
    }

    fn set_fine(&self, writer: &mut TrieWriter, range: RangeInclusive<Ipv6Addr>, to: NextHopId) {
        writer.set(self.trie(), range.start().to_bits()..=range.end().to_bits(), to);
    }

    /// The table still takes only the memory that it writes, now 2 MiB at a time.
    fn expect_large(&self) {
        if !self.large.swap(true, Relaxed) {
            self.trie().grow_in_hugepages();
        }
    }

    fn prefault(&self) {
        if let Some(trie) = self.trie.get() {
            trie.prefault();
        }
    }
}
