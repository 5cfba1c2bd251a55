//! The addresses of the kernel's devices.

use std::{io, net::IpAddr};

use ipnet::IpNet;
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage, address::AddressMessage};

use crate::netlink::{Netlink, address, attributes, number};

const HEADER: usize = 8;
const IFA_RT_PRIORITY: u16 = 9;

/// An address of a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    /// With the length that it was given. With a peer, that is the length of the peer's prefix.
    pub(crate) local: IpNet,
    pub(crate) peer: Option<IpAddr>,
    pub(crate) device: u32,
    flags: u32,
    metric: u32,
}

impl Address {
    pub(crate) fn parse(payload: &[u8]) -> Option<Self> {
        let &[_, length, flags, _, ref device @ ..] = payload.first_chunk::<HEADER>()?;
        let (mut local, mut other, mut flags, mut metric) = (None, None, flags.into(), 0);
        for (kind, value) in attributes(payload, HEADER) {
            match kind {
                libc::IFA_LOCAL => local = address(value),
                libc::IFA_ADDRESS => other = address(value),
                libc::IFA_FLAGS => flags = number(value)?,
                IFA_RT_PRIORITY => metric = number(value)?,
                _ => (),
            }
        }
        // IPv6 has the first only for an address with a peer.
        let local = local.or(other)?;
        let (peer, device) = (other.filter(|other| *other != local), u32::from_ne_bytes(*device));
        Some(Self { local: IpNet::new(local, length).ok()?, peer, device, flags, metric })
    }

    /// The address with the length of its own subnet. One with a peer has none.
    pub fn subnet(&self) -> IpNet {
        if self.peer.is_some() { self.local.addr().into() } else { self.local }
    }

    /// The prefix and metric of the route that the kernel adds for it.
    pub fn route(&self) -> Option<(IpNet, u32)> {
        let prefix = match self.peer {
            Some(peer @ IpAddr::V4(_)) => IpNet::new(peer, self.local.prefix_len()).ok()?.trunc(),
            Some(peer) => peer.into(),
            None => self.local.trunc(),
        };
        let is_empty = prefix == self.local.addr().into() || prefix.addr().is_unspecified();
        (!is_empty && self.flags & libc::IFA_F_NOPREFIXROUTE == 0).then_some((prefix, self.metric))
    }

    /// True until duplicate address detection has cleared it.
    pub fn is_tentative(&self) -> bool {
        self.flags & (libc::IFA_F_TENTATIVE | libc::IFA_F_OPTIMISTIC) == libc::IFA_F_TENTATIVE
    }

    /// True if that has found another node with it.
    pub fn is_duplicate(&self) -> bool {
        self.flags & libc::IFA_F_DADFAILED != 0
    }
}

impl Netlink {
    /// The addresses of every device.
    pub(crate) fn all_addresses(&mut self) -> io::Result<Vec<Address>> {
        self.list_addresses(0, AddressFamily::Unspec)
    }

    /// The addresses of one family that the device `index` has.
    pub(crate) fn addresses(
        &mut self,
        index: u32,
        family: AddressFamily,
    ) -> io::Result<Vec<IpNet>> {
        Ok(self.list_addresses(index, family)?.iter().map(|address| address.local).collect())
    }

    fn list_addresses(&mut self, index: u32, family: AddressFamily) -> io::Result<Vec<Address>> {
        let mut request = AddressMessage::default();
        (request.header.family, request.header.index) = (family, index);
        // A kernel that lacks the family answers with all others.
        let is_wanted = |payload: &[u8]| {
            family == AddressFamily::Unspec || payload.first() == Some(&family.into())
        };
        self.list(&RouteNetlinkMessage::GetAddress(request), |it| {
            Address::parse(it).filter(|_| is_wanted(it))
        })
    }
}
