//! IPv4 packets, built and parsed by `etherparse` so that the router is not its own judge.

use std::net::Ipv4Addr;

use etherparse::{
    IcmpEchoHeader, Icmpv4Header, Icmpv4Type, IpFragOffset, IpNumber, Ipv4Header, UdpHeader,
};

use super::ip;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Packet {
    /// Its checksum field is kept at zero: `bytes` fills it in, and `parse` checks it.
    pub(crate) header: Ipv4Header,
    pub(crate) payload: Vec<u8>,
}

impl Packet {
    /// A packet with a TTL of 64 that may be fragmented.
    pub(crate) fn new(from: &str, to: &str, protocol: IpNumber, payload: &[u8]) -> Self {
        let length = payload.len().try_into().unwrap();
        let header = Ipv4Header::new(length, 64, protocol, ip(from).octets(), ip(to).octets());
        let header = Ipv4Header { dont_fragment: false, ..header.unwrap() };
        Self { header, payload: payload.into() }
    }

    /// A small UDP datagram.
    pub(crate) fn udp(from: &str, to: &str) -> Self {
        Self::udp_flow(from, to, 50_000, b"hopline")
    }

    /// A UDP datagram that is `length` bytes long with its IP header.
    pub(crate) fn udp_sized(from: &str, to: &str, length: usize) -> Self {
        let data: Vec<u8> = (1..=251).cycle().take(length - 28).collect();
        Self::udp_flow(from, to, 50_000, &data)
    }

    /// A UDP datagram from `port` to the discard port.
    pub(crate) fn udp_flow(from: &str, to: &str, port: u16, data: &[u8]) -> Self {
        let pseudo = Self::new(from, to, IpNumber::UDP, &[]).header;
        let udp = UdpHeader::with_ipv4_checksum(port, 9, &pseudo, data).unwrap();
        Self::new(from, to, IpNumber::UDP, &[&udp.to_bytes(), data].concat())
    }

    pub(crate) fn icmp(from: &str, to: &str, kind: Icmpv4Type, data: &[u8]) -> Self {
        let icmp = Icmpv4Header::with_checksum(kind, data).to_bytes();
        Self::new(from, to, IpNumber::ICMP, &[&icmp, data].concat())
    }

    pub(crate) fn echo(from: &str, to: &str, data: &[u8]) -> Self {
        Self::icmp(from, to, Icmpv4Type::EchoRequest(IcmpEchoHeader { id: 21, seq: 12 }), data)
    }

    pub(crate) fn ttl(mut self, ttl: u8) -> Self {
        self.header.time_to_live = ttl;
        self
    }

    pub(crate) fn id(mut self, id: u16) -> Self {
        self.header.identification = id;
        self
    }

    pub(crate) fn dont_fragment(mut self) -> Self {
        self.header.dont_fragment = true;
        self
    }

    pub(crate) fn options(mut self, options: &[u8]) -> Self {
        self.header.options = options.try_into().unwrap();
        self.header.set_payload_len(self.payload.len()).unwrap();
        self
    }

    /// The packet as it leaves one router.
    pub(crate) fn forwarded(&self) -> Self {
        self.clone().ttl(self.header.time_to_live - 1)
    }

    /// The packet cut into pieces that each carry `size` bytes, a multiple of eight.
    pub(crate) fn fragments(&self, size: usize) -> Vec<Self> {
        let piece = |(index, payload): (usize, &[u8])| {
            let start = index * size;
            let mut header = self.header.clone();
            header.set_payload_len(payload.len()).unwrap();
            header.more_fragments = start + payload.len() < self.payload.len();
            header.fragment_offset =
                IpFragOffset::try_new((start / 8).try_into().unwrap()).unwrap();
            Self { header, payload: payload.into() }
        };
        self.payload.chunks(size).enumerate().map(piece).collect()
    }

    pub(crate) fn source(&self) -> Ipv4Addr {
        self.header.source.into()
    }

    pub(crate) fn destination(&self) -> Ipv4Addr {
        self.header.destination.into()
    }

    /// The type and data of an ICMP message, whose checksum must be right.
    #[track_caller]
    pub(crate) fn as_icmp(&self) -> (Icmpv4Type, &[u8]) {
        assert_eq!(self.header.protocol, IpNumber::ICMP, "not ICMP: {self:?}");
        let (icmp, data) = Icmpv4Header::from_slice(&self.payload).unwrap();
        assert_eq!(icmp.checksum, icmp.icmp_type.calc_checksum(data), "bad ICMP checksum");
        (icmp.icmp_type, data)
    }

    pub(crate) fn bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.header.write(&mut bytes).unwrap();
        bytes.extend(&self.payload);
        bytes
    }

    /// `None` unless the lengths and the header checksum are right. Link padding is cut off.
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let (header, rest) = Ipv4Header::from_slice(bytes).ok()?;
        let payload = rest.get(..header.payload_len().ok()?.into())?.into();
        (header.header_checksum == header.calc_header_checksum())
            .then_some(Self { header: Ipv4Header { header_checksum: 0, ..header }, payload })
    }
}
