//! Real Linux hosts with default offloads, and the checksums that such hosts leave unfinished.

use std::net::UdpSocket;

use etherparse::{IpNumber, TcpHeader, checksum::Sum16BitWords};

use crate::lab::{Namespace, Packet, Router, Setup, TIMEOUT, ip, net::*, send_file};

on_every_setup!(
    ping_and_traceroute_work_at_once,
    tcp_carries_a_file_intact,
    ipv6_carries_ping_traceroute_and_tcp,
    udp_datagrams_of_every_size_arrive,
    damaged_checksums_stay_damaged,
    an_unfinished_checksum_is_finished_without_the_padding,
);

/// The two ends of a /127 (RFC 6164).
const DSL6: &str = "2001:db8:0:3::";
const PEER6: &str = "2001:db8:0:3::1";

/// For each link: its name, the router's address, the host's, and their prefix length.
type Plan = [(&'static str, &'static str, &'static str, u8); 3];
const IPV4: Plan =
    [("lan", LAN, CLIENT, 24), ("wan", WAN, SERVER, 24), ("dsl", "100.64.0.0", PEER, 31)];
const IPV6: Plan =
    [("lan", LAN6, CLIENT6, 64), ("wan", WAN6, SERVER6, 64), ("dsl", DSL6, PEER6, 127)];

struct Hosts {
    _router: Router,
    client: Namespace,
    server: Namespace,
    /// Behind a link with an MTU of 1280.
    branch: Namespace,
}

impl Hosts {
    fn start(setup: Setup, plan: Plan) -> Self {
        let machine = Namespace::new();
        let [client, server, branch] = plan.map(|(name, router, host, length)| {
            machine.attach_host(&format!("{name}0"), &format!("{host}/{length}"), router)
        });
        let interfaces = plan.map(|(name, router, _, length)| {
            setup.interface(name, &[&format!("{router}/{length}")])
        });
        // The branch is not told, so it offers full-size TCP segments.
        let config = setup.runtime() + &interfaces.concat() + "mtu = 1280";
        Self { _router: Router::start(&machine, &config), client, server, branch }
    }

    #[track_caller]
    fn ping(&self, arguments: &str) -> String {
        self.client.run(&format!("ping -c 1 -W 10 {arguments}"))
    }

    /// Small pings and traceroutes from the client get through, the very first one too.
    fn expect_paths(&self, [(_, lan, ..), (_, wan, server, _), (_, _, peer, _)]: Plan) {
        for target in [server, peer] {
            assert!(self.ping(target).contains("ttl=63"));
        }
        for (probe, target, path) in
            [("-U", server, &[lan, server][..]), ("-I", peer, &[lan, peer]), ("", wan, &[wan])]
        {
            assert_eq!(self.client.traceroute(&format!("-N 1 -w 10 {probe} {target}")), path);
        }
    }

    #[track_caller]
    fn expect_path_mtu(&self, peer: &str) {
        let route = self.client.run(&format!("ip route get {peer}"));
        assert!(route.contains("mtu 1280"), "the path MTU was not discovered: {route}");
    }
}

fn ping_and_traceroute_work_at_once(setup: Setup) {
    let hosts = Hosts::start(setup, IPV4);
    hosts.expect_paths(IPV4);
    hosts.ping(&format!("-M do -s 1472 {LAN}"));
    for target in [SERVER, PEER, LAN, WAN] {
        hosts.ping(&format!("-M dont -s 5000 {target}"));
    }
}

fn tcp_carries_a_file_intact(setup: Setup) {
    let hosts = Hosts::start(setup, IPV4);
    send_file(&hosts.client, &hosts.server, SERVER, 16_000_000);
    send_file(&hosts.client, &hosts.branch, PEER, 16_000_000);
    hosts.expect_path_mtu(PEER);
}

fn ipv6_carries_ping_traceroute_and_tcp(setup: Setup) {
    let hosts = Hosts::start(setup, IPV6);
    hosts.expect_paths(IPV6);
    for (host, address) in [(&hosts.server, SERVER6), (&hosts.branch, PEER6)] {
        send_file(&hosts.client, host, address, 2_000_000);
        send_file(host, &hosts.client, CLIENT6, 2_000_000);
    }
    hosts.expect_path_mtu(PEER6);

    hosts.ping(&format!("-M do -s 1452 {LAN6}"));
    for target in [SERVER6, LAN6, WAN6] {
        hosts.ping(&format!("-s 5000 {target}"));
    }
}

fn udp_datagrams_of_every_size_arrive(setup: Setup) {
    let hosts = Hosts::start(setup, IPV4);
    let sender = hosts.client.enter(|| UdpSocket::bind((CLIENT, 0))).unwrap();
    let receiver = hosts.server.enter(|| UdpSocket::bind((SERVER, 5000))).unwrap();
    receiver.set_read_timeout(Some(TIMEOUT)).unwrap();

    let data: Vec<u8> = (0..=250).cycle().take(20_000).collect();
    let mut buffer = vec![0; data.len() + 1];
    for size in (0..40).chain((40..1470).step_by(97)).chain([1472, 1473, data.len()]) {
        sender.send_to(&data[..size], (SERVER, 5000)).unwrap();
        let length = receiver.recv(&mut buffer).unwrap_or_else(|_| panic!("lost {size} bytes"));
        assert_eq!(buffer[..length], data[..size]);
    }
}

/// A sound UDP and a sound TCP packet, each with the offset of its checksum.
fn segments() -> [(Packet, usize); 2] {
    let mut tcp = TcpHeader::new(50_000, 80, 1, 1024);
    tcp.checksum =
        tcp.calc_checksum_ipv4_raw(ip(CLIENT).octets(), ip(SERVER).octets(), b"x").unwrap();
    let tcp = Packet::new(CLIENT, SERVER, IpNumber::TCP, &[&tcp.to_bytes()[..], b"x"].concat());
    [(Packet::udp(CLIENT, SERVER), 6), (tcp, 16)]
}

fn damaged_checksums_stay_damaged(setup: Setup) {
    let net = Net::start(setup);
    for (sound, checksum) in segments() {
        let (mut bad_data, mut bad_sum, mut no_sum) = (sound.clone(), sound.clone(), sound);
        *bad_data.payload.last_mut().unwrap() ^= 0x10;
        bad_sum.payload[checksum] ^= 0x10;
        no_sum.payload[checksum..checksum + 2].fill(0);
        for packet in [bad_data, bad_sum, no_sum] {
            net.lan.send(&packet);
            net.wan.expect_forwarded(&packet, SERVER);
        }
    }
}

/// With checksum offload, Linux puts only the sum of the pseudo-header in the field. The vdevs
/// guess from that sum. The kernel tells the socket driver, which so takes this frame as damaged.
fn an_unfinished_checksum_is_finished_without_the_padding(setup: Setup) {
    let net = Net::start(setup);
    for (sound, checksum) in segments() {
        let pseudo_header = Sum16BitWords::new()
            .add_4bytes(sound.header.source)
            .add_4bytes(sound.header.destination)
            .add_2bytes([0, sound.header.protocol.0])
            .add_2bytes(sound.header.payload_len().unwrap().to_be_bytes());
        let mut unfinished = sound.clone();
        unfinished.payload[checksum..checksum + 2]
            .copy_from_slice(&(!pseudo_header.ones_complement()).to_ne_bytes());

        let mut frame = net.lan.frame(&unfinished).bytes();
        frame.resize(60, 0x5a);
        net.lan.send_bytes(&frame).unwrap();
        let expected = if setup == Setup::TwoWorkers { &unfinished } else { &sound };
        net.wan.expect_forwarded(expected, SERVER);
    }
}
