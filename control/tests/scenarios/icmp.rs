//! When the router speaks, and when it keeps silent.

use hopline_dataplane::{
    DropReason,
    wire::{checksum, ethernet, ipv4},
};

use crate::net::{Net, Sent, frame, header, icmp, ip, ping, udp};

fn expiring(protocol: u8, payload: &[u8]) -> Vec<u8> {
    ipv4::Header { ttl: 1, ..header(ip("10.1.0.7"), protocol) }.packet(payload).unwrap()
}

#[test]
fn limits_errors_but_not_echo_replies_or_path_mtu_reports() {
    let mut net = Net::new("mtu = 600", "[icmp]\nerrors_per_second = 10");
    let flood = || std::iter::repeat_n(expiring(ipv4::UDP, &[0; 8]), 100);
    assert_eq!(net.send_all(flood()).icmp(), [(11, 0); 10]);
    net.wait_ms(300);
    assert_eq!(net.send_all(flood()).icmp(), [(11, 0); 3]);
    assert_eq!(net.dropped(DropReason::TtlExpired), 200);

    let mut big = header(ip("10.2.0.7"), ipv4::UDP).packet(&[0; 900]).unwrap();
    ipv4::forbid_fragments(&mut big);
    assert_eq!(net.send_all([ping("10.0.0.1"), big]).icmp(), [(0, 0), (3, 4)]);
}

#[test]
fn reports_queries_and_first_fragments_only() {
    let mut net = Net::new("", "");
    let reported = |net: &mut Net, packet| !net.send(packet).icmp().is_empty();
    for (kind, expected) in [
        (0, true),
        (8, true),
        (13, true),
        (3, false),
        (5, false),
        (11, false),
        (12, false),
        (99, false),
    ] {
        assert_eq!(
            reported(&mut net, expiring(ipv4::ICMP, &icmp(kind, 8))),
            expected,
            "type {kind}"
        );
    }
    let piece = |offset| ipv4::assemble(&expiring(ipv4::UDP, &[]), &[0; 8], offset, true).unwrap();
    assert!(reported(&mut net, piece(0)));
    assert!(!reported(&mut net, piece(8)));
    for broadcast in ["10.1.255.255", "255.255.255.255", "224.0.0.5"] {
        assert!(!reported(&mut net, udp(ip(broadcast), 1)), "{broadcast}");
    }
}

#[test]
fn an_error_is_cut_to_576_bytes_and_to_the_link() {
    for (mtu, length) in [(1500, 576), (300, 300)] {
        let mut net = Net::new(&format!("mtu = {mtu}"), "");
        net.answer(ip("10.2.0.7"));
        let cause =
            ipv4::Header { source: ip("10.2.0.7"), ttl: 1, ..header(ip("10.1.0.7"), ipv4::UDP) };
        let sent = net.send(cause.packet(&[0; 1400]).unwrap());
        let [error] = &sent.packets()[..] else { panic!("one unfragmented error") };
        assert_eq!((error.ip.bytes().len(), error.ip.source()), (length, ip("10.2.0.1")));
    }
}

#[test]
fn refuses_udp_tcp_and_other_protocols_as_a_host_does() {
    let mut net = Net::new("", "");
    let to_router =
        |protocol, payload: &[u8]| header(ip("10.1.0.1"), protocol).packet(payload).unwrap();
    assert_eq!(net.send(udp(ip("10.1.0.1"), 1)).icmp(), [(3, 3)]);
    assert_eq!(net.send(to_router(47, &[0; 8])).icmp(), [(3, 2)]);
    assert_eq!(net.send(to_router(ipv4::UDP, &[0, 1, 0, 9, 0, 8, 0xba, 0xd0])).icmp(), []);

    let mut syn = [[0x12, 0x34, 0, 22], [0, 0, 0, 7], [0; 4], [0x50, 0x02, 1, 0], [0; 4]].concat();
    checksum::fill(
        ipv4::pseudo_header_sum(ip("10.0.0.2"), ip("10.1.0.1"), ipv4::TCP, 20),
        &mut syn,
        16,
    );
    let sent = net.send(to_router(ipv4::TCP, &syn));
    let reset = sent.packets()[0].ip;
    assert_eq!(reset.payload()[..14], [0, 22, 0x12, 0x34, 0, 0, 0, 0, 0, 0, 0, 8, 0x50, 0x14]);
    assert_eq!(checksum::sum(reset.pseudo_header_sum(), reset.payload()), 0xffff);
}

#[test]
fn drops_its_own_addresses_and_broadcasts_as_sources() {
    let mut net = Net::new("", "");
    net.answer(ip("10.1.0.7"));
    for source in ["10.0.0.1", "10.2.0.1", "10.0.255.255", "0.1.2.3", "127.9.9.9", "239.1.1.1"] {
        let packet = ipv4::Header { source: ip(source), ..header(ip("10.1.0.7"), ipv4::UDP) };
        assert!(net.send(packet.packet(&[0; 8]).unwrap()).0.is_empty(), "{source}");
    }
    assert_eq!(net.dropped(DropReason::MartianSource), 6);
}

#[test]
fn the_host_gets_only_packets_for_addresses_that_it_has() {
    let twin = "[[interface]]\nname = 'v'\nparent = 'p1'\nvlan = 7\naddresses = ['10.9.0.1/24']";
    let mut net = Net::new("host_interface = 'p2-host'", twin);
    let to_host = |sent: Sent| sent.0.iter().filter(|frame| frame.to_host).count();
    assert_eq!(to_host(net.send(udp(ip("10.2.0.1"), 1))), 1);

    net.router.receive(2, [&frame(2, ethernet::IPV4, &udp(ip("10.9.0.1"), 2))[..]]);
    let sent = net.sent();
    assert_eq!((sent.icmp(), to_host(sent)), (vec![(3, 3)], 0));
}
