//! A router with three ports, and the frames that its neighbors send.

use std::{net::Ipv4Addr, time::Duration};

use hopline_config::{Loaded, Route};
use hopline_control::{
    Emitted, Link, Listener, NeighborState, RouteError, Routes, Simulator, Source, Topology,
};
use hopline_dataplane::{
    DropReason, Mac,
    wire::{
        arp::{Arp, Operation},
        checksum, ethernet,
        ipv4::{self, Ipv4},
    },
};
use ipnet::IpNet;
use proptest::test_runner::{Config, RngSeed};

/// Port N is `pN` with 10.N.0.1/16. The keys in `p2` go to the last interface.
pub(crate) fn config(p2: &str, rest: &str) -> Loaded {
    let port = |n| {
        format!(
            "[[interface]]\nname = 'p{n}'\ndevice = 'net_null{n}'\naddresses = ['10.{n}.0.1/16']\n"
        )
    };
    hopline_config::parse(&format!("{}{}{}{p2}\n{rest}", port(0), port(1), port(2))).unwrap()
}

pub(crate) fn topology(config: hopline_config::Config) -> Topology {
    let links = (0..3).map(|port| Link { mac: router_mac(port), mtu: 1500, up: true }).collect();
    Topology::new(config, links)
}

pub(crate) fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1812), failure_persistence: None, ..Config::default() }
}

pub(crate) const SENDER: &str = "10.0.0.2";

pub(crate) fn ip(text: &str) -> Ipv4Addr {
    text.parse().unwrap()
}

pub(crate) fn router_mac(port: usize) -> Mac {
    Mac([2, 0, 0, 0, 0, u8::try_from(port).unwrap() + 1])
}

pub(crate) fn mac_of(host: Ipv4Addr) -> Mac {
    let [a, b, c, d] = host.octets();
    Mac([2, 1, a, b, c, d])
}

pub(crate) fn header(to: Ipv4Addr, protocol: u8) -> ipv4::Header {
    ipv4::Header { source: ip(SENDER), destination: to, protocol, tos: 0, ttl: 64, ident: 1 }
}

/// UDP from [`SENDER`], numbered in its IP header and its source port.
pub(crate) fn udp(to: Ipv4Addr, number: u16) -> Vec<u8> {
    let payload = [&number.to_be_bytes()[..], &[0, 9, 0, 8, 0, 0]].concat();
    ipv4::Header { ident: number, ..header(to, ipv4::UDP) }.packet(&payload).unwrap()
}

pub(crate) fn icmp(kind: u8, length: usize) -> Vec<u8> {
    let mut message: Vec<u8> =
        [kind, 0].into_iter().chain((0..=250).cycle()).take(length).collect();
    checksum::fill(0, &mut message, 2);
    message
}

/// An echo request from [`SENDER`].
pub(crate) fn ping(to: &str) -> Vec<u8> {
    header(ip(to), ipv4::ICMP).packet(&icmp(8, 8)).unwrap()
}

pub(crate) fn frame(port: usize, ethertype: u16, payload: &[u8]) -> Vec<u8> {
    let (destination, source) = (router_mac(port), mac_of(ip(SENDER)));
    ethernet::Header { destination, source, vlan: None, ethertype }.frame(payload)
}

pub(crate) fn arp(operation: Operation, sender: Ipv4Addr, target: Ipv4Addr) -> Arp {
    Arp { operation, sender_mac: mac_of(sender), sender, target_mac: Mac::default(), target }
}

pub(crate) fn arp_frame(port: usize, arp: Arp) -> Vec<u8> {
    frame(port, ethernet::ARP, &arp.to_bytes())
}

/// The port whose subnet has `host`, and that host's reply to the router.
pub(crate) fn arp_reply(host: Ipv4Addr) -> (usize, Arp) {
    let port = host.octets()[1];
    (port.into(), arp(Operation::Reply, host, Ipv4Addr::new(10, port, 0, 1)))
}

/// What the router has sent.
pub(crate) struct Sent(pub(crate) Vec<Emitted>);

/// An IP packet that the router has sent.
pub(crate) struct Out<'a> {
    pub(crate) port: usize,
    pub(crate) to: Mac,
    pub(crate) ip: Ipv4<'a>,
}

impl Sent {
    fn of_type(&self, ethertype: u16) -> impl Iterator<Item = (&Emitted, Mac, &[u8])> {
        self.0.iter().filter(|each| !each.to_host).filter_map(move |each| {
            let (link, payload) = ethernet::Header::parse(&each.frame).unwrap();
            (link.ethertype == ethertype).then_some((each, link.destination, payload))
        })
    }

