//! Twins are the only way to the host, and it carries nothing from one VRF to another.

use std::{io::ErrorKind, net::UdpSocket};

use etherparse::{EtherType, UdpHeader};
use nix::sys::socket::{setsockopt, sockopt::BindToDevice};

use crate::lab::{
    BROADCAST, Body, Frame, HOPLINE, Namespace, Packet, Packet6, PacketSocket, Router, Setup,
    Signal, TIMEOUT, Wire, net::*, wait_until,
};

const SETUP: Setup = Setup::Socket;

/// An interface with the twin `{name}-host`.
fn twinned(name: &str, addresses: &[&str], vrf: &str) -> String {
    SETUP.interface(name, addresses) + &format!("host_interface = '{name}-host'\nvrf = '{vrf}'\n")
}

/// The host's discard port, for both families.
struct Service(UdpSocket);

impl Service {
    fn start(machine: &Namespace, address: &str) -> Self {
        Self(machine.enter(|| UdpSocket::bind((address, 9))).unwrap())
    }

    /// Sends the next datagram back.
    fn echo(&self) -> Vec<u8> {
        let mut data = [0; 100];
        self.0.set_read_timeout(Some(TIMEOUT)).unwrap();
        let (length, sender) = self.0.recv_from(&mut data).unwrap();
        self.0.send_to(&data[..length], sender).unwrap();
        data[..length].into()
    }

    #[track_caller]
    fn expect_nothing(&self) {
        self.0.set_nonblocking(true).unwrap();
        assert_eq!(self.0.recv(&mut [0; 100]).unwrap_err().kind(), ErrorKind::WouldBlock);
        self.0.set_nonblocking(false).unwrap();
    }
}

fn carries(frame: &Frame, data: &[u8]) -> bool {
    frame.bytes().windows(data.len()).any(|part| part == data)
}

/// A link without a twin in a VRF of its own, and one with a twin and a tc filter at priority 1.
fn guest_and_filtered_wan() -> (Namespace, [Wire; 2], String) {
    let machine = Namespace::new();
    let [guest, wan] = ["guest0", "wan0"].map(|device| Wire::plug(&machine, device));
    machine.run(
        "tc qdisc add dev wan0 clsact
        tc filter add dev wan0 ingress prio 1 protocol ip u32 match ip dport 7 0xffff",
    );
    let config = SETUP.interface("guest", &["192.0.2.1/24"])
        + "vrf = 'guest'\n"
        + &twinned("wan", &["198.51.100.1/24", "2001:db8:0:2::1/64"], "default");
    (machine, [guest, wan], config)
}

#[test]
fn a_link_without_a_twin_does_not_lead_to_the_host() {
    let (machine, [guest, wan], config) = guest_and_filtered_wan();
    let router = Router::start(&machine, &config);
    machine.enable_ipv6("guest0");
    machine.sysctl("ipv4/ip_forward", "1");
    machine.sysctl("ipv6/conf/all/forwarding", "1");
    let service = Service::start(&machine, "::");
    [SERVER, SERVER6].iter().for_each(|host| wan.host(host));

    guest.expect_no_arp_answer(CLIENT, WAN);
    for to in [WAN, SERVER] {
        let packet = Packet::udp_flow(CLIENT, to, 7, b"guest");
        guest.send(&packet);
        guest.vlan(0).send(&packet);
        // Linux takes off any number of tags that name no VLAN.
        let body =
            Body::Raw(EtherType::VLAN_TAGGED_FRAME, [&[0, 0, 8, 0], &*packet.bytes()].concat());
        guest.send_frame(&Frame { body, ..guest.vlan(0).frame(&packet) });
    }
    guest.send(&Packet6::udp_flow(CLIENT6, WAN6, 7, b"guest"));
    guest.send(&Packet6::udp_flow(CLIENT6, SERVER6, 7, b"guest"));

    wan.send(&Packet::udp_flow(SERVER, WAN, 7, b"once"));
    assert_eq!(service.echo(), b"once");
    wan.expect("the answer", |frame| carries(frame, b"once"));
    wan.expect_none(|frame| carries(frame, b"guest"));
    service.expect_nothing();
    guest.expect_none(|frame| frame.packet6().is_some());

    machine.run("ip link add above link guest0 type macvlan");
    router.wait_for_log("above, which sits on guest0");
    for address in ["10.9.9.9/24", "2001:db8:9::9/64"] {
        machine.run(&format!("ip address add {address} dev guest0"));
        router.wait_for_log(&format!("{address} on guest0 and no longer receives"));
    }
}

