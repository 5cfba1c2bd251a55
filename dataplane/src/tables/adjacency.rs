//! A neighbor's MAC and interface in one word, so that no reader can see half of a change.

use std::{
    net::Ipv4Addr,
    sync::atomic::{AtomicU64, Ordering},
};

use bytemuck::Zeroable;

use super::InterfaceId;
use crate::Mac;

/// Names a neighbor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NeighborKey {
    /// The neighbor's interface, or the first of those that share its subnet.
    pub scope: InterfaceId,
    /// Its address.
    pub address: Ipv4Addr,
}

impl NeighborKey {
    /// 45 bits.
    #[inline]
    pub(super) fn to_bits(self) -> u64 {
        u64::from(self.scope.0) << 32 | u64::from(self.address.to_bits())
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

/// An `Option<Adjacency>` as the workers use it: the MAC in wire order, then the interface's
/// index plus one. Zero is `None`.
#[derive(Clone, Copy)]
pub(crate) struct Packed(u64);

impl Packed {
    /// The MAC, and two bytes that the writer of a header goes on to overwrite.
    #[inline]
    pub(crate) fn mac_and_two_more(self) -> [u8; 8] {
        self.0.to_le_bytes()
    }

    /// The index of its `Egress`.
    #[inline]
    pub(super) fn egress(self) -> usize {
        (self.0 >> 48) as usize
    }

    #[inline]
    pub(crate) fn unpack(self) -> Option<Adjacency> {
        let [mac @ .., low, high] = self.0.to_le_bytes();
        let interface = InterfaceId(u16::from_le_bytes([low, high]).checked_sub(1)?);
        Some(Adjacency { mac: Mac(mac), interface })
    }
}

#[derive(Zeroable)]
pub(super) struct AtomicAdjacency(AtomicU64);

impl AtomicAdjacency {
    #[inline]
    pub(super) fn load(&self) -> Packed {
        Packed(self.0.load(Ordering::Relaxed))
    }

    pub(super) fn store(&self, adjacency: Option<Adjacency>) {
        let mut bytes = [0; 8];
        if let Some(Adjacency { mac, interface }) = adjacency {
            bytes[..6].copy_from_slice(&mac.0);
            bytes[6..].copy_from_slice(&(interface.0 + 1).to_le_bytes());
        }
        self.0.store(u64::from_le_bytes(bytes), Ordering::Relaxed);
    }
}
