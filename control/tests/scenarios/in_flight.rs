//! What happens between a worker and the control core while packets are on their way.

use std::{fmt::Write, net::Ipv4Addr, time::Duration};

use hopline_config::Loaded;
use hopline_dataplane::{
    DropReason, Mac, PuntQueue,
    wire::{
        arp::Operation::{Reply, Request},
        ethernet, ipv4,
    },
};

use crate::{
    net::{Net, arp, arp_frame, arp_reply, frame, header, icmp, ip, mac_of, ping, udp},
    rig::Rig,
};

const HOST: Ipv4Addr = Ipv4Addr::new(10, 2, 0, 7);
const FAR: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const STATIC_HOST: &str =
    "[[neighbor]]\naddress = '10.2.0.7'\nmac = '02:01:0a:02:00:07'\ninterface = 'p2'";

/// A host in the subnet of some port answers ARP, and the worker punts that.
fn answer(rig: &mut Rig, host: Ipv4Addr) {
    let (port, reply) = arp_reply(host);
    rig.arrive(port, [arp_frame(port, reply)]);
}

fn default_route(via: &str) -> Loaded {
    Net::config("", &format!("[[route]]\nprefix = 'default'\nvia = '{via}'"))
}

fn oversize(to: Ipv4Addr) -> Vec<u8> {
    header(to, ipv4::UDP).packet(&[0; 1400]).unwrap()
}

#[test]
fn a_punted_packet_does_not_follow_its_egress_into_another_vrf() {
    let mut rig = Rig::new(Net::config("", ""));
    rig.send([udp(HOST, 1)]);
    rig.reload(Net::config("vrf = 'blue'", STATIC_HOST));
    assert_eq!((rig.run().numbers(), rig.dropped(DropReason::LinkDown)), (vec![], 1));
}

#[test]
fn a_punted_packet_does_not_follow_its_ingress_into_another_vrf() {
    let twin = "host_interface = 'p2-host'";
    let mut rig = Rig::new(Net::config(twin, STATIC_HOST));
    let from_host = |to, protocol, payload: &[u8]| {
        let header = ipv4::Header { source: HOST, ..header(ip(to), protocol) };
        frame(2, ethernet::IPV4, &header.packet(payload).unwrap())
    };
    rig.arrive(
        2,
        [
            from_host("10.2.0.1", ipv4::ICMP, &icmp(8, 8)),
            from_host("10.2.0.1", ipv4::UDP, &[0; 8]),
            from_host("224.0.0.5", 89, &[0; 8]),
            from_host("192.0.2.1", ipv4::UDP, &[0; 8]),
        ],
    );
    rig.reload(Net::config(&format!("{twin}\nvrf = 'blue'"), STATIC_HOST));
    assert_eq!((rig.run().packets().len(), rig.twins.frames.len()), (0, 0));
    assert_eq!(rig.dropped(DropReason::LinkDown), 3);
}

#[test]
fn punted_and_waiting_packets_take_the_route_of_the_new_tables() {
    let mut rig = Rig::new(default_route("10.1.0.254"));
    rig.send([udp(FAR, 1)]);
    rig.run();
    rig.send([udp(FAR, 2)]);
    rig.reload(default_route("10.2.0.254"));
    rig.run();
    answer(&mut rig, ip("10.1.0.254"));
    assert!(rig.run().numbers().is_empty());
    answer(&mut rig, ip("10.2.0.254"));
    assert_eq!(rig.run().numbers(), [1, 2]);
}

#[test]
fn a_queued_frame_does_not_follow_its_egress_into_another_vrf() {
    let mut rig = Rig::new(Net::config("mtu = 68", STATIC_HOST));
    rig.send(vec![oversize(HOST); 200]);
    rig.serve();
    while rig.worker.poll() > 0 {}
    assert!(!rig.sent().packets().is_empty() && rig.control.occupancy().outgoing > 0);
    rig.reload(Net::config("mtu = 68\nvrf = 'blue'", STATIC_HOST));
    assert_eq!(rig.run().packets().len(), 0);
}

#[test]
fn a_reload_that_only_renumbers_vrfs_loses_nothing() {
    let red = |vrf: &str| {
        let vlan = format!("[[interface]]\nname = 'v'\nparent = 'p1'\nvlan = 7\nvrf = '{vrf}'");
        Net::config("vrf = 'red'", &format!("{vlan}\n{STATIC_HOST}"))
    };
    let mut rig = Rig::new(red("blue"));
    let (ping, header) = (icmp(8, 16), header(ip("10.2.0.1"), ipv4::ICMP));
    let header = ipv4::Header { source: HOST, ..header }.packet(&[]).unwrap();
    let piece = |offset: usize| {
        let piece = ipv4::assemble(&header, &ping[offset..][..8], offset, offset == 0).unwrap();
        frame(2, ethernet::IPV4, &piece)
    };
    rig.arrive(2, [piece(0)]);
    rig.send([udp(ip("10.1.0.7"), 101)]);
    rig.run();
    rig.arrive(2, [piece(8)]);
    rig.send([udp(ip("10.1.0.7"), 102)]);
    rig.reload(red("green"));
    assert_eq!(rig.run().icmp(), [(0, 0)]);
    answer(&mut rig, ip("10.1.0.7"));
    assert_eq!(rig.run().numbers(), [101, 102]);
}

#[test]
fn a_new_vlan_is_announced_only_once_the_workers_know_it() {
    let mut rig = Rig::new(Net::config("", ""));
    let vlan = "[[interface]]\nname = 'v'\nparent = 'p1'\nvlan = 7\naddresses = ['10.9.0.1/24']";
    rig.adopt(Net::config("", vlan));
    assert_eq!(rig.run().arp(), []);
    rig.publish();
    assert_eq!(rig.run().requests_for(ip("10.9.0.1")).len(), 1);
}

