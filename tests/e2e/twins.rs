//! The host's stack behind `host_interface`.

use std::{io, iter, net::UdpSocket};

use etherparse::EtherType;

use crate::lab::{
    Arp, Body, Frame, Namespace, Packet, Packet6, PacketSocket, Router, Setup, TIMEOUT, Wire,
    net::*, send_file, wait_until,
};

on_every_setup!(
    tcp_reaches_the_host_and_back,
    the_host_neither_answers_nor_forwards_twice,
    link_layer_protocols_pass_both_ways
);

const TWIN: &str = "host_interface = 'lan-host'\n";

fn tcp_reaches_the_host_and_back(setup: Setup) {
    let machine = Namespace::new();
    let client = machine.attach_host("lan0", "192.0.2.2/24", LAN);
    client.enable_ipv6("eth0");
    client.run("ip address add 2001:db8::2/64 dev eth0");
    // The link has IPv6 in Linux too, as on most machines.
    machine.sysctl("ipv6/conf/lan0/disable_ipv6", "0");
    let config =
        setup.runtime() + &setup.interface("lan", &["192.0.2.1/24", "2001:db8::1/64"]) + TWIN;
    let _router = Router::start(&machine, &config);

    for (caller, listener, address) in [
        (&client, &machine, LAN),
        (&machine, &client, CLIENT),
        (&client, &machine, "2001:db8::1"),
        (&machine, &client, "2001:db8::2"),
    ] {
        send_file(caller, listener, address, 1_000_000);
    }
    machine.run(&format!("ping -c 1 -W 10 -s 3000 {CLIENT}"));
    machine.run("ping -c 1 -W 10 -s 3000 2001:db8::2");
}

fn the_host_neither_answers_nor_forwards_twice(setup: Setup) {
    let net = Net::with(setup, TWIN, "");
    net.machine.sysctl("ipv4/ip_forward", "1");
    net.machine.run("ip route add 10.1.9.0/24 dev lan-host");
    let socket = net.machine.enter(|| UdpSocket::bind("0.0.0.0:9")).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();

    net.lan.send_arp(Arp::request(CLIENT, LAN));
    net.lan.expect("an ARP reply", |frame| frame.answers_for(LAN));
    net.lan.expect_none(|frame| frame.answers_for(LAN));
    let echo = Packet::echo(CLIENT, LAN, b"once");
    net.lan.send(&echo);
    net.lan.expect_echo_reply(&echo);
    net.lan.host("10.1.9.9");
    let hairpin = Packet::udp(CLIENT, "10.1.9.9");
    net.lan.send(&hairpin);
    net.lan.expect_forwarded(&hairpin, "10.1.9.9");
    net.lan.expect_no_packet();

    net.lan.send(&Packet::udp(CLIENT, LAN));
    socket.recv(&mut [0; 100]).unwrap();
    net.lan.expect_no_packet();
    socket.set_nonblocking(true).unwrap();
    assert_eq!(socket.recv(&mut [0; 100]).unwrap_err().kind(), io::ErrorKind::WouldBlock);

    net.machine.run("ip address add 10.9.9.9/32 dev lo");
    net.lan.expect_no_arp_answer(CLIENT, "10.9.9.9");
    net.router.wait_for_log("answer for 10.9.9.9 does not leave");
}

#[test]
fn a_twin_follows_its_link_and_the_file_and_goes_with_the_router() {
    let mut net = Net::with(Setup::Socket, TWIN, "");
    let expect = |text: &str| {
        wait_until(&format!("the twin has {text}"), || {
            net.machine.try_run("ip address show lan-host").stdout.contains(text)
        });
    };
    expect("inet 10.1.0.1/16");
    net.lan.far_end.run("ip link set eth0 down");
    expect("NO-CARRIER");
    net.lan.far_end.run("ip link set eth0 up");
    expect("LOWER_UP");
    net.machine.run("ip link set lan0 mtu 1400");
    expect("mtu 1400");

    let config = net.router.config();
    let reload = |old: &str, new: &str| {
        net.router.rewrite(&config.replace(old, new));
        net.router.try_ask("reload")
    };
    // A Linux host answers on every link for each of its addresses.
    net.machine.run("ip address add 10.9.9.9/32 dev lo");
    let ask = || net.wan.send_arp(Arp::request(SERVER, "10.9.9.9"));
    let is_answer = |frame: &Frame| frame.answers_for("10.9.9.9");
    reload("10.1.0.1/16", "10.7.0.1/16").success();
    expect("inet 10.7.0.1/16");
    assert!(reload("lan-host", "lo").failure().contains("exists already"));
    expect("inet 10.7.0.1/16");
    reload(TWIN, "").success();
    assert!(!net.machine.run("ip link").contains("lan-host"));
    ask();
    net.wan.expect("the answer of a host without twins", is_answer);
    reload("", "").success();
    expect("inet 10.1.0.1/16");
    ask();
    net.wan.expect_none(is_answer);

    reload("10.1.0.1/16", "2001:db8::7/64").success();
    expect("inet6 2001:db8::7/64");
    assert!(net.machine.run("ip maddress show dev lan0").contains("33:33:ff:00:00:07"));
    reload("", "").success();
    let left = net.machine.run("ip address show lan-host; ip maddress show dev lan0");
    assert!(["inet6 2001", "inet6 fe80", "33:33:ff"].iter().all(|it| !left.contains(it)), "{left}");

    net.router.kill();
    assert!(!net.machine.run("ip link").contains("lan-host"));
}

