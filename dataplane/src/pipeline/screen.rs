//! Classify, a burst at a time: which packets are plain?
//!
//! A plain packet is untagged IPv4 for our MAC, without options or trailer, with a right checksum,
//! a TTL above 1 and a source that cannot be a martian. The screen may doubt a sound packet, which
//! then takes the longer way; it must never pass one that `classify` would stop.

use std::net::Ipv4Addr;

use crate::{
    BURST, HEAD, Interface, Packet, Tables,
    wire::{checksum, ethernet, ipv4},
};

const IP: usize = ethernet::HEADER;

/// What the screen found in a burst.
pub(crate) struct Screened {
    /// A bit for each plain packet.
    pub(crate) plain: u64,
    /// The frames' lengths together.
    pub(crate) bytes: usize,
    pub(crate) destinations: [Ipv4Addr; BURST],
}

#[inline]
pub(crate) fn screen(tables: &Tables, device: &Interface, burst: &[impl Packet]) -> Screened {
    let mut found = Screened { plain: 0, bytes: 0, destinations: [Ipv4Addr::UNSPECIFIED; BURST] };
    for (index, (packet, destination)) in burst.iter().zip(&mut found.destinations).enumerate() {
        let (head, length) = (packet.head(), packet.frame().len());
        *destination = bytes::<4>(head, IP + ipv4::DESTINATION_AT).into();
        found.plain |= u64::from(is_plain(tables, device, head, length)) << index;
        found.bytes += length;
    }
    found
}

#[inline]
fn is_plain(tables: &Tables, device: &Interface, head: &[u8; HEAD], length: usize) -> bool {
    let [high, low] = ethernet::IPV4.to_be_bytes();
    let end = IP + usize::from(u16::from_be_bytes(bytes(head, IP + ipv4::LENGTH_AT)));
    let source = Ipv4Addr::from(bytes::<4>(head, IP + ipv4::SOURCE_AT));
    bytes(head, 0) == device.mac.0
        && bytes(head, ethernet::TYPE_AT) == [high, low, ipv4::PLAIN]
        && (HEAD..=length).contains(&end)
        && length <= end.max(ethernet::MIN_FRAME)
        && head[IP + ipv4::TTL_AT] > 1
        && checksum::sum(0, &head[IP..]) == 0xffff
        && matches!(source.octets()[0], 1..=126 | 128..=223)
        && !tables.interfaces().may_own(source)
}

#[inline]
fn bytes<const N: usize>(head: &[u8; HEAD], at: usize) -> [u8; N] {
    *head[at..].first_chunk().expect("a field of the headers")
}
