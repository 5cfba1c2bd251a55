//! What the host sends on a twin.

use std::{
    fmt::Display,
    net::{Ipv4Addr, Ipv6Addr},
};

use hopline_dataplane::{
    DropReason, Family, Flow, Interface, InterfaceId, IpNeighbor, IpPacket, Mac, NextHop, Routable,
    VrfId,
    wire::{
        arp::{Arp, Operation},
        dhcp, ethernet,
        ipv4::Ipv4,
        ipv6::Ipv6,
        nd::{Advertisement, Nd},
        routing::{Message, Protocol},
    },
};

use super::Host;
use crate::{
    address::{has_address, is_link_local},
    context::Context,
    egress::Class,
    ip::{IpVersion, Outgoing, Output},
};

/// So much BFD may go ahead of transit traffic: packets a second, and the bytes of each.
const PRIORITY_RATE: u32 = 20_000;
const PRIORITY_LENGTH: usize = 128;

/// What becomes of a frame of the host.
enum Verdict<'a> {
    /// It leaves on the twin's own interface.
    Leaves(Class),
    /// This Neighbor Discovery packet leaves there in its place.
    Rewritten(Vec<u8>),
    /// It goes to this neighbor, in the VRF of this interface.
    Routed(Class, &'a Interface, IpNeighbor),
    /// The router speaks for the host: only it answers for its addresses and probes for them.
    Consumed,
}

impl Host {
    /// Sends a frame that the host wrote to the twin of `interface`.
    pub(crate) fn send(
        &mut self,
        cx: &Context<'_>,
        interface: InterfaceId,
        frame: &[u8],
        output: &mut Output,
    ) {
        cx.counters.originated.add(1);
        let Some(twin) = cx.interface(interface).filter(|_| cx.is_up(interface)) else {
            return cx.count_drop(DropReason::LinkDown);
        };
        let Some((link, payload)) = ethernet::Header::parse(frame) else {
            return cx.count_drop(DropReason::Runt);
        };
        match self.judge(cx, twin, link, payload, output) {
            Ok(Verdict::Leaves(class)) => {
                output.egress.push(cx, class, twin, header(twin, link).frame(payload));
            }
            Ok(Verdict::Rewritten(packet)) => {
                output.egress.push(cx, Class::Neighbor, twin, header(twin, link).frame(&packet));
            }
            Ok(Verdict::Routed(class, from, next_hop)) => {
                send_to(cx, class, from, next_hop, link.ethertype, payload, output);
            }
            Ok(Verdict::Consumed) => cx.counters.consumed.add(1),
            Err(reason) => cx.count_drop(reason),
        }
    }

