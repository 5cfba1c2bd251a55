//! Traffic to and from the host's twins of our interfaces.

use hashbrown::HashMap;
use hopline_dataplane::{
    DropReason, Interface, InterfaceId,
    wire::{
        arp::{Arp, Operation},
        ethernet,
        ipv4::{self, Ipv4},
    },
};

use crate::{Control, rate_limit::RateLimit};

const OSPF: u8 = 89;

/// Each kind of traffic for a twin has its own limit, so that a flood of UDP starves neither ARP
/// nor a routing protocol.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Class {
    Arp,
    Ospf,
    Tcp,
    Other,
}

impl Class {
    fn packets_per_second(self) -> u32 {
        match self {
            Self::Arp => 2_000,
            Self::Ospf | Self::Other => 10_000,
            Self::Tcp => 50_000,
        }
    }
}

#[derive(Default)]
pub(crate) struct HostLimits(HashMap<(InterfaceId, Class), RateLimit>);

impl Control {
    /// Sends a frame that the host wrote to the twin of `interface`.
    pub fn send_from_host(&mut self, interface: InterfaceId, frame: &[u8]) {
        self.counters.originated.add(1);
        let egress = self.tables.interfaces().get(interface);
        let Some(egress) = egress.filter(|egress| self.neighbors.is_up(egress.id)) else {
            return self.count_drop(DropReason::LinkDown);
        };
        let Some((link, payload)) = ethernet::Header::parse(frame) else {
            return self.count_drop(DropReason::Runt);
        };
        let is_reply = Arp::parse(payload).is_some_and(|arp| arp.operation == Operation::Reply);
        match link.ethertype {
            _ if link.vlan.is_some() => self.count_drop(DropReason::UnknownVlan),
            // The router has answered already.
            ethernet::ARP if is_reply => self.counters.consumed.add(1),
            _ if payload.len() > usize::from(egress.mtu) => self.count_drop(DropReason::TooBig),
            ethernet::ARP | ethernet::IPV4 => {
                let frame = egress.header(link.destination, link.ethertype).frame(payload);
                self.outbox.send(interface, frame);
            }
            _ => self.count_drop(DropReason::UnknownEthertype),
        }
    }

    /// Gives the host a packet that the router does not answer itself.
    pub(crate) fn deliver_ip(&mut self, twin: &Interface, link: ethernet::Header, ip: Ipv4<'_>) {
        let class = match ip.protocol() {
            OSPF => Class::Ospf,
            ipv4::TCP => Class::Tcp,
            _ => Class::Other,
        };
        self.deliver(twin, class, link, ip.bytes());
    }

    /// The host resolves its own neighbors, so it has to see their ARP too.
    pub(crate) fn copy_arp_to_host(
        &mut self,
        ingress: &Interface,
        link: ethernet::Header,
        arp: Arp,
    ) {
        if ingress.has_twin {
            self.counters.originated.add(1);
            self.deliver(ingress, Class::Arp, link, &arp.to_bytes());
        }
    }

    fn deliver(&mut self, twin: &Interface, class: Class, link: ethernet::Header, payload: &[u8]) {
        let limit = self.host_limits.0.entry((twin.id, class)).or_default();
        if limit.allows(self.now, class.packets_per_second()) {
            self.outbox.deliver(twin.id, ethernet::Header { vlan: None, ..link }.frame(payload));
        } else {
            self.count_drop(DropReason::HostRateLimit);
        }
    }
}
