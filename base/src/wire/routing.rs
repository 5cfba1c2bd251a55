//! Recognises the packets of routing protocols and BFD, which must outlast a flood.

use std::net::IpAddr;

use super::{
    be16, ethernet,
    ipv4::{Ipv4, TCP, UDP},
    ipv6::Ipv6,
    tcp,
};
use crate::{Flow, IpPacket};

const BFD_SINGLE_HOP: u16 = 3784;
const BFD_ECHO: u16 = 3785;
/// An 802.3 frame has its length in place of an EtherType. A longer one has [`JUMBO_LLC`].
const LONGEST_LLC: u16 = 1500;
const JUMBO_LLC: u16 = 0x8870;
/// The LLC header of the OSI network layer.
const OSI: [u8; 3] = [0xfe, 0xfe, 0x03];

/// A protocol that routers speak with each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[expect(missing_docs, reason = "the names say it")]
pub enum Protocol {
    Babel,
    Bfd,
    BfdEcho,
    Bgp,
    Eigrp,
    IsIs,
    Ldp,
    Ospf,
    Pim,
    Rip,
    Vrrp,
    /// Whatever a group of the link gets behind an IPsec header, such as OSPFv3.
    Secured,
}

/// A packet of such a protocol.
#[derive(Clone, Copy, Debug)]
pub struct Message {
    /// Which one.
    pub protocol: Protocol,
    /// Its source and destination. IS-IS has none.
    pub addresses: Option<[IpAddr; 2]>,
    /// The ports of TCP, or zeros.
    ports: [u16; 2],
    /// True if its TTL shows that it is not what its port says (RFC 5881, 5).
    pub is_from_afar: bool,
    /// False for the TCP segments that anybody can make a host send.
    is_in_session: bool,
}

impl Message {
    /// Reads the payload of a frame. A later fragment of TCP or UDP is never recognised.
    pub fn parse(ethertype: u16, payload: &[u8]) -> Option<Self> {
        match ethertype {
            ethernet::IPV4 => {
                let ip = Ipv4::parse(payload).ok()?;
                let header = if ip.fragment_offset() == 0 { ip.payload() } else { &[] };
                Self::in_ip(ip, ip.protocol(), header)
            }
            ethernet::IPV6 => {
                let ip = Ipv6::parse(payload).ok()?;
                let upper = ip.upper_layer()?;
                Self::in_ip(ip, upper.protocol, if upper.is_start() { upper.bytes } else { &[] })
            }
            ..=LONGEST_LLC | JUMBO_LLC if payload.starts_with(&OSI) => Some(Self {
                protocol: Protocol::IsIs,
                addresses: None,
                ports: [0; 2],
                is_from_afar: false,
                is_in_session: false,
            }),
            _ => None,
        }
    }

    fn in_ip<'a>(ip: impl IpPacket<'a>, protocol: u8, header: &[u8]) -> Option<Self> {
        let [from, to] = header.get(..4).map_or([0; 2], |ports| [be16(ports, 0), be16(ports, 2)]);
        let (is_tcp, destination) = (protocol == TCP, ip.destination().into());
        let protocol = match (protocol, from, to) {
            (TCP, 179, _) | (TCP, _, 179) => Protocol::Bgp,
            (TCP, 646, _) | (TCP | UDP, _, 646) => Protocol::Ldp,
            (UDP, _, BFD_SINGLE_HOP | 4784 | 6784) => Protocol::Bfd,
            (UDP, _, BFD_ECHO) => Protocol::BfdEcho,
            (UDP, _, 520 | 521) => Protocol::Rip,
            (UDP, _, 6696) => Protocol::Babel,
            (88, ..) => Protocol::Eigrp,
            (89, ..) => Protocol::Ospf,
            (103, ..) => Protocol::Pim,
            (112, ..) => Protocol::Vrrp,
            (50 | 51, ..) if is_link_group(destination) => Protocol::Secured,
            _ => return None,
        };
        Some(Self {
            protocol,
            addresses: Some([ip.source().into(), destination]),
            ports: if is_tcp { [from, to] } else { [0; 2] },
            is_from_afar: protocol == Protocol::Bfd && to == BFD_SINGLE_HOP && ip.ttl() < u8::MAX,
            is_in_session: !is_tcp || tcp::is_in_connection(header),
        })
    }

    /// Stands for its session with its sender.
    pub fn session_with_source(&self) -> Option<u64> {
        let [remote, local] = self.ports;
        self.session(self.addresses?[0], remote, local)
    }

    /// What [`Self::session_with_source`] gives for the answers to it.
    pub fn session_with_destination(&self) -> Option<u64> {
        let [local, remote] = self.ports;
        self.session(self.addresses?[1], remote, local)
    }

    fn session(&self, peer: IpAddr, remote: u16, local: u16) -> Option<u64> {
        let address = match peer {
            IpAddr::V4(peer) => peer.to_ipv6_mapped(),
            IpAddr::V6(peer) => peer,
        };
        let parts = address.segments().into_iter().chain([self.protocol as u16, remote, local]);
        (self.is_in_session && !peer.is_multicast())
            .then(|| parts.fold(1, |key, part| Flow::mix(key ^ u64::from(part))))
    }
}

/// True for a group that no router forwards.
pub fn is_link_group(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(group) => matches!(group.octets(), [224, 0, 0, _]),
        IpAddr::V6(group) => group.segments()[0] == 0xff02,
    }
}
