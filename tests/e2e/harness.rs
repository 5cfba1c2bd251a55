//! The lab itself, checked against the Linux kernel, so that a failure elsewhere is the router's.

use crate::lab::{
    BROADCAST, Namespace, Packet, Setup, Signal, Traffic, Wire, errors::TTL_EXCEEDED, net::*,
};

#[test]
fn linux_passes_as_a_router() {
    let machine = Namespace::new();
    let (lan, wan) = (Wire::plug(&machine, "lan0"), Wire::plug(&machine, "wan0"));
    machine.run("ip address add 192.0.2.1/24 dev lan0; ip address add 198.51.100.1/24 dev wan0");
    machine.sysctl("ipv4/ip_forward", "1");
    lan.host("192.0.2.2");
    wan.host("198.51.100.2");

    let packet = Packet::udp("192.0.2.2", "198.51.100.2");
    lan.send(&packet);
    wan.expect_forwarded(&packet, "198.51.100.2");

    let expired = packet.clone().ttl(1);
    lan.send(&expired);
    lan.expect_error(TTL_EXCEEDED, "192.0.2.1", &expired);

    let request = Packet::echo("192.0.2.2", "192.0.2.1", &[7; 100]);
    request.fragments(48).iter().for_each(|piece| lan.send(piece));
    lan.expect_echo_reply(&request);

    let stream = Traffic::stream(&lan, &packet);
    stream.wait_for(20);
    stream.expect_no_loss(&wan);
}

#[test]
fn linux_passes_as_an_ipv6_router() {
    let machine = Namespace::new();
    let (lan, wan) = (Wire::plug(&machine, "lan0"), Wire::plug(&machine, "wan0"));
    machine.sysctl("ipv6/conf/all/forwarding", "1");
    for (device, address, mtu) in [("lan0", LAN6, 1500), ("wan0", WAN6, 1400)] {
        machine.enable_ipv6(device);
        machine.run(&format!(
            "ip link set {device} mtu {mtu} && ip address add {address}/64 dev {device} nodad"
        ));
    }
    crate::ipv6::expect_a_router(&lan, &wan);
}

#[test]
fn vlan_tags_cross_a_bridge() {
    let switch = Namespace::new();
    let (left, right) = (Wire::plug(&switch, "left"), Wire::plug(&switch, "right"));
    switch.run(
        "ip link add br0 up type bridge mcast_snooping 0 &&
         ip link set left master br0 && ip link set right master br0",
    );

    let mut frame = left.vlan(7).frame(&Packet::udp("192.0.2.2", "192.0.2.3"));
    frame.to = BROADCAST;
    left.send_frame(&frame);
    assert_eq!(right.vlan(7).expect("the tagged frame", |_| true), frame);
    right.expect_no_packet();
}

#[test]
#[should_panic(expected = "the router ended with signal")]
fn a_router_that_dies_without_a_panic_fails_its_test() {
    let mut net = Net::start(Setup::Socket);
    net.router.signal(Signal::SIGUSR1);
    net.router.wait();
}
