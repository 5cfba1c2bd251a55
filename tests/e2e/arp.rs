//! Answering, asking, learning and refreshing.

use std::time::Instant;

use crate::lab::{
    Arp, BROADCAST, Frame, Mac, Packet, Setup, Traffic, errors::HOST_UNREACHABLE, ip, mac_of,
    net::*,
};

on_every_setup!(
    answers_only_for_the_interface_of_arrival,
    packets_wait_in_order_behind_one_request,
    addresses_are_announced_at_start,
);

/// A host on the WAN that answers only when a test says so.
const SLEEPER: &str = "198.51.100.77";

const NEW_MAC: Mac = [2, 0x11, 0x22, 0x33, 0x44, 0x55];

fn answers_only_for_the_interface_of_arrival(setup: Setup) {
    let net = Net::start(setup);
    net.lan.expect_arp_answer(CLIENT, LAN);
    net.lan.expect_arp_answer("10.1.7.7", "10.1.0.1");
    net.dsl.expect_arp_answer(PEER, "100.64.0.0");
    // RFC 5227: a probe has no sender address.
    net.lan.expect_arp_answer("0.0.0.0", LAN);

    for target in [WAN, SERVER, "192.0.2.99"] {
        net.lan.send_arp(Arp::request(CLIENT, target));
    }
    net.lan.expect_none(|frame| frame.arp().is_some_and(|arp| arp.is_reply));
}

fn packets_wait_in_order_behind_one_request(setup: Setup) {
    let net = Net::with(setup, "[arp]\nretry_interval = '30s'", "");
    let packets: Vec<_> = (0..120).map(|id| Packet::udp(CLIENT, SLEEPER).id(id)).collect();
    let (early, late) = packets.split_at(60);
    early.iter().for_each(|packet| net.lan.send(packet));

    let request = net.wan.expect("a request", |frame| frame.asks_for(SLEEPER));
    let arp = Arp { sender_mac: net.wan.router_mac, ..Arp::request(WAN, SLEEPER) };
    assert_eq!(request, net.wan.arp_frame(arp));
    net.wan.expect_none(|frame| frame.asks_for(SLEEPER) || frame.packet().is_some());

    // The late packets race the reply, and must not overtake those that wait.
    net.wan.send_arp(arp.reply(mac_of(ip(SLEEPER))));
    late.iter().for_each(|packet| net.lan.send(packet));
    packets.iter().for_each(|packet| net.wan.expect_forwarded(packet, SLEEPER));
}

#[test]
fn any_arp_from_a_wanted_host_resolves_it() {
    let net = Net::start(Setup::TwoWorkers);
    let packet = Packet::udp(CLIENT, SLEEPER);
    net.lan.send(&packet);
    net.wan.expect("a request", |frame| frame.asks_for(SLEEPER));
    net.wan.send_arp(Arp::request(SLEEPER, SERVER));
    net.wan.expect_forwarded(&packet, SLEEPER);
}

#[test]
fn a_host_that_asks_for_the_router_is_learned() {
    let net = Net::start(Setup::Socket);
    net.wan.expect_arp_answer(SLEEPER, WAN);
    let packet = Packet::udp(CLIENT, SLEEPER);
    net.lan.send(&packet);
    net.wan.expect_forwarded(&packet, SLEEPER);
}

#[test]
fn a_request_comes_from_the_address_on_the_targets_subnet() {
    let net = Net::start(Setup::Socket);
    net.lan.send(&Packet::udp(CLIENT, "10.2.3.4"));
    let request = net.wan.expect("a request", |frame| frame.asks_for("10.2.3.4"));
    assert_eq!(request.arp().unwrap().sender, ip("10.2.0.1"));
}

/// The timers run on the real clock.
#[test]
fn requests_a_second_apart_end_in_host_unreachable() {
    let net = Net::with(Setup::Socket, "[arp]\nmax_requests = 2", "");
    let packet = Packet::udp(CLIENT, SLEEPER);
    let start = Instant::now();
    let expect_second = |second: u8| {
        let late = start.elapsed().as_secs_f32() - f32::from(second);
        assert!((-0.05..0.95).contains(&late), "{late} s late for second {second}");
    };

    net.lan.send(&packet);
    for second in 0..2 {
        net.wan.expect("a request", |frame| frame.to == BROADCAST && frame.asks_for(SLEEPER));
        expect_second(second);
    }
    net.lan.expect_error(HOST_UNREACHABLE, LAN, &packet);
    expect_second(2);
    net.wan.expect_none(|frame| frame.asks_for(SLEEPER));
}

