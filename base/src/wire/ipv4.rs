//! IPv4 packets (RFC 791).

use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv4Net};

pub use super::Malformed;
use super::{be16, checksum, ethernet, field, icmp};
use crate::{Family, Flow, IpPacket};

/// The length of a header without options.
pub const HEADER: usize = 20;
/// The protocol number of ICMP.
pub const ICMP: u8 = 1;
/// The protocol number of TCP.
pub const TCP: u8 = 6;
/// The protocol number of UDP.
pub const UDP: u8 = 17;

/// The first byte of a header without options.
pub const PLAIN: u8 = 0x45;
const TOS_AT: usize = 1;
/// Where the total length is.
pub const LENGTH_AT: usize = 2;
pub(super) const IDENT_AT: usize = 4;
const FRAGMENT_AT: usize = 6;
/// Where the TTL is.
pub const TTL_AT: usize = 8;
const PROTOCOL_AT: usize = 9;
pub(super) const CHECKSUM_AT: usize = 10;
/// Where the source is.
pub const SOURCE_AT: usize = 12;
/// Where the destination is.
pub const DESTINATION_AT: usize = 16;

const DONT_FRAGMENT: u16 = 0x4000;
const MORE_FRAGMENTS: u16 = 0x2000;
const OFFSET: u16 = 0x1fff;

/// A packet whose lengths agree, without link padding.
#[derive(Clone, Copy, Debug)]
pub struct Ipv4<'a>(&'a [u8]);

impl<'a> Ipv4<'a> {
    /// Checks version, lengths and header checksum.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let fixed = bytes.get(..HEADER).ok_or(Malformed::Length)?;
        let (header, total) = (Self(fixed).header_length(), usize::from(be16(fixed, LENGTH_AT)));
        if fixed[0] >> 4 != 4 || header < HEADER {
            return Err(Malformed::Header);
        }
        if total < header || total > bytes.len() {
            return Err(Malformed::Length);
        }
        if checksum::sum(checksum::sum(0, fixed), &bytes[HEADER..header]) != 0xffff {
            return Err(Malformed::Checksum);
        }
        Ok(Self(&bytes[..total]))
    }

    /// A packet that may be damaged or cut short, as an ICMP error quotes it and as a capture
    /// filter meets it. `None` unless the fixed part of its header is there.
    pub fn unchecked(bytes: &'a [u8]) -> Option<Self> {
        (bytes.len() >= HEADER).then_some(Self(bytes))
    }

    #[inline]
    fn header_length(self) -> usize {
        usize::from(self.0[0] & 0x0f) * 4
    }

    #[inline]
    fn split(self) -> (&'a [u8], &'a [u8]) {
        self.0.split_at(self.header_length().min(self.0.len()))
    }

    /// Header and payload.
    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        self.0
    }

    /// The header with its options.
    #[inline]
    pub fn header(self) -> &'a [u8] {
        self.split().0
    }

    /// What follows the header.
    #[inline]
    pub fn payload(self) -> &'a [u8] {
        self.split().1
    }

    /// The type of service.
    pub fn tos(self) -> u8 {
        self.0[TOS_AT]
    }

    /// The number that the fragments of one packet share.
    pub fn ident(self) -> u16 {
        be16(self.0, IDENT_AT)
    }

    /// True if the sender forbids fragmentation.
    #[inline]
    pub fn dont_fragment(self) -> bool {
        be16(self.0, FRAGMENT_AT) & DONT_FRAGMENT != 0
    }

    /// True for every fragment but the last.
    pub fn more_fragments(self) -> bool {
        be16(self.0, FRAGMENT_AT) & MORE_FRAGMENTS != 0
    }

    /// Where this fragment's payload belongs, in bytes.
    #[inline]
    pub fn fragment_offset(self) -> usize {
        usize::from(be16(self.0, FRAGMENT_AT) & OFFSET) * 8
    }

    /// True for any piece of a fragmented packet.
    #[inline]
    pub fn is_fragment(self) -> bool {
        be16(self.0, FRAGMENT_AT) & (MORE_FRAGMENTS | OFFSET) != 0
    }

    /// The time to live.
    #[inline]
    pub fn ttl(self) -> u8 {
        self.0[TTL_AT]
    }

    /// What the payload is.
    #[inline]
    pub fn protocol(self) -> u8 {
        self.0[PROTOCOL_AT]
    }

    /// The sender.
    #[inline]
    pub fn source(self) -> Ipv4Addr {
        field::<4>(self.0, SOURCE_AT).into()
    }

    /// The receiver.
    #[inline]
    pub fn destination(self) -> Ipv4Addr {
        field::<4>(self.0, DESTINATION_AT).into()
    }

    /// The source and destination port of TCP or UDP, unless this is a later fragment.
    #[inline]
    pub fn ports(self) -> Option<[u8; 4]> {
        let has_ports = matches!(self.protocol(), TCP | UDP) && self.fragment_offset() == 0;
        self.payload().first_chunk().filter(|_| has_ports).copied()
    }

    /// Only the first fragment has the ports, so no fragment's ports count, and all the pieces of
    /// a packet take one path.
    #[inline]
    fn own_flow(self) -> Flow {
        let ports = self.ports().filter(|_| !self.is_fragment()).unwrap_or_default();
        let (source, destination) = (self.source(), self.destination());
        Flow { source, destination, protocol: self.protocol(), ports, label: 0 }
    }

    /// The start of the packet that this ICMP message is about, if it is an error in one piece.
    #[inline(never)]
    fn quoted(self) -> Option<Self> {
        let error =
            icmp::Message::parse(self.payload()).filter(|message| icmp::is_error(message.kind))?;
        Self::unchecked(error.body).filter(|_| !self.is_fragment())
    }

    /// The sum of the pseudo-header that TCP and UDP checksums cover.
    pub fn pseudo_header_sum(self) -> u16 {
        pseudo_header_sum(self.source(), self.destination(), self.protocol(), self.payload().len())
    }
}

