//! What the host gets on a twin.

use std::time::Duration;

use hopline_dataplane::{
    DropReason, Interface, InterfaceId, IpPacket, Mac,
    wire::{
        arp::{Arp, Operation},
        dhcp, ethernet, icmpv6,
        ipv4::{self, Ipv4},
        ipv6::Ipv6,
        nd,
        routing::Message,
        sender_key,
    },
};

use super::{
    Host,
    askers::Conversation,
    policer::{Kind, Sender},
};
use crate::{
    ControlIo,
    context::Context,
    ip::{Arrival, IpVersion},
    neighbors::Neighbors,
};

/// How long workers drop a group that the host has not joined, before it is asked again.
const BLOCK_TIME: Duration = Duration::from_millis(100);

/// A frame for a twin.
pub(super) struct Delivery {
    twin: InterfaceId,
    kind: Kind,
    senders: [Sender; 2],
    /// The group that the host must have joined.
    group: Option<Mac>,
    conversation: Option<Conversation>,
    frame: Vec<u8>,
}

impl Delivery {
    /// `kind` holds unless it is a routing protocol's.
    fn new(
        cx: &Context<'_>,
        twin: &Interface,
        kind: Kind,
        link: ethernet::Header,
        payload: &[u8],
    ) -> Self {
        let routing = Message::parse(link.ethertype, payload);
        let routing =
            routing.map(|it| Kind::Routing(it.protocol, cx.tables.host_table().peer(twin, &it)));
        // The sockets of link-layer protocols often join nothing.
        let needs_joining = kind != Kind::Link && link.destination != Mac::BROADCAST;
        let address = sender_key(link.ethertype, payload) ^ u64::from(link.ethertype);
        Self {
            twin: twin.id,
            kind: routing.unwrap_or(kind),
            senders: [Sender::Address(address), Sender::Mac(link.source.to_bits())],
            group: Some(link.destination).filter(|to| to.is_multicast() && needs_joining),
            conversation: None,
            frame: ethernet::Header { vlan: None, ..link }.frame(payload),
        }
    }

    /// True if the router has consumed the frame itself.
    fn is_copy(&self) -> bool {
        matches!(self.kind, Kind::Neighbor | Kind::NeighborAnswer)
    }
}

impl Host {
    /// Gives the host a packet that the router does not answer itself.
    pub(crate) fn deliver_ip<'a>(
        &mut self,
        cx: &Context<'_>,
        twin: &Interface,
        link: ethernet::Header,
        ip: impl IpVersion<'a>,
    ) {
        let kind = if ip.transport().0 == ipv4::TCP { Kind::Tcp } else { Kind::OtherIp };
        let conversation = self.askers.of_request(ip);
        let delivery = Delivery::new(cx, twin, kind, link, ip.bytes());
        self.deliveries.push(Delivery { conversation, ..delivery });
    }

    /// Gives the host's DHCP client an answer. One for an address that is not the router's in this
    /// VRF becomes a broadcast, which the host can neither forward nor take for another VRF's.
    pub(crate) fn deliver_offer(
        &mut self,
        cx: &Context<'_>,
        Arrival { ingress, link }: Arrival<'_>,
        payload: &[u8],
    ) {
        let Ok(ip) = Ipv4::parse(payload) else { return cx.count_drop(DropReason::BadHeader) };
        let is_ours = cx.owner(ingress, ip.destination()).is_some();
        let packet = if is_ours { ip.bytes().to_vec() } else { dhcp::as_broadcast(ip) };
        self.deliveries.push(Delivery::new(cx, ingress, Kind::OtherIp, link, &packet));
    }

    /// Gives the host a frame of a link-layer protocol.
    pub(crate) fn deliver_frame(
        &mut self,
        cx: &Context<'_>,
        Arrival { ingress, link }: Arrival<'_>,
        payload: &[u8],
    ) {
        self.deliveries.push(Delivery::new(cx, ingress, Kind::Link, link, payload));
    }

    /// The host resolves its own neighbors, so it has to see their messages too.
    pub(crate) fn copy_neighbor_message(
        &mut self,
        cx: &Context<'_>,
        Arrival { ingress, link }: Arrival<'_>,
        payload: &[u8],
    ) {
        self.shared_subnets.note_message();
        if !ingress.has_twin {
            return;
        }
        let is_answer = !link.destination.is_multicast()
            && match link.ethertype {
                ethernet::ARP => {
                    Arp::parse(payload).is_some_and(|it| it.operation == Operation::Reply)
                }
                _ => {
                    Ipv6::parse(payload).ok().and_then(icmpv6::kind)
                        == Some(nd::NEIGHBOR_ADVERTISEMENT)
                }
            };
        let kind = if is_answer { Kind::NeighborAnswer } else { Kind::Neighbor };
        self.deliveries.push(Delivery::new(cx, ingress, kind, link, payload));
    }

    /// Writes the frames of this round to their twins.
    pub(crate) fn flush(
        &mut self,
        cx: &Context<'_>,
        neighbors: &Neighbors,
        io: &mut impl ControlIo,
    ) {
        self.leases.expire(cx);
        if self.unblock_at.take_if(|due| *due <= cx.now).is_some() {
            cx.tables.host_table().unblock_groups();
        }
        for delivery in std::mem::take(&mut self.deliveries) {
            let unjoined = delivery.group.filter(|group| !io.has_joined(delivery.twin, *group));
            match unjoined {
                None => self.deliver(cx, &delivery, io),
                Some(_) if delivery.is_copy() => {}
                Some(group) => {
                    cx.count_drop(DropReason::Multicast);
                    cx.tables.host_table().block_group(delivery.twin, group);
                    self.unblock_at.get_or_insert(cx.now + BLOCK_TIME);
                }
            }
        }
        for (twin, frame) in self.shared_subnets.answers(cx, neighbors) {
            write(cx, twin, &frame, io);
        }
    }

    fn deliver(&mut self, cx: &Context<'_>, delivery: &Delivery, io: &mut impl ControlIo) {
        if delivery.is_copy() {
            cx.counters.originated.add(1);
        }
        let Some(twin) = cx.interface(delivery.twin).filter(|twin| twin.has_twin) else {
            return cx.count_drop(DropReason::LinkDown);
        };
        if !self.policer.allows(cx.now, twin.id, delivery.kind, delivery.senders) {
            return cx.count_drop(DropReason::HostRateLimit);
        }
        let is_taken = write(cx, twin.id, &delivery.frame, io);
        if let Some(conversation) = delivery.conversation.filter(|_| is_taken) {
            self.askers.note(cx, twin, conversation);
        }
    }
}

/// False if the twin has not taken the frame.
fn write(cx: &Context<'_>, twin: InterfaceId, frame: &[u8], io: &mut impl ControlIo) -> bool {
    let is_taken = io.deliver(twin, frame);
    if is_taken {
        cx.counters.consumed.add(1);
    } else {
        cx.count_drop(DropReason::HostQueueFull);
    }
    is_taken
}
