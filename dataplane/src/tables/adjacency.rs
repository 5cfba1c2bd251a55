//! Where a neighbor is, in one word, so that no reader can see half of a change.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::atomic::{AtomicU64, Ordering},
};

use bytemuck::{Pod, Zeroable, cast_ref};

use super::InterfaceId;
use crate::{BURST, Family, Mac, set::Set};

/// Names a neighbor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NeighborKey<A = Ipv4Addr> {
    /// The neighbor's interface, or the first of those that share its subnet.
    pub scope: InterfaceId,
    /// Its address.
    pub address: A,
}

/// Names a neighbor of either family.
pub type IpNeighbor = NeighborKey<IpAddr>;

impl<A: Family> NeighborKey<A> {
    /// The same name, among those of either family.
    #[inline]
    pub fn into_ip(self) -> IpNeighbor {
        IpNeighbor { scope: self.scope, address: self.address.into() }
    }
}

impl IpNeighbor {
    /// The same name, if the neighbor is of the family `A`.
    #[inline]
    pub fn of_family<A: Family>(self) -> Option<NeighborKey<A>> {
        Some(NeighborKey { scope: self.scope, address: A::from_ip(self.address)? })
    }
}

/// Where a neighbor is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Adjacency {
    /// Its MAC.
    pub mac: Mac,
    /// The interface that reaches it.
    pub interface: InterfaceId,
}

/// The interface of an adjacency, or none: the interface's id plus one.
#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct EgressId(u16);

impl EgressId {
    pub(crate) const NONE: Self = Self(0);
    /// An array of this length needs no bounds check.
    pub(super) const COUNT: usize = 1 << u16::BITS;

    #[inline]
    pub(super) fn index(self) -> usize {
        self.0.into()
    }

    /// For [`Self::NONE`] it gives an id that no interface has.
    #[inline]
    pub(crate) fn interface(self) -> InterfaceId {
        InterfaceId(self.0.wrapping_sub(1))
    }

    /// The indices at which `ids` has `id`.
    #[inline(always)]
    pub(crate) fn find(ids: &[Self; BURST], id: Self) -> Set {
        Set::same(cast_ref(ids), &[id.0; BURST])
    }

    /// The indices at which two arrays differ.
    #[inline(always)]
    pub(crate) fn differ(one: &[Self; BURST], other: &[Self; BURST]) -> Set {
        Set::below(BURST) - Set::same(cast_ref(one), cast_ref(other))
    }
}

impl From<InterfaceId> for EgressId {
    #[inline]
    fn from(interface: InterfaceId) -> Self {
        Self(interface.0 + 1)
    }
}

/// An `Option<Adjacency>` as the workers use it: the MAC in wire order, and then its
/// [`EgressId`]. Zeros are `None`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct AdjacencyWord(u64);

impl AdjacencyWord {
    pub(crate) const UNRESOLVED: Self = Self(0);

    #[inline]
    pub(crate) fn new(Adjacency { mac: Mac([a, b, c, d, e, f]), interface }: Adjacency) -> Self {
        let [low, high] = EgressId::from(interface).0.to_le_bytes();
        Self(u64::from_le_bytes([a, b, c, d, e, f, low, high]))
    }

    #[inline]
    pub(crate) fn egress(self) -> EgressId {
        EgressId((self.0 >> 48) as u16)
    }

    /// Eight bytes that start with the MAC.
    #[inline]
    pub(super) fn to_bytes(self) -> [u8; 8] {
        self.0.to_le_bytes()
    }

    #[inline]
    pub(crate) fn unpack(self) -> Option<Adjacency> {
        let [mac @ .., _, _] = self.to_bytes();
        (self.egress() != EgressId::NONE)
            .then(|| Adjacency { mac: Mac(mac), interface: self.egress().interface() })
    }
}

#[derive(Zeroable)]
pub(super) struct AtomicAdjacency(AtomicU64);

impl AtomicAdjacency {
    #[inline]
    pub(super) fn load(&self) -> AdjacencyWord {
        AdjacencyWord(self.0.load(Ordering::Relaxed))
    }

    pub(super) fn store(&self, adjacency: Option<Adjacency>) {
        self.0.store(
            adjacency.map_or(AdjacencyWord::UNRESOLVED, AdjacencyWord::new).0,
            Ordering::Relaxed,
        );
    }
}
