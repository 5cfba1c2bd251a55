//! 802.1Q sub-interfaces.

use etherparse::EtherType;

use crate::lab::{
    Body, Frame, Namespace, Packet, Router, Setup, Wire, errors::TTL_EXCEEDED, net::*, send_file,
};

on_every_setup!(
    tags_are_added_swapped_and_removed,
    each_vlan_is_a_link_of_its_own,
    hosts_talk_over_a_trunk_between_two_routers,
);

const STAFF: &str = "172.16.10.2";
const GUEST: &str = "172.16.20.2";

fn vlan(name: &str, parent: &str, id: u16, address: &str) -> String {
    format!(
        "[[interface]]\nname = '{name}'\nparent = '{parent}'\nvlan = {id}\naddresses = ['{address}']\n"
    )
}

/// The standard network with two VLANs on `lan`.
fn start(setup: Setup) -> (Net, Wire, Wire) {
    let vlans =
        vlan("staff", "lan", 10, "172.16.10.1/24") + &vlan("guests", "lan", 4094, "172.16.20.1/24");
    // Two VLANs of one device are two interfaces, so going between them is no hairpin.
    let net = Net::with(setup, &format!("hairpin = false\n{vlans}"), "");
    let (staff, guests) = (net.lan.vlan(10), net.lan.vlan(4094));
    staff.host(STAFF);
    guests.host(GUEST);
    (net, staff, guests)
}

fn tags_are_added_swapped_and_removed(setup: Setup) {
    let (net, staff, guests) = start(setup);
    let places = [(&staff, STAFF), (&guests, GUEST), (&net.lan, CLIENT), (&net.wan, SERVER)];
    for (entry, source) in places {
        for (exit, destination) in places.into_iter().filter(|&(_, host)| host != source) {
            for length in [28, 1500] {
                let packet = Packet::udp_sized(source, destination, length).dont_fragment();
                entry.send(&packet);
                exit.expect_forwarded(&packet, destination);
            }
        }
    }
}

fn each_vlan_is_a_link_of_its_own(setup: Setup) {
    let (net, staff, guests) = start(setup);
    staff.expect_arp_answer(STAFF, "172.16.10.1");
    staff.expect_no_arp_answer(STAFF, "172.16.20.1");
    staff.expect_no_arp_answer(CLIENT, LAN);
    net.lan.expect_no_arp_answer(STAFF, "172.16.10.1");

    let ping = Packet::echo(GUEST, "172.16.20.1", &[5; 1472]);
    guests.send(&ping);
    guests.expect_echo_reply(&ping);
    let expired = Packet::udp(GUEST, SERVER).ttl(1);
    guests.send(&expired);
    guests.expect_error(TTL_EXCEEDED, "172.16.20.1", &expired);

    let packet = Packet::udp(STAFF, SERVER);
    let tag_and_packet = [&[0, 10, 8, 0], &packet.bytes()[..]].concat();
    let inner_tag = |ether_type| Body::Raw(ether_type, tag_and_packet.clone());
    net.expect_ignored([
        net.lan.vlan(11).frame(&packet),
        Frame { body: inner_tag(EtherType::VLAN_TAGGED_FRAME), ..staff.frame(&packet) },
    ]);
}

/// The top four bits of a tag are priority and drop eligibility, and VLAN 0 is no VLAN.
#[test]
fn priority_bits_do_not_name_the_vlan() {
    for setup in [Setup::Socket, Setup::AfPacket, Setup::AfXdp] {
        let (net, staff, _) = start(setup);
        for (wire, source) in [(staff, STAFF), (net.lan.vlan(0), CLIENT)] {
            let packet = Packet::udp(source, SERVER);
            let mut frame = wire.frame(&packet).bytes();
            frame[14] |= 0xb0;
            wire.send_bytes(&frame).unwrap();
            net.wan.expect_forwarded(&packet, SERVER);
        }
    }
}

fn hosts_talk_over_a_trunk_between_two_routers(setup: Setup) {
    let (west, east) = (Namespace::new(), Namespace::new());
    west.connect("trunk0", &east, "trunk0");
    let client = west.attach_host("edge0", "192.0.2.2/24", LAN);
    let server = east.attach_host("edge0", "198.51.100.2/24", WAN);
    let start = |machine, edge, core, gateway| {
        let config = [
            setup.runtime(),
            setup.interface("edge", &[edge]),
            setup.interface("trunk", &[]),
            vlan("core", "trunk", 100, core),
            format!("[[route]]\nprefix = '0.0.0.0/0'\nvia = '{gateway}'"),
        ];
        Router::start(machine, &config.concat())
    };
    let _west = start(&west, "192.0.2.1/24", "100.64.0.0/31", "100.64.0.1");
    let _east = start(&east, "198.51.100.1/24", "100.64.0.1/31", "100.64.0.0");

    for size in ["-M do -s 1472", "-M dont -s 4000"] {
        assert!(client.run(&format!("ping -c 1 -W 10 {size} {SERVER}")).contains("ttl=62"));
    }
    assert_eq!(client.traceroute(&format!("-N 1 -w 10 {SERVER}")), [LAN, "100.64.0.1", SERVER]);
    send_file(&client, &server, SERVER, 2_000_000);
}
