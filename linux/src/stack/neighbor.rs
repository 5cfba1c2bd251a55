//! The host's neighbors (`ip neighbor`).

use std::{io, net::IpAddr};

use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage,
    neighbour::{NeighbourFlags, NeighbourMessage},
};

use crate::{
    Error,
    error::Doing,
    netlink::{Netlink, address, nested},
};

/// The length of a `struct ndmsg`.
const HEADER: usize = 12;

pub(crate) struct Neighbor {
    pub(crate) device: u32,
    address: IpAddr,
    /// Whether somebody has entered it for good.
    pub(crate) is_static: bool,
}

impl Neighbor {
    /// `None` for an entry of a bridge.
    pub(crate) fn parse(payload: &[u8]) -> Option<Self> {
        let (&[family, _, _, _, a, b, c, d, low, high, flags, _], rest) =
            payload.split_first_chunk::<HEADER>()?;
        let is_permanent = u16::from_ne_bytes([low, high]) & libc::NUD_PERMANENT != 0;
        matches!(family.into(), AddressFamily::Inet | AddressFamily::Inet6).then_some(Self {
            device: u32::from_ne_bytes([a, b, c, d]),
            address: address(nested(rest, libc::NDA_DST)?)?,
            is_static: is_permanent || flags & libc::NTF_PROXY != 0,
        })
    }
}

/// Asks the kernel for the neighbors that the host is a proxy for, each with its device. It
/// announces no change to them.
pub fn proxy_neighbors() -> Result<Vec<(u32, IpAddr)>, Error> {
    let listed = Netlink::open().and_then(|mut it| list_static(&mut it, NeighbourFlags::Proxy));
    listed.doing("read", "the host's neighbors")
}

/// The device and the address of each.
pub(super) fn all_static(netlink: &mut Netlink) -> io::Result<Vec<(u32, IpAddr)>> {
    let permanent = list_static(netlink, NeighbourFlags::empty())?;
    Ok([permanent, list_static(netlink, NeighbourFlags::Proxy)?].concat())
}

fn list_static(netlink: &mut Netlink, flags: NeighbourFlags) -> io::Result<Vec<(u32, IpAddr)>> {
    let mut request = NeighbourMessage::default();
    request.header.flags = flags;
    netlink.list(&RouteNetlinkMessage::GetNeighbour(request), |payload| {
        Neighbor::parse(payload).filter(|it| it.is_static).map(|it| (it.device, it.address))
    })
}
