//! Sends IP packets: holds them while their next hop is resolved, and fits them to the link.

use std::net::IpAddr;

use hopline_config::Neighbor;
use hopline_dataplane::{
    Adjacency, Barred, DropReason, Family, Flow, Interface, Interfaces, IpNeighbor, IpPacket, Mac,
    NeighborWriter, Refusal, check_egress,
    wire::{Segments, ethernet},
};

use super::{
    IpVersion, Outgoing, finish_offload,
    originate::Originator,
    version::{Header, Problem},
    with_packet,
};
use crate::{
    NeighborEntry, NeighborError, Routes, WaitingPacket,
    address::{has_address, is_link_local},
    context::{Context, Shared},
    egress::{Class, Egress},
    neighbors::{Asker, Heard, Learned, Neighbors, Timeout},
    probe::Sockets,
    retry_queue::RetryQueue,
};

/// The way out of the control core. Whatever ends the wait for a neighbor goes through here, so
/// that the neighbor's packets follow.
pub(crate) struct Output {
    pub(crate) neighbors: Neighbors,
    pub(crate) egress: Egress,
    pub(crate) probes: Sockets,
    retry_queue: RetryQueue,
    originator: Originator,
}

impl Output {
    pub(crate) fn new(cx: &Context<'_>, routes: &Routes, writer: NeighborWriter) -> Self {
        Self {
            neighbors: Neighbors::new(cx, routes, writer),
            egress: Egress::new(cx.topology.links().len()),
            probes: Sockets::default(),
            retry_queue: RetryQueue::default(),
            originator: Originator::default(),
        }
    }

    /// Moves over to the tables of a reload, by which the waiting packets are routed again.
    pub(crate) fn adopt(
        &mut self,
        cx: &Context<'_>,
        old: &Interfaces,
        routes: &Routes,
        writer: NeighborWriter,
    ) {
        self.neighbors.adopt(cx, old, routes, writer);
        self.egress.adopt(cx);
        self.retry_queue.take_all().for_each(|packet| self.reroute(cx, packet));
    }

    /// Sends a packet that was routed before a reload. It stays in its VRF, or is dropped.
    pub(crate) fn reroute(&mut self, cx: &Context<'_>, packet: Outgoing) {
        match route_again(cx, cx.unmoved(packet.ingress), packet.ethertype, &packet.bytes) {
            Ok(next_hop) => self.send(cx, Outgoing { next_hop, ..packet }),
            Err(_) => cx.count_drop(DropReason::LinkDown),
        }
    }

    pub(crate) fn waiting_packets(&self, bytes: usize) -> Vec<WaitingPacket> {
        let finished = |&Outgoing { ref bytes, offload, ingress, is_own, .. }: &Outgoing| {
            let pieces = match offload.and_then(|offload| Segments::of_packet(bytes, offload)) {
                Some(segments) => segments.iter().collect(),
                None => vec![bytes.clone()],
            };
            pieces.into_iter().map(move |bytes| WaitingPacket { ingress, is_own, bytes })
        };
        self.retry_queue.newest(bytes).flat_map(finished).collect()
    }

    /// Sends a packet that has waited in another router.
    pub(crate) fn inherit(&mut self, cx: &Context<'_>, packet: WaitingPacket) {
        let WaitingPacket { ingress, is_own, bytes } = packet;
        let is_ipv6 = bytes.first().is_some_and(|first| first >> 4 == 6);
        let ethertype = if is_ipv6 { ethernet::IPV6 } else { ethernet::IPV4 };
        cx.counters.originated.add(1);
        match route_again(cx, cx.interface(ingress), ethertype, &bytes) {
            Ok(next_hop) => {
                let offload = None;
                self.send(cx, Outgoing { ethertype, bytes, offload, next_hop, ingress, is_own });
            }
            Err(reason) => cx.count_drop(reason),
        }
    }

    /// Answers a packet that was sent to the router, with what `payload` makes for the header.
    pub(super) fn reply<'a, P: IpVersion<'a>>(
        &mut self,
        cx: &Context<'_>,
        ingress: &Interface,
        request: P,
        payload: impl FnOnce(Header<P::Address>) -> Vec<u8>,
    ) {
        if let Some(reply) = self.originator.reply(cx, ingress, request, payload) {
            self.send(cx, reply);
        }
    }