#[test]
fn no_packet_overtakes_those_in_the_punt_queue_even_during_a_sweep() {
    let sweep =
        |round: u16| (0..64).map(move |n| udp((0x0a01_0100 + u32::from(round * 64 + n)).into(), 0));
    let mut rig = Rig::new(Net::config("", ""));
    rig.send([udp(HOST, 1)]);
    rig.run();
    (0..30).for_each(|round| rig.send(sweep(round)));
    rig.send([udp(HOST, 2)]);
    answer(&mut rig, HOST);
    for round in 0..60 {
        rig.serve();
        rig.send(sweep(30 + round));
        if round % 4 == 2 {
            rig.send([udp(HOST, 3 + round / 4)]);
        }
        rig.send(sweep(90 + round));
    }
    let direct = rig.sent().numbers();
    assert!(direct.is_sorted() && direct[..3] == [1, 2, 3], "{direct:?}");
}

#[test]
fn a_neighbor_is_published_when_its_packets_have_left_the_port_or_time_is_up() {
    for wait in [None, Some(Duration::from_millis(100))] {
        let mut rig = Rig::new(Net::config("", ""));
        rig.send((1..=100).map(|number| udp(HOST, number)));
        rig.run();
        rig.worker.port(2).room = 0;
        answer(&mut rig, HOST);
        rig.run();
        rig.now += wait.unwrap_or_default();
        rig.run();
        rig.send([udp(HOST, 101)]);
        let punted = rig.dataplane.punts_waiting(PuntQueue::Unresolved);
        assert_eq!(punted, usize::from(wait.is_none()));
        rig.worker.port(2).room = usize::MAX;
        let numbers = rig.run().numbers();
        assert!(numbers.len() == 101 && (wait.is_some() || numbers.is_sorted()));
        rig.send([udp(HOST, 102)]);
        assert_eq!(rig.sent().numbers(), [102]);
    }
}

#[test]
fn a_subnet_on_thousands_of_vlans_is_searched_behind_the_replies() {
    let mut vlans = String::new();
    for id in 1..=4000 {
        let keys = format!("parent = 'p1'\nvlan = {id}\naddresses = ['10.9.0.1/16']");
        writeln!(vlans, "[[interface]]\nname = 'v{id}'\n{keys}").unwrap();
    }
    let mut rig = Rig::new(Net::config("", &vlans));
    rig.send((2..66).map(|last| udp(Ipv4Addr::new(10, 9, 0, last), 1)));
    for _ in 0..10 {
        rig.serve();
    }
    assert!(rig.control.occupancy().outgoing + rig.dataplane.injected_waiting() < 256);

    rig.arrive(1, [arp_frame(1, arp(Request, ip("10.1.0.7"), ip("10.1.0.1")))]);
    rig.sent();
    rig.serve();
    rig.worker.poll();
    assert_eq!(rig.sent().arp()[0].operation, Reply);
    assert_eq!(rig.run().requests_for(ip("10.9.0.65")).len(), 4000);
}

#[test]
fn a_congested_port_holds_up_no_other_and_no_arp() {
    let mut rig = Rig::new(Net::config("mtu = 576", STATIC_HOST));
    rig.worker.port(2).room = 0;
    for _ in 0..100 {
        rig.send(vec![oversize(HOST); 64]);
        rig.serve();
    }
    assert!(rig.control.occupancy().outgoing * 300 < 2 << 20);
    rig.send([ping("10.0.0.1")]);
    rig.arrive(2, [arp_frame(2, arp(Request, HOST, ip("10.2.0.1")))]);
    rig.serve();
    rig.worker.port(2).room = 1;
    rig.worker.poll();
    let sent = rig.sent();
    assert_eq!((sent.icmp(), sent.arp().len()), (vec![(0, 0)], 1));

    // The frames have waited in the control core, where they hold no buffers.
    rig.worker.port(2).room = usize::MAX;
    assert!(rig.run().packets().len() > 3000);
}

#[test]
fn no_flow_goes_to_a_dead_gateway_after_a_reload_and_none_moves() {
    let groups = |count: u8| {
        let route = |n| {
            format!(
                "[[route]]\nprefix = '192.0.{n}.0/24'\nvia = ['10.1.0.2', '10.1.0.3', '10.1.1.{n}']\n"
            )
        };
        Net::config("", &(0..count).map(route).collect::<String>())
    };
    let gateways = |rig: &mut Rig, groups: u8| -> Vec<(u16, Mac)> {
        let flows = (0..u16::from(groups) * 20).zip((0..groups).cycle());
        rig.send(flows.map(|(flow, n)| udp(Ipv4Addr::new(192, 0, n, 1), flow)));
        let mut sent: Vec<_> =
            rig.sent().packets().iter().map(|it| (it.ip.ident(), it.to)).collect();
        sent.sort();
        sent
    };
    let mut rig = Rig::new(groups(50));
    for _ in 0..8 {
        rig.now += Duration::from_secs(1);
        rig.run();
        answer(&mut rig, ip("10.1.0.3"));
        (0..100).for_each(|n| answer(&mut rig, Ipv4Addr::new(10, 1, 1, n)));
        rig.run();
    }
    let before = gateways(&mut rig, 50);
    rig.reload(groups(100));
    assert_eq!(gateways(&mut rig, 50), before);
    let all = gateways(&mut rig, 100);
    assert!(all.len() == 2000 && all.iter().all(|(_, to)| *to != mac_of(ip("10.1.0.2"))));
    assert!(rig.serve(), "the new groups draw their shares after the reload, and not in it");
}
