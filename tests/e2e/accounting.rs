//! Every packet is counted once, under the right name, and every buffer comes back.

use etherparse::{EtherType, IpNumber};
use serde_json::Value;

use crate::lab::{
    Arp, BROADCAST, Body, Frame, Packet, Setup, Signal, TIMEOUT, Traffic, find, holds_within,
    net::*, number, wait_until,
};

on_every_setup!(no_kind_of_drop_leaks_a_buffer_or_a_count, a_ring_overflow_is_counted);

const ROUTES: &str = "blackhole 172.16.1.0/24\nunreachable 172.16.2.0/24\nprohibit 172.16.3.0/24";

/// The af_xdp driver frees what it has sent only when it next sends: at most a ring a port.
const KEPT_BY_AF_XDP: u64 = 3 * 2048;
/// How many packets are dropped for each reason: too many for a leak to hide among those.
const DROPS: u64 = 2 * KEPT_BY_AF_XDP;

/// Dead hosts are given up quickly, so the live ones are static neighbors.
fn settings() -> String {
    format!(
        "hairpin = false
         source_check = 'strict'
         [arp]
         retry_interval = '5ms'
         max_requests = 1
         queue_per_neighbor = 2
         [[neighbor]]
         address = '{SERVER}'
         mac = '0a:4c:c6:33:64:02'
         [[neighbor]]
         address = '{CLIENT}'
         mac = '0a:4c:c0:00:02:02'"
    )
}

/// Frames that are each dropped at once, with the reason.
fn bad_frames(net: &Net) -> Vec<(&'static str, Frame)> {
    let frame = |packet: Packet| net.lan.frame(&packet);
    let to = |destination| frame(Packet::udp(CLIENT, destination));
    let good = Packet::udp(CLIENT, SERVER).bytes();
    let raw = |kind, bytes: &[u8]| Frame { body: Body::Raw(kind, bytes.into()), ..to(SERVER) };
    let flipped = |index: usize| {
        let mut bytes = good.clone();
        bytes[index] ^= 0x20;
        raw(EtherType::IPV4, &bytes)
    };
    let mut odd_fragment = Packet::udp(CLIENT, LAN);
    odd_fragment.header.more_fragments = true;
    vec![
        ("unknown_vlan", Frame { vlan: Some(5), ..to(SERVER) }),
        ("other_mac", Frame { to: [2; 6], ..to(SERVER) }),
        ("unknown_ethertype", raw(EtherType::IPV6, &good)),
        ("bad_header", flipped(0)),
        ("bad_length", raw(EtherType::IPV4, &good[..24])),
        ("bad_checksum", flipped(10)),
        ("martian_source", frame(Packet::udp("127.0.0.1", SERVER))),
        ("source_check", frame(Packet::udp(BRANCH, SERVER))),
        ("martian_destination", to("127.0.0.1")),
        ("broadcast", to("198.51.100.255")),
        ("multicast", to("239.1.1.1")),
        ("link_broadcast", Frame { to: BROADCAST, ..to(SERVER) }),
        ("no_route", to("172.16.0.1")),
        ("blackhole", to("172.16.1.1")),
        ("unreachable", to("172.16.2.1")),
        ("prohibited", to("172.16.3.1")),
        ("ttl_expired", frame(Packet::udp(CLIENT, SERVER).ttl(1))),
        ("hairpin", to("192.0.2.9")),
        ("too_big", frame(Packet::udp_sized(CLIENT, BRANCH, 1300).dont_fragment())),
        ("bad_arp", net.lan.arp_frame(Arp::request("224.0.0.1", LAN))),
        ("bad_fragment", frame(odd_fragment)),
        ("bad_transport", frame(Packet::new(CLIENT, LAN, IpNumber::ICMP, &[8]))),
        ("closed_port", to(LAN)),
        ("unknown_protocol", frame(Packet::new(CLIENT, LAN, IpNumber(253), &[]))),
    ]
}

/// Waits until `holds` is true of the counters.
#[track_caller]
fn expect_counters(net: &Net, what: &str, holds: impl Fn(&dyn Fn(&str) -> u64) -> bool) {
    let mut counters = Value::Null;
    let held = holds_within(TIMEOUT, || {
        counters = net.router.json("show counters");
        holds(&|pointer| number(&counters, pointer))
    });
    assert!(held, "expected {what}: {counters:#}");
}