impl<'a> IpPacket<'a> for Ipv4<'a> {
    type Address = Ipv4Addr;

    #[inline]
    fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        Self::parse(bytes)
    }

    #[inline]
    fn bytes(self) -> &'a [u8] {
        self.0
    }

    #[inline]
    fn source(self) -> Ipv4Addr {
        self.source()
    }

    #[inline]
    fn destination(self) -> Ipv4Addr {
        self.destination()
    }

    #[inline]
    fn ttl(self) -> u8 {
        self.ttl()
    }

    #[inline]
    fn may_fragment(self) -> bool {
        !self.dont_fragment()
    }

    #[inline]
    fn flow(self) -> Flow {
        if self.protocol() == ICMP
            && let Some(quoted) = self.quoted()
        {
            return quoted.own_flow().reversed();
        }
        self.own_flow()
    }
}

impl Family for Ipv4Addr {
    type Prefix = Ipv4Net;
    type Packet<'a> = Ipv4<'a>;

    const ETHERTYPE: u16 = ethernet::IPV4;
    const BITS: u8 = 32;
    const UNSPECIFIED: Self = Self::UNSPECIFIED;

    #[inline]
    fn from_ip(address: IpAddr) -> Option<Self> {
        if let IpAddr::V4(address) = address { Some(address) } else { None }
    }

    #[inline]
    fn prefix_from_ip(prefix: IpNet) -> Option<Ipv4Net> {
        if let IpNet::V4(prefix) = prefix { Some(prefix) } else { None }
    }

    #[inline]
    fn to_u128(self) -> u128 {
        self.to_bits().into()
    }

    #[inline]
    #[expect(clippy::cast_possible_truncation, reason = "the lowest bits are asked for")]
    fn from_u128(bits: u128) -> Self {
        Self::from_bits(bits as u32)
    }

    #[inline]
    fn lower_ttl(bytes: &mut [u8]) {
        lower_ttl(bytes);
    }
}

/// The flow of a sound packet without options, from its first bytes. `None` for ICMP, whose flow
/// may lie further in.
#[inline(always)]
pub fn plain_flow(start: &[u8; HEADER + 4]) -> Option<Flow> {
    let ip = Ipv4(start);
    let is_long_enough = usize::from(be16(start, LENGTH_AT)) >= start.len();
    let has_ports =
        ((ip.protocol() == TCP) | (ip.protocol() == UDP)) & !ip.is_fragment() & is_long_enough;
    let ports = std::hint::select_unpredictable(has_ports, field(start, HEADER), [0; 4]);
    let (source, destination, protocol) = (ip.source(), ip.destination(), ip.protocol());
    (protocol != ICMP).then_some(Flow { source, destination, protocol, ports, label: 0 })
}

/// The sum of the pseudo-header for a TCP or UDP message of `length` bytes.
pub fn pseudo_header_sum(from: Ipv4Addr, to: Ipv4Addr, protocol: u8, length: usize) -> u16 {
    let addresses = u64::from(from.to_bits()) + u64::from(to.to_bits());
    checksum::fold(addresses + u64::from(protocol) + length as u64)
}

/// The fields of a packet that the router builds.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    /// The sender.
    pub source: Ipv4Addr,
    /// The receiver.
    pub destination: Ipv4Addr,
    /// What the payload is.
    pub protocol: u8,
    /// The type of service.
    pub tos: u8,
    /// The time to live.
    pub ttl: u8,
    /// The number that fragments of the packet would share.
    pub ident: u16,
}

