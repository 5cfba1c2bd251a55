//! Keeps the host's stack away from a link's traffic.
//!
//! What arrives is dropped after packet sockets have had their copy. DPDK's drivers send past the
//! place where what leaves is dropped, and a socket that does not sets [`OWN_MARK`].

pub(super) mod tc;
mod tcx;

use std::{io, os::fd::OwnedFd};

use hopline_base::wire::ethernet::{ARP, IPV4, IPV6, SERVICE_VLAN, VLAN};

use crate::{device::Device, netlink::Netlink};

/// Frames with this `SO_MARK` are the router's, and leave through any shield.
pub(crate) const OWN_MARK: u32 = 0x4870_6c6e;

/// The traffic that the host neither receives nor sends on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shield {
    /// IPv4, ARP and IPv6, with any tags.
    Ip,
    /// IPv6 alone: Linux gives itself an address and speaks from it unasked. Unlike
    /// `disable_ipv6`, a filter costs the host none of its addresses and routes.
    Ipv6,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Ingress,
    Egress,
}

impl Direction {
    const BOTH: [Self; 2] = [Self::Ingress, Self::Egress];

    /// The mark of the frames that pass. What arrives over a veth may have its sender's.
    fn exempt(self) -> Option<u32> {
        (self == Self::Egress).then_some(OWN_MARK)
    }
}

/// A shield that is up. Its tcx programs go with it; tc filters are in the link's journal.
pub(super) struct Raised {
    pub(super) shield: Shield,
    programs: Vec<OwnedFd>,
}

impl Raised {
    /// `tc` can remove filters, and their qdisc, but no tcx program.
    pub(super) fn is_lost(&self, netlink: &mut Netlink, device: &Device) -> bool {
        self.is_tc() && tc::is_missing(self.shield, netlink, device).unwrap_or(false)
    }

    /// Moves its filters ahead of those that have come since. False if there was no need, or no way.
    pub(super) fn move_ahead(&self, netlink: &mut Netlink, device: &Device) -> io::Result<bool> {
        Ok(self.is_tc() && tc::move_ahead(self.shield, netlink, device)?)
    }

    /// A warning with its cure, if another filter runs before it.
    pub(super) fn conflict(&self, netlink: &mut Netlink, device: &Device) -> Option<String> {
        let earlier = self.is_tc().then(|| tc::earlier_priority(self.shield, netlink, device));
        let (name, priority) = (&device.name, earlier?.ok()??);
        Some(format!(
            "a tc filter of priority {priority} on {name} runs before Hopline's, and what it \
             accepts bypasses the twins; give it a higher number"
        ))
    }

    fn is_tc(&self) -> bool {
        self.programs.is_empty()
    }
}

impl Shield {
    /// tcx runs before every tc filter and needs no qdisc, but takes Linux 6.6 and `CAP_BPF`.
    pub(super) fn raise(self, netlink: &mut Netlink, device: &Device) -> io::Result<Raised> {
        let attach = |direction| tcx::attach(self, direction, device);
        let programs = Direction::BOTH.into_iter().map(attach).collect::<io::Result<_>>();
        let programs = programs.or_else(|error| {
            tracing::debug!("{} gets tc filters, because tcx failed: {error}", device.name);
            tc::add(self, netlink, device).map(|()| Vec::new())
        })?;
        Ok(Raised { shield: self, programs })
    }

    fn ethertypes(self) -> &'static [u16] {
        match self {
            // A filter sees past the first tag only. Linux then removes all further tags of VLAN 0.
            Self::Ip => &[IPV4, ARP, IPV6, VLAN, SERVICE_VLAN],
            Self::Ipv6 => &[IPV6],
        }
    }
}
