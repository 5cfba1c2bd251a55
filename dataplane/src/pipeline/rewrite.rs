//! Rewrite: new MACs, a lower TTL, and nothing else.

use super::Forward;
use crate::{
    DropReason, HEAD, Mac, Packet,
    tables::Packed,
    wire::{ethernet, ipv4},
};

/// Rewrites plain packets for a device, in three stores each.
#[inline]
pub(crate) fn plain(Mac([a, b, c, d, e, f]): Mac) -> impl Fn(&mut [u8; HEAD], Packed) {
    let [high, low] = ethernet::IPV4.to_be_bytes();
    let source_and_type = u64::from_ne_bytes([a, b, c, d, e, f, high, low]);
    move |head, adjacency| {
        head[..8].copy_from_slice(&adjacency.mac_and_two_more());
        head[ethernet::SOURCE_AT..ethernet::HEADER].copy_from_slice(&source_and_type.to_ne_bytes());
        ipv4::lower_ttl(&mut head[ethernet::HEADER..]);
    }
}

/// Rewrites any packet: a VLAN tag may come or go, and a trailer is cut off.
#[inline]
pub(crate) fn any(packet: &mut impl Packet, forward: &Forward<'_>) -> Result<(), DropReason> {
    let header = forward.egress.header(forward.adjacency.mac, ethernet::IPV4);
    let (old_header, ip_length) = forward.lengths;
    if old_header > header.size() {
        packet.shrink_front(ethernet::TAG);
    } else if old_header < header.size() && !packet.grow_front(ethernet::TAG) {
        return Err(DropReason::NoHeadroom);
    }
    packet.truncate((header.size() + ip_length).max(ethernet::MIN_FRAME));
    let frame = packet.frame_mut();
    header.write(frame);
    ipv4::lower_ttl(&mut frame[header.size()..]);
    Ok(())
}
