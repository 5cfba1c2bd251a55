//! The paths of the kernel's routes and next-hop objects.

use std::{iter, net::IpAddr};

use crate::netlink::{address, attributes, number};

const PATH_HEADER: usize = 8;
/// The bytes that precede the address in a `struct rtvia`.
const VIA_FAMILY: usize = 2;
const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const RTNH_F_DEAD: u32 = 1;

/// What a kernel route does with a packet.
pub type Action = hopline_config::Action<Path>;

/// One next hop of a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Path {
    /// The index of the device.
    pub device: u32,
    /// The gateway; without one the destination itself is on the link.
    pub via: Option<IpAddr>,
    /// This path's share of the flows, from 1.
    pub weight: u16,
    /// True if the kernel passes it over for the route's other paths.
    pub dead: bool,
    /// True if it has an `encap`.
    pub encapsulates: bool,
}

impl Path {
    /// A path without a gateway, from the flags that routes and next-hop objects share.
    pub(super) fn new(device: u32, flags: u32) -> Self {
        Self { device, via: None, weight: 1, dead: flags & RTNH_F_DEAD != 0, encapsulates: false }
    }

    pub(super) fn next_hop(&self) -> (Option<IpAddr>, u32) {
        (self.via, self.device)
    }

    pub(super) fn is_among(&self, paths: &[Self]) -> bool {
        paths.iter().any(|other| other.next_hop() == self.next_hop())
    }

    pub(super) fn learn(&mut self, kind: u16, value: &[u8]) {
        match kind {
            libc::RTA_OIF => self.device = number(value).unwrap_or(0),
            libc::RTA_GATEWAY => self.via = address(value),
            RTA_VIA => self.via = value.get(VIA_FAMILY..).and_then(address),
            RTA_ENCAP => self.encapsulates = true,
            _ => (),
        }
    }
}

/// Reads a list of `struct rtnexthop`.
pub(super) fn paths(mut bytes: &[u8]) -> impl Iterator<Item = Path> {
    iter::from_fn(move || {
        let &[a, b, flags, hops, ref device @ ..] = bytes.first_chunk::<PATH_HEADER>()?;
        let length = usize::from(u16::from_ne_bytes([a, b])).max(PATH_HEADER);
        let (entry, rest) = bytes.split_at_checked(length)?;
        bytes = rest;
        let mut path = Path::new(u32::from_ne_bytes(*device), flags.into());
        path.weight += u16::from(hops);
        attributes(entry, PATH_HEADER).for_each(|(kind, value)| path.learn(kind, value));
        Some(path)
    })
}
