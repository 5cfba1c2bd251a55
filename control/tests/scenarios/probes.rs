//! Ping and traceroute, between simulated routers in a chain.

use std::{net::IpAddr, time::Duration};

use hopline_control::{
    Link, Outcome, Ping, PingEvent, PingSettings, PingStatistics, ProbeAnswer, ProbeError,
    ProbeTarget, Prober, Simulator, Topology, Traceroute, TracerouteSettings,
};
use hopline_dataplane::{Mac, wire::checksum};

use crate::net::Net;

/// How long a link takes.
const DELAY: Duration = Duration::from_millis(5);
/// The addresses of the last router on its near and on its far link, in each family.
const NEAR: [&str; 2] = ["10.2.0.2", "2001:db8:2::2"];
const FAR: [&str; 2] = ["10.3.0.1", "2001:db8:3::1"];

const PING: PingSettings = PingSettings {
    count: Some(3),
    size: 56,
    interval: Duration::from_secs(1),
    timeout: Duration::from_secs(10),
    deadline: None,
    ttl: 64,
    may_fragment: true,
};
const TRACEROUTE: TracerouteSettings = TracerouteSettings {
    first_ttl: 1,
    max_ttl: 30,
    queries: 3,
    wait: Duration::from_secs(5),
    icmp: false,
};

/// Router N has `west` on link N and `east` on link N + 1. Link 2 has an MTU of 1400. Defaults lead
/// east, and the last router has none.
struct Chain {
    routers: Vec<Net>,
    /// How many copies of each frame a link delivers.
    copies: usize,
    /// What the first router has given its host.
    to_host: Vec<Vec<u8>>,
    /// The frames that the first router has been sent.
    arrived: Vec<Vec<u8>>,
}

impl Chain {
    /// `more` ends the file of each router, after its interface `east`.
    fn new(more: [&str; 3]) -> Self {
        let router = |(n, more): (u8, &str)| {
            let interface = |name, link, host| {
                format!(
                    "[[interface]]\nname = '{name}'\ndevice = 'net_null{link}'\naddresses = \
                     ['10.{link}.0.{host}/24', '2001:db8:{link}::{host}/64', 'fe80::{host}/64']\n"
                )
            };
            let mut text = interface("west", n, 2) + &interface("east", n + 1, 1) + more;
            let mut route = |prefix, via: String| {
                text += &format!("\n[[route]]\nprefix = '{prefix}'\nvia = '{via}'");
            };
            if n < 2 && !more.contains("vrf") {
                route("default", format!("10.{}.0.2", n + 1));
                route("default", format!("2001:db8:{}::2", n + 1));
            }
            if n > 0 {
                route("10.0.0.0/15", format!("10.{n}.0.1"));
                route("2001:db8::/47", format!("2001:db8:{n}::1"));
            }
            let mut loaded = hopline_config::parse(&text).unwrap();
            let link = |port| {
                let mtu = if n + port == 2 { 1400 } else { 1500 };
                Link { mac: Mac([2, 0, 0, 0, n, port]), mtu, up: true }
            };
            let (routes, links) = (loaded.take_routes(), vec![link(0), link(1)]);
            let topology = Topology::new(loaded.config, links);
            Net { router: Simulator::new_ip(Duration::ZERO, topology, routes).unwrap() }
        };
        let routers = (0..).zip(more).map(router).collect();
        Self { routers, copies: 1, to_host: Vec::new(), arrived: Vec::new() }
    }

    /// A chain whose routers know each other.
    fn warm(more: [&str; 3]) -> Self {
        let mut chain = Self::new(more);
        for address in FAR {
            chain.ping(address, PING);
        }
        chain
    }

    fn first(&mut self) -> &mut Simulator {
        &mut self.routers[0].router
    }

    fn tick(&mut self) {
        let sent: Vec<_> = self.routers.iter_mut().map(|net| net.router.take_emitted()).collect();
        self.routers.iter_mut().for_each(|net| net.router.advance_to(net.router.now() + DELAY));
        for (from, frames) in sent.into_iter().enumerate() {
            for sent in frames {
                let to = (from + 2 * sent.port).checked_sub(1);
                if sent.to_host {
                    self.to_host.push(sent.frame);
                } else if let Some(net) = to.and_then(|to| self.routers.get_mut(to)) {
                    let copies = if to == Some(0) { self.copies } else { 1 };
                    net.router.receive(1 - sent.port, vec![&sent.frame[..]; copies]);
                    if to == Some(0) {
                        self.arrived.push(sent.frame);
                    }
                }
            }
        }
    }

