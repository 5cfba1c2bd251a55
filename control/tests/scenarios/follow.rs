//! IPv4 addresses that the host has added.

use hopline_control::{HostAddress, HostDevice, HostRole, Source};
use hopline_dataplane::{
    DropReason, Mac, VrfId,
    wire::{
        arp::{Arp, Operation},
        ethernet, ipv4,
    },
};
use ipnet::IpNet;

use crate::{
    handover::hand_over,
    net::{Net, SENDER, Sent, arp, frame, header, ip, mac_of, ping, router_mac, udp},
};

pub(crate) const TWIN: &str = "host_interface = 'twin'";
pub(crate) const IMPORT: &str = "[kernel]\nimport_table = 254";
pub(crate) const VIRTUAL_MAC: Mac = Mac([0, 0, 0x5e, 0, 1, 7]);
const DEFAULT_ROUTE: &str = "[[route]]\nprefix = 'default'\nvia = '10.0.0.2'";
const VIRTUAL: &str = "10.2.0.254";
const PEER: &str = "10.2.0.9";

fn device(name: &str, role: HostRole, addresses: &[&str]) -> HostDevice {
    let address = |text: &&str| {
        let address: IpNet = text.parse().unwrap();
        let has_subnet = address.prefix_len() < address.max_prefix_len();
        HostAddress { address, route: has_subnet.then(|| (address.trunc(), 0)) }
    };
    HostDevice {
        name: name.into(),
        index: 9,
        role,
        addresses: addresses.iter().map(address).collect(),
    }
}

pub(crate) fn twin(addresses: &[&str]) -> HostDevice {
    device("twin", HostRole::Twin, addresses)
}

pub(crate) fn macvlan(addresses: &[&str]) -> HostDevice {
    device("vrrp", HostRole::Macvlan("twin".into(), VIRTUAL_MAC), addresses)
}

pub(crate) fn loopback(addresses: &[&str]) -> HostDevice {
    device("lo", HostRole::Loopback(None), addresses)
}

fn following(rest: &str, devices: &[HostDevice]) -> Net {
    let mut net = Net::new(TWIN, &format!("{IMPORT}\n{rest}"));
    net.wait_ms(5000);
    assert_eq!(net.router.follow(devices).unwrap(), [""; 0]);
    net
}

impl Net {
    /// Lets an IPv4 packet arrive on port 2.
    fn send_to_mac(&mut self, destination: Mac, packet: &[u8]) -> Sent {
        let source = mac_of(ip(PEER));
        let link = ethernet::Header { destination, source, vlan: None, ethertype: ethernet::IPV4 };
        self.router.receive(2, [&link.frame(packet)[..]]);
        self.sent()
    }

    pub(crate) fn host_sends(&mut self, link: ethernet::Header, payload: &[u8]) -> Sent {
        let twin = self.router.routes().topology().id("p2").unwrap();
        self.router.command(|control| control.send_from_host(twin, &link.frame(payload)));
        self.sent()
    }

    fn mac_of_own(&mut self, address: &str) -> Option<Mac> {
        let sent = self.send_arp(2, arp(Operation::Request, ip(PEER), ip(address)));
        sent.arp().first().map(|reply| reply.sender_mac)
    }
}

impl Sent {
    /// The headers of the frames for the host, or of those for a link.
    pub(crate) fn links(&self, to_host: bool) -> Vec<ethernet::Header> {
        let chosen = self.0.iter().filter(|sent| sent.to_host == to_host);
        chosen.map(|sent| ethernet::Header::parse(&sent.frame).unwrap().0).collect()
    }
}

fn from_peer(to: &str) -> Vec<u8> {
    ipv4::Header { source: ip(PEER), ..header(ip(to), ipv4::UDP) }.packet(&[0; 8]).unwrap()
}

fn broadcast(source: Mac, ethertype: u16) -> ethernet::Header {
    ethernet::Header { destination: Mac::BROADCAST, source, vlan: None, ethertype }
}