    pub(crate) fn packets(&self) -> Vec<Out<'_>> {
        let packets = self.of_type(ethernet::IPV4);
        packets
            .map(|(sent, to, bytes)| Out { port: sent.port, to, ip: Ipv4::parse(bytes).unwrap() })
            .collect()
    }

    pub(crate) fn numbers(&self) -> Vec<u16> {
        self.packets().iter().map(|out| out.ip.ident()).collect()
    }

    /// The type and code of each ICMP message.
    pub(crate) fn icmp(&self) -> Vec<(u8, u8)> {
        let messages =
            self.packets().into_iter().map(|out| out.ip).filter(|ip| ip.protocol() == ipv4::ICMP);
        messages.map(|ip| (ip.payload()[0], ip.payload()[1])).collect()
    }

    pub(crate) fn arp(&self) -> Vec<Arp> {
        self.of_type(ethernet::ARP).map(|(_, _, bytes)| Arp::parse(bytes).unwrap()).collect()
    }

    /// The second in which each request for `target` left, and whether it was broadcast.
    pub(crate) fn requests_for(&self, target: Ipv4Addr) -> Vec<(u64, bool)> {
        let asks = |arp: Arp| arp.operation == Operation::Request && arp.target == target;
        let requests =
            self.of_type(ethernet::ARP).filter(|(_, _, bytes)| asks(Arp::parse(bytes).unwrap()));
        requests.map(|(sent, to, _)| (sent.at.as_secs(), to == Mac::BROADCAST)).collect()
    }
}

/// Dropping it checks that every packet is accounted for.
pub(crate) struct Net {
    pub(crate) router: Simulator,
}

impl Net {
    /// [`SENDER`] is a static neighbor, so that replies to it leave at once.
    pub(crate) fn new(p2: &str, rest: &str) -> Self {
        let mut net = Self::bare(Self::config(p2, rest));
        net.sent();
        net
    }

    pub(crate) fn config(p2: &str, rest: &str) -> Loaded {
        config(
            p2,
            &format!("{rest}\n[[neighbor]]\naddress = '{SENDER}'\nmac = '{}'", mac_of(ip(SENDER))),
        )
    }

    pub(crate) fn bare(loaded: Loaded) -> Self {
        let topology = topology(loaded.config);
        Self { router: Simulator::new(Duration::ZERO, topology, loaded.routes).unwrap() }
    }

    pub(crate) fn sent(&mut self) -> Sent {
        Sent(self.router.take_emitted())
    }

    /// Lets IP packets arrive on port 0.
    pub(crate) fn send_all(&mut self, packets: impl IntoIterator<Item = Vec<u8>>) -> Sent {
        let frames: Vec<_> =
            packets.into_iter().map(|packet| frame(0, ethernet::IPV4, &packet)).collect();
        self.router.receive(0, frames.iter().map(Vec::as_slice));
        self.sent()
    }

    pub(crate) fn send(&mut self, packet: Vec<u8>) -> Sent {
        self.send_all([packet])
    }

    pub(crate) fn send_arp(&mut self, port: usize, arp: Arp) -> Sent {
        self.router.receive(port, [&arp_frame(port, arp)[..]]);
        self.sent()
    }

    /// A host in the subnet of some port answers ARP.
    pub(crate) fn answer(&mut self, host: Ipv4Addr) -> Sent {
        let (port, reply) = arp_reply(host);
        self.send_arp(port, reply)
    }

    pub(crate) fn answer_all(&mut self, hosts: impl IntoIterator<Item = Ipv4Addr>) {
        for host in hosts {
            self.answer(host);
        }
    }

    pub(crate) fn reload(&mut self, p2: &str, rest: &str) {
        let loaded = Self::config(p2, rest);
        self.router.reload(loaded.config, loaded.routes).unwrap();
    }

    pub(crate) fn wait_ms(&mut self, milliseconds: u64) -> Sent {
        self.router.advance_to(self.router.now() + Duration::from_millis(milliseconds));
        self.sent()
    }

    pub(crate) fn route(&self, words: &str) -> Route {
        self.router.routes().topology().config().route(words).unwrap().0
    }

    pub(crate) fn ip_route(&self, words: &str) -> Route<IpNet> {
        self.router.routes().topology().config().ip_route(words).unwrap().0
    }

    pub(crate) fn try_add_route(&mut self, words: &str) -> Result<(), RouteError> {
        let route = self.route(words);
        self.router.change_routes(|routes, listener| routes.add(&route, listener))
    }

    pub(crate) fn add_route(&mut self, words: &str) {
        self.try_add_route(words).unwrap();
    }

    /// Adds or replaces a route of either family.
    pub(crate) fn set_route(&mut self, words: &str) {
        let route = self.ip_route(words);
        let replace = |routes: &mut Routes, listener: Listener<'_>| {
            routes.replace_ip(Source::Manual, &route, listener)
        };
        self.router.change_routes(replace).unwrap();
    }

    pub(crate) fn delete_route(&mut self, words: &str) {
        let selector = self.router.routes().topology().config().route_selector(words).unwrap();
        self.router.change_routes(|routes, listener| routes.delete(&selector, listener)).unwrap();
    }

    pub(crate) fn state(&self, host: Ipv4Addr) -> Option<NeighborState> {
        self.router
            .control()
            .neighbors()
            .find(|entry| entry.key.address == host)
            .map(|entry| entry.state)
    }

    pub(crate) fn dropped(&self, reason: DropReason) -> u64 {
        self.router.dataplane().totals().sum(|counters| counters.dropped(reason))
    }
}

impl Drop for Net {
    fn drop(&mut self) {
        let (totals, held) = (self.router.dataplane().totals(), self.router.control().occupancy());
        let came = totals.sum(|c| &c.received) + totals.sum(|c| &c.originated);
        let went = totals.sum(|c| &c.sent) + totals.sum(|c| &c.consumed) + totals.dropped();
        if !std::thread::panicking() {
            assert_eq!(
                came,
                went + (held.retry_queue + held.fragments) as u64,
                "the counters' balance"
            );
        }
    }
}
