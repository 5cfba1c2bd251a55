//! Groups of gateways.

use std::net::Ipv4Addr;

use hopline_control::NeighborState;
use hopline_dataplane::{Mac, wire::ipv4};

use crate::net::{Net, SENDER, header, ip, mac_of, udp};

const GATEWAYS: [&str; 3] = ["10.1.0.251", "10.1.0.252", "10.2.0.253"];
const FAR: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);

fn three_paths() -> Net {
    let mut net = Net::new("", "");
    let [a, b, c] = GATEWAYS;
    net.add_route(&format!(
        "192.0.2.0/24 nexthop via {a} nexthop via {b} nexthop via {c} weight 2"
    ));
    keep_alive(&mut net, &GATEWAYS, 1);
    net
}

fn keep_alive(net: &mut Net, gateways: &[&str], seconds: u32) {
    for _ in 0..seconds {
        net.wait_ms(1000);
        net.answer_all(gateways.iter().copied().map(ip));
    }
}

/// The gateway of each of 4,000 flows.
fn paths(net: &mut Net) -> Vec<Mac> {
    let sent = net.send_all((0..4000).map(|flow| udp(FAR, flow)));
    let mut packets = sent.packets();
    packets.sort_by_key(|out| out.ip.ident());
    assert_eq!(packets.len(), 4000);
    packets.iter().map(|out| out.to).collect()
}

fn assert_only_moved_off(gone: &str, before: &[Mac], after: &[Mac]) {
    let gone = mac_of(ip(gone));
    assert!(before.contains(&gone) && !after.contains(&gone));
    assert!(before.iter().zip(after).all(|(before, after)| before == after || *before == gone));
}

#[test]
fn flows_are_shared_by_weight() {
    let paths = paths(&mut three_paths());
    for (gateway, expected) in GATEWAYS.into_iter().zip([1000, 1000, 2000]) {
        let flows = paths.iter().filter(|mac| **mac == mac_of(ip(gateway))).count();
        assert!(flows.abs_diff(expected) < 200, "{gateway} has {flows} flows");
    }
}

#[test]
fn all_fragments_of_a_packet_take_one_path() {
    let mut net = three_paths();
    let header = header(FAR, ipv4::UDP).packet(&[]).unwrap();
    let piece = |n: u8| ipv4::assemble(&header, &[n; 8], usize::from(n) * 8, n < 99).unwrap();
    let sent = net.send_all((0..100).map(piece));
    let mut gateways: Vec<_> = sent.packets().iter().map(|out| out.to).collect();
    gateways.dedup();
    assert_eq!((sent.packets().len(), gateways.len()), (100, 1));
}

#[test]
fn a_silent_gateway_leaves_until_it_answers_again() {
    let mut net = three_paths();
    let before = paths(&mut net);
    keep_alive(&mut net, &GATEWAYS[1..], 7);
    assert_eq!(net.state(ip(GATEWAYS[0])), Some(NeighborState::Dead));
    assert_only_moved_off(GATEWAYS[0], &before, &paths(&mut net));

    keep_alive(&mut net, &GATEWAYS[1..], 100);
    assert!(!net.wait_ms(1000).requests_for(ip(GATEWAYS[0])).is_empty(), "it is still asked for");
    keep_alive(&mut net, &GATEWAYS, 1);
    assert_eq!(paths(&mut net), before);
}

#[test]
fn a_gateway_leaves_with_its_link_and_stays_out_over_a_reload() {
    let mut net = three_paths();
    let before = paths(&mut net);
    net.router.set_link(2, false);
    net.reload("", "");
    assert_only_moved_off(GATEWAYS[2], &before, &paths(&mut net));
    net.router.set_link(2, true);
    keep_alive(&mut net, &GATEWAYS, 1);
    assert_eq!(paths(&mut net), before);
}

#[test]
fn taking_a_path_out_of_the_route_moves_no_other_flow() {
    let mut net = three_paths();
    let before = paths(&mut net);
    net.delete_route("192.0.2.0/24");
    net.add_route(&format!(
        "192.0.2.0/24 nexthop via {} weight 2 nexthop via {}",
        GATEWAYS[2], GATEWAYS[0]
    ));
    assert_only_moved_off(GATEWAYS[1], &before, &paths(&mut net));
}

#[test]
fn our_errors_take_the_path_of_their_flow() {
    let mut net = three_paths();
    let back = paths(&mut net);
    let expired = (0..40_u16).map(|flow| {
        let ports = [&[0, 9][..], &flow.to_be_bytes(), &[0, 8, 0, 0]].concat();
        let header = ipv4::Header { source: FAR, ttl: 1, ..header(ip(SENDER), ipv4::UDP) };
        header.packet(&ports).unwrap()
    });
    let errors: Vec<_> = expired.map(|packet| net.send(packet).packets()[0].to).collect();
    assert_eq!(errors, back[..40]);
}