fn link_layer_protocols_pass_both_ways(setup: Setup) {
    let net = Net::with(setup, TWIN, "");
    let twin = net.machine.enter(|| PacketSocket::open("lan-host"));
    let isis = Body::Raw(EtherType(1500), [&[0xfe, 0xfe, 3][..], &[0x83; 1497]].concat());
    let lldp = Body::Raw(EtherType(0x88cc), vec![7; 46]);
    for (to, body) in [([9, 0, 0x2b, 0, 0, 5], isis), ([1, 0x80, 0xc2, 0, 0, 0x0e], lldp)] {
        let theirs = Frame { to, from: net.lan.mac(CLIENT), vlan: None, body };
        net.lan.send_frame(&theirs);
        wait_until("the host has it", || twin.receive(&mut [0; 2000]).as_ref() == Some(&theirs));
        let ours = Frame { from: net.lan.router_mac, ..theirs };
        twin.send(&ours.bytes()).unwrap();
        net.lan.expect("the host's frame", |frame| *frame == ours);
    }
}

#[test]
fn the_host_gets_the_multicast_that_it_has_joined() {
    let machine = Namespace::new();
    let lan = Wire::plug(&machine, "lan0");
    let config = Setup::AfPacket.interface("lan", &["192.0.2.1/24", "2001:db8:0:1::1/64"]) + TWIN;
    let router = Router::start(&machine, &config);
    let twin = machine.enter(|| PacketSocket::open("lan-host"));
    let frames = [
        Frame { to: [1, 0, 0x5e, 0x7c, 0, 1], ..lan.frame(&Packet::udp(CLIENT, "233.252.0.1")) },
        Frame { to: [0x33, 0x33, 0, 0, 0, 0xfb], ..lan.frame(&Packet6::udp(CLIENT6, "ff02::fb")) },
    ];
    let arrives = |frame: &Frame| {
        lan.send_frame(frame);
        iter::from_fn(|| twin.receive(&mut [0; 2000])).any(|got| got == *frame)
    };
    let dropped = || router.counter("/drops/multicast");
    let expect = |wanted: bool| {
        for frame in &frames {
            let before = dropped();
            let is_dropped = || !arrives(frame) && dropped() > before;
            wait_until("the twin follows", || if wanted { arrives(frame) } else { is_dropped() });
        }
    };

    assert!(!frames.iter().any(arrives));
    wait_until("both are dropped", || dropped() == 2);
    let members = machine.enter(|| {
        let [ipv4, ipv6] = ["0.0.0.0:0", "[::]:0"].map(|any| UdpSocket::bind(any).unwrap());
        ipv4.join_multicast_v4(&"233.252.0.1".parse().unwrap(), &LAN.parse().unwrap()).unwrap();
        let index = nix::net::if_::if_nametoindex("lan-host").unwrap();
        ipv6.join_multicast_v6(&"ff02::fb".parse().unwrap(), index).unwrap();
        [ipv4, ipv6]
    });
    expect(true);
    drop(members);
    expect(false);
    machine.run("ip link set lan-host allmulticast on");
    expect(true);
}

#[test]
fn what_is_done_to_a_twin_is_undone_or_logged() {
    let machine = Namespace::new();
    let _client = machine.attach_host("lan0", "2001:db8::2/64", "2001:db8::1");
    let keys = "mac = '02:00:00:00:00:01'\n";
    let config = Setup::AfPacket.interface("lan", &["2001:db8::1/64"]) + keys + TWIN;
    let router = Router::start(&machine, &config);
    let set = |words: &str| machine.run(&format!("ip link set lan-host {words}"));
    let expect = |logged: &str| {
        router.wait_for_log(logged);
        wait_until("the twin is as it was", || {
            let twin = machine.try_run("ip address show lan-host").stdout;
            let parts = ["mtu 1500", "ether 02:00:00:00:00:01", "fe80::ff:fe00:1/", "2001:db8::1/"];
            parts.iter().all(|part| twin.contains(part))
        });
    };

    set("down");
    router.wait_for_log("lan-host was set down");
    set("up");
    expect("lan-host was set up");
    set("mtu 1000");
    expect("change `mtu` in the file");
    set("address 02:00:00:00:00:02");
    expect("change `mac` in the file");
    machine.run("ip link set lan-host down && ip link set lan-host name other up");
    expect("other gets its name lan-host back");
    let has_carrier = || machine.run("cat /sys/class/net/lan-host/carrier") == "1\n";
    for (verb, expected) in [("down", false), ("up", true)] {
        router.ask(&format!("interface {verb} lan"));
        assert_eq!(has_carrier(), expected);
    }
    assert!(!router.log().contains("the carrier of lan back"));
    set("carrier off");
    expect("lan-host gets the carrier of lan back");
    wait_until("it has", has_carrier);
    machine.sysctl("ipv4/conf/all/rp_filter", "1");
    let rp_filter = "cat /proc/sys/net/ipv4/conf/lan-host/rp_filter";
    wait_until("the twin's filter is loose", || machine.run(rp_filter) == "2\n");
    machine.run("ip link add br0 type bridge && ip link set lan-host master br0");
    expect("lan-host is a port of a bridge");
    machine.run("ip link delete lan-host");
    expect("lan-host is gone");
    machine.run("ping -c 1 -w 10 2001:db8::2");
}