#[test]
fn an_address_on_a_twin_is_the_routers_until_the_host_gives_it_up() {
    let mut net = following("", &[twin(&["10.2.0.1/16", "10.2.0.254/16", "10.9.0.1/24"])]);
    net.reload(TWIN, IMPORT);
    assert_eq!(net.mac_of_own(VIRTUAL), Some(router_mac(2)));
    assert_eq!(net.send(ping(VIRTUAL)).icmp(), [(0, 0)]);
    assert_eq!(net.send(udp(ip("10.9.0.7"), 1)).arp()[0].sender, ip("10.9.0.1"));
    assert_eq!(net.router.routes().count(Source::Connected), 4);

    net.router.follow(&[twin(&["10.9.0.1/24"])]).unwrap();
    assert_eq!(net.mac_of_own(VIRTUAL), None);
    net.reload(TWIN, "");
    assert_eq!(net.router.routes().count(Source::Connected), 3);
}

#[test]
fn a_configured_route_outlasts_a_followed_subnet_that_says_the_same() {
    let route = "[[route]]\nprefix = '10.9.0.0/24'\ninterface = 'p2'";
    let mut net = following(route, &[twin(&["10.9.0.1/24"])]);
    net.router.follow(&[]).unwrap();
    assert_eq!(net.router.routes().count(Source::Config), 1);
}

#[test]
fn a_change_of_addresses_keeps_the_forwarding_table_and_every_path() {
    let mut net = following("", &[]);
    net.add_route("192.0.2.0/24 via 10.1.0.7");
    net.add_route("198.51.100.0/24 nexthop via 10.1.0.7 nexthop via 10.1.0.8 nexthop via 10.1.0.9");
    // All have died by then, and the third stays dead.
    net.wait_ms(10_000);
    net.answer_all(["10.1.0.7", "10.1.0.8"].map(ip));
    let paths = |net: &mut Net| -> Vec<_> {
        let to = |flow| udp(ip(if flow == 0 { "192.0.2.1" } else { "198.51.100.1" }), flow);
        net.send_all((0..50).map(to)).packets().iter().map(|out| out.to).collect()
    };
    let (before, old) = (paths(&mut net), net.router.dataplane().tables());
    net.router.follow(&[twin(&["10.9.0.1/24"])]).unwrap();
    assert_eq!((paths(&mut net), before.len()), (before, 50));
    assert!(std::ptr::eq(old.fib(VrfId(0)), net.router.dataplane().tables().fib(VrfId(0))));

    // Later changes reach the new tables.
    net.add_route("192.0.2.0/25 via 10.1.0.8");
    assert_eq!(paths(&mut net)[0], mac_of(ip("10.1.0.8")));
}

#[test]
fn any_changes_of_addresses_end_in_the_table_that_a_reload_builds() {
    let all = [
        "10.2.0.1/24",
        "10.2.0.7/16",
        "10.9.0.1/24",
        "10.9.0.2/24",
        "10.9.0.255/32",
        "10.1.0.1/16",
    ];
    let probes = [
        "10.2.0.1",
        "10.2.0.7",
        "10.2.0.255",
        "10.9.0.1",
        "10.9.0.2",
        "10.9.0.3",
        "10.9.0.255",
        "10.1.0.9",
    ];
    let state = |net: &Net| {
        let (routes, tables) = (net.router.routes(), net.router.dataplane().tables());
        let listed: Vec<_> = routes.iter_ip().map(|entry| entry.route.to_string()).collect();
        (listed, probes.map(|probe| tables.lookup(VrfId(0), ip(probe))))
    };
    let rest = format!("{IMPORT}\n[[route]]\nprefix = 'default'\nvia = '10.1.0.9'");
    let mut net = Net::new(TWIN, &rest);
    // The step is odd, so each choice of addresses comes once.
    for bits in (0..64).map(|round| round * 23 % 64) {
        let chosen: Vec<_> =
            (0..6).filter(|bit| bits >> bit & 1 == 1).map(|bit| all[bit]).collect();
        net.router.follow(&[twin(&chosen)]).unwrap();
        let followed = state(&net);
        net.reload(TWIN, &rest);
        assert_eq!(followed, state(&net), "{chosen:?}");
    }
}