#[track_caller]
fn expect_balance(net: &Net) {
    expect_counters(net, "a balance", |n| {
        n("/received") + n("/originated") == n("/sent") + n("/consumed") + n("/dropped")
    });
}

#[test]
fn each_drop_is_counted_once_under_its_reason() {
    let net = Net::with(Setup::Socket, &settings(), ROUTES);
    let mut frames = bad_frames(&net);
    frames.push(("neighbor_timeout", net.lan.frame(&Packet::udp(CLIENT, "10.2.0.9"))));
    for (sent, (reason, frame)) in (1..).zip(frames) {
        net.lan.send_frame(&frame);
        expect_counters(&net, reason, |n| {
            [n(&format!("/drops/{reason}")), n("/dropped"), n("/received")] == [1, sent, sent]
        });
    }
    expect_balance(&net);
}

fn no_kind_of_drop_leaks_a_buffer_or_a_count(setup: Setup) {
    let (net, stall) = Net::stallable(setup, &settings(), ROUTES);
    let at_rest = net.router.counter("/buffers/in_use");
    let drop_many = |reason: &str, frames: Vec<Frame>| {
        let pointer = format!("/drops/{reason}");
        let goal = net.router.counter(&pointer) + DROPS;
        let flood = Traffic::flood(&net.lan, frames);
        let mut dropped = 0;
        // Only a halt fails the test, however slow the machine.
        while dropped < goal {
            let before = dropped;
            wait_until(&format!("{reason} rises"), || {
                flood.wait_for(2000);
                dropped = net.router.counter(&pointer);
                dropped > before
            });
        }
    };

    for (reason, frame) in bad_frames(&net) {
        drop_many(reason, vec![frame]);
    }
    let to = |destination: &str| net.lan.frame(&Packet::udp(CLIENT, destination));
    drop_many("retry_queue_full", vec![to("10.2.0.9")]);
    let dead_hosts = (1..20).flat_map(|c| (0..=255).map(move |d| format!("10.2.{c}.{d}")));
    drop_many("neighbor_timeout", dead_hosts.map(|host| to(&host)).collect());
    stall.begin();
    drop_many("transmit_full", vec![to(SERVER)]);
    stall.end();

    expect_balance(&net);
    let kept = if setup == Setup::AfXdp { KEPT_BY_AF_XDP } else { 0 };
    expect_counters(&net, "all buffers back", |n| n("/buffers/in_use") <= at_rest + kept);
    net.wan.drain();
    net.lan.send_until_routed(&Packet::udp(CLIENT, SERVER), &net.wan, net.wan.mac(SERVER));
}

#[test]
fn fragments_balance_too() {
    let net = Net::start(Setup::Socket);
    net.lan.send(&Packet::udp_sized(CLIENT, BRANCH, 1500));
    Packet::echo(CLIENT, LAN, &[0; 4000]).fragments(1000).iter().for_each(|p| net.lan.send(p));
    let tail = Packet::udp_sized(CLIENT, LAN, 100).fragments(40).remove(1);
    (1..=400).for_each(|id| net.lan.send(&tail.clone().id(id)));

    expect_counters(&net, "a balance with the waiting fragments", |n| {
        n("/drops/reassembly_full") + n("/queued") == 400
            && n("/received") + n("/originated")
                == n("/sent") + n("/consumed") + n("/dropped") + n("/queued")
    });
}

/// The router is frozen while more frames arrive than its ring holds.
fn a_ring_overflow_is_counted(setup: Setup) {
    let net = Net::start(setup);
    net.router.signal(Signal::SIGSTOP);
    let flood = Traffic::flood(&net.lan, [net.lan.frame(&Packet::udp("127.0.0.1", SERVER))]);
    flood.wait_for(20_000);
    let sent = flood.stop() as u64;
    net.router.signal(Signal::SIGCONT);

    let mut lan = Value::Null;
    let all_counted = holds_within(TIMEOUT, || {
        lan = find(&net.router.json("show interfaces"), "name", "lan");
        number(&lan, "/rx_packets") + number(&lan, "/rx_missed") == sent
    });
    assert!(all_counted && number(&lan, "/rx_missed") > 0, "{sent} were sent: {lan:#}");
}