    fn judge<'a>(
        &mut self,
        cx: &Context<'a>,
        twin: &'a Interface,
        link: ethernet::Header,
        payload: &[u8],
        output: &mut Output,
    ) -> Result<Verdict<'a>, DropReason> {
        match link.ethertype {
            _ if link.vlan.is_some() || link.ethertype == ethernet::SERVICE_VLAN => {
                let why =
                    "it has a VLAN tag; give the VLAN an interface with its own host_interface";
                Err(self.refuse(twin, DropReason::UnknownVlan, why))
            }
            ethernet::ARP => {
                let arp = Arp::parse(payload).ok_or(DropReason::BadArp)?;
                // A reply to everybody is an announcement.
                if arp.operation != Operation::Request && !link.destination.is_multicast() {
                    return Ok(self.withhold_answer(cx, twin, arp.sender));
                }
                self.shared_subnets.ask(cx, twin, arp.sender.into(), arp.target.into(), output);
                Ok(Verdict::Leaves(Class::Neighbor))
            }
            ethernet::IPV4 => {
                let ip = Ipv4::parse(payload).map_err(|_| DropReason::BadHeader)?;
                if dhcp::asks_for_lease(ip) {
                    self.leases.note_request(cx, twin.port);
                }
                self.judge_ip(cx, twin, link.destination, ip, output)
            }
            ethernet::IPV6 if twin.has_ipv6() => {
                let ip = Ipv6::parse(payload).map_err(|_| DropReason::BadHeader)?;
                match Nd::parse(ip) {
                    None => return self.judge_ip(cx, twin, link.destination, ip, output),
                    // To Linux a twin is no router, and the hosts would drop their routes by it.
                    Some(Nd::Advertisement(news))
                        if ip.destination().is_multicast() && !is_configured(twin, news.target) =>
                    {
                        let news = Advertisement { router: true, ..news };
                        return Ok(Verdict::Rewritten(news.packet(ip.source(), ip.destination())));
                    }
                    Some(Nd::Advertisement(answer)) => {
                        return Ok(self.withhold_answer(cx, twin, answer.target));
                    }
                    Some(Nd::Redirect) => return Ok(Verdict::Consumed),
                    Some(Nd::Solicitation(probe)) if has_address(twin, probe.target) => {
                        return Ok(Verdict::Consumed);
                    }
                    Some(Nd::Solicitation(question)) => {
                        let (asker, target) = (ip.source().into(), question.target.into());
                        self.shared_subnets.ask(cx, twin, asker, target, output);
                    }
                    Some(_) => {}
                }
                check_mtu(twin, ip.bytes()).map(|()| Verdict::Leaves(Class::Neighbor))
            }
            ethernet::IPV6 => Err(DropReason::UnknownEthertype),
            other => {
                check_mtu(twin, payload)?;
                Ok(Verdict::Leaves(self.classify(cx, other, payload)))
            }
        }
    }

    /// Also makes the receiver of a routing protocol's packet a known peer.
    fn classify(&mut self, cx: &Context<'_>, ethertype: u16, payload: &[u8]) -> Class {
        let Some(message) = Message::parse(ethertype, payload) else { return Class::Host };
        cx.tables.host_table().note_sent(&message);
        let is_urgent = matches!(message.protocol, Protocol::Bfd | Protocol::BfdEcho)
            && payload.len() <= PRIORITY_LENGTH
            && self.priority.allows(cx.now, PRIORITY_RATE);
        if is_urgent { Class::Neighbor } else { Class::Routing }
    }

    /// Tells the log of the first answer on a twin that the router does not give in the host's place.
    fn withhold_answer(
        &mut self,
        cx: &Context<'_>,
        twin: &Interface,
        address: impl Routable,
    ) -> Verdict<'static> {
        let is_ours = has_address(twin, address) || cx.owner(twin, address).is_some();
        if !is_ours && self.logged.insert((twin.id, None)) {
            tracing::info!(
                "the host's answer for {address} does not leave on {}: the router answers for its \
                 own addresses, and for others with `proxy_arp` in its file",
                twin.name
            );
        }
        Verdict::Consumed
    }

    /// Tells the log why the first such frame of a twin is dropped.
    fn refuse(&mut self, twin: &Interface, reason: DropReason, why: impl Display) -> DropReason {
        if self.logged.insert((twin.id, Some(reason))) {
            let (name, counter) = (&twin.name, reason.name());
            tracing::warn!("a packet of the host on {name} is dropped as {counter}: {why}");
        }
        reason
    }

    fn judge_ip<'a, 'p, P: IpVersion<'p>>(
        &mut self,
        cx: &Context<'a>,
        twin: &'a Interface,
        to: Mac,
        ip: P,
        output: &Output,
    ) -> Result<Verdict<'a>, DropReason> {
        check_mtu(twin, ip.bytes())?;
        let owner = owner_in_another_vrf(cx, twin, ip);
        if let Some(asker) = self.askers.asker_elsewhere(cx, owner.unwrap_or(twin), ip) {
            let (to, name) = (ip.destination(), &asker.name);
            return Err(self.refuse(twin, DropReason::OtherVrf, format_args!(
                "it answers {to}, who asked on {name} in another VRF; bind the service to an address of {name}"
            )));
        }
        let class = self.classify(cx, P::Address::ETHERTYPE, ip.bytes());
        // The flow of an ICMP error is that of the packet that it quotes.
        let flow = Flow { source: ip.source(), destination: ip.destination(), ..ip.flow() };
        if let Some(owner) = owner {
            return Ok(Verdict::Routed(class, owner, cx.route(owner, flow)?));
        }
        Ok(match self.shared_subnets.next_hop(cx, twin, to, flow, &output.neighbors) {
            Some(next_hop) => Verdict::Routed(class, twin, next_hop),
            None => Verdict::Leaves(class),
        })
    }
}

/// The header that a frame of the host leaves with. A macvlan's frames keep its MAC.
fn header(twin: &Interface, link: ethernet::Header) -> ethernet::Header {
    let source = if twin.host_has_mac(link.source) { link.source } else { twin.mac };
    ethernet::Header { source, ..twin.header(link.destination, link.ethertype) }
}

/// The router announces these addresses itself.
fn is_configured(twin: &Interface, address: Ipv6Addr) -> bool {
    has_address(twin, address) && !twin.followed.has(address)
}

fn check_mtu(twin: &Interface, payload: &[u8]) -> Result<(), DropReason> {
    if payload.len() <= twin.mtu.into() { Ok(()) } else { Err(DropReason::TooBig) }
}

/// The interface that has a packet's source, if that is an address of another VRF alone. A host
/// with one routing table for several VRFs answers wherever that table leads.
fn owner_in_another_vrf<'a, 'p>(
    cx: &Context<'a>,
    twin: &Interface,
    ip: impl IpVersion<'p>,
) -> Option<&'a Interface> {
    if is_link_local(ip.source()) || cx.owner(twin, ip.source()).is_some() {
        return None;
    }
    (0..cx.topology.vrfs().len()).find_map(|vrf| match cx.tables.lookup(VrfId(vrf), ip.source()) {
        NextHop::Local(owner) => cx.interface(owner).filter(|owner| owner.has_twin),
        _ => None,
    })
}

/// The packet keeps its class, unless it must wait for its next hop or be fragmented.
fn send_to(
    cx: &Context<'_>,
    class: Class,
    from: &Interface,
    next_hop: IpNeighbor,
    ethertype: u16,
    packet: &[u8],
    output: &mut Output,
) {
    let known = output.neighbors.adjacency(next_hop);
    match known.and_then(|known| Some((cx.interface(known.interface)?, known.mac))) {
        Some((egress, mac)) if check_mtu(egress, packet).is_ok() => {
            output.egress.push(cx, class, egress, egress.header(mac, ethertype).frame(packet));
        }
        _ => {
            // The router's own packet takes the place of the host's in the counters.
            cx.counters.consumed.add(1);
            let own = match ethertype {
                ethernet::IPV4 => Outgoing::own::<Ipv4Addr>,
                _ => Outgoing::own::<Ipv6Addr>,
            };
            output.send(cx, own(cx, from, next_hop, packet.to_vec()));
        }
    }
}
