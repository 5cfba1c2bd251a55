//! Makes a probe, fits it to the path and sends it.

use std::net::IpAddr;

use hopline_dataplane::{
    Family, Flow, Interface, IpNeighbor,
    wire::{
        ethernet, icmp,
        ipv4::{self, Ipv4},
        ipv6::Ipv6,
    },
};

use super::{IcmpError, Outcome, ProbeError, endpoints::FirstHop};
use crate::{
    context::Context,
    egress::Class,
    ip::{DEFAULT_TTL, Header, IpVersion, Outgoing, Output, with_packet},
};

/// Sends the next probe of the socket `ident`. It has used up a sequence number even if it fails.
/// Returns the neighbor that it is for.
pub(super) fn send(
    cx: &Context<'_>,
    output: &mut Output,
    ident: u16,
    ttl: u8,
) -> Result<Option<IpNeighbor>, ProbeError> {
    let ends = &output.probes.get(ident).ends;
    match (ends.source, ends.destination) {
        (IpAddr::V4(from), IpAddr::V4(to)) => send_as::<Ipv4>(cx, output, ident, (from, to), ttl),
        (IpAddr::V6(from), IpAddr::V6(to)) => send_as::<Ipv6>(cx, output, ident, (from, to), ttl),
        (source, _) => Err(ProbeError::ForeignSource(source)),
    }
}

fn send_as<'a, P: IpVersion<'a>>(
    cx: &Context<'_>,
    output: &mut Output,
    ident: u16,
    (source, destination): (P::Address, P::Address),
    ttl: u8,
) -> Result<Option<IpNeighbor>, ProbeError> {
    let packet_ident = output.next_ident();
    let socket = output.probes.get(ident);
    let (shape, sequence) = (socket.shape, socket.next_sequence(cx.now));
    let protocol = if shape.is_udp { ipv4::UDP } else { P::ICMP };
    let header = Header { source, destination, protocol, traffic_class: 0, ttl };
    let payload = socket.payload(P::ECHO, sequence, |length| P::pseudo_header_sum(header, length));
    let too_large = ProbeError::Size(shape.size);
    let payload = payload.ok_or(too_large)?;
    let mut packet = P::build(header, packet_ident, &payload).ok_or(too_large)?;

    let ports = payload.first_chunk().filter(|_| shape.is_udp).copied().unwrap_or_default();
    let flow = Flow { source, destination, protocol, ports, label: 0 };
    let (home, first_hop) = socket.ends.route(cx, flow)?;
    let egress = match first_hop {
        FirstHop::Local => {
            let (bytes, ttl) = (icmp::HEADER + shape.size, DEFAULT_TTL);
            let outcome = match shape.is_udp {
                true => Outcome::Error(IcmpError::PortUnreachable),
                false => Outcome::Reply { bytes, ttl, is_duplicate: false },
            };
            socket.answer(cx.now, sequence, destination.into(), outcome);
            return Ok(None);
        }
        FirstHop::Group => home,
        FirstHop::Neighbor(key) => {
            let link = output.neighbors.adjacency(key).map_or(key.scope, |known| known.interface);
            cx.interface(link).unwrap_or(home)
        }
    };

    let mtu = socket.path_mtu.min(egress.mtu.into());
    let mut pieces = Vec::new();
    if packet.len() <= mtu {
        if !shape.may_fragment && P::Address::ETHERTYPE == ethernet::IPV4 {
            ipv4::forbid_fragments(&mut packet);
        }
        pieces.push(packet);
    } else if shape.may_fragment {
        with_packet!(P::Address::ETHERTYPE, &packet, |ip| {
            pieces = ip.fragment(mtu, packet_ident).unwrap_or_default();
        });
    }
    if pieces.is_empty() {
        return Err(ProbeError::TooLong(mtu));
    }
    pieces.into_iter().for_each(|piece| emit(cx, output, home, &first_hop, destination, piece));
    Ok(if let FirstHop::Neighbor(key) = first_hop { Some(key) } else { None })
}

fn emit<A: Family>(
    cx: &Context<'_>,
    output: &mut Output,
    home: &Interface,
    first_hop: &FirstHop,
    destination: A,
    packet: Vec<u8>,
) {
    if let FirstHop::Neighbor(key) = *first_hop {
        output.send(cx, Outgoing::own::<A>(cx, home, key, packet));
    } else if let IpAddr::V6(group) = destination.into() {
        output.egress.multicast(cx, Class::Ip, home, group, &packet);
    }
}
