//! What the router does in a replay, and when.

use std::{io, time::Duration};

use etherparse::PacketBuilder;

use crate::{captures::*, *};

/// The time and first payload byte of each UDP packet.
fn marks(frames: Vec<Timed>) -> Vec<(Duration, u8)> {
    frames.into_iter().map(|(time, frame)| (time, frame[42])).collect()
}

#[test]
fn a_packet_is_forwarded_at_its_own_time() {
    let folder = Folder::new(CONFIG);
    let (summary, _) =
        folder.replay(&[("lan", pcap(&[(at(5), udp(LAN, CLIENT, SERVER, &[9; 40]))]))]);

    let mut expected = Vec::new();
    let builder = PacketBuilder::ethernet2(WAN, mac_of(SERVER)).ipv4(CLIENT, SERVER, 63).udp(7, 7);
    builder.write(&mut expected, &[9; 40]).unwrap();
    assert_eq!(folder.sent_ip("wan"), [(at(5), expected)]);
    assert_eq!(summary["interfaces"][0]["received"], 1);
    assert_eq!(summary["interfaces"][1]["sent"], folder.sent("wan").len());
}

#[test]
fn inputs_are_merged_by_time_and_packets_wait_for_arp() {
    let folder = Folder::new(CONFIG);
    let packet = |time, mark| (at(time), udp(LAN, CLIENT, UNRESOLVED, &[mark]));
    folder.replay(&[
        ("wan", pcap(&[(at(1500), arp_reply(WAN, UNRESOLVED, [198, 51, 100, 1]))])),
        ("lan", pcap(&[packet(0, 1), packet(700, 3), packet(2000, 4)])),
        ("lan", pcap(&[packet(300, 2), packet(2000, 5)])),
    ]);
    let expected = [(1500, 1), (1500, 2), (1500, 3), (2000, 4), (2000, 5)];
    assert_eq!(marks(folder.sent_ip("wan")), expected.map(|(time, mark)| (at(time), mark)));
}

#[test]
fn timers_run_until_the_retry_queue_is_empty() {
    let folder = Folder::new(CONFIG);
    let (summary, _) =
        folder.replay(&[("lan", pcap(&[(at(0), udp(LAN, CLIENT, UNRESOLVED, &[]))]))]);

    let requests = folder.sent("wan").into_iter().filter(|(_, frame)| frame[38..42] == UNRESOLVED);
    let times: Vec<_> = requests.map(|(time, _)| time).collect();
    assert_eq!(times, [0, 1000, 2000, 3000, 4000].map(at));
    let [(time, error)] = &folder.sent_ip("lan")[..] else { panic!("expected one ICMP error") };
    assert_eq!((*time, &error[34..36]), (at(5000), &[3, 1][..]));
    assert_eq!(summary["drops"]["neighbor_timeout"], 1);
}

#[test]
fn the_same_input_gives_the_same_output() {
    let sweep = (2..250).map(|host| (at(0), udp(LAN, CLIENT, [198, 51, 100, host], &[host])));
    let input = [("lan", pcap(&sweep.collect::<Vec<_>>()))];
    let [first, second] = [(); 2].map(|()| {
        let folder = Folder::new(CONFIG);
        (folder.replay(&input).0, folder.read("out/lan.pcap"), folder.read("out/wan.pcap"))
    });
    assert_eq!(first.0["drops"]["neighbor_timeout"], 247);
    assert!(first == second);
}

#[test]
fn years_between_frames_pass_quickly_and_time_never_goes_back() {
    let ecmp = "[[route]]\nprefix = 'default'\nvia = ['198.51.100.20', '198.51.100.21']";
    let folder = Folder::new(&format!("{CONFIG}{ecmp}"));
    let times = [Duration::ZERO, at(0), Duration::from_secs(9), Duration::from_secs(0xffff_ffff)];
    let frames = times.map(|time| (time, udp(LAN, CLIENT, SERVER, &[0])));
    let (_, warnings) = folder.replay(&[("lan", pcap(&frames))]);

    let sent: Vec<_> = folder.sent_ip("wan").into_iter().map(|(time, _)| time).collect();
    assert_eq!(sent, [times[0], at(0), at(0), times[3]]);
    assert_has(&warnings, &["in0: 1 packet out of time order"]);
}

