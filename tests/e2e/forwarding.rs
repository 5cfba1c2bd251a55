//! What is forwarded, where to, and what is never forwarded.

use std::collections::BTreeSet;

use etherparse::{EtherType, IpDscp, IpEcn, IpNumber, checksum::Sum16BitWords};

use crate::lab::{BROADCAST, Body, Frame, Packet, Setup, net::*};

on_every_setup!(
    only_macs_ttl_and_checksum_change,
    every_flow_passes,
    a_packet_may_leave_where_it_came_in,
    malformed_headers_are_dropped,
    frames_for_others_are_ignored,
    link_padding_is_not_payload,
);

#[test]
fn longest_prefix_wins_and_then_lowest_metric() {
    let routes = format!(
        "default via {ISP}
         172.16.0.0/12 via {BRANCH}
         172.16.5.0/24 via {SERVER}
         172.16.5.128/25 via {PEER}
         172.16.5.130/31 via {ISP}
         172.16.5.131/32 via {BRANCH}
         172.17.0.0/16 via {ISP} metric 20
         172.17.0.0/16 via {PEER} metric 10
         172.17.0.0/16 via {SERVER} metric 30"
    );
    let net = Net::with_routes(Setup::TwoWorkers, &routes);
    net.wan.host("10.2.255.0");
    for (destination, exit, next_hop) in [
        ("172.15.255.255", &net.wan, ISP),
        ("172.16.0.0", &net.dsl, BRANCH),
        ("172.16.5.127", &net.wan, SERVER),
        ("172.16.5.128", &net.dsl, PEER),
        ("172.16.5.130", &net.wan, ISP),
        ("172.16.5.131", &net.dsl, BRANCH),
        ("172.16.5.132", &net.dsl, PEER),
        ("172.17.3.4", &net.dsl, PEER),
        ("172.31.255.255", &net.dsl, BRANCH),
        (SERVER, &net.wan, SERVER),
        ("10.2.255.0", &net.wan, "10.2.255.0"),
        // RFC 3021: the upper address of a /31 is no broadcast.
        (PEER, &net.dsl, PEER),
    ] {
        let packet = Packet::udp(CLIENT, destination);
        net.lan.send(&packet);
        exit.expect_forwarded(&packet, next_hop);
    }
}

fn only_macs_ttl_and_checksum_change(setup: Setup) {
    let net = Net::start(setup);
    let plain = Packet::udp(CLIENT, SERVER);
    let mut marked = plain.clone().dont_fragment();
    (marked.header.dscp, marked.header.ecn) = (IpDscp::EF, IpEcn::CongestionExperienced);
    let mut packets = vec![
        marked,
        plain.clone().options(&[1, 1, 0x9e, 4, 0xab, 0xcd, 1, 0]),
        plain.clone().options(&[1; 40]),
        Packet::new(CLIENT, SERVER, IpNumber(253), &[]),
        Packet::udp_sized(CLIENT, SERVER, 1500),
    ];
    packets.extend((2..=255).map(|ttl| plain.clone().ttl(ttl)));
    // RFC 1624: a careless update goes wrong where the checksum wraps.
    let wraps = |p: &Packet| matches!(p.header.calc_header_checksum(), 0 | 0xfefe..=0xff01);
    packets.extend((0..=u16::MAX).map(|id| plain.clone().id(id)).filter(wraps));

    for packet in &packets {
        net.lan.send(packet);
        net.wan.expect_forwarded(packet, SERVER);
    }
}

/// The flows spread over the workers, and each of them must learn of the one ARP reply.
fn every_flow_passes(setup: Setup) {
    let net = Net::start(setup);
    for round in [0..100, 100..200] {
        for flow in round.clone() {
            net.lan.send(&Packet::udp_flow(CLIENT, SERVER, 40_000 + flow, b"flow").id(flow));
        }
        let arrived = round.clone().map(|_| net.wan.expect_packet().header.identification);
        assert_eq!(arrived.collect::<BTreeSet<_>>(), round.collect());
    }
    net.wan.expect_no_packet();
}

fn a_packet_may_leave_where_it_came_in(setup: Setup) {
    let net = Net::with_routes(setup, "172.16.0.0/16 via 192.0.2.9");
    for (destination, next_hop) in [("172.16.0.1", "192.0.2.9"), ("10.1.0.9", "10.1.0.9")] {
        net.lan.host(next_hop);
        let packet = Packet::udp(CLIENT, destination);
        net.lan.send(&packet);
        net.lan.expect_forwarded(&packet, next_hop);
    }
    // Not even a redirect.
    net.lan.expect_no_packet();
}

