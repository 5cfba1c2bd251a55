//! DIR-24-8: longest-prefix match in one memory access, or two for prefixes longer than /24.
//!
//! `blocks` has an entry for each /24: a next hop, or the index of a group with an entry for each
//! of its 256 addresses. Prefixes up to /8 are kept apart in `coarse`, which answers wherever the
//! other two hold zero. A default route thus costs 512 bytes instead of 32 MiB, and a small table
//! occupies only the pages that it writes.

use std::{
    hint::cold_path,
    net::Ipv4Addr,
    ops::RangeInclusive,
    sync::atomic::{
        AtomicBool, AtomicU16,
        Ordering::{Acquire, Relaxed, Release},
    },
};

use super::{Lookups, Lpm, NextHopId, coarse::Coarse, zeroed::Zeroed};
use crate::{
    BURST,
    epoch::{Epochs, Slots},
    prefetch::prefetch,
    set::Set,
};

/// Marks an entry of `blocks` as a group's index.
const SPLIT: u16 = 1 << 15;
const GROUPS: usize = 1 << 15;

type Blocks = [AtomicU16; 1 << 24];
type Group = [AtomicU16; 256];

/// The IPv4 forwarding table of one VRF.
pub struct Fib {
    coarse: Coarse,
    blocks: Zeroed<Blocks>,
    groups: Zeroed<[Group; GROUPS]>,
    large: AtomicBool,
}

impl Fib {
    /// The next hop of the longest prefix that holds `address`.
    #[inline(always)]
    pub fn lookup(&self, address: Ipv4Addr) -> NextHopId {
        self.for_loop().next_hop(address.to_bits())
    }

    /// Looks up a burst of addresses, with their cache misses overlapping.
    #[inline(always)]
    pub fn lookup_bulk(&self, addresses: &[Ipv4Addr], next_hops: &mut [NextHopId]) {
        let lookup = self.for_loop();
        addresses.iter().for_each(|address| lookup.prefetch(address.to_bits()));
        for (address, next_hop) in addresses.iter().zip(next_hops) {
            *next_hop = lookup.next_hop(address.to_bits());
        }
    }

    #[inline(always)]
    fn for_loop(&self) -> Lookup<'_> {
        Lookup { fib: self, blocks: &self.blocks }
    }

    #[inline(always)]
    fn group(&self, entry: u16) -> &Group {
        &self.groups[usize::from(entry & !SPLIT)]
    }
}

impl Lpm<Ipv4Addr> for Fib {
    type Writer = FibWriter;
    type Progress = ();

    fn new() -> Self {
        Self {
            coarse: bytemuck::Zeroable::zeroed(),
            blocks: Zeroed::new(),
            groups: Zeroed::new(),
            large: false.into(),
        }
    }

    fn writer(epochs: &Epochs) -> FibWriter {
        FibWriter::new(epochs)
    }

    #[inline(always)]
    fn lookup(&self, address: Ipv4Addr) -> NextHopId {
        self.lookup(address)
    }

    #[inline(always)]
    fn is_large(&self) -> bool {
        self.large.load(Relaxed)
    }

    #[inline(always)]
    fn prefetch(&self, lookups: &mut Lookups<Ipv4Addr, ()>, set: Set, turn: usize) {
        let (lookup, addresses) = (self.for_loop(), &lookups.addresses);
        set.for_each_in_quarter(turn, |index| lookup.prefetch(addresses[index].to_bits()));
    }

    #[inline(always)]
    fn lookup_burst(
        &self,
        Lookups { addresses, .. }: &Lookups<Ipv4Addr, ()>,
        set: Set,
        next_hops: &mut [NextHopId; BURST],
    ) {
        let lookup = self.for_loop();
        let (entries, address) =
            (NextHopId::as_numbers(next_hops), |index: usize| addresses[index].to_bits());
        set.for_each(|index| {
            entries[index] = lookup.blocks[block_of(address(index))].load(Acquire)
        });
        // Both the entries of groups and zeros are at most zero as signed numbers.
        if entries.iter().fold(i16::MAX, |least, entry| least.min(entry.cast_signed())) > 0 {
            return;
        }
        for index in (set & Set::top_bit(entries)).iter() {
            entries[index] =
                self.group(entries[index])[address(index) as usize & 0xff].load(Acquire);
        }
        for index in (set & Set::same(entries, &[0; BURST])).iter() {
            entries[index] =
                self.coarse.fill_in(addresses[index].octets()[0], NextHopId::default()).0;
        }
    }

    fn set_coarse(&self, writer: &mut FibWriter, range: RangeInclusive<Ipv4Addr>, to: NextHopId) {
        self.coarse.set(&writer.epochs, range.start().octets()[0]..=range.end().octets()[0], to);
    }

    fn set_fine(&self, writer: &mut FibWriter, range: RangeInclusive<Ipv4Addr>, to: NextHopId) {
        writer.set_fine(self, range.start().to_bits()..=range.end().to_bits(), to);
    }

    /// The table takes its full 32 MiB. It moves to hugepages at once where it is unwritten, and
    /// elsewhere as the kernel gets to it.
    fn expect_large(&self) {
        if !self.is_large() {
            self.large.store(true, Relaxed);
            self.blocks.use_hugepages();
        }
    }

    fn prefault(&self) {
        self.blocks.prefault();
    }
}

/// A [`Fib`] with the address of its blocks at hand. The compiler reloads whatever is behind a
/// pointer after each atomic load, but keeps this in registers.
#[derive(Clone, Copy)]
struct Lookup<'a> {
    fib: &'a Fib,
    blocks: &'a Blocks,
}

