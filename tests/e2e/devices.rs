//! Each kind of device, and `hopline devices`. PCI NICs are left to `scripts/test-pci`.

use serde_json::Value;

use crate::lab::{HOPLINE, Namespace, Packet, Router, Setup, net::*};

on_every_setup!(a_service_tag_is_not_taken_for_a_vlan, promiscuous_mode_stays_on);

fn vdev(name: &str, device: &str, address: &str) -> String {
    format!("[[interface]]\nname = '{name}'\ndevice = '{device}'\naddresses = ['{address}']\n")
}

fn a_service_tag_is_not_taken_for_a_vlan(setup: Setup) {
    let vlan =
        "[[interface]]\nname = 'v'\nparent = 'lan'\nvlan = 10\naddresses = ['172.16.0.1/24']";
    let net = Net::with(setup, vlan, "");
    let packet = Packet::udp("172.16.0.2", SERVER);
    let mut frame = net.lan.vlan(10).frame(&packet).bytes();
    net.lan.send_bytes(&frame).unwrap();
    net.wan.expect_forwarded(&packet, SERVER);

    frame[12..14].copy_from_slice(&[0x88, 0xa8]);
    net.lan.send_bytes(&frame).unwrap();
    net.expect_ignored([]);
}

fn promiscuous_mode_stays_on(setup: Setup) {
    let machine = Namespace::new();
    let _wires = lan_and_wan(&machine);
    machine.run("ip link set lan0 promisc on");
    Router::start(&machine, &setup.two_subnets()).stop();
    assert!(machine.run("ip link show lan0").contains("PROMISC"));
}

#[test]
fn af_xdp_polls_every_queue_of_a_link() {
    let machine = Namespace::new();
    let (lan, wan) = lan_and_wan(&machine);
    machine.run("ethtool -L lan0 rx 2 tx 2");
    lan.far_end.run("ethtool -L eth0 rx 2 tx 2");
    let _router = Router::start(&machine, &Setup::AfXdp.two_subnets());
    for port in 40_000..40_050 {
        let packet = Packet::udp_flow(CLIENT, SERVER, port, b"either queue");
        lan.send(&packet);
        wan.expect_forwarded(&packet, SERVER);
    }
    let counts = machine.run("ethtool -S lan0");
    assert!(counts.contains("rx_queue_1_xdp_packets") && !counts.contains("xdp_packets: 0"));
}

#[test]
fn af_xdp_on_a_link_without_native_xdp_points_to_af_packet() {
    let machine = Namespace::new();
    machine.run("ip link add lan0 up type bridge");
    machine.write("xdp.toml", Setup::AfXdp.interface("lan", &["192.0.2.1/24"]));
    let message = machine.try_run(&format!("'{HOPLINE}' run xdp.toml")).failure();
    assert!(message.contains("lan0") && message.contains("af_packet"), "{message}");
}

#[test]
fn jumbo_frames_pass_up_to_each_drivers_limit() {
    for (setup, mtu) in [(Setup::Socket, 9216), (Setup::AfPacket, 9216), (Setup::AfXdp, 3000)] {
        let machine = Namespace::new();
        let (lan, wan) = lan_and_wan(&machine);
        for wire in [&lan, &wan] {
            wire.far_end.run(&format!("ip link set eth0 mtu {mtu}"));
        }
        let config = setup.two_subnets().replace("addresses", &format!("mtu = {mtu}\naddresses"));
        let _router = Router::start(&machine, &config);
        let packet = Packet::udp_sized(CLIENT, SERVER, mtu).dont_fragment();
        lan.send(&packet);
        wan.expect_forwarded(&packet, SERVER);
    }
}

#[test]
fn linux_pings_the_router_over_a_tap() {
    for setup in [Setup::AfPacket, Setup::TwoWorkers] {
        let machine = Namespace::new();
        let config = setup.runtime() + &vdev("host", "net_tap0,iface=tap0", "192.0.2.1/24");
        let router = Router::start(&machine, &config);
        machine.run("ip address add 192.0.2.2/24 dev tap0");
        machine.run("ping -c 3 -i 0.05 -w 20 -s 1472 192.0.2.1");
        assert_eq!(router.warnings(), "");
    }
}

