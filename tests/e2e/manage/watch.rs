//! `trace` and `capture`.

use super::*;
use crate::lab::{Packet, Signal, Traffic};

on_every_setup!(tcpdump_reads_a_capture_of_both_directions);

/// Waits for a command that must end well, and returns all that it printed.
#[track_caller]
fn finish(mut command: Process) -> String {
    assert!(command.wait().success(), "{}", command.log());
    command.log()
}

fn tcpdump(machine: &Namespace, file: &str) -> String {
    machine.run(&format!("tcpdump -n -e -t -r - < {file}"))
}

#[test]
fn a_trace_shows_each_stages_decision() {
    let net = Net::with_routes(Setup::Socket, &format!("10.9.0.0/16 via {SERVER}"));
    net.expect_transit();
    let trace = background(&net.machine, "trace -c 3 udp and dst net 10.0.0.0/8", "tracing");
    net.expect_transit();
    let packet = Packet::udp(CLIENT, FAR);
    net.lan.send(&packet);
    net.wan.expect_forwarded(&packet, SERVER);
    let mut damaged = net.lan.frame(&packet).bytes();
    damaged[24] ^= 1;
    net.lan.send_bytes(&damaged).unwrap();
    net.lan.send(&Packet::udp(CLIENT, "10.8.0.1"));

    let text = finish(trace);
    assert_row(&text, &["classify", CLIENT, ">", FAR, "udp,", "ttl", "64,"]);
    assert_row(&text, &["route", "via", SERVER, "dev", "wan"]);
    assert_row(&text, &["neighbor", SERVER, "is", "at"]);
    assert_row(&text, &["transmit", "on", "wan"]);
    assert_has(&text, &["drop bad_checksum", "drop no_route", "3 packets traced, 0 missed"]);
    assert!(!text.contains(&format!("> {SERVER}")), "{text}");
    expect_counter(&net.router, "/watchers", 0);
}

#[test]
fn a_trace_follows_vlans_vrfs_and_groups() {
    let (net, guests) =
        with_guests("default vrf red nexthop via 172.16.10.2 nexthop via 172.16.10.3");
    guests.host("172.16.10.3");
    expect_counter(&net.router, "/neighbors/resolved", 2);
    let trace = background(&net.machine, "trace --json -c 1 vrf red udp > trace.json", "tracing");
    net.expect_transit();
    guests.send(&Packet::udp("172.16.10.9", FAR));
    finish(trace);

    let traced: Value = serde_json::from_str(&net.machine.read("trace.json")).unwrap();
    assert_eq!(traced["interface"], "guests");
    let sent = guests.expect("the packet", |frame| frame.packet().is_some());
    let gateway = if sent.to == guests.mac(GUEST) { GUEST } else { "172.16.10.3" };
    assert_eq!(
        find(&traced["steps"], "stage", "route")["text"],
        format!("via {gateway} dev guests")
    );
}

fn tcpdump_reads_a_capture_of_both_directions(setup: Setup) {
    let net = Net::start(setup);
    let capture =
        background(&net.machine, "capture wan -c 4 'not src 10.2.0.1' > wan.pcap", "capturing");
    net.expect_transit();
    let answer = Packet::udp_sized(SERVER, CLIENT, 1500);
    net.wan.send(&answer);
    net.lan.expect_forwarded(&answer, CLIENT);
    assert_has(&finish(capture), &["4 frames captured, 0 missed"]);

    let text = tcpdump(&net.machine, "wan.pcap");
    let expected = [
        "Request who-has 198.51.100.2",
        "Reply 198.51.100.2",
        "192.0.2.2.50000 > 198.51.100.2.9",
        "length 1514: 198.51.100.2",
    ];
    assert_has(&text, &expected);
}