#[test]
fn a_gratuitous_arp_updates_a_known_host() {
    let net = Net::start(Setup::TwoWorkers);
    net.expect_transit();
    net.wan.remove_host(SERVER);
    net.wan.send_arp(Arp { sender_mac: NEW_MAC, ..Arp::request(SERVER, SERVER) });
    net.lan.send_until_routed(&Packet::udp(CLIENT, SERVER), &net.wan, NEW_MAC);
}

#[test]
fn implausible_arp_is_not_believed() {
    let net = Net::start(Setup::Socket);
    net.expect_transit();
    let claim = |sender_mac| Arp { sender_mac, ..Arp::request(SERVER, WAN) };
    for group in [BROADCAST, [1, 0, 0x5e, 0, 0, 1]] {
        net.wan.send_frame(&Frame { from: NEW_MAC, ..net.wan.arp_frame(claim(group)) });
    }
    // The server is not on this link.
    net.lan.send_arp(Arp { target: ip(LAN), ..claim(NEW_MAC) });

    net.wan.expect_arp_answer(ISP, WAN);
    net.lan.expect_arp_answer(CLIENT, "10.1.0.1");
    net.expect_transit();
}

#[test]
fn a_static_neighbor_is_neither_asked_for_nor_overwritten() {
    let neighbor = format!("[[neighbor]]\naddress = '{SERVER}'\nmac = '02:11:22:33:44:55'");
    let net = Net::with(Setup::Socket, &neighbor, "");
    net.wan.host_with_mac(SERVER, NEW_MAC);
    net.expect_transit();
    net.wan.expect_arp_answer(SERVER, WAN);
    net.expect_transit();
    net.wan.expect_none(|frame| frame.asks_for(SERVER));
}

#[test]
fn a_busy_neighbor_is_refreshed_without_loss() {
    let net = Net::with(
        Setup::TwoWorkers,
        "[arp]\nreachable_time = '300ms'\nretry_interval = '100ms'",
        "",
    );
    let stream = net.stream_to(SERVER);
    for _lifetime in 0..10 {
        net.wan.expect("a refresh", |frame| frame.asks_for(SERVER));
    }
    stream.expect_no_loss(&net.wan);
}

#[test]
fn a_gateway_is_found_again_with_a_new_mac() {
    let timers = "[arp]\nreachable_time = '300ms'\nretry_interval = '100ms'";
    let net = Net::with(Setup::TwoWorkers, timers, &format!("default via {ISP}"));
    let packet = Packet::udp(CLIENT, "172.16.0.1");
    net.lan.send(&packet);
    net.wan.expect_forwarded(&packet, ISP);

    net.wan.remove_host(ISP);
    let stream = Traffic::stream(&net.lan, &packet);
    assert_eq!(net.lan.expect_packet().as_icmp().0, HOST_UNREACHABLE);
    stream.stop();

    // The route and the router's address have outlived the neighbor.
    net.wan.host_with_mac(ISP, NEW_MAC);
    net.lan.send_until_routed(&packet, &net.wan, NEW_MAC);
    net.wan.expect_arp_answer(SERVER, WAN);
}

fn addresses_are_announced_at_start(setup: Setup) {
    let net = Net::start(setup);
    for (wire, address) in [(&net.lan, LAN), (&net.lan, "10.1.0.1"), (&net.dsl, DSL)] {
        let announcement = Arp { sender_mac: wire.router_mac, ..Arp::request(address, address) };
        wire.expect("an announcement", |frame| *frame == wire.arp_frame(announcement));
    }
}

#[test]
fn an_address_conflict_is_logged_and_the_address_kept() {
    let net = Net::start(Setup::Socket);
    net.lan.send_arp(Arp { sender_mac: NEW_MAC, ..Arp::request(LAN, LAN) });
    net.router.wait_for_log("02:11:22:33:44:55");

    let ping = Packet::echo(CLIENT, LAN, b"still yours?");
    net.lan.send(&ping);
    net.lan.expect_echo_reply(&ping);
}