impl Lookup<'_> {
    /// Starts loading what [`Self::next_hop`] will need.
    #[inline(always)]
    fn prefetch(self, address: u32) {
        prefetch(&self.blocks[block_of(address)]);
    }

    #[inline(always)]
    fn next_hop(self, address: u32) -> NextHopId {
        let mut entry = self.blocks[block_of(address)].load(Acquire);
        if entry & SPLIT != 0 {
            cold_path();
            entry = self.fib.group(entry)[address as usize & 0xff].load(Acquire);
        }
        self.fib.coarse.fill_in((address >> 24) as u8, NextHopId(entry))
    }
}

#[inline(always)]
fn block_of(address: u32) -> usize {
    address as usize >> 8
}

/// Changes a [`Fib`] in place. Each entry goes from its old next hop to its new one in one store.
pub struct FibWriter {
    epochs: Epochs,
    groups: Slots,
}

impl FibWriter {
    fn new(epochs: &Epochs) -> Self {
        Self { epochs: epochs.clone(), groups: Slots::new(epochs, 0..GROUPS) }
    }

    /// Sets the answer of the longer prefixes for `range`.
    fn set_fine(&mut self, fib: &Fib, range: RangeInclusive<u32>, next_hop: NextHopId) {
        let (first, last) = (*range.start() as usize, *range.end() as usize);
        for block in first >> 8..=last >> 8 {
            let part = first.max(block << 8) & 0xff..=last.min(block << 8 | 0xff) & 0xff;
            let entry = &fib.blocks[block];
            let old = entry.load(Relaxed);
            if old == next_hop.0 {
                continue;
            }
            if part == (0..=0xff) {
                self.replace(entry, next_hop);
            } else if old & SPLIT == 0 {
                self.split(fib, entry, part, next_hop);
            } else {
                let group = fib.group(old);
                fill(&group[part], next_hop);
                if group.iter().all(|each| each.load(Relaxed) == next_hop.0) {
                    self.replace(entry, next_hop);
                }
            }
        }
    }

    /// Gives a whole /24 one next hop, and frees its group if it had one.
    fn replace(&mut self, entry: &AtomicU16, next_hop: NextHopId) {
        let old = entry.load(Relaxed);
        entry.store(next_hop.0, Release);
        if old & SPLIT != 0 {
            self.groups.retire(usize::from(old & !SPLIT));
        }
    }

    /// Gives a /24 a group, which is complete before a reader can reach it.
    fn split(&mut self, fib: &Fib, entry: &AtomicU16, part: RangeInclusive<usize>, to: NextHopId) {
        let index = self.groups.take_or_wait().and_then(|index| u16::try_from(index).ok());
        let index = index.expect("the route table keeps within limits::SPLIT_BLOCKS");
        let group = fib.group(index);
        fill(group, NextHopId(entry.load(Relaxed)));
        fill(&group[part], to);
        entry.store(SPLIT | index, Release);
    }
}

fn fill(entries: &[AtomicU16], next_hop: NextHopId) {
    for entry in entries {
        entry.store(next_hop.0, Release);
    }
}

#[cfg(test)]
mod tests {
    use std::{sync::atomic::AtomicBool, thread};

    use super::*;

    #[test]
    fn a_group_is_freed_when_its_addresses_agree_again() {
        let (fib, mut writer) = (Fib::new(), FibWriter::new(&Epochs::default()));
        writer.set_fine(&fib, 0x0a00_0010..=0x0a00_021f, NextHopId(5));
        assert_eq!(writer.groups.available(), GROUPS - 2);
        writer.set_fine(&fib, 0x0a00_0000..=0x0a00_000f, NextHopId(5));
        writer.set_fine(&fib, 0x0a00_0200..=0x0a00_021f, NextHopId(0));
        assert_eq!(writer.groups.available(), GROUPS);
        assert_eq!(fib.lookup(Ipv4Addr::new(10, 0, 0, 3)), NextHopId(5));
        assert_eq!(fib.lookup(Ipv4Addr::new(10, 0, 2, 3)), NextHopId(0));
    }

    /// Two /24s take turns with the same group. A reader that met a half-built or recycled group
    /// would see the other /24's next hop.
    #[test]
    fn readers_never_see_a_half_built_or_recycled_group() {
        let (epochs, fib, done) = (Epochs::default(), Fib::new(), AtomicBool::new(false));
        let mut writer = FibWriter::new(&epochs);
        let blocks = [(0x0a00_0000, NextHopId(1)), (0x0a00_0100, NextHopId(2))];
        for (block, next_hop) in blocks {
            writer.set_fine(&fib, block..=block | 0xff, next_hop);
        }
        thread::scope(|scope| {
            let reader = scope.spawn(|| {
                let mut reader = epochs.reader();
                while !done.load(Relaxed) {
                    let _guard = reader.enter();
                    for (block, next_hop) in blocks {
                        // The two halves of a lookup, with time for the writer between them.
                        let entry = fib.blocks[block_of(block)].load(Acquire);
                        let group = (entry & SPLIT != 0).then(|| fib.group(entry));
                        for each in group.into_iter().flat_map(|group| &group[1..]) {
                            assert_eq!(NextHopId(each.load(Acquire)), next_hop);
                        }
                    }
                }
            });
            for (block, next_hop) in blocks.into_iter().cycle().take(200_000) {
                writer.set_fine(&fib, block..=block, NextHopId(3));
                writer.set_fine(&fib, block..=block, next_hop);
            }
            done.store(true, Relaxed);
            reader.join().unwrap();
        });
    }
}