#[test]
fn a_virtual_mac_takes_traffic_only_while_it_has_an_address() {
    let mut net = following("", &[macvlan(&["10.2.0.254/16"])]);
    assert_eq!(net.mac_of_own(VIRTUAL), Some(VIRTUAL_MAC));
    assert_eq!(net.mac_of_own("10.2.0.1"), Some(router_mac(2)));
    assert_eq!(net.send_to_mac(VIRTUAL_MAC, &from_peer(SENDER)).packets()[0].port, 0);
    let delivered = net.send_to_mac(VIRTUAL_MAC, &from_peer(VIRTUAL)).links(true);
    assert_eq!(delivered[0].destination, VIRTUAL_MAC);

    net.router.follow(&[macvlan(&[])]).unwrap();
    assert!(net.send_to_mac(VIRTUAL_MAC, &from_peer(SENDER)).0.is_empty());
    assert_eq!((net.dropped(DropReason::OtherMac), net.mac_of_own(VIRTUAL)), (1, None));
}

#[test]
fn the_owner_of_a_virtual_address_answers_with_the_virtual_mac() {
    let mut net = following("", &[macvlan(&["10.2.0.1/16"])]);
    assert_eq!(net.mac_of_own("10.2.0.1"), Some(VIRTUAL_MAC));
    assert_eq!(net.send_to_mac(VIRTUAL_MAC, &from_peer(SENDER)).packets().len(), 1);
}

#[test]
fn a_request_from_a_virtual_address_does_not_move_it_to_the_real_mac() {
    let mut net = following("", &[macvlan(&["10.9.0.1/24"])]);
    let sent = net.send(udp(ip("10.9.0.7"), 1));
    assert_eq!((sent.arp()[0].sender_mac, sent.links(false)[0].source), (VIRTUAL_MAC, VIRTUAL_MAC));
}

#[test]
fn the_host_announces_its_addresses_and_the_router_never_defends_them() {
    let mut net = following("", &[twin(&["10.2.0.253/16"]), macvlan(&[])]);
    assert_eq!(net.wait_ms(5000).arp(), []);
    let rival = ip("10.2.0.253");
    assert_eq!(net.send_arp(2, arp(Operation::Request, rival, rival)).arp(), []);
    for (operation, source, expected) in [
        (Operation::Request, VIRTUAL_MAC, VIRTUAL_MAC),
        (Operation::Reply, VIRTUAL_MAC, VIRTUAL_MAC),
        (Operation::Request, Mac([2; 6]), router_mac(2)),
    ] {
        let news = Arp { sender_mac: source, ..arp(operation, ip(VIRTUAL), ip(VIRTUAL)) };
        let sent = net.host_sends(broadcast(source, ethernet::ARP), &news.to_bytes());
        assert_eq!((sent.arp(), sent.links(false)[0].source), (vec![news], expected));
    }
}

#[test]
fn a_loopback_address_is_local_on_every_link_and_the_address_of_none() {
    let mut net =
        following(DEFAULT_ROUTE, &[loopback(&["127.0.0.1/8", "192.0.2.1/32", "203.0.113.1/24"])]);
    for address in ["192.0.2.1", "203.0.113.77"] {
        let sent = net.send_to_mac(router_mac(2), &from_peer(address));
        assert_eq!((sent.links(true).len(), sent.links(false).len()), (1, 0), "{address}");
        let sent = net.send(ping(address));
        assert_eq!(sent.packets()[0].ip.source(), ip(address));
        assert_eq!(net.mac_of_own(address), None);
    }
    net.send(
        ipv4::Header { source: ip("192.0.2.1"), ..header(ip(PEER), 253) }.packet(&[]).unwrap(),
    );
    assert_eq!(net.dropped(DropReason::MartianSource), 1);
}

