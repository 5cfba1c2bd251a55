//! What survives a reload.

use hopline_config::Neighbor;
use hopline_control::{NeighborState, Source};
use hopline_dataplane::{DropReason, Mac, PuntQueue};

use crate::net::{Net, SENDER, ip, mac_of, udp};

const MANUAL_MAC: Mac = Mac([2, 0, 0, 0, 0, 0x77]);

fn add_neighbor(net: &mut Net, address: &str, mac: Mac, interface: &str) {
    let neighbor = Neighbor { address: ip(address), mac, interface: interface.into() };
    net.router.command(|control| control.add_neighbor(&neighbor)).unwrap();
}

/// The port and the MAC that a packet for `address` is sent to.
fn path_to(net: &mut Net, address: &str) -> Option<(usize, Mac)> {
    net.send(udp(ip(address), 1)).packets().first().map(|out| (out.port, out.to))
}

#[test]
fn learned_neighbors_waiting_packets_and_manual_routes_stay() {
    let mut net = Net::new("", "[[route]]\nprefix = '192.0.2.0/24'\nvia = '10.1.0.254'");
    net.add_route("198.51.100.0/24 via 10.1.0.254");
    net.answer(ip("10.1.0.254"));
    net.send(udp(ip("10.1.0.7"), 1));
    net.reload("", "[[route]]\nprefix = '203.0.113.0/24'\nvia = '10.1.0.254'");

    let sent = net.send_all([udp(ip("198.51.100.1"), 2), udp(ip("203.0.113.1"), 3)]);
    assert_eq!((sent.numbers(), sent.arp()), (vec![2, 3], vec![]));
    let punted = net.router.dataplane().totals().sum(|c| c.punted(PuntQueue::Unresolved));
    assert_eq!(punted, 1, "the new tables had the gateway from the start");
    assert_eq!(net.answer(ip("10.1.0.7")).numbers(), [1]);
    assert_eq!(net.send(udp(ip("192.0.2.1"), 4)).icmp(), [(3, 0)]);
    assert_eq!(net.router.routes().count(Source::Manual), 1);
}

#[test]
fn a_neighbor_that_was_busy_before_a_reload_is_refreshed_after_it() {
    let mut net = Net::new("", "");
    let host = ip("10.1.0.7");
    net.answer(host);
    net.wait_ms(20_000);
    net.send(udp(host, 1));
    net.reload("", "");
    assert_eq!(net.wait_ms(5000).requests_for(host), [(25, false)]);
}

#[test]
fn a_removed_vlan_or_static_neighbor_takes_its_state_along() {
    let vlan = "[[interface]]\nname = 'v'\nparent = 'p1'\nvlan = 7\naddresses = ['10.9.0.1/24']\n\
                [[neighbor]]\naddress = '10.1.0.9'\nmac = '02:00:00:00:00:99'";
    let mut net = Net::new("", vlan);
    net.send(udp(ip("10.9.0.7"), 1));
    assert_eq!(net.state(ip("10.1.0.9")), Some(NeighborState::Static));
    net.reload("", "");
    assert_eq!((net.state(ip("10.9.0.7")), net.state(ip("10.1.0.9"))), (None, None));
    assert_eq!(net.dropped(DropReason::LinkDown), 1);

    net.reload("", vlan);
    assert_eq!(net.sent().requests_for(ip("10.9.0.1")).len(), 1, "a new address is announced");
}

#[test]
fn no_waiting_packet_follows_an_interface_into_another_vrf() {
    let mut net = Net::new("", "");
    net.send(udp(ip("10.2.0.7"), 1));
    net.reload("vrf = 'blue'", "");
    assert!(net.answer(ip("10.2.0.7")).numbers().is_empty());
    assert_eq!(net.dropped(DropReason::LinkDown), 1);
}

#[test]
fn a_neighbor_of_a_command_overrides_the_file_until_the_file_agrees() {
    let mut net = Net::new("", "");
    add_neighbor(&mut net, SENDER, MANUAL_MAC, "p0");
    net.set_enabled("p2", false);
    assert_eq!(path_to(&mut net, SENDER), Some((0, MANUAL_MAC)));
    net.reload("", "");
    assert_eq!(path_to(&mut net, SENDER), Some((0, MANUAL_MAC)));

    add_neighbor(&mut net, SENDER, mac_of(ip(SENDER)), "p0");
    net.reload("", "");
    assert_eq!(net.state(ip(SENDER)), Some(NeighborState::Static));
}

#[test]
fn a_deleted_neighbor_of_the_file_returns_only_with_a_reload() {
    let mut net = Net::new("", "");
    net.set_enabled("p2", false);
    assert_eq!(net.router.command(|control| control.remove_neighbors(|_| true)), 1);
    net.set_enabled("p2", true);
    assert_eq!(net.state(ip(SENDER)), None);
    net.reload("", "");
    assert_eq!(net.state(ip(SENDER)), Some(NeighborState::Static));
}

#[test]
fn a_neighbor_of_a_command_follows_its_interface_to_another_device() {
    let mut net = Net::new("", "");
    add_neighbor(&mut net, "10.1.0.7", MANUAL_MAC, "p1");
    let mut config = Net::config("", "").config;
    let [_, p1, p2] = &mut config.interfaces[..] else { panic!("three interfaces") };
    std::mem::swap(&mut p1.attachment, &mut p2.attachment);
    net.router.reload(config, vec![]).unwrap();
    assert_eq!(path_to(&mut net, "10.1.0.7"), Some((2, MANUAL_MAC)));
}
