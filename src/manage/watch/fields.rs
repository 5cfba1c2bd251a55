//! What a filter can ask about a frame.

use std::net::Ipv4Addr;

use hopline_dataplane::{
    InterfaceId, Mac, Tables,
    wire::{arp::Arp, ethernet, ipv4},
};

/// Each pair has the source first.
#[derive(Default)]
pub(super) struct Fields {
    /// The frame's VLAN, or else its device.
    pub(super) interface: Option<InterfaceId>,
    pub(super) macs: Option<[Mac; 2]>,
    pub(super) vlan: Option<u16>,
    pub(super) ethertype: Option<u16>,
    pub(super) addresses: Option<[Ipv4Addr; 2]>,
    pub(super) protocol: Option<u8>,
    pub(super) ports: Option<[u16; 2]>,
}

impl Fields {
    pub(super) fn of(tables: &Tables, port: usize, frame: &[u8]) -> Self {
        let mut fields = Self::default();
        fields.read(frame);
        let on_port = |vlan| tables.interfaces().on_port(port, vlan);
        fields.interface = on_port(fields.vlan).or_else(|| on_port(None)).map(|found| found.id);
        fields
    }

    /// Goes as far as the frame does. It checks nothing, unlike `Ipv4::parse`, because damaged
    /// packets are the very ones that people look for.
    fn read(&mut self, frame: &[u8]) -> Option<()> {
        let (link, payload) = ethernet::Header::parse(frame)?;
        self.macs = Some([link.source, link.destination]);
        (self.vlan, self.ethertype) = (link.vlan, Some(link.ethertype));
        match link.ethertype {
            ethernet::ARP => self.addresses = Arp::parse(payload).map(|a| [a.sender, a.target]),
            ethernet::IPV4 => self.read_ip(payload)?,
            _ => {}
        }
        Some(())
    }

    /// RFC 791, 3.1
    fn read_ip(&mut self, packet: &[u8]) -> Option<()> {
        let (&[first, _, _, _, _, _, high, low, _, protocol, _, _], rest) =
            packet.split_first_chunk()?;
        let (source, rest) = rest.split_first_chunk::<4>()?;
        self.addresses = Some([*source, *rest.first_chunk()?].map(Ipv4Addr::from));
        self.protocol = Some(protocol);

        let starts_datagram = u16::from_be_bytes([high, low]) & 0x1fff == 0;
        if starts_datagram && matches!(protocol, ipv4::TCP | ipv4::UDP) {
            let &[a, b, c, d] = packet.get(usize::from(first & 0xf) * 4..)?.first_chunk()?;
            self.ports = Some([[a, b], [c, d]].map(u16::from_be_bytes));
        }
        Some(())
    }
}
