//! What the answers of a [`Fib`](super::Fib) stand for.

use std::sync::atomic::{
    AtomicU16, AtomicU64,
    Ordering::{Acquire, Release},
};

use bytemuck::Zeroable;

use super::{
    Adjacency, InterfaceId, NeighborKey,
    adjacency::{AtomicAdjacency, Packed},
    zeroed::Zeroed,
};
use crate::limits;

/// The shares that an ECMP group divides flows into.
pub const BUCKETS: usize = 1024;

/// Any `u16` is in bounds, which spares the fast path a check. Ids use 15 bits.
pub(super) const IDS: usize = 1 << 16;
pub(super) const GROUPS: usize = 4096;

/// The index of a [`NextHop`]. The default is that of [`NextHop::NoRoute`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct NextHopId(pub(super) u16);

/// The index of an ECMP group.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct GroupId(pub(super) u16);

/// What happens to the packets for a destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum NextHop {
    /// No route matches.
    NoRoute,
    /// They are dropped silently.
    Blackhole,
    /// They are dropped with "host unreachable".
    Unreachable,
    /// They are dropped with "administratively prohibited".
    Prohibit,
    /// The address is never valid on a link.
    Martian,
    /// It is a multicast group.
    Multicast,
    /// It is the limited broadcast address, or that of a subnet.
    Broadcast,
    /// It is an address of this interface.
    Local(InterfaceId),
    /// The destination itself is on this interface's link.
    Attached(InterfaceId),
    /// They go to this gateway.
    Gateway(NeighborKey),
    /// Each flow goes to one gateway of this group.
    Group(GroupId),
}

impl NextHop {
    /// A tag, a 16-bit index and an address.
    fn to_bits(self) -> u64 {
        let (tag, rest) = match self {
            Self::NoRoute => (0, 0),
            Self::Blackhole => (1, 0),
            Self::Unreachable => (2, 0),
            Self::Prohibit => (3, 0),
            Self::Martian => (4, 0),
            Self::Multicast => (5, 0),
            Self::Broadcast => (6, 0),
            Self::Local(interface) => (7, u64::from(interface.0) << 32),
            Self::Attached(interface) => (8, u64::from(interface.0) << 32),
            Self::Gateway(key) => (9, key.to_bits()),
            Self::Group(group) => (10, u64::from(group.0) << 32),
        };
        tag << 48 | rest
    }

    #[inline]
    fn from_bits(bits: u64) -> Self {
        let [_, tag, high, low, address @ ..] = bits.to_be_bytes();
        let index = u16::from_be_bytes([high, low]);
        match tag {
            1 => Self::Blackhole,
            2 => Self::Unreachable,
            3 => Self::Prohibit,
            4 => Self::Martian,
            5 => Self::Multicast,
            6 => Self::Broadcast,
            7 => Self::Local(InterfaceId(index)),
            8 => Self::Attached(InterfaceId(index)),
            9 => Self::Gateway(NeighborKey { scope: InterfaceId(index), address: address.into() }),
            10 => Self::Group(GroupId(index)),
            _ => Self::NoRoute,
        }
    }
}

#[derive(Zeroable)]
struct Group {
    buckets: [AtomicU16; BUCKETS],
    /// Ends at the first zero.
    members: [AtomicU16; limits::PATHS],
}

pub(crate) struct NextHops {
    /// Filled in for resolved gateways, which thus need no look into the ARP cache.
    adjacencies: Zeroed<[AtomicAdjacency; IDS]>,
    kinds: Zeroed<[AtomicU64; IDS]>,
    groups: Zeroed<[Group; GROUPS]>,
}

impl NextHops {
    pub(super) fn new() -> Self {
        Self { adjacencies: Zeroed::new(), kinds: Zeroed::new(), groups: Zeroed::new() }
    }

    /// Gives the adjacency of a gateway. A loop keeps the table's address in a register this way.
    #[inline]
    pub(crate) fn adjacencies(&self) -> impl Fn(NextHopId) -> Packed {
        let adjacencies = &*self.adjacencies;
        |id| adjacencies[usize::from(id.0)].load()
    }

    #[inline]
    pub(crate) fn get(&self, id: NextHopId) -> NextHop {
        NextHop::from_bits(self.kinds[usize::from(id.0)].load(Acquire))
    }

    /// The gateway of `group` for a flow with this hash.
    #[inline]
    pub(crate) fn pick(&self, group: GroupId, hash: u32) -> NextHopId {
        NextHopId(self.group(group).buckets[hash as usize % BUCKETS].load(Acquire))
    }

    pub(crate) fn members(&self, group: GroupId) -> impl Iterator<Item = NextHopId> {
        let members = self.group(group).members.iter().map(|member| member.load(Acquire));
        members.take_while(|id| *id != 0).map(NextHopId)
    }

    pub(super) fn set(&self, id: NextHopId, next_hop: NextHop) {
        self.set_adjacency(id, None);
        self.kinds[usize::from(id.0)].store(next_hop.to_bits(), Release);
    }

    pub(super) fn set_adjacency(&self, id: NextHopId, adjacency: Option<Adjacency>) {
        self.adjacencies[usize::from(id.0)].store(adjacency);
    }

    pub(super) fn set_members(&self, group: GroupId, members: &[NextHopId]) {
        for (index, member) in self.group(group).members.iter().enumerate() {
            member.store(members.get(index).map_or(0, |id| id.0), Release);
        }
    }

    pub(super) fn set_buckets(&self, group: GroupId, buckets: &[NextHopId; BUCKETS]) {
        for (bucket, id) in self.group(group).buckets.iter().zip(buckets) {
            bucket.store(id.0, Release);
        }
    }

    #[inline]
    fn group(&self, group: GroupId) -> &Group {
        &self.groups[usize::from(group.0) % GROUPS]
    }
}