#[test]
fn a_tc_filter_before_a_shield_without_tcx_is_overtaken_or_warned_of() {
    let (machine, [guest, wan], config) = guest_and_filtered_wan();
    machine.write("hopline.toml", config);
    let without_tcx = "setpriv --bounding-set=-bpf,-sys_admin --inh-caps=-bpf,-sys_admin";
    let process = machine.spawn(&format!("{without_tcx} '{HOPLINE}' run hopline.toml"));
    let router = Router::adopt(&machine, process);
    let service = Service::start(&machine, "0.0.0.0");
    router.wait_for_log("a tc filter of priority 1 on wan0 runs before Hopline's");

    // It accepts every frame.
    machine.run("tc filter add dev guest0 ingress prio 1 bpf da bytecode '1,6 0 0 0'");
    router.wait_for_log("a new tc filter on guest0 ran before");
    guest.send(&Packet::udp_flow(CLIENT, WAN, 7, b"guest"));
    wan.send(&Packet::udp_flow(SERVER, WAN, 7, b"once"));
    assert_eq!(service.echo(), b"once");
    service.expect_nothing();

    // A router that was still looking at the first change could warn twice of the second.
    router.signal(Signal::SIGSTOP);
    machine.run("tc filter del dev wan0 ingress prio 1");
    machine.run("tc filter add dev wan0 ingress prio 2 bpf da bytecode '1,6 0 0 0'");
    router.signal(Signal::SIGCONT);
    router.wait_for_log("a new tc filter on wan0 ran before");
    assert_eq!(router.log().matches("tc filter").count(), 3, "{}", router.log());
}

#[test]
fn an_answer_for_a_dhcp_client_is_not_forwarded_by_the_host() {
    let machine = Namespace::new();
    let [lan, wan] = ["lan0", "wan0"].map(|device| Wire::plug(&machine, device));
    let config =
        twinned("lan", &["192.0.2.1/24"], "default") + &twinned("wan", &["198.51.100.1/24"], "red");
    let _router = Router::start(&machine, &config);
    machine.sysctl("ipv4/ip_forward", "1");
    lan.host(CLIENT);
    let client = machine.enter(|| UdpSocket::bind("0.0.0.0:68")).unwrap();
    let message = |from, to, ports: [u8; 4]| {
        let mut packet =
            Packet::udp_flow(from, to, 0, &[&[0; 28][..], &wan.router_mac, b"lease"].concat());
        packet.payload[..4].copy_from_slice(&ports);
        let mut udp = UdpHeader::from_slice(&packet.payload).unwrap().0;
        udp.checksum = udp.calc_checksum_ipv4(&packet.header, &packet.payload[8..]).unwrap();
        packet.payload[..8].copy_from_slice(&udp.to_bytes());
        packet
    };
    let discover = wan.frame(&message("0.0.0.0", "255.255.255.255", [0, 68, 0, 67]));
    let twin = machine.enter(|| PacketSocket::open("wan-host"));
    twin.send(&Frame { to: BROADCAST, from: wan.router_mac, ..discover }.bytes()).unwrap();
    wan.expect("the request", |frame| carries(frame, b"lease"));

    wan.send(&message(SERVER, CLIENT, [0, 67, 0, 68]));
    client.set_read_timeout(Some(TIMEOUT)).unwrap();
    assert_eq!(client.recv(&mut [0; 100]).unwrap(), 39);
    lan.expect_none(|frame| carries(frame, b"lease"));
}

