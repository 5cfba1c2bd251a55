//! Links that go down, come back, stall, change or vanish while traffic flows.

use std::{thread, time::Duration};

use crate::lab::{
    Namespace, Packet, Router, Setup, Signal, Traffic, Wire, errors::fragmentation_needed, net::*,
    wait_until,
};

on_every_setup!(
    a_backup_route_covers_for_a_link_that_is_down,
    a_deleted_link_harms_no_other,
    a_link_that_is_made_again_returns_or_the_log_says_what_to_do,
    jumbo_frames_turned_on_later_pass_or_the_log_says_what_to_do,
    a_stalled_link_harms_no_other,
    a_link_that_is_down_at_start_is_used_once_it_is_up,
    the_mtu_follows_the_kernels,
);

/// An address behind the WAN, with a backup route over the DSL line.
const FAR: &str = "172.16.0.1";

fn net_with_backup(setup: Setup) -> Net {
    let routes = format!("172.16.0.0/16 via {ISP}\n172.16.0.0/16 via {BRANCH} metric 10");
    let net = Net::with_routes(setup, &routes);
    expect_next_hop(&net, &net.wan, ISP);
    net
}

#[track_caller]
fn expect_next_hop(net: &Net, exit: &Wire, gateway: &str) {
    let probe = Packet::udp_flow(CLIENT, FAR, 50_000, b"which way?");
    net.lan.send_until_routed(&probe, exit, exit.mac(gateway));
}

/// Starts a stream from the DSL line to the LAN, which has nothing to do with the WAN.
fn bystander(net: &Net) -> Traffic {
    Traffic::resolved_stream(&net.router, &net.dsl, &Packet::udp(BRANCH, CLIENT), &net.lan)
}

/// Floods the route to `FAR`.
fn load(net: &Net) -> Traffic {
    let flow = |port| net.lan.frame(&Packet::udp_flow(CLIENT, FAR, port, b"load"));
    let flood = Traffic::flood(&net.lan, (40_000..40_016).map(flow));
    flood.wait_for(5000);
    flood
}

/// Waits until the load comes out on `exit`.
#[track_caller]
fn expect_load_on(exit: &Wire) {
    exit.drain();
    exit.expect("the load", |frame| frame.packet().is_some());
}

fn a_backup_route_covers_for_a_link_that_is_down(setup: Setup) {
    let net = net_with_backup(setup);
    let bystander = bystander(&net);
    // First the carrier is lost, then the link is shut down at the router's end.
    for (end, device) in [(&net.wan.far_end, "eth0"), (&net.machine, "wan0")] {
        let load = load(&net);
        end.run(&format!("ip link set {device} down"));
        expect_load_on(&net.dsl);
        end.run(&format!("ip link set {device} up"));
        expect_load_on(&net.wan);
        load.stop();

        net.wan.drain();
        expect_next_hop(&net, &net.wan, ISP);
        net.wan.expect_arp_answer(SERVER, WAN);
    }
    bystander.expect_no_loss(&net.lan);
}

fn a_deleted_link_harms_no_other(setup: Setup) {
    let net = net_with_backup(setup);
    let bystander = bystander(&net);
    let load = load(&net);
    net.machine.run("ip link delete wan0");
    expect_load_on(&net.dsl);
    load.stop();
    bystander.expect_no_loss(&net.lan);
}

fn a_link_that_is_made_again_returns_or_the_log_says_what_to_do(setup: Setup) {
    let mut net = Net::with(setup, "mac = '02:00:00:00:00:aa'\nmtu = 1600", "");
    let index = net.machine.run("cat /sys/class/net/lan0/ifindex");
    net.machine.run("ip link delete lan0");
    if setup != Setup::TwoWorkers {
        return net.router.wait_for_log("restart Hopline once it is back");
    }
    let expect_service = |net: &mut Net, lan: Wire, station: u8| {
        net.lan = lan;
        net.lan.router_mac = [2, 0, 0, 0, 0, 0xaa];
        net.lan.host_with_mac(CLIENT, [2, 0, 0, 0, 0, station]);
        let back = Packet::udp(SERVER, CLIENT);
        net.wan.send_until_routed(&back, &net.lan, net.lan.mac(CLIENT));
        net.wan.drain();
        for port in 40_000..40_020 {
            let packet = Packet::udp_flow(CLIENT, SERVER, port, b"either worker");
            net.lan.send(&packet);
            net.wan.expect_forwarded(&packet, SERVER);
        }
        assert!(net.machine.run("ip link show lan0").contains("mtu 1600"));
    };
    net.router.wait_for_log("lan is down");
    let lan = Wire::plug(&net.machine, "lan0");
    assert_ne!(net.machine.run("cat /sys/class/net/lan0/ifindex"), index);
    expect_service(&mut net, lan.clone(), 1);

    // It leaves and returns with its index while the router does not look.
    net.router.signal(Signal::SIGSTOP);
    let (away, home) = (Namespace::new(), net.machine.clone());
    home.move_link("lan0", &away);
    away.move_link("lan0", &home);
    net.router.signal(Signal::SIGCONT);
    expect_service(&mut net, lan, 2);
}

