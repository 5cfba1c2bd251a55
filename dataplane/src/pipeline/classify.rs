//! Classify: is this frame for us, and is it sound?

use super::{Arrival, Exit};
use crate::{
    DropReason, Interface, NextHop, Punt, Tables,
    wire::{
        ethernet,
        ipv4::{self, Ipv4, Malformed},
    },
};

/// Finds the frame's interface, and splits off the Ethernet header.
#[inline]
pub(super) fn link<'t, 'f>(
    tables: &'t Tables,
    device: &Interface,
    frame: &'f [u8],
) -> Result<(&'t Interface, ethernet::Header, &'f [u8]), DropReason> {
    let (link, payload) = ethernet::Header::parse(frame).ok_or(DropReason::Runt)?;
    let ingress = tables.interfaces().on_port(device.port, link.vlan);
    Ok((ingress.ok_or(DropReason::UnknownVlan)?, link, payload))
}

/// Lets only sound IPv4 packets go on.
#[inline]
pub(super) fn packet<'a>(
    tables: &Tables,
    ingress: &'a Interface,
    link: ethernet::Header,
    payload: &'a [u8],
) -> Result<Arrival<'a>, Exit> {
    if link.destination != ingress.mac && !link.destination.is_multicast() {
        return Err(DropReason::OtherMac.into());
    }
    match link.ethertype {
        ethernet::IPV4 => {}
        ethernet::ARP => return Err(Punt::Arp.into()),
        _ => return Err(DropReason::UnknownEthertype.into()),
    }
    // RFC 1812, 5.2.2
    let ip = Ipv4::parse(payload).map_err(|malformed| match malformed {
        Malformed::Header => DropReason::BadHeader,
        Malformed::Length => DropReason::BadLength,
        Malformed::Checksum => DropReason::BadChecksum,
    })?;
    if has_martian_source(tables, ingress, ip) {
        return Err(DropReason::MartianSource.into());
    }
    Ok(Arrival { ingress, link, ip })
}

/// RFC 1812, 5.3.7. A host that has no address yet may broadcast, as a DHCP client does.
#[inline]
fn has_martian_source(tables: &Tables, ingress: &Interface, ip: Ipv4<'_>) -> bool {
    let source = ip.source();
    if ipv4::is_martian_source(source) {
        return !(source.is_unspecified() && ip.destination().is_broadcast());
    }
    tables.interfaces().own_addresses().may_contain(source)
        && matches!(tables.lookup(ingress.vrf, source), NextHop::Local(_) | NextHop::Broadcast)
}
