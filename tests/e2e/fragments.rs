//! The MTU: fragmenting, reporting it, and reassembling what is for the router.

use crate::lab::{
    Namespace, Packet, Router, Setup, Wire,
    errors::{TTL_EXCEEDED, fragmentation_needed},
    net::*,
};

on_every_setup!(
    the_mtu_is_reported_when_fragmenting_is_forbidden,
    packets_and_fragments_are_cut_to_fit,
    fragments_for_the_router_are_reassembled,
    jumbo_frames_pass,
);

/// Takes the fragments of one packet or fragment, checks that they fit, and joins them.
#[track_caller]
fn reassemble(wire: &Wire, mtu: u16, count: usize) -> Packet {
    let pieces: Vec<_> = (0..count).map(|_| wire.expect_packet()).collect();
    let start = |piece: &Packet| usize::from(piece.header.fragment_offset.byte_offset());
    let mut whole = Packet { payload: Vec::new(), ..pieces[0].clone() };
    for (index, piece) in pieces.iter().enumerate() {
        assert!(piece.header.total_len <= mtu, "too long: {:?}", piece.header);
        assert!(piece.header.more_fragments || index == count - 1, "an early end");
        assert_eq!(start(piece), start(&whole) + whole.payload.len());
        assert_eq!(piece.header.identification, whole.header.identification);
        whole.payload.extend(&piece.payload);
        whole.header.more_fragments = piece.header.more_fragments;
    }
    whole.header.set_payload_len(whole.payload.len()).unwrap();
    whole
}

fn the_mtu_is_reported_when_fragmenting_is_forbidden(setup: Setup) {
    let net = Net::start(setup);
    let fits = Packet::udp_sized(CLIENT, BRANCH, 1280).dont_fragment();
    net.lan.send(&fits);
    net.dsl.expect_forwarded(&fits, BRANCH);

    let too_long = Packet::udp_sized(CLIENT, BRANCH, 1281).dont_fragment();
    net.lan.send(&too_long);
    net.lan.expect_error(fragmentation_needed(1280), LAN, &too_long);
    net.dsl.expect_no_packet();
}

fn packets_and_fragments_are_cut_to_fit(setup: Setup) {
    let net = Net::start(setup);
    let mut packets = Packet::udp_sized(CLIENT, BRANCH, 4400).id(7).fragments(1480);
    packets.extend([1281, 1500].map(|length| Packet::udp_sized(CLIENT, BRANCH, length)));
    for packet in &packets {
        net.lan.send(packet);
        assert_eq!(reassemble(&net.dsl, 1280, 2), packet.forwarded());
    }
}

#[test]
fn fragments_in_transit_are_not_reassembled() {
    let net = Net::start(Setup::TwoWorkers);
    // Each passes alone, and all would fit in one packet.
    for piece in Packet::udp_sized(CLIENT, SERVER, 600).fragments(200).iter().rev() {
        net.lan.send(piece);
        net.wan.expect_forwarded(piece, SERVER);
    }
}

fn fragments_for_the_router_are_reassembled(setup: Setup) {
    let net = Net::start(setup);
    let small = Packet::echo(CLIENT, LAN, &[1, 2, 3].repeat(100)).id(1);
    small.fragments(64).iter().rev().for_each(|piece| net.lan.send(piece));
    net.lan.expect_echo_reply(&small);

    let largest = Packet::echo(CLIENT, LAN, &[0x3c; 65_507]).id(2);
    largest.fragments(1480).iter().for_each(|piece| net.lan.send(piece));
    assert_eq!(reassemble(&net.lan, 1500, 45).as_icmp().1, largest.as_icmp().1);
}

#[test]
fn an_error_fits_a_link_with_a_small_configured_mtu() {
    let net = Net::with(Setup::Socket, "mtu = 576", "");
    let expired = Packet::udp_sized(CLIENT, SERVER, 576).ttl(1);
    net.lan.send(&expired);
    net.lan.expect_error(TTL_EXCEEDED, LAN, &expired);

    let too_long = Packet::udp_sized(SERVER, CLIENT, 577).dont_fragment();
    net.wan.send(&too_long);
    net.wan.expect_error(fragmentation_needed(576), WAN, &too_long);
    net.lan.expect_no_packet();
}

fn jumbo_frames_pass(setup: Setup) {
    // An XDP buffer is one page.
    let mtu = if setup == Setup::AfXdp { 3400 } else { 9000 };
    let machine = Namespace::new();
    let [lan, wan, dsl] = ["lan0", "wan0", "dsl0"].map(|device| Wire::plug(&machine, device));
    for (wire, device) in [(&lan, "lan0"), (&wan, "wan0")] {
        machine.run(&format!("ip link set {device} mtu {mtu}"));
        wire.far_end.run(&format!("ip link set eth0 mtu {mtu}"));
    }
    let config = setup.two_subnets() + &setup.interface("dsl", &["203.0.113.1/24"]);
    let _router = Router::start(&machine, &config);
    lan.host(CLIENT);
    wan.host(SERVER);
    dsl.host(BRANCH);

    let jumbo = Packet::udp_sized(CLIENT, SERVER, mtu).dont_fragment();
    for _before_and_after_arp in 0..2 {
        lan.send(&jumbo);
        wan.expect_forwarded(&jumbo, SERVER);
    }
    let ping = Packet::echo(CLIENT, LAN, &vec![9; mtu - 28]);
    lan.send(&ping);
    lan.expect_echo_reply(&ping);

    let to_a_small_link = Packet::udp_sized(CLIENT, BRANCH, mtu);
    lan.send(&to_a_small_link);
    let pieces = to_a_small_link.fragments(1480).len();
    assert_eq!(reassemble(&dsl, 1500, pieces), to_a_small_link.forwarded());
}
