//! Echo replies, errors, and when to stay silent.

use std::time::Instant;

use etherparse::IpNumber;

use crate::lab::{BROADCAST, Frame, Packet, Setup, Traffic, errors::*, ip, net::*};

on_every_setup!(every_address_answers_ping, an_expired_ttl_is_reported,);

fn every_address_answers_ping(setup: Setup) {
    let net = Net::start(setup);
    for address in [LAN, "10.1.0.1", WAN, DSL, "100.64.0.0"] {
        for size in [0, 57, 1472] {
            // RFC 1812 4.2.2.9: the TTL does not matter to local delivery.
            let request = Packet::echo(CLIENT, address, &vec![0xe7; size]).ttl(1);
            net.lan.send(&request);
            net.lan.expect_echo_reply(&request);
        }
    }
}

fn an_expired_ttl_is_reported(setup: Setup) {
    let net = Net::start(setup);
    for packet in [
        Packet::udp(CLIENT, SERVER).ttl(1),
        Packet::udp_sized(CLIENT, SERVER, 1500).ttl(1),
        Packet::udp(CLIENT, SERVER).options(&[1; 8]).ttl(1),
        Packet::echo(CLIENT, SERVER, b"an echo is no error").ttl(1),
        Packet::udp(CLIENT, SERVER).ttl(0),
    ] {
        net.lan.send(&packet);
        net.lan.expect_error(TTL_EXCEEDED, LAN, &packet);
    }
    net.wan.expect_no_packet();
}

#[test]
fn missing_and_refusing_routes_are_reported() {
    let routes = "unreachable 172.16.1.0/24\nprohibit 172.16.2.0/24\nblackhole 172.16.3.0/24";
    let net = Net::with_routes(Setup::TwoWorkers, routes);
    for (destination, kind) in [
        ("172.16.0.1", NET_UNREACHABLE),
        ("172.16.1.1", HOST_UNREACHABLE),
        ("172.16.2.1", PROHIBITED),
    ] {
        let packet = Packet::udp(CLIENT, destination);
        net.lan.send(&packet);
        net.lan.expect_error(kind, LAN, &packet);
    }
    net.expect_dropped([Packet::udp(CLIENT, "172.16.3.1")]);
}

#[test]
fn the_router_has_no_ports_or_other_protocols() {
    let net = Net::start(Setup::TwoWorkers);
    for address in [LAN, WAN] {
        let last_probe_of_a_traceroute = Packet::udp(CLIENT, address).ttl(1);
        net.lan.send(&last_probe_of_a_traceroute);
        net.lan.expect_error(PORT_UNREACHABLE, address, &last_probe_of_a_traceroute);

        let experiment = Packet::new(CLIENT, address, IpNumber(253), b"RFC 3692");
        net.lan.send(&experiment);
        net.lan.expect_error(PROTOCOL_UNREACHABLE, address, &experiment);
    }
}

/// RFC 1812 4.3.2.7.
#[test]
fn some_packets_get_no_error() {
    let net = Net::start(Setup::TwoWorkers);
    let quote = Packet::udp(SERVER, CLIENT).bytes();
    let mut damaged_ping = Packet::echo(CLIENT, LAN, b"damaged");
    damaged_ping.payload[9] ^= 1;
    net.expect_dropped([
        Packet::icmp(CLIENT, SERVER, TTL_EXCEEDED, &quote).ttl(1),
        Packet::icmp(CLIENT, "172.16.0.1", PORT_UNREACHABLE, &quote),
        Packet::icmp(CLIENT, LAN, PORT_UNREACHABLE, &quote),
        Packet::udp_sized(CLIENT, SERVER, 200).ttl(1).fragments(96).remove(1),
        Packet::udp(CLIENT, "192.0.2.255"),
        Packet::udp(CLIENT, "224.0.0.5").ttl(1),
        Packet::udp("192.0.2.255", SERVER).ttl(1),
        damaged_ping,
    ]);
    let broadcast = |packet| Frame { to: BROADCAST, ..net.lan.frame(&packet) };
    net.expect_ignored(
        [Packet::udp(CLIENT, SERVER).ttl(1), Packet::udp(CLIENT, "255.255.255.255")].map(broadcast),
    );
}

#[test]
fn our_own_icmp_is_routed_and_waits_for_arp() {
    let gateway = "198.51.100.77";
    let net = Net::with_routes(Setup::Socket, &format!("172.16.0.0/16 via {gateway}"));
    let request = Packet::echo("172.16.0.1", LAN, b"by another way");
    net.lan.send(&request);
    net.wan.expect("a request", |frame| frame.asks_for(gateway));
    net.wan.host(gateway);
    net.wan.expect_echo_reply(&request);
}

#[test]
fn errors_are_rate_limited_and_echo_replies_are_not() {
    let net = Net::with(Setup::Socket, "[icmp]\nerrors_per_second = 20", "");
    let start = Instant::now();
    let stream = Traffic::stream(&net.lan, &Packet::udp(CLIENT, SERVER).ttl(1));
    for _ in 0..50 {
        let ping = Packet::echo(BRANCH, DSL, b"not an error");
        net.dsl.send(&ping);
        net.dsl.expect_echo_reply(&ping);
    }
    stream.wait_for(400);
    let sent = stream.stop();

    let frames = net.lan.drain();
    let errors = frames.iter().filter_map(Frame::packet).filter(|p| p.source() == ip(LAN)).count();
    // At most a second's worth may be saved up.
    let allowed = (start.elapsed().as_millis() + 1000) * 20 / 1000;
    assert!((10..=allowed).contains(&(errors as u128)), "{errors} errors for {sent} packets");
}