    fn run<P: Prober>(&mut self, prober: &mut P) -> Vec<P::Event> {
        let (mut events, limit) = (Vec::new(), self.first().now() + Duration::from_secs(60));
        loop {
            events.extend(self.first().command(|control| prober.poll(control)));
            if prober.next_deadline().is_none() {
                return events;
            }
            assert!(self.first().now() < limit, "it does not end");
            self.tick();
        }
    }

    fn start(&mut self, target: &ProbeTarget, settings: PingSettings) -> Result<Ping, ProbeError> {
        self.first().command(|control| Ping::start(control, target, settings, 1))
    }

    fn ping_target(&mut self, target: &ProbeTarget, settings: PingSettings) -> Pinged {
        let mut ping = self.start(target, settings).unwrap();
        let (started, events) = (self.first().now(), self.run(&mut ping));
        self.first().command(|control| ping.close(control));
        let (source, statistics) = (ping.source().to_string(), ping.statistics());
        Pinged { events, source, statistics, took: self.first().now() - started }
    }

    fn ping(&mut self, to: &str, settings: PingSettings) -> Pinged {
        let target = self.target(to);
        self.ping_target(&target, settings)
    }

    fn target(&mut self, to: &str) -> ProbeTarget {
        let (address, zone) = to.split_once('%').map_or((to, None), |(a, zone)| (a, Some(zone)));
        let interface = zone.and_then(|name| self.first().routes().topology().id(name));
        let (routes, destination) = (self.first().routes(), ip(address));
        let link = interface.and_then(|id| routes.tables().interfaces().get(id));
        let next_hop = link.and_then(|link| routes.next_hop_by(link, destination));
        ProbeTarget { destination, vrf: "default".into(), interface, next_hop, source: None }
    }

    /// Each hop's TTL, and who has answered its first probe with what.
    fn traceroute(&mut self, to: &str, settings: TracerouteSettings) -> Vec<String> {
        let target = self.target(to);
        let start = |control: &mut _| Traceroute::start(control, &target, settings, 1);
        let mut traceroute = self.first().command(start).unwrap();
        let hops = self.run(&mut traceroute).into_iter().map(Result::unwrap);
        let hops = hops.map(|hop| {
            let answers: Vec<_> =
                hop.answers.iter().map(|it| it.map_or("*".into(), describe)).collect();
            assert_eq!(answers, vec![answers[0].clone(); settings.queries.into()]);
            format!("{} {}", hop.ttl, answers[0])
        });
        self.first().command(|control| traceroute.close(control));
        hops.collect()
    }
}

struct Pinged {
    events: Vec<PingEvent>,
    source: String,
    statistics: PingStatistics,
    took: Duration,
}

impl Pinged {
    fn lines(&self) -> Vec<String> {
        let line = |event: &PingEvent| match *event {
            PingEvent::Answer(answer) => describe(answer),
            PingEvent::Failed(error) => format!("{error:?}"),
        };
        self.events.iter().map(line).collect()
    }

    /// Transmitted, received, duplicates and errors.
    fn counts(&self) -> [u64; 4] {
        let PingStatistics { transmitted, received, duplicates, errors, .. } = self.statistics;
        [transmitted, received, duplicates, errors]
    }
}

fn describe(answer: ProbeAnswer) -> String {
    match answer.outcome {
        Outcome::Reply { bytes, .. } => format!("{} {bytes}", answer.from),
        Outcome::Error(error) => format!("{} {error:?}", answer.from),
    }
}

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

const ONCE: PingSettings = PingSettings { count: Some(1), ..PING };

#[test]
fn replies_are_numbered_and_timed() {
    for (to, source) in FAR.into_iter().zip(["10.1.0.1", "2001:db8:1::1"]) {
        let pinged = Chain::warm([""; 3]).ping(to, PING);
        let outcome = Outcome::Reply { bytes: 64, ttl: 63, is_duplicate: false };
        let round_trip = 4 * DELAY;
        let reply = |sequence| ProbeAnswer { sequence, from: ip(to), round_trip, outcome };
        assert_eq!(pinged.events, [1, 2, 3].map(reply).map(PingEvent::Answer));
        assert_eq!((&*pinged.source, pinged.took), (source, 2 * PING.interval + round_trip));
    }
}

#[test]
fn the_statistics_cover_the_wait_for_neighbors() {
    let mut chain = Chain::warm([""; 3]);
    chain.first().command(|control| control.remove_ip_neighbors(|_| true));
    let pinged = chain.ping(FAR[0], PingSettings { count: Some(2), ..PING });
    let times = pinged.statistics.round_trips.unwrap().map(|it| (it.as_secs_f64() * 1e3).round());
    assert_eq!((times, pinged.statistics.time), ([20.0, 25.0, 30.0, 5.0], PING.interval));
}

