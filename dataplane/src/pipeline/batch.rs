//! A burst, what the stages find out about its packets, and sets of those packets.

use std::{
    iter,
    ops::{BitAnd, BitOr, Not},
};

use wide::u8x16;

use crate::{BURST, Burst, NextHopId, tables::Packed};

/// In place of a destination: this packet is not plain. It is a martian, and so has no adjacency.
pub(crate) const DOUBTED: u32 = 0;

/// One array for each finding, so that each stage is a short loop over a few cache lines.
#[repr(align(64))]
pub(crate) struct Batch<P> {
    /// Where the packets arrived.
    pub(crate) port: usize,
    /// That of the tables that it was classified by.
    pub(crate) generation: u64,
    pub(crate) packets: Burst<P>,
    pub(crate) sources: [u32; BURST],
    pub(crate) destinations: [u32; BURST],
    pub(crate) next_hops: [NextHopId; BURST],
    pub(crate) ways: Ways,
}

impl<P> Default for Batch<P> {
    fn default() -> Self {
        Self {
            port: 0,
            generation: 0,
            packets: Burst::new(),
            sources: [0; BURST],
            destinations: [DOUBTED; BURST],
            next_hops: [NextHopId::default(); BURST],
            ways: Ways { adjacencies: [Packed::UNRESOLVED; BURST], lanes: [0; BURST] },
        }
    }
}

/// Where each packet of a batch goes.
pub(crate) struct Ways {
    adjacencies: [Packed; BURST],
    /// Each adjacency's [`Packed::lane`], side by side so that vectors can compare them.
    lanes: [u8; BURST],
}

impl Ways {
    #[inline]
    pub(crate) fn set(&mut self, index: usize, adjacency: Packed) {
        (self.adjacencies[index], self.lanes[index]) = (adjacency, adjacency.lane());
    }

    #[inline]
    pub(crate) fn get(&self, index: usize) -> Packed {
        self.adjacencies[index]
    }

    /// The packets in one lane.
    #[inline]
    pub(crate) fn in_lane(&self, lane: u8) -> Set {
        self.select(|lanes| lanes.simd_eq(u8x16::splat(lane)))
    }

    /// The packets that leave tagged.
    #[inline]
    pub(crate) fn tagged(&self) -> Set {
        self.select(|lanes| lanes)
    }

    /// The packets for which `test` sets the top bit.
    #[inline]
    fn select(&self, test: impl Fn(u8x16) -> u8x16) -> Set {
        let vectors = self.lanes.as_chunks::<16>().0.iter().rev();
        Set(vectors.fold(0, |set, lanes| {
            set << 16 | u64::from(test(u8x16::from_array(*lanes)).to_bitmask())
        }))
    }
}

/// Some of the packets of a burst, by index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Set(u64);

const _: () = assert!(BURST == u64::BITS as usize);

impl Set {
    /// The indices below `end`.
    #[inline]
    pub(crate) fn below(end: usize) -> Self {
        Self(if end < BURST { (1 << end) - 1 } else { u64::MAX })
    }

    #[inline]
    pub(crate) fn first(self) -> Option<usize> {
        (self.0 != 0).then(|| self.0.trailing_zeros() as usize % BURST)
    }

    /// The indices, lowest first.
    #[inline]
    pub(crate) fn iter(mut self) -> impl Iterator<Item = usize> {
        iter::from_fn(move || self.first().inspect(|_| self.0 &= self.0 - 1))
    }
}

impl BitAnd for Set {
    type Output = Self;

    #[inline]
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for Set {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Not for Set {
    type Output = Self;

    #[inline]
    fn not(self) -> Self {
        Self(!self.0)
    }
}

/// Empties a burst in any order. Sorting packets by port this way, a set at a time, is measurably
/// faster than pushing each to its port's queue, where every push waits for the one before.
pub(crate) struct Dealer<'a, P> {
    /// Its length is zero, and the packets of `left` are still in its buffer.
    burst: &'a mut Burst<P>,
    left: Set,
}

#[allow(unsafe_code)]
impl<'a, P> Dealer<'a, P> {
    #[inline]
    pub(crate) fn new(burst: &'a mut Burst<P>) -> Self {
        let left = Set::below(burst.len());
        // SAFETY: a shorter length is always valid. The packets are ours to drop from here on.
        unsafe { burst.set_len(0) };
        Self { burst, left }
    }

    /// The packets that have not been taken.
    #[inline]
    pub(crate) fn left(&self) -> Set {
        self.left
    }

    /// Takes those of `wanted` that are left. Any that the iterator is not asked for are leaked.
    #[inline]
    pub(crate) fn take(&mut self, wanted: Set) -> impl Iterator<Item = (usize, P)> {
        let taken = wanted & self.left;
        self.left = self.left & !wanted;
        let buffer = self.burst.as_ptr();
        // SAFETY: each index was in `left`, so the buffer has a packet there, and is in it no more,
        // so nothing else reads that packet. The iterator borrows `self`, and so the buffer.
        taken.iter().map(move |index| (index, unsafe { buffer.add(index).read() }))
    }
}

impl<P> Drop for Dealer<'_, P> {
    #[inline]
    fn drop(&mut self) {
        self.take(self.left).for_each(drop);
    }
}
