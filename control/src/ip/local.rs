//! Packets for the router's own addresses.

use hopline_dataplane::{
    DropReason, Interface, InterfaceId, VrfId,
    wire::{
        checksum, ethernet,
        ipv4::{self, Ipv4},
    },
};

use super::icmp::{Error, is_echo};
use crate::Control;

const UDP_HEADER: usize = 8;
const TCP_HEADER: usize = 20;
const TCP_CHECKSUM_AT: usize = 16;
const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

impl Control {
    /// Takes a packet for an address of `owner`.
    pub(crate) fn receive_local(
        &mut self,
        ingress: &Interface,
        owner: InterfaceId,
        link: ethernet::Header,
        ip: Ipv4<'_>,
    ) {
        if ip.is_fragment() {
            let whole = self.reassembly.add(self.now, ingress.vrf, ip, &self.counters);
            if let Some(ip) = whole.as_deref().and_then(|whole| Ipv4::parse(whole).ok()) {
                self.receive_local(ingress, owner, link, ip);
            }
            return;
        }
        let tables = self.tables.clone();
        // The host knows only the addresses of its twins, and takes any of them on any twin.
        let owner_twin = tables.interfaces().get(owner).filter(|owner| owner.has_twin);
        let host_owns = owner_twin.is_some() || ingress.owns(ip.destination());
        let twin = Some(ingress).filter(|ingress| ingress.has_twin && host_owns).or(owner_twin);
        match (twin, ip.protocol()) {
            (Some(twin), _) if !is_echo(ip) => {
                self.deliver_ip(twin, ethernet::Header { destination: twin.mac, ..link }, ip);
            }
            (_, ipv4::ICMP) => self.receive_icmp(ingress.vrf, ip),
            (_, ipv4::UDP) => self.refuse_udp(ingress.vrf, ip),
            (_, ipv4::TCP) => self.refuse_tcp(ingress.vrf, ip),
            _ => {
                self.count_drop(DropReason::UnknownProtocol);
                self.report(ingress.vrf, ip, Error::PROTOCOL_UNREACHABLE);
            }
        }
    }

    /// Drops the fragments that have waited too long (RFC 1122, 3.3.2). True if there were any.
    pub(crate) fn expire_fragments(&mut self) -> bool {
        let Some((vrf, first)) = self.reassembly.expire(self.now, &self.counters) else {
            return false;
        };
        if let Some(first) = first.as_deref().and_then(|first| Ipv4::parse(first).ok()) {
            self.report(vrf, first, Error::REASSEMBLY_TIMEOUT);
        }
        true
    }

    /// RFC 1122, 4.1.3.1 and 4.1.3.4
    fn refuse_udp(&mut self, vrf: VrfId, ip: Ipv4<'_>) {
        if !udp_is_sound(ip) {
            return self.count_drop(DropReason::BadTransport);
        }
        self.count_drop(DropReason::ClosedPort);
        self.report(vrf, ip, Error::PORT_UNREACHABLE);
    }

    /// A closed port answers with a reset (RFC 9293, 3.10.7.1).
    fn refuse_tcp(&mut self, vrf: VrfId, ip: Ipv4<'_>) {
        let segment = ip.payload();
        let sound = checksum::sum(ip.pseudo_header_sum(), segment) == 0xffff;
        let header = segment.first_chunk::<TCP_HEADER>().filter(|_| sound);
        let data = header.and_then(|header| segment.get(usize::from(header[12] >> 4) * 4..));
        let Some((header, data)) = header.zip(data).filter(|(header, _)| header[12] >> 4 >= 5)
        else {
            return self.count_drop(DropReason::BadTransport);
        };
        self.count_drop(DropReason::ClosedPort);
        if let Some(mut reset) = reset_for(header, data.len()) {
            let pseudo =
                ipv4::pseudo_header_sum(ip.destination(), ip.source(), ipv4::TCP, TCP_HEADER);
            checksum::fill(pseudo, &mut reset, TCP_CHECKSUM_AT);
            self.answer(vrf, ip, &reset);
        }
    }
}

fn udp_is_sound(ip: Ipv4<'_>) -> bool {
    let Some(&[.., high, low, sum_high, sum_low]) = ip.payload().first_chunk::<UDP_HEADER>() else {
        return false;
    };
    let length = usize::from(u16::from_be_bytes([high, low]));
    let Some(datagram) = ip.payload().get(..length).filter(|_| length >= UDP_HEADER) else {
        return false;
    };
    let pseudo = ipv4::pseudo_header_sum(ip.source(), ip.destination(), ipv4::UDP, length);
    [sum_high, sum_low] == [0, 0] || checksum::sum(pseudo, datagram) == 0xffff
}

/// The reset for a segment with `data` bytes, without its checksum. A reset gets none.
fn reset_for(header: &[u8; TCP_HEADER], data: usize) -> Option<Vec<u8>> {
    let (words, _) = header.as_chunks::<4>();
    let ([a, b, c, d], sequence, acknowledged, flags) = (words[0], words[1], words[2], header[13]);
    if flags & RST != 0 {
        return None;
    }
    let length = u32::try_from(data).ok()? + (flags & (SYN | FIN)).count_ones();
    let next = u32::from_be_bytes(sequence).wrapping_add(length).to_be_bytes();
    let (sequence, acknowledged, flags) =
        if flags & ACK != 0 { (acknowledged, [0; 4], RST) } else { ([0; 4], next, RST | ACK) };
    Some([[c, d, a, b], sequence, acknowledged, [5 << 4, flags, 0, 0], [0; 4]].concat())
}