#[test]
fn errors_name_who_has_refused() {
    let prohibit = |prefix| format!("[[route]]\nprefix = '{prefix}'\ntype = 'prohibit'\n");
    let mut chain =
        Chain::warm(["", &(prohibit("10.8.0.0/16") + &prohibit("2001:db8:8::/48")), ""]);
    for (to, ttl, expected) in [
        (FAR[0], 1, "10.1.0.2 TtlExpired"),
        (FAR[1], 1, "2001:db8:1::2 TtlExpired"),
        ("10.9.0.1", 64, "10.2.0.2 NoRoute"),
        ("2001:db8:9::1", 64, "2001:db8:2::2 NoRoute"),
        ("10.8.0.1", 64, "10.1.0.2 Prohibited"),
        ("2001:db8:8::1", 64, "2001:db8:1::2 Prohibited"),
        ("10.2.0.9", 64, "10.1.0.2 HostUnreachable"),
        ("10.1.0.9", 64, "10.1.0.1 HostUnreachable"),
        ("2001:db8:1::9", 64, "2001:db8:1::1 HostUnreachable"),
        ("fe80::9%east", 64, "fe80::1 HostUnreachable"),
    ] {
        let pinged = chain.ping(to, PingSettings { ttl, ..ONCE });
        assert_eq!((pinged.lines(), pinged.counts()), (vec![expected.into()], [1, 0, 0, 1]));
    }
}

#[test]
fn silence_ends_by_the_timeout_or_the_deadline_and_duplicates_count_apart() {
    let mut chain = Chain::warm([""; 3]);
    chain.copies = 2;
    assert_eq!(chain.ping(FAR[0], PING).counts(), [3, 3, 3, 0]);
    chain.copies = 0;
    let pinged = chain.ping(FAR[0], PING);
    assert_eq!((pinged.counts(), pinged.took.as_millis()), ([3, 0, 0, 0], 12_000));
    let deadline = Some(Duration::from_millis(4500));
    let pinged = chain.ping(FAR[0], PingSettings { deadline, ..PING });
    assert_eq!((pinged.counts(), pinged.took.as_millis()), ([5, 0, 0, 0], 4500));
}

#[test]
fn large_pings_are_fragmented_to_fit_the_path_unless_that_is_forbidden() {
    let mut chain = Chain::warm([""; 3]);
    let mut lines = |to, size, may_fragment| {
        chain.ping(to, PingSettings { count: Some(2), size, may_fragment, ..PING }).lines()
    };
    assert_eq!(lines(NEAR[0], 0, true), ["10.2.0.2 8"; 2]);
    assert_eq!(lines(NEAR[0], 65_507, true), ["10.2.0.2 65515"; 2]);
    assert_eq!(lines("2001:db8:1::2", 65_527, true), ["2001:db8:1::2 65535"; 2]);
    let too_big = "2001:db8:1::2 TooBig { mtu: 1400 }";
    assert_eq!(lines(NEAR[1], 2000, true), [too_big, "2001:db8:2::2 2008"]);
    assert_eq!(lines(NEAR[1], 1400, false), [too_big, "TooLong(1400)"]);
    assert_eq!(lines(NEAR[0], 1373, false), ["10.1.0.2 TooBig { mtu: 1400 }", "TooLong(1400)"]);
    assert_eq!(lines(NEAR[0], 1372, false), ["10.2.0.2 1380"; 2]);
    assert_eq!(lines(NEAR[0], 1473, false), ["TooLong(1500)"; 2]);
}

#[test]
fn a_ping_on_a_shared_subnet_fits_the_link_that_has_the_neighbor() {
    let vlan = "[[interface]]\nname = 'v'\nparent = 'east'\nvlan = 7\nmtu = 1400\n\
                addresses = ['10.0.0.2/24']\n\
                [[neighbor]]\naddress = '10.0.0.9'\nmac = '02:00:00:00:00:09'\ninterface = 'v'";
    let settings = PingSettings { size: 1373, may_fragment: false, ..ONCE };
    assert_eq!(Chain::new([vlan, "", ""]).ping("10.0.0.9", settings).lines(), ["TooLong(1400)"]);
}

