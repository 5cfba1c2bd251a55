//! The files that replay reads and writes.

use std::{io::Write, os::unix::fs::symlink, time::Duration};

use flate2::{Compression, write::GzEncoder};

use crate::{captures::*, *};

const LINUX_COOKED: u128 = 113;

fn frames() -> Vec<Timed> {
    [1, 2, 3].map(|mark| (at(u64::from(mark) * 700), udp(LAN, CLIENT, SERVER, &[mark; 99]))).into()
}

fn forwarded(file: Vec<u8>) -> (Vec<Timed>, String) {
    let folder = Folder::new(CONFIG);
    let (_, warnings) = folder.replay(&[("lan", file)]);
    (folder.sent_ip("wan"), warnings)
}

#[test]
fn every_format_gives_the_same_result() {
    let expected = forwarded(pcap(&frames()));
    assert_eq!((expected.0.len(), expected.1.as_str()), (3, ""));
    for (big_endian, nanoseconds) in [(false, false), (false, true), (true, false), (true, true)] {
        let style = Style { big_endian, nanoseconds, snap_length: None };
        assert_eq!(forwarded(style.pcap(1, &frames())), expected, "{style:?}");
        assert_eq!(forwarded(style.pcapng(&[(1, &frames())])), expected, "{style:?}");
    }
    let big = Style { big_endian: true, ..Style::default() };
    let front = Style::default().pcapng(&[(1, &frames()[..1])]);
    assert_eq!(forwarded([front, big.pcapng(&[(1, &frames()[1..])])].concat()), expected);

    let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
    gzip.write_all(&pcap(&frames())).unwrap();
    assert_eq!(forwarded(gzip.finish().unwrap()), expected);
}

#[test]
fn nanoseconds_are_kept() {
    let time = at(0) + Duration::from_nanos(7);
    let style = Style { nanoseconds: true, ..Style::default() };
    assert_eq!(forwarded(style.pcap(1, &[(time, udp(LAN, CLIENT, SERVER, &[]))])).0[0].0, time);
}

#[test]
fn oddities_get_a_warning() {
    let (sent, warnings) = forwarded(Style::default().pcapng(&[(0, &frames()), (1, &frames())]));
    assert_eq!(sent.len(), 3);
    assert_has(&warnings, &["in0: 3 packets skipped as not Ethernet"]);

    let headers_only = Style { snap_length: Some(43), ..Style::default() };
    let (sent, warnings) = forwarded(headers_only.pcap(1, &frames()));
    assert_eq!(sent[0].1[42..], [&[1][..], &[0; 98]].concat());
    assert_has(&warnings, &["3 packets cut short by the snap length"]);

    assert_has(&forwarded(pcap(&[])).1, &["holds no packets"]);
}

#[test]
fn a_cut_frame_is_filled_no_further_than_its_packet_or_a_jumbo_frame() {
    let large = udp(LAN, CLIENT, SERVER, &[0; 60_000]);
    let padded = [udp(LAN, CLIENT, SERVER, &[]), vec![0; 200_000]].concat();
    let headers_only = Style { snap_length: Some(42), ..Style::default() };
    let folder = Folder::new(CONFIG);
    folder.write("in", &headers_only.pcap(1, &[(at(0), large), (at(1), padded)]));
    let (trace, _) = folder.run("--in lan=in --out out --trace", 0);
    assert_has(&trace, &["classify  60042 bytes", "classify  9234 bytes"]);
}

#[test]
fn an_unusable_input_is_refused_before_anything_is_written() {
    let folder = Folder::new(CONFIG);
    for (file, cause) in [
        (Style::default().pcap(LINUX_COOKED, &frames()), "in is not Ethernet"),
        (Style::default().pcapng(&[(LINUX_COOKED, &frames())]), "LINUX_SLL"),
        (pcap(&[])[..20].to_vec(), "in is cut short in its header"),
        (b"some text".to_vec(), "neither pcap nor pcapng"),
        (Vec::new(), "in is empty"),
    ] {
        folder.write("in", &file);
        assert_has(&folder.run("--in lan=in --out out", 1).1, &[cause]);
    }
    assert_has(&folder.run("--in lam=in --out out", 1).1, &["did you mean `lan`?"]);
    assert_has(&folder.run("--in lan=absent --out out", 1).1, &["cannot read absent"]);
    assert_has(&folder.run("--in lan=. --out out", 1).1, &["not a regular file"]);
    assert_has(&folder.run("--in in --out out", 2).1, &["as in lan=lan.pcap"]);
    assert!(!folder.path("out").exists());
}

#[test]
fn a_broken_file_is_replayed_up_to_the_break_and_then_reported() {
    let cut = |file: Vec<u8>| file[..file.len() - 9].to_vec();
    let absurd = [pcap(&frames()[..2]), vec![0; 12], vec![0xff; 4]].concat();
    let huge = [pcap(&frames()[..2]), vec![0; 8], vec![0x7f; 5 << 20]].concat();
    let then = |kind, body: usize, count| {
        let blocks = Style::default().block(kind, vec![0; body]).repeat(count);
        [Style::default().pcapng(&[(1, &frames()[..2])]), blocks].concat()
    };
    for (file, cause) in [
        (huge, "in packet 3: it claims more than the limit of 4 MiB"),
        (then(1, 8, 53_000), "in packet 3: its interfaces take more than the limit of 1 MiB"),
        (then(99, 1 << 20, 64), "the blocks before it take more than the limit of 64 MiB"),
        (cut(pcap(&frames())), "in is cut short in packet 3"),
        (cut(Style::default().pcapng(&[(1, &frames())])), "in is cut short in packet 3"),
        (absurd, "in is damaged in packet 3"),
    ] {
        let folder = Folder::new(CONFIG);
        folder.write("in", &file);
        let (stdout, stderr) = folder.run("--in lan=in --out out", 1);
        assert_has(&stderr, &[cause]);
        assert_has(&stdout, &["2 received"]);
        assert_eq!(folder.sent_ip("wan").len(), 2);
    }
}

#[test]
fn an_input_is_never_overwritten_under_any_name() {
    let folder = Folder::new(CONFIG);
    folder.write("wan.pcap", &pcap(&frames()));
    ["soft", "hard"].iter().for_each(|out| fs::create_dir(folder.path(out)).unwrap());
    symlink("../wan.pcap", folder.path("soft/wan.pcap")).unwrap();
    fs::hard_link(folder.path("wan.pcap"), folder.path("hard/wan.pcap")).unwrap();
    for out in [".", "soft", "hard", "new/.."] {
        let (_, stderr) = folder.run(&format!("--in lan=wan.pcap --out {out}"), 1);
        assert_has(&stderr, &["would overwrite the input wan.pcap"]);
        assert_eq!(folder.read("wan.pcap"), pcap(&frames()));
        assert!(!folder.path(out).join("lan.pcap").exists());
    }
}

#[test]
fn large_inputs_show_progress() {
    let elsewhere = (at(0), udp(WAN, CLIENT, SERVER, &[0; 60_000]));
    let (summary, stderr) = Folder::new(CONFIG).replay(&[("lan", pcap(&vec![elsewhere; 600]))]);
    assert_eq!(summary["drops"]["other_mac"], 600);
    assert_has(&stderr, &["checking: 100% of 34 MiB", "replaying: 100%"]);
}