#[test]
fn hairpin_can_be_forbidden() {
    let net = Net::with(Setup::Socket, "hairpin = false", "172.16.0.0/16 via 192.0.2.9");
    net.lan.host("192.0.2.9");
    net.expect_dropped([Packet::udp(CLIENT, "172.16.0.1"), Packet::udp(CLIENT, "192.0.2.9")]);

    let from_elsewhere = Packet::udp(SERVER, "172.16.0.1");
    net.wan.send(&from_elsewhere);
    net.lan.expect_forwarded(&from_elsewhere, "192.0.2.9");
    let ping = Packet::echo(CLIENT, LAN, b"our own packets are no hairpins");
    net.lan.send(&ping);
    net.lan.expect_echo_reply(&ping);
}

#[test]
fn a_configured_mac_replaces_the_devices() {
    for setup in [Setup::Socket, Setup::AfPacket, Setup::AfXdp] {
        let mut net = Net::with(setup, "mac = '02:00:00:00:00:aa'", "");
        let to_device = net.lan.frame(&Packet::udp(CLIENT, SERVER));
        net.lan.router_mac = [2, 0, 0, 0, 0, 0xaa];
        net.lan.expect_arp_answer(CLIENT, LAN);
        net.expect_ignored([to_device]);
    }
}

fn malformed_headers_are_dropped(setup: Setup) {
    let net = Net::start(setup);
    for destination in [SERVER, LAN] {
        let good = Packet::udp_sized(CLIENT, destination, 64);
        let with_byte = |index: usize, value: u8| {
            let mut bytes = good.bytes();
            bytes[index] = value;
            bytes[10..12].fill(0);
            let header = &bytes[..usize::from(bytes[0] & 15) * 4];
            let checksum = Sum16BitWords::new().add_slice(header).ones_complement();
            bytes[10..12].copy_from_slice(&checksum.to_ne_bytes());
            bytes
        };
        assert_eq!(with_byte(0, 0x45), good.bytes(), "each fault must be the only one");
        let mut bad_checksum = good.bytes();
        bad_checksum[11] ^= 1;

        let faults = [
            bad_checksum,
            with_byte(0, 0x65), // version 6
            with_byte(0, 0x44), // a header of 16 bytes
            with_byte(3, 19),   // shorter than its header
            with_byte(3, 65),   // longer than its frame
            good.bytes()[..19].into(),
            good.bytes()[..1].into(),
        ];
        let frame =
            |bytes| Frame { body: Body::Raw(EtherType::IPV4, bytes), ..net.lan.frame(&good) };
        net.expect_ignored(faults.map(frame));
    }
}

fn frames_for_others_are_ignored(setup: Setup) {
    let net = Net::start(setup);
    let packet = Packet::udp(CLIENT, SERVER);
    let good = net.lan.frame(&packet);
    net.expect_ignored([
        Frame { to: [2, 1, 2, 3, 4, 5], ..good.clone() },
        Frame { to: net.wan.router_mac, ..good.clone() },
        Frame { to: BROADCAST, ..good.clone() },
        Frame { to: [1, 0, 0x5e, 0, 0, 1], ..good.clone() },
        Frame { vlan: Some(33), ..good.clone() },
        Frame { body: Body::Raw(EtherType::IPV6, packet.bytes()), ..good },
        Frame { to: [2, 1, 2, 3, 4, 5], ..net.lan.frame(&Packet::echo(CLIENT, LAN, b"")) },
    ]);
}

/// RFC 1812 5.3.7 and RFC 2644. The default route would carry them all.
#[test]
fn martians_and_broadcasts_are_dropped() {
    let net = Net::with_routes(Setup::TwoWorkers, &format!("default via {ISP}"));
    let martians = ["0.0.0.0", "127.0.0.1", "127.200.0.9", "239.1.2.3", "255.255.255.255"];
    let broadcasts = ["198.51.100.255", "10.2.255.255"];
    let sources = martians.into_iter().chain([LAN, WAN, "192.0.2.255"]);
    let from = sources.map(|source| Packet::udp(source, SERVER));
    let to = martians.into_iter().chain(broadcasts).map(|address| Packet::udp(CLIENT, address));
    net.expect_dropped(from.chain(to));
    net.wan.expect_none(|frame| broadcasts.iter().any(|address| frame.asks_for(address)));
}

fn link_padding_is_not_payload(setup: Setup) {
    let net = Net::start(setup);
    let send_padded = |packet: &Packet, length: usize| {
        let mut bytes = net.lan.frame(packet).bytes();
        bytes.resize(length, 0x5a);
        net.lan.send_bytes(&bytes).unwrap();
    };

    let ping = Packet::echo(CLIENT, LAN, b"odd");
    send_padded(&ping, 60);
    net.lan.expect_echo_reply(&ping);

    // The frame exceeds the next link's MTU, but the packet does not.
    let packet = Packet::udp(CLIENT, BRANCH).dont_fragment();
    send_padded(&packet, 1400);
    net.dsl.expect_forwarded(&packet, BRANCH);
}