#[test]
fn own_link_local_and_group_addresses_answer() {
    let mut chain = Chain::new([""; 3]);
    for own in ["10.0.0.2", "127.0.0.1", "2001:db8:1::1", "::1", "fe80::2%west"] {
        let pinged = chain.ping(own, ONCE);
        let times = pinged.statistics.round_trips;
        assert_eq!((pinged.counts(), times), ([1, 1, 0, 0], Some([Duration::ZERO; 4])), "{own}");
    }
    for to in ["fe80::2%east", "ff02::1%east"] {
        let pinged = chain.ping(to, ONCE);
        assert_eq!((pinged.lines(), &*pinged.source), (vec!["fe80::2 64".into()], "fe80::1"));
    }
}

#[test]
fn the_source_may_be_any_own_address() {
    let mut chain = Chain::warm([""; 3]);
    for (to, source) in FAR.into_iter().zip(["10.0.0.2", "2001:db8::2"]) {
        let target = ProbeTarget { source: Some(ip(source)), ..chain.target(to) };
        let pinged = chain.ping_target(&target, ONCE);
        assert_eq!((&*pinged.source, pinged.counts()), (source, [1, 1, 0, 0]));
    }
}

#[test]
fn probes_leave_by_the_interface_that_is_named() {
    let astray = |prefix, via| format!("[[route]]\nprefix = '{prefix}'\nvia = '{via}'\n");
    let routes = astray("10.3.0.0/24", "10.0.0.9") + &astray("2001:db8:3::/64", "2001:db8::9");
    let mut chain = Chain::new([&routes, "", ""]);
    for to in FAR {
        assert_eq!(chain.ping(to, ONCE).counts(), [1, 0, 0, 1]);
        assert_eq!(chain.ping(&format!("{to}%east"), ONCE).counts(), [1, 1, 0, 0]);
    }
    assert_eq!(chain.ping("10.2.0.2%west", ONCE).lines(), ["10.0.0.2 HostUnreachable"]);
    let refusal = |chain: &mut Chain, to| {
        let target = chain.target(to);
        chain.start(&target, ONCE).err().unwrap().to_string()
    };
    assert!(refusal(&mut chain, "2001:db8:2::2%west").contains("no route leaves by"));
    chain.routers[0].set_enabled("west", false);
    assert!(refusal(&mut chain, "10.2.0.2%west").contains("the interface is down"));
}

#[test]
fn a_vrf_has_its_own_routes_and_addresses() {
    let mut chain = Chain::new(["vrf = 'red'", "", ""]);
    for to in ["10.1.0.2", "2001:db8:1::2"] {
        let target = chain.target(to);
        assert!(matches!(chain.start(&target, ONCE), Err(ProbeError::Unreachable(_))));
        let red = ProbeTarget { vrf: "red".into(), ..target };
        assert_eq!(chain.ping_target(&red, ONCE).counts(), [1, 1, 0, 0]);
        let source = ip("10.0.0.2");
        let refusal = chain.start(&ProbeTarget { source: Some(source), ..red }, ONCE).err();
        assert_eq!(refusal, Some(ProbeError::ForeignSource(source)));
    }
}

#[test]
fn what_cannot_be_pinged_is_refused_at_the_start() {
    let mut chain = Chain::new([""; 3]);
    chain.first().set_link(0, false);
    let mut refusal = |to, size| {
        let target = chain.target(to);
        chain.start(&target, PingSettings { size, ..PING }).err()
    };
    for to in ["10.1.0.255", "255.255.255.255", "224.0.0.1", "0.0.0.0", "::"] {
        assert_eq!(refusal(to, 56), Some(ProbeError::NotUnicast(ip(to))));
    }
    assert_eq!(refusal("fe80::2", 56), Some(ProbeError::NoLink(ip("fe80::2"))));
    assert_eq!(refusal("fe80::9%west", 56), Some(ProbeError::Unreachable("the interface is down")));
    assert_eq!(refusal(FAR[0], 65_508), Some(ProbeError::Size(65_507)));
    assert_eq!([(); 16].map(|()| refusal(FAR[0], 56)), [None; 16]);
    assert_eq!(refusal(FAR[0], 56), Some(ProbeError::Busy(16)));
}

#[test]
fn the_host_keeps_its_replies_even_with_the_same_identifier() {
    let mut chain = Chain::warm(["host_interface = 'twin'", "", ""]);
    chain.to_host.clear();
    let target = chain.target(FAR[0]);
    let mut ping = chain.start(&target, ONCE).unwrap();
    chain.run(&mut ping);
    assert_eq!((ping.statistics().received, chain.to_host.len()), (1, 0));

    let mut reply = chain.arrived.pop().unwrap();
    assert_eq!(reply[34], 0, "an echo reply");
    reply[42] ^= 1;
    checksum::fill(0, &mut reply[34..], 2);
    chain.first().receive(1, [&reply[..]]);
    chain.tick();
    assert_eq!(chain.first().command(|control| ping.poll(control)), []);
    assert_eq!(chain.to_host, [reply]);
}

