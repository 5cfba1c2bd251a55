//! What every forwarding table can do.

use std::ops::RangeInclusive;

use super::NextHopId;
use crate::{BURST, Epochs, Family, set::Set};

/// The longest prefix that a forwarding table keeps apart from the longer ones.
pub const COARSE: u8 = 8;

/// A table for longest-prefix match, which one writer changes in place while others read it.
pub trait Lpm<A>: Send + Sync {
    /// What its writer keeps.
    type Writer: Send + 'static;
    /// What it notes about a lookup that [`Self::prefetch`] has begun.
    type Progress: Copy + Default + Send;

    /// An empty table.
    fn new() -> Self;

    /// The state of its one writer.
    fn writer(epochs: &Epochs) -> Self::Writer;

    /// The next hop of the longest prefix that holds `address`.
    fn lookup(&self, address: A) -> NextHopId;

    /// True if lookups are likely to miss the cache.
    fn is_large(&self) -> bool;

    /// Starts loading a part of what [`Self::lookup_burst`] will read. It is called for each of
    /// [`TURNS`] in order, with other work between, since a core can have only a few dozen misses
    /// under way. What it notes holds only for the present read section.
    fn prefetch(&self, lookups: &mut Lookups<A, Self::Progress>, set: Set, turn: usize);

    /// Looks up the addresses of `set`, with their cache misses overlapping.
    fn lookup_burst(
        &self,
        lookups: &Lookups<A, Self::Progress>,
        set: Set,
        next_hops: &mut [NextHopId; BURST],
    );

    /// Sets the answer of the prefixes up to [`COARSE`] for `range`, which holds whole /8s.
    fn set_coarse(&self, writer: &mut Self::Writer, range: RangeInclusive<A>, next_hop: NextHopId);

    /// Sets the answer of the longer prefixes for `range`. The default id leaves its addresses to
    /// the shorter ones.
    fn set_fine(&self, writer: &mut Self::Writer, range: RangeInclusive<A>, next_hop: NextHopId);

    /// Prepares for many routes: the table moves to hugepages, and workers prefetch from it.
    fn expect_large(&self);

    /// Takes the page faults of the unwritten parts, so that the workers need not.
    fn prefault(&self);
}

/// How many times [`Lpm::prefetch`] is called for a burst.
pub(crate) const TURNS: usize = 4;

/// An address for each packet of a burst, and how far its lookup has come.
#[repr(C, align(32))]
pub struct Lookups<A, Progress> {
    pub(crate) addresses: [A; BURST],
    pub(super) progress: [Progress; BURST],
    /// The lookups whose progress means something.
    pub(crate) begun: Set,
}

impl<A: Family, Progress: Copy + Default> Lookups<A, Progress> {
    pub(crate) fn new() -> Self {
        Self {
            addresses: [A::UNSPECIFIED; BURST],
            progress: [Progress::default(); BURST],
            begun: Set::EMPTY,
        }
    }
}