fn jumbo_frames_turned_on_later_pass_or_the_log_says_what_to_do(setup: Setup) {
    let net = Net::start(setup);
    // An XDP buffer is one page.
    let mtu = if setup == Setup::AfXdp { 3400 } else { 9000 };
    for (wire, device) in [(&net.lan, "lan0"), (&net.wan, "wan0")] {
        wire.far_end.run(&format!("ip link set eth0 mtu {mtu}"));
        net.machine.run(&format!("ip link set {device} mtu {mtu}"));
    }
    if setup == Setup::AfPacket {
        return net.router.wait_for_log("MTU has risen to 9000");
    }
    let packet = Packet::udp_sized(CLIENT, SERVER, mtu).dont_fragment();
    net.lan.send_until_routed(&packet, &net.wan, net.wan.mac(SERVER));
}

/// A queue that is nearly full drops a long frame, and takes the short one behind it. The router's
/// own frames make transit traffic wait for room, which must not bring the long one back.
#[test]
fn a_frame_that_the_links_queue_has_dropped_is_not_sent_late() {
    let net = Net::start(Setup::Socket);
    net.expect_transit();
    net.machine.run("tc qdisc add dev wan0 root tbf rate 2mbit burst 3000 limit 6000");
    let _pings = Traffic::stream(&net.wan, &Packet::echo(SERVER, WAN, &[0; 1400]));
    for id in 0..1000 {
        net.lan.send(&Packet::udp_sized(CLIENT, SERVER, [50, 1400][usize::from(id % 2)]).id(id));
        thread::sleep(Duration::from_micros(200));
    }
    let frames = net.wan.drain();
    let transit = frames.iter().filter_map(|it| it.packet()).filter(|it| it.try_icmp().is_none());
    let ids: Vec<_> = transit.map(|packet| packet.header.identification).collect();
    assert!(ids.len() > 10 && ids.is_sorted_by(|a, b| a < b), "{ids:?}");
    assert!(net.router.counter("/drops/transmit_refused") > 0);
}

/// Each try changes the link, and each change of a link is a reason to look at it again.
#[test]
fn a_new_link_that_cannot_be_prepared_is_tried_at_a_slow_pace_until_it_can() {
    let net = Net::with(Setup::Socket, "mtu = 9000", "");
    net.machine.run("ip link delete lan0 && ip link add lan0 up link wan0 type macvlan");
    net.router.wait_for_log("MTU of lan0");
    let events = net.machine.run("timeout 0.5 ip -o monitor link | wc -l");
    assert!(events.trim().parse::<u32>().unwrap() < 20, "{events} changes");
    net.machine.run("ip link set wan0 mtu 9000");
    net.router.wait_for_log("the link is back");
}

fn a_stalled_link_harms_no_other(setup: Setup) {
    let (mut net, stall) = Net::stallable(setup, "", &format!("172.16.0.0/16 via {ISP}"));
    expect_next_hop(&net, &net.wan, ISP);
    let refused = || net.router.counter("/drops/transmit_full");
    let stall_under_load = || {
        let before = refused();
        stall.begin();
        let load = load(&net);
        wait_until("the router cannot send", || refused() > before + 10_000);
        load
    };

    let bystander = bystander(&net);
    let load = stall_under_load();
    bystander.wait_for(100);
    bystander.expect_no_loss(&net.lan);
    load.stop();

    stall.end();
    net.wan.drain();
    expect_next_hop(&net, &net.wan, ISP);

    let _load = stall_under_load();
    net.router.stop();
}

fn a_link_that_is_down_at_start_is_used_once_it_is_up(setup: Setup) {
    let machine = Namespace::new();
    let (lan, wan) = (Wire::plug(&machine, "lan0"), Wire::plug(&machine, "wan0"));
    wan.host(SERVER);
    wan.far_end.run("ip link set eth0 down");
    let _router = Router::start(&machine, &setup.two_subnets());
    lan.expect_arp_answer(CLIENT, LAN);

    wan.far_end.run("ip link set eth0 up");
    lan.send_until_routed(&Packet::udp(CLIENT, SERVER), &wan, wan.mac(SERVER));
    wan.expect("an announcement", |frame| frame.asks_for(WAN));
}

fn the_mtu_follows_the_kernels(setup: Setup) {
    let net = Net::start(setup);
    net.expect_transit();
    net.machine.run("ip link set wan0 mtu 1400");

    let packet = Packet::udp_sized(CLIENT, SERVER, 1450).dont_fragment();
    wait_until("the new MTU is reported", || {
        net.lan.send(&packet);
        let frames = net.lan.drain();
        let mut errors = frames.iter().filter_map(|frame| frame.packet());
        errors.any(|error| error.as_icmp().0 == fragmentation_needed(1400))
    });
}
