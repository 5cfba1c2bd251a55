//! One link is flooded with work for the control core, and the others must not notice.

use crate::lab::{Arp, Frame, Packet, Setup, Traffic, Wire, net::*};

on_every_setup!(other_links_notice_no_flood);

/// Makes the frames of a flood on the LAN.
type Flood = fn(&Wire) -> Vec<Frame>;

/// The addresses of 10.`subnet`.0.0/16, but for the first and last few.
fn hosts_of(subnet: u8) -> impl Iterator<Item = String> {
    (256..u16::MAX).map(u16::to_be_bytes).map(move |[c, d]| format!("10.{subnet}.{c}.{d}"))
}

fn sweep(lan: &Wire) -> Vec<Frame> {
    hosts_of(2).map(|host| lan.frame(&Packet::udp(CLIENT, &host))).collect()
}

fn expiring_packets(lan: &Wire) -> Vec<Frame> {
    hosts_of(1).map(|host| lan.frame(&Packet::udp(&host, SERVER).ttl(1))).collect()
}

fn pings(lan: &Wire) -> Vec<Frame> {
    vec![lan.frame(&Packet::echo(CLIENT, LAN, &[0; 56]))]
}

fn arp_requests(lan: &Wire) -> Vec<Frame> {
    hosts_of(1).map(|host| lan.arp_frame(Arp::request(&host, "10.1.0.1"))).collect()
}

fn stray_fragments(lan: &Wire) -> Vec<Frame> {
    let tail = Packet::udp_sized(CLIENT, LAN, 60_000).fragments(1000).remove(58);
    (0..u16::MAX).map(|id| lan.frame(&tail.clone().id(id))).collect()
}

/// During the flood, a stream on the other links loses nothing, and three new neighbors are found,
/// `step` frames apart. Their addresses end in `first_host` and up. Returns by how many bytes the
/// router's memory has grown after the start of the flood, in which its tables fill.
#[track_caller]
fn withstand(net: &Net, flood: Flood, step: usize, first_host: u8) -> u64 {
    let frames = flood(&net.lan);
    let transit = Packet::udp(SERVER, BRANCH);
    let stream = Traffic::resolved_stream(&net.router, &net.wan, &transit, &net.dsl);
    let flood = Traffic::flood(&net.lan, frames);
    flood.wait_for(step * 3 / 2);
    let warm = net.router.resident_memory();

    for (host, subnet) in (first_host..).zip(["198.51.100", "198.51.100", "10.2.0"]) {
        let newcomer = format!("{subnet}.{host}");
        net.wan.host(&newcomer);
        let first = Packet::udp(BRANCH, &newcomer);
        net.dsl.send(&first);
        net.wan.expect_forwarded(&first, &newcomer);
        flood.wait_for(step);
    }
    stream.expect_no_loss(&net.dsl);
    flood.stop();

    let growth = net.router.resident_memory().saturating_sub(warm);
    net.lan.send_until_routed(&Packet::udp(CLIENT, BRANCH), &net.dsl, net.dsl.mac(BRANCH));
    growth
}

fn other_links_notice_no_flood(setup: Setup) {
    let net = Net::start(setup);
    let floods = [pings, expiring_packets, stray_fragments, arp_requests, sweep];
    for (flood, first_host) in floods.into_iter().zip([10, 20, 30, 40, 50]) {
        withstand(&net, flood, 8000, first_host);
    }
}

/// A flood that is long enough to fill the control core's tables, which no driver affects.
#[track_caller]
fn expect_bounded_memory(flood: Flood) {
    let growth = withstand(&Net::start(Setup::Socket), flood, 100_000, 10);
    // Tables may still have been filling up. A copy of each frame would take more than this.
    assert!(growth < 16 << 20, "memory grew by {growth} bytes in a steady flood");
}

#[test]
fn a_long_sweep_of_a_dead_subnet_takes_bounded_memory() {
    expect_bounded_memory(sweep);
}

#[test]
fn a_long_flood_of_expiring_packets_takes_bounded_memory() {
    expect_bounded_memory(expiring_packets);
}

#[test]
fn a_long_flood_of_pings_takes_bounded_memory() {
    expect_bounded_memory(pings);
}

#[test]
fn a_long_flood_of_arp_requests_takes_bounded_memory() {
    expect_bounded_memory(arp_requests);
}

#[test]
fn a_long_flood_of_stray_fragments_takes_bounded_memory() {
    expect_bounded_memory(stray_fragments);
}
