//! Several gateways for one prefix.

use std::time::{Duration, Instant};

use crate::lab::{Frame, Packet, Setup, TIMEOUT, Wire, net::*, wait_until};

on_every_setup!(
    flows_are_shared_by_weight_and_keep_their_path,
    all_fragments_of_a_packet_take_one_path,
    only_the_flows_of_a_link_that_is_down_move,
);

const FLOWS: u16 = 400;
const FAR: &str = "172.16.0.1";

fn start(setup: Setup, more: &str) -> Net {
    let route = format!(
        "172.16.0.0/16 nexthop via {ISP} weight 2 nexthop via {SERVER} weight 1 \
         nexthop via {BRANCH} weight 1"
    );
    Net::with(setup, more, &route)
}

/// The gateway that got the next packet with this identification, if one did in time.
fn gateway_of(net: &Net, id: u16, limit: Duration) -> Option<&'static str> {
    let start = Instant::now();
    let gateways: [(&Wire, _); 3] = [(&net.wan, ISP), (&net.wan, SERVER), (&net.dsl, BRANCH)];
    while start.elapsed() < limit {
        for (wire, gateway) in gateways {
            let has_id =
                |frame: &Frame| frame.packet().is_some_and(|p| p.header.identification == id);
            let wanted = |frame: &Frame| frame.to == wire.mac(gateway) && has_id(frame);
            if wire.take(Duration::ZERO, wanted).is_some() {
                return Some(gateway);
            }
        }
        std::thread::sleep(Duration::from_millis(1));
    }
    None
}

/// The gateway of each flow, or `None` if a packet was lost. The flows differ only in their port.
fn paths(net: &Net, limit: Duration) -> Option<Vec<&'static str>> {
    net.wan.drain();
    net.dsl.drain();
    let flows: Vec<_> = (0..FLOWS).collect();
    let mut paths = Vec::new();
    for batch in flows.chunks(100) {
        for &flow in batch {
            net.lan.send(&Packet::udp_flow(CLIENT, FAR, 20_000 + flow, b"ecmp").id(flow));
        }
        for &flow in batch {
            paths.push(gateway_of(net, flow, limit)?);
        }
    }
    Some(paths)
}

fn flows_are_shared_by_weight_and_keep_their_path(setup: Setup) {
    let net = start(setup, "");
    let first = paths(&net, TIMEOUT).unwrap();
    // Each range reaches five standard deviations either way.
    for (gateway, fair) in [(ISP, 150..=250), (SERVER, 56..=144), (BRANCH, 56..=144)] {
        let share = first.iter().filter(|&&path| path == gateway).count();
        assert!(fair.contains(&share), "{gateway} got {share} of {FLOWS} flows");
    }
    assert_eq!(paths(&net, TIMEOUT), Some(first));
}

fn all_fragments_of_a_packet_take_one_path(setup: Setup) {
    let net = start(setup, "");
    for id in 0..40 {
        let packet = Packet::udp_sized(CLIENT, &format!("172.16.1.{id}"), 400).id(id);
        let gateways = packet.fragments(96).into_iter().map(|piece| {
            net.lan.send(&piece);
            gateway_of(&net, id, TIMEOUT).unwrap()
        });
        let gateways: Vec<_> = gateways.collect();
        assert_eq!(gateways, [gateways[0]; 4]);
    }
}

#[track_caller]
fn expect_failover(net: &Net, gateway: &str, fail: impl FnOnce(), recover: impl FnOnce()) {
    let before = paths(net, TIMEOUT).unwrap();
    assert!(before.contains(&gateway));
    let glance = || paths(net, Duration::from_millis(500));

    fail();
    let mut during = None;
    wait_until("the gateway has left the group", || {
        during = glance().filter(|paths| !paths.contains(&gateway));
        during.is_some()
    });
    for (old, new) in before.iter().zip(during.unwrap()) {
        assert!(*old == gateway || *old == new, "a flow moved from {old} to {new}");
    }

    recover();
    wait_until("every flow is back on its path", || glance().as_ref() == Some(&before));
}

fn only_the_flows_of_a_link_that_is_down_move(setup: Setup) {
    let net = start(setup, "");
    let set = |state| drop(net.dsl.far_end.run(&format!("ip link set eth0 {state}")));
    expect_failover(&net, BRANCH, || set("down"), || set("up"));
}

#[test]
fn only_the_flows_of_a_silent_gateway_move() {
    let net = start(Setup::TwoWorkers, "[arp]\nreachable_time = '500ms'\nretry_interval = '200ms'");
    expect_failover(&net, SERVER, || net.wan.remove_host(SERVER), || net.wan.host(SERVER));
}