#[test]
fn a_link_that_is_moved_away_leaves_its_shield_behind() {
    let (machine, away) = (Namespace::new(), Namespace::new());
    let client = machine.attach_host("lan0", "192.0.2.2/24", LAN);
    let _router = Router::start(&machine, &twinned("lan", &["192.0.2.1/24"], "default"));
    machine.move_link("lan0", &away);
    away.run("ip link set lan0 up && ip address add 192.0.2.9/24 dev lan0");
    client.expect_answer("192.0.2.9");
}

#[test]
fn twins_whose_subnets_overlap_stay_apart() {
    let machine = Namespace::new();
    let [red, blue] = ["red0", "blue0"].map(|device| Wire::plug(&machine, device));
    let config = |blue: &[&str]| {
        twinned("red", &["192.0.2.1/24", "2001:db8:0:1::1/64"], "red")
            + &twinned("blue", blue, "blue")
    };
    let router = Router::start(&machine, &config(&["192.0.2.1/24", "2001:db8:0:1::1/64"]));
    let service = Service::start(&machine, "::");
    for wire in [&red, &blue] {
        [CLIENT, CLIENT6, SERVER].iter().for_each(|host| wire.host(host));
    }

    blue.send(&Packet::udp_flow(CLIENT, LAN, 7, b"blue"));
    blue.send(&Packet6::udp_flow(CLIENT6, LAN6, 7, b"blue"));
    let ping = Packet::echo(CLIENT, LAN, b"the router still answers");
    blue.send(&ping);
    blue.expect_echo_reply(&ping);
    red.send(&Packet::udp_flow(CLIENT, LAN, 7, b"red 4"));
    red.send(&Packet6::udp_flow(CLIENT6, LAN6, 7, b"red 6"));
    for answer in [b"red 4", b"red 6"] {
        assert_eq!(service.echo(), answer);
        red.expect("the answer", |frame| carries(frame, answer));
    }
    service.expect_nothing();
    blue.expect_none(|frame| carries(frame, b"red "));
    let twin = || machine.run("ip link show blue-host");
    let is_apart = || twin().contains("NO-CARRIER") || twin().contains("master blue");
    if machine.try_run("ip link add probe type vrf table 1").stderr.is_empty() {
        setsockopt(&service.0, BindToDevice, &"blue".into()).unwrap();
        blue.send(&Packet::udp_flow(CLIENT, LAN, 7, b"blue 4"));
        blue.send(&Packet6::udp_flow(CLIENT6, LAN6, 7, b"blue 6"));
        for answer in [b"blue 4", b"blue 6"] {
            assert_eq!(service.echo(), answer);
            blue.expect("the answer", |frame| carries(frame, answer));
        }
        setsockopt(&service.0, BindToDevice, &"".into()).unwrap();
        machine.run("ip link set blue-host nomaster");
        wait_until("the twin is put back", is_apart);
        // What its own table lacks must not be looked up in the host's.
        for (to, via) in [("203.0.113.9", CLIENT), ("2001:db8:9::9", CLIENT6)] {
            machine.run(&format!("ip route add {to} via {via}"));
            machine.try_run(&format!("ip route get {to} vrf blue")).failure();
        }
    } else {
        wait_until("the twin has no carrier", || twin().contains("NO-CARRIER"));
    }
    assert!(router.log().contains("overlaps"), "{}", router.log());

    router.rewrite(&config(&["198.51.100.1/24"]));
    router.ask("reload");
    wait_until("the twin is back", || twin().contains("state UP") && !is_apart());
    blue.send(&Packet::udp_flow(SERVER, WAN, 7, b"blue"));
    assert_eq!(service.echo(), b"blue");
    blue.expect("the answer", |frame| carries(frame, b"blue"));
    machine.try_run("ip link show blue").failure();
}

