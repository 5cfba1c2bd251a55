//! ARP on the wire (RFC 826, 5227, 1027). What it learns is kept in `neighbors`.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use hopline_config::ArpAnswer;
use hopline_dataplane::{
    Adjacency, DropReason, Flow, Interface, Interfaces, Mac, NextHop,
    wire::{
        arp::{Arp, Operation},
        ethernet, ipv4,
    },
};

use crate::{
    Time,
    claims::Claims,
    context::Context,
    egress::{Class, Egress},
    host::Host,
    ip::{Arrival, Output, v4::source_address},
    neighbors::{Asker, Heard, Request},
};

/// An address is announced twice, this far apart (RFC 5227, 2.3).
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(2);

pub(crate) struct ArpHandler {
    claims: Claims<Ipv4Addr>,
}

impl ArpHandler {
    pub(crate) fn new(cx: &Context<'_>) -> Self {
        let mut handler = Self { claims: Claims::new(ANNOUNCE_INTERVAL) };
        cx.interfaces().iter().for_each(|link| handler.start(cx, link));
        handler
    }

    /// Announces the addresses of a link that has just come up.
    pub(crate) fn start(&mut self, cx: &Context<'_>, link: &Interface) {
        self.claims.start(cx, link, None);
    }

    /// Announces the addresses that are new on their links since the `old` interfaces.
    pub(crate) fn adopt(&mut self, cx: &Context<'_>, old: &Interfaces) {
        self.claims.forget_lost(cx);
        cx.interfaces().iter().for_each(|link| self.claims.start(cx, link, old.get(link.id)));
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        self.claims.next_deadline()
    }

    /// Sends one announcement that is due. False if there is none.
    pub(crate) fn run_timer(&mut self, cx: &Context<'_>, out: &mut Egress) -> bool {
        let Some((link, address, _)) = self.claims.pop_due(cx) else { return false };
        announce(cx, link, address, out);
        true
    }

    pub(crate) fn receive(
        &mut self,
        cx: &Context<'_>,
        arrival @ Arrival { ingress, .. }: Arrival<'_>,
        payload: &[u8],
        host: &mut Host,
        output: &mut Output,
    ) {
        let Some(arp) = Arp::parse(payload).filter(has_possible_sender) else {
            return cx.count_drop(DropReason::BadArp);
        };
        let sender = cx.tables.lookup(ingress.vrf, arp.sender);
        if sender == NextHop::Broadcast {
            return cx.count_drop(DropReason::BadArp);
        }
        cx.counters.consumed.add(1);
        if ingress.has_mac(arp.sender_mac) {
            return; // Our own frame has come back through a loop.
        }
        if matches!(sender, NextHop::Local(_)) {
            // A router keeps its address, and says so now and then (RFC 5227, 2.4 c). But a
            // followed one may be on its way to the other router of a pair.
            if self.claims.note_conflict(cx, ingress, arp.sender, arp.sender_mac)
                && !ingress.followed.has(arp.sender)
            {
                announce(cx, ingress, arp.sender, &mut output.egress);
            }
            return;
        }
        host.copy_neighbor_message(cx, arrival, &arp.to_bytes());

        // A probe (RFC 5227) has no sender to learn, and gets an answer only for our own address.
        let is_probe = arp.sender.is_unspecified();
        let is_request = arp.operation == Operation::Request;
        let (address, target) = (arp.sender.into(), arp.target.into());
        let asker = Asker { link: ingress.id, mac: arp.sender_mac, address, target };
        let for_us = answers_for(cx, ingress, arp.target)
            || is_request && !is_probe && proxies(cx, ingress, arp, asker, output);
        if is_request && for_us {
            reply(cx, asker, &mut output.egress);
        }
        if !is_probe {
            // Any ARP updates a known or wanted neighbor. Only ARP for us makes a new one.
            let on_link = sender == NextHop::Attached(ingress.id)
                || ingress.addresses.iter().any(|net| net.contains(&arp.sender));
            let key = cx.interfaces().neighbor(ingress.id, arp.sender);
            let at = Adjacency { mac: arp.sender_mac, interface: ingress.id };
            let heard = Heard { at, creates: for_us && on_link, overrides: true, confirms: true };
            for asker in output.learn(cx, key, heard) {
                reply(cx, asker, &mut output.egress);
            }
        }
    }
}

fn has_possible_sender(arp: &Arp) -> bool {
    arp.sender_mac.is_station()
        && (arp.sender.is_unspecified() || !ipv4::is_martian_source(arp.sender))
}

/// True for those of the router's addresses that may be asked for on `ingress`.
fn answers_for(cx: &Context<'_>, ingress: &Interface, target: Ipv4Addr) -> bool {
    ingress.owns(target)
        || cx.config().arp.answer == ArpAnswer::Any && cx.owner(ingress, target).is_some()
}

/// Whether to answer a request for somebody else's address.
fn proxies(
    cx: &Context<'_>,
    ingress: &Interface,
    Arp { sender, target, .. }: Arp,
    asker: Asker,
    output: &mut Output,
) -> bool {
    let interfaces = cx.interfaces();
    let is_shared = interfaces.links(&interfaces.neighbor(ingress.id, target)).len() > 1;
    if !(ingress.proxy_arp || is_shared) || sender == target {
        return false;
    }
    // Linux answers for an address of another interface once proxy ARP is on.
    if cx.owner(ingress, target).is_some() {
        return ingress.proxy_arp;
    }
    let flow = Flow { source: sender, destination: target, protocol: 0, ports: [0; 4], label: 0 };
    cx.route(ingress, flow).is_ok_and(|key| output.is_on_another_link(cx, key, asker))
}

/// Tells `asker` that what it asked for is at our MAC.
fn reply(cx: &Context<'_>, asker: Asker, out: &mut Egress) {
    let (Some(link), IpAddr::V4(sender), IpAddr::V4(target)) =
        (cx.interface(asker.link), asker.target, asker.address)
    else {
        return;
    };
    let (operation, sender_mac, target_mac) = (Operation::Reply, link.mac_for(sender), asker.mac);
    let reply = Arp { operation, sender_mac, sender, target_mac, target };
    send(cx, Class::Neighbor, link, asker.mac, reply, out);
}

fn send(cx: &Context<'_>, class: Class, link: &Interface, to: Mac, arp: Arp, out: &mut Egress) {
    let header = ethernet::Header { source: arp.sender_mac, ..link.header(to, ethernet::ARP) };
    out.originate_frame(cx, class, link, header.frame(&arp.to_bytes()));
}

/// Asks who has `target`.
pub(crate) fn solicit(
    cx: &Context<'_>,
    &Request { link, mac, class, .. }: &Request<'_>,
    target: Ipv4Addr,
    out: &mut Egress,
) {
    let sender = source_address(cx, link, target.into()).unwrap_or(Ipv4Addr::UNSPECIFIED);
    send(cx, class, link, mac.unwrap_or(Mac::BROADCAST), request(link, sender, target), out);
}

fn announce(cx: &Context<'_>, link: &Interface, address: Ipv4Addr, out: &mut Egress) {
    send(cx, Class::Neighbor, link, Mac::BROADCAST, request(link, address, address), out);
}

fn request(link: &Interface, sender: Ipv4Addr, target: Ipv4Addr) -> Arp {
    let (sender_mac, target_mac) = (link.mac_for(sender), Mac::default());
    Arp { operation: Operation::Request, sender_mac, sender, target_mac, target }
}