#[test]
fn a_ping_outlasts_a_reload_and_a_lost_route() {
    let mut chain = Chain::warm([""; 3]);
    let target = chain.target(FAR[0]);
    let mut ping = chain.start(&target, PING).unwrap();
    chain.routers[0].set_enabled("east", false);
    let events = chain.first().command(|control| ping.poll(control));
    assert!(matches!(events[..], [PingEvent::Failed(ProbeError::Unreachable(_))]));
    chain.routers[0].set_enabled("east", true);
    let sequences = chain.run(&mut ping).into_iter().map(|event| match event {
        PingEvent::Answer(answer) => answer.sequence,
        PingEvent::Failed(error) => panic!("{error}"),
    });
    assert_eq!(sequences.collect::<Vec<_>>(), [2, 3]);
}

#[test]
fn traceroute_ends_at_the_destination_or_at_a_refusal() {
    let mut chain = Chain::new([""; 3]);
    let icmp = TracerouteSettings { icmp: true, ..TRACEROUTE };
    for (to, first) in FAR.into_iter().zip(["1 10.1.0.2 TtlExpired", "1 2001:db8:1::2 TtlExpired"])
    {
        assert_eq!(chain.traceroute(to, TRACEROUTE), [first, &format!("2 {to} PortUnreachable")]);
        assert_eq!(chain.traceroute(to, icmp), [first, &format!("2 {to} 40")]);
    }
    let second = TracerouteSettings { first_ttl: 2, queries: 1, ..TRACEROUTE };
    assert_eq!(chain.traceroute("10.9.0.1", second), ["2 10.2.0.2 NoRoute"]);
    assert_eq!(chain.traceroute("10.0.0.2", TRACEROUTE), ["1 10.0.0.2 PortUnreachable"]);
}

#[test]
fn traceroute_finds_a_dead_neighbor_at_the_first_hop() {
    let settings = TracerouteSettings { wait: Duration::from_millis(4900), ..TRACEROUTE };
    for (to, own) in [("10.1.0.9", "10.1.0.1"), ("2001:db8:1::9", "2001:db8:1::1")] {
        let hops = Chain::new([""; 3]).traceroute(to, settings);
        assert_eq!(hops, [format!("1 {own} HostUnreachable")]);
    }
}

#[test]
fn traceroute_does_not_wait_long_for_silent_hops() {
    let mut chain = Chain::warm(["", "[icmp]\nerrors_per_second = 0", ""]);
    let started = chain.first().now();
    assert_eq!(chain.traceroute(FAR[0], TRACEROUTE), ["1 *", "2 10.3.0.1 PortUnreachable"]);
    assert_eq!((chain.first().now() - started).as_millis(), 500);
    chain.copies = 0;
    let hops = chain.traceroute(FAR[0], TracerouteSettings { max_ttl: 255, ..TRACEROUTE });
    assert_eq!((hops.len(), &*hops[254]), (255, "255 *"));
    assert_eq!((chain.first().now() - started).as_millis(), 500 + 25_400 + 5000);
}

#[test]
fn an_error_counts_only_if_it_quotes_enough_of_the_probe() {
    // The IPv6 probe is a first fragment.
    for (to, header, enough) in [(FAR[0], 20, 28), (FAR[1], 40, 56)] {
        let mut chain = Chain::warm([""; 3]);
        let target = chain.target(to);
        let mut ping = chain.start(&target, PingSettings { ttl: 1, size: 2000, ..ONCE }).unwrap();
        chain.arrived.clear();
        chain.run(&mut ping);
        let whole = chain.arrived.remove(0);
        for quoted in 0..100 {
            let mut frame = whole[..14 + header + 8 + quoted].to_vec();
            let (ip, message) = frame[14..].split_at_mut(header);
            let length = u16::try_from(message.len()).unwrap();
            if header == 20 {
                ip[2..4].copy_from_slice(&(length + 20).to_be_bytes());
                checksum::fill(0, ip, 10);
                checksum::fill(0, message, 2);
            } else {
                ip[4..6].copy_from_slice(&length.to_be_bytes());
                checksum::fill(checksum::sum(length + 58, &ip[8..]), message, 2);
            }
            chain.first().receive(1, [&frame[..]]);
            let events = chain.first().command(|control| ping.poll(control));
            assert_eq!(events.len(), usize::from(quoted >= enough), "{quoted} bytes");
        }
    }
}