#[test]
fn a_device_shows_tags_and_a_vlan_only_its_own_frames() {
    let (net, guests) = with_guests("");
    let start = |words| background(&net.machine, &format!("capture {words} icmp"), "capturing");
    let captures =
        ["guests -w vlan.pcap", "lan -w device.pcap", "lan -Q out -s 34 -w out.pcap"].map(start);
    for (wire, from, to) in [(&net.lan, CLIENT, LAN), (&guests, GUEST, "172.16.10.1")] {
        let request = Packet::echo(from, to, b"hello");
        wire.send(&request);
        wire.expect_echo_reply(&request);
    }
    for (capture, frames) in captures.into_iter().zip([2, 4, 2]) {
        capture.signal(Signal::SIGINT);
        assert_has(&finish(capture), &[&format!("{frames} frames captured")]);
    }

    let vlan = tcpdump(&net.machine, "vlan.pcap");
    assert_has(&vlan, &["172.16.10.1: ICMP echo request", "172.16.10.2: ICMP echo reply"]);
    assert!(!vlan.contains("vlan"), "{vlan}");
    assert_eq!(tcpdump(&net.machine, "device.pcap").matches("vlan 10").count(), 2);
    assert_has(&tcpdump(&net.machine, "out.pcap"), &["192.0.2.1 > 192.0.2.2"]);
    assert_eq!(fs::metadata(net.machine.path("out.pcap")).unwrap().len(), 24 + 2 * (16 + 34));
}

#[test]
fn a_stalled_capture_misses_frames_and_the_router_none() {
    let net = Net::with_routes(Setup::Socket, "blackhole 10.9.0.0/16");
    let capture = background(&net.machine, "capture lan udp -w lan.pcap --json > out", "capturing");
    capture.signal(Signal::SIGSTOP);
    let blackholed = || net.router.counter("/drops/blackhole");
    let flood = Traffic::flood(&net.lan, [net.lan.frame(&Packet::udp(CLIENT, FAR))]);
    wait_until("the capture's queue has overflowed", || blackholed() > 20_000);
    flood.stop();
    // Once this has come through, so has all of the flood.
    let marker = Packet::echo(CLIENT, SERVER, b"");
    net.lan.send_until_routed(&marker, &net.wan, net.wan.mac(SERVER));
    net.expect_transit();

    capture.signal(Signal::SIGCONT);
    capture.signal(Signal::SIGTERM);
    finish(capture);
    let summary: Value = serde_json::from_str(&net.machine.read("out")).unwrap();
    let [captured, missed] = ["captured", "missed"].map(|key| summary[key].as_u64().unwrap());
    assert!(missed > 0, "{summary}");
    assert_eq!(captured + missed, blackholed() + 1);
    assert_eq!(tcpdump(&net.machine, "lan.pcap").lines().count() as u64, captured);
}

#[test]
fn a_capture_ends_quietly_with_its_reader_and_outlasts_a_reload() {
    let net = Net::start(Setup::Socket);
    let line =
        format!("bash -o pipefail -c \"'{HOPLINE}' capture lan | tcpdump -n -c 1 -r - udp\"");
    let pipeline = net.machine.spawn(&line);
    pipeline.wait_for_log("capturing");
    net.router.ask("reload");
    let _stream = Traffic::stream(&net.lan, &Packet::udp(CLIENT, SERVER));
    let text = finish(pipeline);
    assert!(text.contains("UDP") && !text.contains("hopline:"), "{text}");
    expect_counter(&net.router, "/watchers", 0);
}

#[test]
fn watchers_are_bounded_and_go_with_their_clients() {
    let (machine, mut router) = unplugged("", "");
    let start = |_| background(&machine, "trace", "tracing");
    let traces: Vec<_> = (0..8).map(start).collect();
    expect_counter(&router, "/watchers", 8);
    assert_refused(&router, "capture lan -w lan.pcap", "running already");
    drop(traces);
    expect_counter(&router, "/watchers", 0);

    assert_has(
        &finish(background(&machine, "trace -t 50ms udp", "tracing")),
        &["0 packets traced"],
    );
    let mut orphan = start(0);
    router.stop();
    assert_eq!(orphan.wait().code(), Some(1));
    assert_has(&orphan.log(), &["the router closed the connection"]);
}

#[test]
fn a_refused_capture_leaves_the_file_alone() {
    let (machine, router) = unplugged("", "");
    machine.write("old.pcap", "precious");
    assert_refused(&router, "capture wan -w old.pcap", "no interface");
    assert_refused(&router, "capture lan hots 192.0.2.2 -w old.pcap", "unexpected `hots`");
    assert_refused(&router, "capture lan -w missing/new.pcap", "missing/new.pcap");
    assert_refused(&router, "capture lan -w /dev/full", "No space left");
    assert_refused(&router, "trace --timeout soon", "such as 500ms");
    assert_eq!(machine.read("old.pcap"), "precious");
    expect_counter(&router, "/watchers", 0);
}
