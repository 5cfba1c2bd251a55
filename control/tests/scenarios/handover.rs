//! What the control core of one router leaves to that of the next.

use hopline_control::{NeighborState, WaitingPacket};
use hopline_dataplane::{DropReason, InterfaceId, PuntQueue};

use crate::net::{Net, ip, mac_of, udp};

/// Gives `new` all that `old` knows, and has room for three waiting packets.
pub(crate) fn hand_over(old: &Net, new: &mut Net) {
    let old = old.router.control();
    new.router.command(|new| {
        new.inherit_neighbors(old.known_neighbors());
        old.waiting_packets(3 * udp(ip("10.1.0.7"), 0).len())
            .into_iter()
            .for_each(|packet| new.inherit_packet(packet));
        old.awaited_leases().for_each(|(port, time)| new.inherit_awaited_lease(port, time));
        old.advertised().into_iter().for_each(|advertised| new.inherit_advertised(advertised));
    });
}

#[test]
fn the_workers_know_a_neighbor_at_once_and_it_is_refreshed_when_it_would_have_been() {
    let ([mut old, mut new], host) = ([(); 2].map(|()| Net::new("", "")), ip("10.1.0.7"));
    old.answer(host);
    old.wait_ms(20_000);
    hand_over(&old, &mut new);
    let sent = new.send(udp(host, 1));
    assert_eq!((sent.numbers(), sent.arp()), (vec![1], vec![]));
    assert_eq!(new.router.dataplane().totals().sum(|c| c.punted(PuntQueue::Unresolved)), 0);
    assert_eq!(new.wait_ms(5000).requests_for(host), [(5, false)]);
}

#[test]
fn a_static_neighbor_and_a_link_that_is_down_inherit_nothing() {
    let mut old = Net::new("", "");
    let mut new = Net::new("", "[[neighbor]]\naddress = '10.1.0.7'\nmac = '02:00:00:00:00:99'");
    let hosts = ["10.1.0.7", "10.2.0.7"].map(ip);
    old.answer_all(hosts);
    new.router.set_link(2, false);
    hand_over(&old, &mut new);
    assert_eq!(hosts.map(|host| new.state(host)), [Some(NeighborState::Static), None]);
}

#[test]
fn a_dead_gateway_gets_no_flow() {
    let [mut old, mut new] = [(); 2].map(|()| Net::new("", ""));
    let (alive, group) =
        (ip("10.1.0.251"), "192.0.2.0/24 nexthop via 10.1.0.251 nexthop via 10.1.0.252");
    old.add_route(group);
    for _ in 0..7 {
        old.wait_ms(1000);
        old.answer(alive);
    }
    new.add_route(group);
    hand_over(&old, &mut new);
    let sent = new.send_all((0..100).map(|flow| udp(ip("192.0.2.1"), flow)));
    assert_eq!(sent.packets().iter().filter(|out| out.to == mac_of(alive)).count(), 100);
}

#[test]
fn the_newest_waiting_packets_leave_in_order_when_the_new_router_gets_the_answer() {
    let ([mut old, mut new], host) = ([(); 2].map(|()| Net::new("", "")), ip("10.1.0.7"));
    old.send_all((0..4).map(|number| udp(host, number)));
    hand_over(&old, &mut new);
    new.send(udp(host, 4));
    let sent = new.answer(host);
    assert_eq!(sent.numbers(), [1, 2, 3, 4]);
    assert!(sent.packets().iter().all(|out| out.ip.ttl() == 63));
}

#[test]
fn a_waiting_packet_that_makes_no_sense_is_dropped() {
    let mut net = Net::new("", "");
    for (ingress, bytes) in [(0, vec![]), (0, vec![0x60; 9]), (u16::MAX, udp(ip("10.1.0.7"), 1))] {
        let packet = WaitingPacket { ingress: InterfaceId(ingress), is_own: false, bytes };
        net.router.command(|control| control.inherit_packet(packet));
    }
    assert_eq!(net.dropped(DropReason::LinkDown), 3);
}
