//! Neighbor Solicitations and Advertisements (RFC 4861, 7.2).

use std::net::{IpAddr, Ipv6Addr};

use hopline_dataplane::{
    Adjacency, Flow, Interface, IpPacket, Mac, NextHop,
    wire::{
        ethernet,
        ipv6::{self, ALL_NODES, Ipv6},
        nd::{Advertisement, Solicitation},
    },
};

use crate::{
    address::has_address,
    context::Context,
    egress::{Class, Egress},
    ip::{
        Outgoing, Output,
        v6::address::{is_anycast, link_local},
    },
    neighbors::{Asker, Heard, Request},
};

/// Asks who has `target`.
pub(crate) fn solicit(
    cx: &Context<'_>,
    &Request { link, mac, class, .. }: &Request<'_>,
    target: Ipv6Addr,
    out: &mut Egress,
) {
    let Some(from) = link_local(link) else { return };
    let (solicitation, group) =
        (Solicitation { target, source_mac: Some(link.mac) }, ipv6::solicited_node(target));
    match mac {
        Some(mac) => {
            out.originate(
                cx,
                class,
                link,
                (mac, ethernet::IPV6),
                &solicitation.packet(from, target),
            );
        }
        None => out.multicast(cx, class, link, group, &solicitation.packet(from, group)),
    }
}

/// Tells all nodes that `target` is at our MAC.
pub(super) fn announce(cx: &Context<'_>, link: &Interface, target: Ipv6Addr, out: &mut Egress) {
    let advertisement = Advertisement { solicited: false, ..answer(link, target) };
    let packet = packet(link, advertisement, ALL_NODES);
    advertise(cx, link, target, ipv6::multicast_mac(ALL_NODES), &packet, out);
}

/// Sends an advertisement from the MAC of its target, which shows the switches where that is.
fn advertise(
    cx: &Context<'_>,
    link: &Interface,
    target: Ipv6Addr,
    to: Mac,
    packet: &[u8],
    out: &mut Egress,
) {
    let header =
        ethernet::Header { source: link.mac_for(target), ..link.header(to, ethernet::IPV6) };
    out.originate_frame(cx, Class::Neighbor, link, header.frame(packet));
}

pub(super) fn receive_solicitation(
    cx: &Context<'_>,
    ingress: &Interface,
    ip: Ipv6<'_>,
    Solicitation { target, source_mac }: Solicitation,
    output: &mut Output,
) {
    let sender = ip.source();
    let is_ours = has_address(ingress, target) || is_anycast(ingress, target);
    if sender.is_unspecified() {
        // The sender probes for an address that it wants, and can be reached only with all others.
        if is_ours {
            announce(cx, ingress, target, &mut output.egress);
        }
        return;
    }
    let key = cx.interfaces().neighbor(ingress.id, sender);
    let known = output.neighbors.adjacency(key).filter(|known| known.interface == ingress.id);
    let mac = source_mac.or(known.map(|known| known.mac));
    let asker = mac.map(|mac| Asker {
        link: ingress.id,
        mac,
        address: sender.into(),
        target: target.into(),
    });
    if !is_ours && !asker.is_some_and(|asker| proxies(cx, ingress, sender, target, asker, output)) {
        return;
    }
    // Whoever asks by unicast has our MAC, and as in Linux is not told it again.
    let mut reply = answer(ingress, target);
    if !ip.destination().is_multicast() {
        (reply.target_mac, reply.overrides) = (None, false);
    }
    let reply = packet(ingress, reply, sender);
    match mac {
        Some(mac) => advertise(cx, ingress, target, mac, &reply, &mut output.egress),
        None => output.send(cx, Outgoing::own::<Ipv6Addr>(cx, ingress, key, reply)),
    }
    note_sender(cx, ingress, sender, source_mac, true, output);
}

/// Whether to answer for a host on another link of a shared subnet.
fn proxies(
    cx: &Context<'_>,
    ingress: &Interface,
    sender: Ipv6Addr,
    target: Ipv6Addr,
    asker: Asker,
    output: &mut Output,
) -> bool {
    let interfaces = cx.interfaces();
    let is_shared = interfaces.links(&interfaces.neighbor(ingress.id, target)).len() > 1;
    let flow = Flow { source: target, destination: target, protocol: 0, ports: [0; 4], label: 0 };
    is_shared
        && sender != target
        && cx.route(ingress, flow).is_ok_and(|key| output.is_on_another_link(cx, key, asker))
}

/// An advertisement makes no new neighbor but a gateway, and without its override flag changes no
/// MAC (7.2.5).
pub(super) fn receive_advertisement(
    cx: &Context<'_>,
    ingress: &Interface,
    Advertisement { target, target_mac, solicited, overrides, .. }: Advertisement,
    output: &mut Output,
) {
    let known = output.neighbors.adjacency(cx.interfaces().neighbor(ingress.id, target));
    let known = known.filter(|known| known.interface == ingress.id);
    if let Some(mac) = target_mac.or(known.map(|known| known.mac)) {
        let at = Adjacency { mac, interface: ingress.id };
        learn(cx, target, Heard { at, creates: false, overrides, confirms: solicited }, output);
    }
}

/// Notes the MAC that a message gives for its own sender. That does not show that the sender hears
/// us (7.3.1). With `for_us`, a sender on the link becomes a new neighbor.
pub(super) fn note_sender(
    cx: &Context<'_>,
    ingress: &Interface,
    sender: Ipv6Addr,
    mac: Option<Mac>,
    for_us: bool,
    output: &mut Output,
) {
    let Some(mac) = mac.filter(|_| cx.owner(ingress, sender).is_none()) else {
        return;
    };
    let on_link = sender.is_unicast_link_local()
        || ingress.addresses6.iter().any(|net| net.contains(&sender))
        || cx.tables.lookup(ingress.vrf, sender) == NextHop::Attached(ingress.id);
    let at = Adjacency { mac, interface: ingress.id };
    let heard = Heard { at, creates: for_us && on_link, overrides: true, confirms: false };
    learn(cx, sender, heard, output);
}

/// Notes a neighbor, and answers those on other links who were waiting for it.
fn learn(cx: &Context<'_>, address: Ipv6Addr, heard: Heard, output: &mut Output) {
    for asker in output.learn(cx, cx.interfaces().neighbor(heard.at.interface, address), heard) {
        if let (Some(link), IpAddr::V6(target), IpAddr::V6(to)) =
            (cx.interface(asker.link), asker.target, asker.address)
        {
            let reply = packet(link, answer(link, target), to);
            output.egress.originate(cx, Class::Neighbor, link, (asker.mac, ethernet::IPV6), &reply);
        }
    }
}

/// Says that `target` is at our MAC. That overrides another answer only if the address is ours
/// alone, and not an anycast address or a host's.
fn answer(link: &Interface, target: Ipv6Addr) -> Advertisement {
    let (target_mac, overrides) = (Some(link.mac_for(target)), has_address(link, target));
    Advertisement { target, target_mac, router: true, solicited: true, overrides }
}

fn packet(link: &Interface, advertisement: Advertisement, to: Ipv6Addr) -> Vec<u8> {
    let target = advertisement.target;
    advertisement
        .packet(link_local(link).filter(|_| !has_address(link, target)).unwrap_or(target), to)
}