/// One of them has two workers, which share the one queue.
#[test]
fn two_routers_pass_jumbo_frames_over_memif() {
    let machine = Namespace::new();
    let (lan, wan) = lan_and_wan(&machine);
    lan.far_end.run("ip link set eth0 mtu 9000");
    wan.far_end.run("ip link set eth0 mtu 9000");
    let config = |runtime: String, edge: String, role: &str, [near, far]: [u8; 2]| {
        let core = vdev("core", &format!("net_memif0,role={role}"), &format!("100.64.0.{near}/31"));
        let route = format!("[[route]]\nprefix = '0.0.0.0/0'\nvia = '100.64.0.{far}'");
        format!("{runtime}{edge}mtu = 9000\n{core}mtu = 9000\n{route}")
    };
    let edge = |name, address| Setup::AfPacket.interface(name, &[address]);

    let first = config(Setup::TwoWorkers.runtime(), edge("lan", "192.0.2.1/24"), "server", [0, 1]);
    let first = Router::start(&machine, &first);
    let runtime = "[runtime]\nsocket = 'second.sock'\n".into();
    machine.write("second.toml", config(runtime, edge("wan", "198.51.100.1/24"), "client", [1, 0]));
    let second = machine.spawn(&format!("'{HOPLINE}' run second.toml"));
    first.wait_for_log("core is up");
    second.wait_for_log("core is up");

    for port in 40_000..40_020 {
        let packet = Packet::udp_flow(CLIENT, SERVER, port, &[0x5a; 8972]).dont_fragment();
        lan.send(&packet);
        wan.expect("the jumbo frame", |frame| {
            frame.packet() == Some(&packet.forwarded().forwarded())
        });
    }
}

#[test]
fn net_null_needs_no_privilege() {
    let machine = Namespace::new();
    machine.write("null.toml", vdev("null", "net_null0", "192.0.2.1/24"));
    let wrapper = "setpriv --bounding-set=-all --inh-caps=-all";
    Router::adopt(&machine, machine.spawn(&format!("{wrapper} '{HOPLINE}' run null.toml"))).stop();
}

#[test]
fn a_low_memlock_limit_shrinks_af_packets_rings_and_stops_af_xdp() {
    let machine = Namespace::new();
    let (lan, wan) = lan_and_wan(&machine);
    let wrapper = "prlimit --memlock=1048576 setpriv --bounding-set=-ipc_lock --inh-caps=-ipc_lock";
    let run = format!("{wrapper} '{HOPLINE}' run low.toml");

    machine.write("low.toml", Setup::AfXdp.two_subnets());
    let message = machine.try_run(&run).failure();
    assert!(message.contains("lan0") && message.contains("ulimit -l"), "{message}");

    machine.write("low.toml", Setup::AfPacket.two_subnets());
    let _router = Router::adopt(&machine, machine.spawn(&run));
    let packet = Packet::udp(CLIENT, SERVER);
    lan.send(&packet);
    wan.expect_forwarded(&packet, SERVER);
}

#[test]
fn devices_lists_links_with_what_they_need() {
    let machine = Namespace::new();
    let _wires = lan_and_wan(&machine);
    machine.run("ip address add 192.0.2.9/24 dev wan0");
    let list = machine.run(&format!("'{HOPLINE}' devices"));
    assert!(list.contains("lan0") && list.contains("ip address flush dev wan0"), "{list}");

    let rows: Vec<Value> =
        serde_json::from_str(&machine.run(&format!("'{HOPLINE}' devices --json"))).unwrap();
    let links = rows.iter().filter(|row| row["kind"] == "linux" && row["driver"] == "veth");
    let needs: Vec<_> =
        links.map(|row| (row["device"].as_str(), row["needs"].as_array().map(Vec::len))).collect();
    assert_eq!(needs, [(Some("lan0"), Some(0)), (Some("wan0"), Some(1))]);
}