fn dhcp(source: &str, destination: &str, ports: [u8; 4], client: Mac) -> Vec<u8> {
    let header = ipv4::Header { source: ip(source), ..header(ip(destination), ipv4::UDP) };
    header.packet(&[&ports[..], &[0; 32], &client.0].concat()).unwrap()
}

impl Net {
    fn host_asks_for_lease(&mut self) {
        let discover = dhcp("0.0.0.0", "255.255.255.255", [0, 68, 0, 67], router_mac(2));
        let sent = self.host_sends(broadcast(router_mac(2), ethernet::IPV4), &discover);
        assert_eq!(sent.packets().len(), 1);
    }

    /// False if the offer is forwarded instead.
    fn host_gets_offer_for(&mut self, client: Mac) -> bool {
        let offer = frame(2, ethernet::IPV4, &dhcp(PEER, "198.51.100.7", [0, 67, 0, 68], client));
        self.router.receive(2, [&offer[..]]);
        let sent = self.sent();
        assert_eq!(sent.links(true).len() + sent.packets().len(), 1);
        sent.packets().is_empty()
    }
}

#[test]
fn an_offer_reaches_the_hosts_dhcp_client_and_another_clients_is_forwarded() {
    let mut net = following(DEFAULT_ROUTE, &[]);
    net.host_asks_for_lease();
    assert!(net.host_gets_offer_for(router_mac(2)));
    assert!(!net.host_gets_offer_for(Mac([2; 6])));
}

#[test]
fn an_offer_is_awaited_through_a_new_address_a_reload_and_a_replacement_but_not_for_ever() {
    let [mut old, mut new] = [(); 2].map(|()| following(DEFAULT_ROUTE, &[]));
    old.host_asks_for_lease();
    old.router.follow(&[loopback(&["203.0.113.1/32"])]).unwrap();
    old.wait_ms(10_000);
    assert!(old.host_gets_offer_for(router_mac(2)), "after a new address");
    old.reload(TWIN, &format!("{IMPORT}\n{DEFAULT_ROUTE}"));
    old.wait_ms(10_000);
    assert!(old.host_gets_offer_for(router_mac(2)), "after a reload");
    hand_over(&old, &mut new);
    for net in [&mut old, &mut new] {
        net.wait_ms(43_000);
        assert!(net.host_gets_offer_for(router_mac(2)), "after 63 s");
        net.wait_ms(2000);
        assert!(!net.host_gets_offer_for(router_mac(2)), "after 65 s");
    }
}

#[test]
fn each_refusal_has_its_cause() {
    let many: Vec<_> = (0..1030).map(|n| format!("10.9.{}.{}/32", n / 200, n % 200)).collect();
    let many: Vec<_> = many.iter().map(String::as_str).collect();
    for (rest, device, expected) in [
        ("", twin(&["10.2.0.1/16", "10.9.0.1/24"]), "10.9.0.1/24 on twin: VRF default has no"),
        (IMPORT, twin(&["224.0.0.9/32"]), "224.0.0.9/32 on twin: it is not the address of a host"),
        (
            IMPORT,
            macvlan(&["fe80::7/64", "2001:db8::1/64"]),
            "2001:db8::1/64 on vrrp: p2 has no IPv6",
        ),
        (IMPORT, loopback(&many), "10.9.5.24/32 and 5 more on lo: a device may have 1024"),
    ] {
        let refusals = Net::new(TWIN, rest).router.follow(&[device]).unwrap();
        assert!(matches!(&refusals[..], [only] if only.contains(expected)), "{refusals:?}");
    }
}