    /// Tells the sender of `cause` why it was dropped, if the rules and the rate limit allow.
    pub(crate) fn report<'a>(
        &mut self,
        cx: &Context<'_>,
        ingress: &Interface,
        cause: impl IpVersion<'a>,
        problem: Problem,
    ) {
        if let Some(error) = self.originator.error(cx, ingress, cause, problem) {
            self.send(cx, error);
        }
    }

    /// The identification of the next packet that the router makes.
    pub(crate) fn next_ident(&mut self) -> u32 {
        self.originator.next_ident()
    }

    /// Sends a packet, or holds it until its next hop answers.
    pub(crate) fn send(&mut self, cx: &Context<'_>, packet: Outgoing) {
        if let Some(adjacency) = self.neighbors.adjacency(packet.next_hop) {
            return self.transmit(cx, adjacency, &packet);
        }
        self.resolve(cx, packet.next_hop);
        for key in self.retry_queue.push(packet, &cx.config().arp) {
            cx.count_drop(DropReason::RetryQueueFull);
            if self.retry_queue.waiting_for(key) == 0 {
                self.neighbors.no_longer_wanted(cx, key);
            }
        }
    }

    /// Starts asking for a neighbor, unless that is under way.
    pub(crate) fn resolve(&mut self, cx: &Context<'_>, key: IpNeighbor) {
        if let Some(evicted) = self.neighbors.resolve(cx, key) {
            self.discard(cx, evicted, DropReason::NeighborTableFull);
        }
    }

    /// Whether the router should answer `asker` in the place of the neighbor `key`. On a shared
    /// subnet an unknown neighbor may be on the asker's own link, and so it is found first.
    pub(crate) fn is_on_another_link(
        &mut self,
        cx: &Context<'_>,
        key: IpNeighbor,
        asker: Asker,
    ) -> bool {
        let links = cx.interfaces().links(&key);
        match self.neighbors.adjacency(key) {
            _ if !links.contains(&asker.link) => true,
            Some(known) => known.interface != asker.link,
            None if links.len() > 1 => {
                self.resolve(cx, key);
                self.neighbors.remember_asker(key, asker);
                false
            }
            None => false,
        }
    }

    /// Notes where a neighbor is, and sends the packets that waited for it. Returns those on other
    /// links who have asked for it.
    pub(crate) fn learn(&mut self, cx: &Context<'_>, key: IpNeighbor, heard: Heard) -> Vec<Asker> {
        let at = heard.at;
        match self.neighbors.learn(cx, key, heard) {
            Learned::Nothing => {}
            Learned::NoRoom => self.discard(cx, key, DropReason::NeighborTableFull),
            Learned::Resolved { askers } => {
                self.release(cx, key, at);
                return askers.into_iter().filter(|asker| asker.link != at.interface).collect();
            }
        }
        Vec::new()
    }

    pub(crate) fn add_neighbor(
        &mut self,
        cx: &Context<'_>,
        neighbor: &Neighbor<impl Copy + Into<IpAddr>>,
    ) -> Result<(), NeighborError> {
        let (key, at) = self.neighbors.add_manual(cx, neighbor)?;
        self.release(cx, key, at);
        Ok(())
    }

    pub(crate) fn remove_neighbor(&mut self, cx: &Context<'_>, key: IpNeighbor) {
        self.neighbors.forget(cx, key);
        self.discard(cx, key, DropReason::NeighborTimeout);
    }

    /// Forgets the neighbors on the links that are down.
    pub(crate) fn follow_links(&mut self, cx: &Context<'_>) {
        for key in self.neighbors.follow_links(cx) {
            self.discard(cx, key, DropReason::LinkDown);
        }
    }

    /// Acts on one neighbor's timer. False if none is due.
    pub(crate) fn run_timer(&mut self, cx: &Context<'_>) -> bool {
        let Some(timeout) = self.neighbors.run_timer(cx) else { return false };
        // The senders are told (RFC 1812, 3.3.2). An error may have to wait for the same neighbor.
        if let Timeout::Failed(key) = timeout {
            let packets: Vec<_> = std::iter::from_fn(|| self.retry_queue.pop(key)).collect();
            for packet in packets {
                self.refuse(cx, &packet, DropReason::NeighborTimeout, Problem::NoNeighbor);
            }
        }
        true
    }

    pub(crate) fn list_neighbors(
        &self,
        shared: &Shared,
    ) -> impl Iterator<Item = NeighborEntry<IpAddr>> {
        self.neighbors.list(shared, &self.retry_queue)
    }

    /// How many packets wait for their next hop.
    pub(crate) fn waiting(&self) -> usize {
        self.retry_queue.len()
    }

    fn release(&mut self, cx: &Context<'_>, key: IpNeighbor, to: Adjacency) {
        while let Some(packet) = self.retry_queue.pop(key) {
            self.transmit(cx, to, &packet);
        }
    }

    fn discard(&mut self, cx: &Context<'_>, key: IpNeighbor, reason: DropReason) {
        while self.retry_queue.pop(key).is_some() {
            cx.count_drop(reason);
        }
    }

    /// Does for one packet what a worker's last stages do, and fragments it if need be.
    fn transmit(&mut self, cx: &Context<'_>, to: Adjacency, packet: &Outgoing) {
        let Some(egress) = cx.interface(to.interface).filter(|egress| egress.enabled) else {
            return cx.count_drop(DropReason::LinkDown);
        };
        let mut frames = Vec::new();
        with_packet!(packet.ethertype, &packet.bytes, |ip| {
            if self.may_leave(cx, egress, packet, ip) {
                frames = self.frames(cx, egress, to.mac, packet, ip);
            }
        });
        for frame in frames {
            if self.neighbors.is_pending(packet.next_hop) {
                self.egress.push_released(cx, egress, frame);
            } else {
                self.egress.push(cx, Class::Ip, egress, frame);
            }
        }
        self.neighbors.note_sent(cx, packet.next_hop, self.egress.ticket(egress.port));
    }

    /// False if the packet has been dropped instead.
    fn may_leave<'a>(
        &mut self,
        cx: &Context<'_>,
        egress: &Interface,
        packet: &Outgoing,
        ip: impl IpVersion<'a>,
    ) -> bool {
        // In a shared subnet, only the neighbor's answer tells which link the packet would take.
        let is_in_scope = !is_link_local(ip.source())
            || egress.id == packet.ingress
            || packet.is_own && has_address(egress, ip.source());
        match check_egress(packet.forwarded_from(), egress, ip, packet.offload) {
            _ if !is_in_scope => cx.count_drop(DropReason::BeyondScope),
            Ok(()) | Err(Barred::Oversize) => return true,
            Err(Barred::Hairpin) => cx.count_drop(DropReason::Hairpin),
            Err(Barred::TooBig) => {
                let too_big = Refusal::TooBig { mtu: egress.mtu };
                self.refuse(cx, packet, DropReason::TooBig, too_big.into());
            }
        }
        false
    }

    /// The frames in which a packet leaves by `egress`: its segments, in fragments if need be.
    fn frames<'a, P: IpVersion<'a>>(
        &mut self,
        cx: &Context<'_>,
        egress: &Interface,
        to: Mac,
        packet: &Outgoing,
        whole: P,
    ) -> Vec<Vec<u8>> {
        let (header, mut frames) = (egress.header(to, packet.ethertype), Vec::new());
        let mut add = |bytes: &[u8]| {
            with_packet!(packet.ethertype, bytes, |ip| {
                self.fit(cx, egress, ip, |piece| {
                    let mut frame = header.frame(piece);
                    if !packet.is_own {
                        P::Address::lower_ttl(&mut frame[header.size()..]);
                    }
                    frames.push(frame);
                });
            });
        };
        match packet.offload {
            Some(offload) => {
                finish_offload(cx, whole.bytes(), offload).iter().for_each(|each| add(each))
            }
            None => add(whole.bytes()),
        }
        frames
    }

    /// Shows `each` a packet that fits the MTU, or the fragments of one that does not.
    fn fit<'a>(
        &mut self,
        cx: &Context<'_>,
        egress: &Interface,
        ip: impl IpVersion<'a>,
        mut each: impl FnMut(&[u8]),
    ) {
        if ip.bytes().len() <= egress.mtu.into() {
            return each(ip.bytes());
        }
        let Some(pieces) = ip.fragment(egress.mtu.into(), self.originator.next_ident()) else {
            return cx.count_drop(DropReason::BadFragment);
        };
        cx.counters.consumed.add(1);
        cx.counters.originated.add(pieces.len());
        pieces.iter().for_each(|piece| each(piece));
    }

    /// Drops a packet, and tells its sender.
    fn refuse(&mut self, cx: &Context<'_>, packet: &Outgoing, why: DropReason, problem: Problem) {
        cx.count_drop(why);
        let Some(ingress) = cx.interface(packet.ingress) else { return };
        with_packet!(packet.ethertype, &packet.bytes, |ip| {
            if !packet.is_own {
                self.report(cx, ingress, ip, problem);
            } else if problem == Problem::NoNeighbor {
                self.probes.report_no_neighbor(cx, ingress, ip);
            }
        });
    }
}

/// The next hop of a packet that other tables have routed. `ingress` is `None` if it has gone.
fn route_again(
    cx: &Context<'_>,
    ingress: Option<&Interface>,
    ethertype: u16,
    packet: &[u8],
) -> Result<IpNeighbor, DropReason> {
    let ingress = ingress.ok_or(DropReason::LinkDown)?;
    with_packet!(ethertype, packet, |ip| {
        return cx.route(ingress, Flow { destination: ip.destination(), ..ip.flow() });
    });
    Err(DropReason::LinkDown)
}