#[test]
fn a_twin_is_kept_apart_for_as_long_as_the_host_makes_it_overlap() {
    let machine = Namespace::new();
    let _wires = ["red0", "blue0", "office0"].map(|device| Wire::plug(&machine, device));
    let config = |red, blue| {
        twinned("red", &[red], "red") + &twinned("blue", &[blue, "2001:db8::1/64"], "blue")
    };
    let router = Router::start(&machine, &config("198.51.100.1/24", "192.0.2.1/24"));
    // Subnets that change places never overlap.
    router.rewrite(&config("192.0.2.1/24", "198.51.100.1/24"));
    router.ask("reload");
    assert!(!router.log().contains("overlaps"), "{}", router.log());
    machine.enable_ipv6("office0");
    let is_apart = || {
        let twin = machine.run("ip link show blue-host");
        twin.contains("NO-CARRIER") || twin.contains("master blue")
    };
    // The address must not stay in the host's table, where it would hide red's neighbor.
    machine.run("ip address add 192.0.2.7/24 dev blue-host");
    let is_local = || machine.run("ip route show table local").contains("192.0.2.7");
    wait_until("the address is apart or gone", || !is_local());
    machine.try_run("ip address delete 192.0.2.7/24 dev blue-host");
    wait_until("the twin is in the host's table", || !is_apart());

    // A device that is down has no route.
    machine.run("ip link set office0 down && ip address add 2001:db8::7/48 dev office0");
    router.ask("reload");
    assert!(!is_apart());
    machine.run("ip link set office0 up");
    wait_until("the twin is apart", is_apart);
    machine.run("ip address delete 2001:db8::7/48 dev office0");
    wait_until("the twin is back", || !is_apart());
}

#[test]
fn an_answer_leaves_in_the_vrf_that_asked() {
    const FAR: &str = "203.0.113.9";
    let machine = Namespace::new();
    let [lan, wan] = ["lan0", "wan0"].map(|device| Wire::plug(&machine, device));
    let config = twinned("wan", &["198.51.100.1/24"], "default")
        + &twinned("lan", &["192.0.2.1/24"], "blue")
        + &format!("[[route]]\nprefix = 'default'\nvia = '{CLIENT}'\nvrf = 'blue'\n");
    let _router = Router::start(&machine, &config);
    machine.run(&format!("ip route add default via {ISP}"));
    let service = Service::start(&machine, LAN);
    lan.host(CLIENT);
    wan.host(ISP);

    lan.send(&Packet::udp_flow(FAR, LAN, 7, b"for blue"));
    service.echo();
    let answer = lan.expect("the answer", |frame| carries(frame, b"for blue"));
    assert_eq!(answer.to, lan.mac(CLIENT));
    wan.expect_none(|frame| carries(frame, b"for blue"));
}

#[test]
fn the_host_reaches_neighbors_on_each_link_of_a_shared_subnet() {
    let machine = Namespace::new();
    let hosts = [("east", 2), ("west", 3), ("north", 4)].map(|(name, number)| {
        let host = machine.attach_host(&format!("{name}0"), &format!("192.0.2.{number}/24"), LAN);
        host.enable_ipv6("eth0");
        host.run(&format!("ip address add 2001:db8:0:1::{number}/64 dev eth0"));
        host
    });
    let subnets = ["192.0.2.1/24", "2001:db8:0:1::1/64"];
    let config = twinned("east", &subnets, "default")
        + &twinned("west", &subnets, "default")
        + &SETUP.interface("north", &subnets);
    let _router = Router::start(&machine, &config);
    hosts[1].run(&format!("ip address add {SERVER}/32 dev lo"));
    machine.run(&format!("ip route add {SERVER} via 192.0.2.3"));

    machine.run(&format!("ping -c 1 -W 10 {SERVER}"));
    for number in 2..=4 {
        machine.run(&format!("ping -c 1 -W 10 192.0.2.{number}"));
        machine.run(&format!("ping -c 1 -W 10 2001:db8:0:1::{number}"));
    }
}