impl Header {
    /// A whole packet. `None` if it would be longer than IPv4 allows.
    pub fn packet(&self, payload: &[u8]) -> Option<Vec<u8>> {
        let mut header = [0; HEADER];
        header[TOS_AT] = self.tos;
        header[IDENT_AT..FRAGMENT_AT].copy_from_slice(&self.ident.to_be_bytes());
        header[TTL_AT] = self.ttl;
        header[PROTOCOL_AT] = self.protocol;
        header[SOURCE_AT..DESTINATION_AT].copy_from_slice(&self.source.octets());
        header[DESTINATION_AT..].copy_from_slice(&self.destination.octets());
        assemble(&header, payload, 0, false)
    }
}

/// Joins `header`, a whole number of words, to a payload that belongs at `offset`, and updates
/// lengths, fragment fields and checksum. `None` if the payload would end past what IPv4 allows.
pub fn assemble(header: &[u8], payload: &[u8], offset: usize, more: bool) -> Option<Vec<u8>> {
    let length = u16::try_from(header.len() + payload.len()).ok()?;
    let offset =
        u16::try_from(offset).ok().filter(|offset| offset.checked_add(length).is_some())?;
    let kept = be16(header, FRAGMENT_AT) & !(MORE_FRAGMENTS | OFFSET);
    let fragment = kept | if more { MORE_FRAGMENTS } else { 0 } | (offset / 8);
    let mut packet = [header, payload].concat();
    packet[0] = 0x40 | u8::try_from(header.len() / 4).ok()?;
    packet[LENGTH_AT..IDENT_AT].copy_from_slice(&length.to_be_bytes());
    packet[FRAGMENT_AT..TTL_AT].copy_from_slice(&fragment.to_be_bytes());
    checksum::fill(0, &mut packet[..header.len()], CHECKSUM_AT);
    Some(packet)
}

/// Sets "don't fragment" in a packet without options, and updates the checksum.
pub fn forbid_fragments(packet: &mut [u8]) {
    let fragment = be16(packet, FRAGMENT_AT) | DONT_FRAGMENT;
    packet[FRAGMENT_AT..TTL_AT].copy_from_slice(&fragment.to_be_bytes());
    checksum::fill(0, &mut packet[..HEADER], CHECKSUM_AT);
}

/// Lowers the TTL, which must not be zero, and updates the checksum (RFC 1624).
#[inline]
pub fn lower_ttl(packet: &mut [u8]) {
    // One word holds TTL, protocol and checksum. In this byte order the checksum rises by 1, and
    // wraps as soon as it reaches 0xffff, a value that no full computation gives.
    let mut word = u32::from_le_bytes(field(packet, TTL_AT));
    if word >> 16 >= 0xfffe {
        std::hint::cold_path();
        word = word.wrapping_add(1 << 16);
    }
    word = word.wrapping_add((1 << 16) - 1);
    packet[TTL_AT..SOURCE_AT].copy_from_slice(&word.to_le_bytes());
}

/// True for an address that no packet on a link may come from (RFC 1812, 5.3.7).
#[inline]
pub fn is_martian_source(address: Ipv4Addr) -> bool {
    matches!(address.octets()[0], 0 | 127 | 224..=239) || address.is_broadcast()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_icmp_error_has_the_flow_that_it_answers() {
        let [client, server, router] = [1, 2, 3].map(|last| Ipv4Addr::new(192, 0, 2, last));
        let packet = |source, destination, protocol, payload: &[u8]| {
            Header { source, destination, protocol, tos: 0, ttl: 9, ident: 1 }
                .packet(payload)
                .unwrap()
        };
        let flow = |bytes: &[u8]| Ipv4::parse(bytes).unwrap().flow();
        let (request, answer) = (
            packet(client, server, TCP, &[1, 2, 3, 4]),
            packet(server, client, TCP, &[3, 4, 1, 2, 0, 0, 0, 0, 0]),
        );
        let icmp = |kind, quoted: usize| {
            let message = icmp::Message { kind, code: 4, rest: [0; 4], body: &answer[..quoted] };
            flow(&packet(router, server, ICMP, &message.to_bytes(0)))
        };
        assert_eq!(icmp(icmp::UNREACHABLE, 28), flow(&request));
        assert_eq!(icmp(icmp::TIME_EXCEEDED, 24), flow(&request));
        assert_eq!([icmp(icmp::ECHO, 28).source, icmp(icmp::UNREACHABLE, 19).source], [router; 2]);
    }

    #[test]
    fn lowering_the_ttl_equals_a_full_computation_for_every_checksum() {
        let address = Ipv4Addr::new(192, 0, 2, 1);
        for ident in 0..=u16::MAX {
            let header = Header {
                source: address,
                destination: address,
                protocol: UDP,
                tos: 0,
                ttl: 2,
                ident,
            };
            let mut packet = header.packet(&[]).unwrap();
            lower_ttl(&mut packet);
            assert_eq!(Some(packet), Header { ttl: 1, ..header }.packet(&[]));
        }
    }
}
