//! One link is flooded with work for the control core, and the others must not notice.

use crate::lab::{Arp, Frame, Packet, Setup, Traffic, net::*};

on_every_setup!(a_sweep_of_a_dead_subnet, expiring_packets, pings, arp_requests, stray_fragments);

/// The addresses of 10.`subnet`.0.0/16, but for the first and last few.
fn hosts_of(subnet: u8) -> impl Iterator<Item = String> {
    (256..u16::MAX).map(u16::to_be_bytes).map(move |[c, d]| format!("10.{subnet}.{c}.{d}"))
}

fn a_sweep_of_a_dead_subnet(setup: Setup) {
    let net = Net::start(setup);
    withstands(&net, hosts_of(2).map(|host| net.lan.frame(&Packet::udp(CLIENT, &host))));
}

fn expiring_packets(setup: Setup) {
    let net = Net::start(setup);
    withstands(&net, hosts_of(1).map(|host| net.lan.frame(&Packet::udp(&host, SERVER).ttl(1))));
}

fn pings(setup: Setup) {
    let net = Net::start(setup);
    withstands(&net, [net.lan.frame(&Packet::echo(CLIENT, LAN, &[0; 56]))]);
}

fn arp_requests(setup: Setup) {
    let net = Net::start(setup);
    withstands(&net, hosts_of(1).map(|host| net.lan.arp_frame(Arp::request(&host, "10.1.0.1"))));
}

fn stray_fragments(setup: Setup) {
    let net = Net::start(setup);
    let tail = Packet::udp_sized(CLIENT, LAN, 60_000).fragments(1000).remove(58);
    withstands(&net, (0..u16::MAX).map(|id| net.lan.frame(&tail.clone().id(id))));
}

#[track_caller]
fn withstands(net: &Net, frames: impl IntoIterator<Item = Frame>) {
    let transit = Packet::udp(SERVER, BRANCH);
    net.wan.send(&transit);
    net.dsl.expect_forwarded(&transit, BRANCH);

    let flood = Traffic::flood(&net.lan, frames);
    let stream = Traffic::stream(&net.wan, &transit);
    flood.wait_for(150_000);
    let warm = net.router.resident_memory();

    for newcomer in ["198.51.100.31", "198.51.100.32", "10.2.0.33"] {
        net.wan.host(newcomer);
        let first = Packet::udp(BRANCH, newcomer);
        net.dsl.send(&first);
        net.wan.expect_forwarded(&first, newcomer);
        flood.wait_for(100_000);
    }
    stream.expect_no_loss(&net.dsl);
    flood.stop();

    // Tables may still have been filling up. A copy of each frame would take more than this.
    let growth = net.router.resident_memory().saturating_sub(warm);
    assert!(growth < 16 << 20, "memory grew by {growth} bytes in a steady flood");
    net.lan.send_until_routed(&Packet::udp(CLIENT, BRANCH), &net.dsl, net.dsl.mac(BRANCH));
}