#[test]
fn an_interface_without_a_mac_takes_the_one_that_its_traffic_goes_to() {
    let folder = Folder::new(&CONFIG.replace("mac = \"02:00:00:00:00:0", "# "));
    let (router, peer) = ([0, 9, 9, 9, 9, 9], [192, 0, 2, 8]);
    let local = (at(0), udp(mac_of(peer), CLIENT, peer, &[0]));
    let mut frames = vec![local.clone(), local, (at(0), udp(router, CLIENT, SERVER, &[1]))];
    let (summary, _) = folder.replay(&[("lan", pcap(&frames))]);
    assert_eq!(summary["interfaces"][0]["mac"], "00:09:09:09:09:09");
    assert_eq!(summary["interfaces"][1]["mac"], "02:00:00:00:ff:02");
    assert_eq!(marks(folder.sent_ip("wan")), [(at(0), 1)]);

    frames.push((at(0), arp_reply(mac_of(CLIENT), [192, 0, 2, 1], CLIENT)));
    let (summary, _) = folder.replay(&[("lan", pcap(&frames))]);
    assert_eq!(summary["interfaces"][0]["mac"], "02:00:c0:00:02:01", "ARP outweighs traffic");
}

#[test]
fn vlans_and_twins_have_files_of_their_own() {
    let guest = [203, 0, 113, 7];
    let more = "host_interface = 'wan-host'\n\
        [[interface]]\nname = 'guests'\nparent = 'lan'\nvlan = 10\naddresses = ['203.0.113.1/24']";
    let folder = Folder::new(&format!("{CONFIG}{more}"));
    let for_host = udp(WAN, SERVER, [198, 51, 100, 1], &[3; 40]);
    folder.replay(&[
        ("wan", pcap(&[(at(0), udp(WAN, SERVER, guest, &[1; 40])), (at(3), for_host.clone())])),
        ("guests", pcap(&[(at(1), arp_reply(LAN, guest, [203, 0, 113, 1]))])),
        ("guests", pcap(&[(at(2), tagged(&udp(LAN, guest, SERVER, &[2]), 10))])),
    ]);
    let to_guest = folder.sent_ip("guests");
    assert!(folder.sent("lan").contains(&(at(1), tagged(&to_guest[0].1, 10))));
    assert_eq!(marks(to_guest), [(at(1), 1)]);
    assert_eq!(marks(folder.sent_ip("wan")), [(at(2), 2)]);
    assert_eq!(folder.sent_ip("host/wan"), [(at(3), for_host)]);
}

#[test]
fn a_trace_tells_each_decision() {
    let folder = Folder::new(CONFIG);
    let frames =
        [SERVER, UNRESOLVED, [203, 0, 113, 9]].map(|to| (at(1), udp(LAN, CLIENT, to, &[])));
    folder.write("in", &pcap(&frames));
    let parts = [
        "1700000000.001000 packet 3 of in",
        "192.0.2.7 > 198.51.100.7 udp",
        "198.51.100.8 is unresolved",
        "drop no_route",
        "1700000005.001000 dropped 1, neighbor_timeout",
        "type 3 code 1",
    ];
    let (stdout, _) = folder.run("--in lan=in --out out --trace", 0);
    assert_has(&stdout, &parts);
    assert_has(&stdout, &["3 received", "2 dropped", "out/wan.pcap"]);

    let (stdout, stderr) = folder.run("--in lan=in --out out --trace --json", 0);
    assert_eq!(serde_json::from_str::<Value>(&stdout).unwrap()["received"], 3);
    assert_has(&stderr, &parts);
}

#[test]
fn the_files_are_completed_when_nobody_reads_the_trace() {
    let folder = Folder::new(CONFIG);
    folder.write("in", &pcap(&vec![(at(0), udp(LAN, CLIENT, SERVER, &[])); 500]));
    let (_, closed) = io::pipe().unwrap();
    let status = folder.command("--in lan=in --out out --trace").stdout(closed).status().unwrap();
    assert!(status.success());
    assert_eq!(folder.sent_ip("wan").len(), 500);
}
