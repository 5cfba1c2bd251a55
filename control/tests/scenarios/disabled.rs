//! Interfaces that are out of service.

use hopline_dataplane::{
    DropReason,
    wire::{arp::Operation, ethernet, ipv4},
};

use crate::net::{Net, SENDER, Sent, arp, header, ip, mac_of, ping, router_mac, udp};

/// A VLAN on port 1.
const VLAN: &str =
    "[[interface]]\nname = 'v'\nparent = 'p1'\nvlan = 7\naddresses = ['10.9.0.1/24']\n";

impl Net {
    pub(crate) fn set_enabled(&mut self, name: &str, enabled: bool) -> Sent {
        let config = self.router.routes().topology().config().clone();
        self.router.set_enabled(config.interface(name).unwrap(), enabled).unwrap();
        self.sent()
    }

    /// Whether a packet that arrives on port 1 with this tag is forwarded.
    fn takes(&mut self, vlan: Option<u16>) -> bool {
        let (destination, source) = (router_mac(1), mac_of(ip("10.1.0.7")));
        let link = ethernet::Header { destination, source, vlan, ethertype: ethernet::IPV4 };
        let header = ipv4::Header { source: ip("10.1.0.7"), ..header(ip(SENDER), ipv4::UDP) };
        let packet = header.packet(&[0; 8]).unwrap();
        self.router.receive(1, [&link.frame(&packet)[..]]);
        self.sent().numbers() == [1]
    }

    fn ports_to(&mut self, address: &str) -> Vec<usize> {
        let sent = self.send_all((0..32).map(|number| udp(ip(address), number)));
        let mut ports: Vec<_> = sent.packets().iter().map(|out| out.port).collect();
        ports.sort_unstable();
        ports.dedup();
        ports
    }
}

fn neighbor(address: &str) -> String {
    format!("[[neighbor]]\naddress = '{address}'\nmac = '{}'\n", mac_of(ip(address)))
}

#[test]
fn a_device_takes_its_vlans_along_and_a_vlan_goes_alone() {
    let mut net = Net::new("", VLAN);
    let mut after = |name, enabled| {
        net.set_enabled(name, enabled);
        [None, Some(7)].map(|vlan| net.takes(vlan))
    };
    assert_eq!(after("v", false), [true, false]);
    assert_eq!(after("p1", false), [false, false]);
    assert_eq!(after("p1", true), [true, false]);
    assert_eq!(after("v", true), [true, true]);
    assert_eq!(after("p1", false), [false, false]);
    assert_eq!(net.dropped(DropReason::InterfaceDown), 6);
}

#[test]
fn a_disabled_interface_is_silent_forgets_its_neighbors_and_announces_itself_on_its_return() {
    let mut net = Net::new("", "");
    net.wait_ms(5000);
    net.answer(ip("10.1.0.7"));
    net.send(udp(ip("10.1.0.8"), 1));
    assert_eq!(net.set_enabled("p1", false).0, []);
    assert_eq!((net.state(ip("10.1.0.7")), net.dropped(DropReason::LinkDown)), (None, 1));
    assert_eq!(net.send_arp(1, arp(Operation::Request, ip("10.1.0.7"), ip("10.1.0.1"))).0, []);
    assert_eq!(net.wait_ms(60_000).0, []);
    assert_eq!(net.send(udp(ip("10.1.0.7"), 2)).icmp(), [(3, 0)]);
    assert_eq!(net.send(ping("10.1.0.1")).icmp(), [(0, 0)]);
    assert_eq!(net.set_enabled("p1", true).requests_for(ip("10.1.0.1")).len(), 1);
}

#[test]
fn routes_and_groups_give_way() {
    let mut net = Net::new("", &[VLAN, &neighbor("10.9.0.2"), &neighbor("10.2.0.2")].concat());
    net.add_route("192.0.2.0/24 via 10.9.0.2");
    net.add_route("192.0.2.0/24 via 10.2.0.2 metric 9");
    net.add_route("198.51.100.0/24 nexthop via 10.9.0.2 nexthop via 10.2.0.2");
    for (enabled, expected) in [(false, [vec![2], vec![2]]), (true, [vec![1], vec![1, 2]])] {
        net.set_enabled("v", enabled);
        assert_eq!(["192.0.2.1", "198.51.100.1"].map(|to| net.ports_to(to)), expected);
    }
}

#[test]
fn a_static_neighbor_in_a_shared_subnet_is_not_looked_for_on_other_links() {
    let shared = VLAN.replace("10.9.0.1/24", "10.2.0.1/16");
    let mut net = Net::new("", &format!("{shared}{}interface = 'v'", neighbor("10.2.0.2")));
    assert_eq!(net.ports_to("10.2.0.2"), [1]);
    net.set_enabled("v", false);
    assert_eq!((net.ports_to("10.2.0.2"), net.dropped(DropReason::LinkDown)), (vec![], 32));
}

#[test]
fn a_command_overrides_the_file_until_the_file_agrees() {
    let mut net = Net::new("", &format!("{VLAN}enabled = false"));
    let after_reload = |net: &mut Net, enabled: Option<bool>| {
        let vlan = enabled.map(|enabled| format!("{VLAN}enabled = {enabled}"));
        net.reload("", &vlan.unwrap_or_default());
        net.takes(Some(7))
    };
    assert!(!net.takes(Some(7)));
    net.set_enabled("v", true);
    let states = [false, true, false, true].map(|it| after_reload(&mut net, Some(it)));
    assert_eq!(states, [true, true, false, true]);

    net.set_enabled("v", false);
    let states = [Some(true), None, Some(true)].map(|it| after_reload(&mut net, it));
    assert_eq!(states, [false, false, true]);
}

#[test]
fn an_unresolved_host_of_a_shared_subnet_is_listed_on_a_link_that_is_up() {
    let mut net = Net::new("", &VLAN.replace("10.9.0.1/24", "10.2.0.1/16"));
    net.router.set_link(2, false);
    net.send(udp(ip("10.2.0.7"), 1));
    let entry = net.router.control().neighbors().find(|entry| entry.mac.is_none()).unwrap();
    assert_eq!(Some(entry.interface), net.router.routes().topology().id("v"));
}
