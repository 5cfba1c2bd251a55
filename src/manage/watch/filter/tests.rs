use std::net::Ipv6Addr;

use etherparse::{PacketBuilder, VlanId};
use hopline_control::{Link, Routes, Topology};
use hopline_dataplane::wire::ipv6;
use proptest::{prelude::*, sample::select, test_runner::RngSeed};

use super::*;

const CONFIG: &str = "
    [[interface]]
    name = 'lan'
    device = 'net_null0'
    [[interface]]
    name = 'guests'
    parent = 'lan'
    vlan = 10
    vrf = 'red'";

fn names() -> Names {
    let link = Link { mac: Mac([2; 6]), mtu: 1500, up: true };
    let topology = Topology::new(hopline_config::parse(CONFIG).unwrap().config, vec![link]);
    Names::of(&Routes::build(topology, Vec::new(), 1).unwrap().0)
}

/// UDP, tagged TCP, and a later fragment of the first whose checksum is wrong.
fn frames() -> [Vec<u8>; 3] {
    let (a, b, mut udp, mut tcp) = ([192, 0, 2, 2], [198, 51, 100, 2], vec![], vec![]);
    let link = || PacketBuilder::ethernet2([2, 0, 0, 0, 0, 7], [2; 6]);
    link().ipv4(a, b, 64).udp(1000, 53).write(&mut udp, b"data").unwrap();
    let tagged = link().single_vlan(VlanId::try_new(10).unwrap());
    tagged.ipv4(b, a, 64).tcp(53, 2000, 0, 0).write(&mut tcp, b"").unwrap();
    let mut fragment = udp.clone();
    fragment[ethernet::HEADER + 7] = 1;
    [udp, tcp, fragment]
}

/// UDP; the same after two extension headers; a later fragment of it; and a tagged link-local ping.
fn ipv6_frames() -> [Vec<u8>; 4] {
    let octets = |text: &str| text.parse::<Ipv6Addr>().unwrap().octets();
    let (mut udp, mut ping) = (vec![], vec![]);
    let link = || PacketBuilder::ethernet2([2, 0, 0, 0, 0, 7], [2; 6]);
    let ip = link().ipv6(octets("2001:db8:1::2"), octets("2001:db8:2::c000:202"), 64);
    ip.udp(1000, 53).write(&mut udp, b"data").unwrap();
    let tagged = link().single_vlan(VlanId::try_new(10).unwrap());
    let ip = tagged.ipv6(octets("fe80::7"), octets("fe80::1"), 64);
    ip.icmpv6_echo_request(1, 1).write(&mut ping, b"").unwrap();
    let with_headers = |offset: u8| {
        let headers =
            [[ipv6::FRAGMENT, 0, 1, 4, 0, 0, 0, 0], [ipv6::UDP, 0, 0, offset, 0, 0, 0, 1]];
        let (start, rest) = udp.split_at(ethernet::HEADER + ipv6::HEADER);
        let mut frame = [start, headers.as_flattened(), rest].concat();
        frame[ethernet::HEADER + ipv6::NEXT_HEADER_AT] = ipv6::HOP_BY_HOP;
        frame[ethernet::HEADER + ipv6::LENGTH_AT + 1] += 16;
        frame
    };
    [udp.clone(), with_headers(1), with_headers(8), ping]
}

/// The numbers of the frames that a filter picks: 0 to 2 are IPv4, and 3 to 6 are IPv6.
fn picked(text: &str, names: &Names) -> Result<Vec<usize>> {
    let filter = Filter::parse(text, names)?;
    let frames = frames().into_iter().chain(ipv6_frames()).enumerate();
    let picked = frames.filter(|(_, frame)| filter.matches(&Fields::of(&names.tables, 0, frame)));
    Ok(picked.map(|(number, _)| number).collect())
}

#[test]
fn filters_pick_their_frames() {
    let names = names();
    for (text, expected) in [
        ("", &[0, 1, 2, 3, 4, 5, 6][..]),
        ("192.0.2.2", &[0, 1, 2]),
        ("src host 192.0.2.2", &[0, 2]),
        ("dst net 192.0.2.0/24", &[1]),
        ("port 53", &[0, 1, 3, 4]),
        ("UDP dst port 53", &[0, 3, 4]),
        ("proto 6", &[1]),
        ("ip and not icmp", &[0, 1, 2]),
        ("arp", &[]),
        ("vlan", &[1, 6]),
        ("vlan 11", &[]),
        ("vlan 192.0.2.2", &[1]),
        ("dev lan", &[0, 2, 3, 4, 5]),
        ("vrf red", &[1, 6]),
        ("ether src 02:00:00:00:00:07 && !vlan && ip", &[0, 2]),
        ("ether dst 02:00:00:00:00:07", &[]),
        ("tcp or udp and port 1000", &[0, 3, 4]),
        ("tcp or(udp and port 1000)", &[0, 1, 3, 4]),
        ("tcp port 53 or udp src port 1000", &[0, 1, 3, 4]),
        ("not udp port 53", &[1, 2, 5, 6]),
        ("not ip src 192.0.2.2", &[1, 3, 4, 5, 6]),
        ("tcp or ip6 proto 58", &[1, 6]),
        ("not udp dst 192.0.2.2", &[1]),
        ("not ip port 53", &[3, 4]),
        ("ip6", &[3, 4, 5, 6]),
        ("ip6 udp", &[3, 4, 5]),
        ("icmp6", &[6]),
        ("ip6 proto 58", &[6]),
        ("icmp", &[]),
        ("net ::/0", &[3, 4, 5, 6]),
        ("net 0.0.0.0/0", &[0, 1, 2]),
        ("src host 2001:0DB8:1:0:0:0:0:2", &[3, 4, 5]),
        ("dst [2001:db8:2::192.0.2.2]", &[3, 4, 5]),
        ("dst net 2001:db8:1::/48", &[]),
        ("fe80::/10", &[6]),
        ("host fe80::7%guests", &[6]),
        ("fe80::7%lan", &[]),
    ] {
        assert_eq!(picked(text, &names).unwrap(), expected, "{text}");
    }
}

#[test]
fn a_frame_that_is_cut_short_has_the_fields_that_fit() {
    let (names, [ipv4, ..], [_, ipv6, ..]) = (names(), frames(), ipv6_frames());
    for (frame, ends) in [(ipv4, [14, 34, 38]), (ipv6, [14, 54, 74])] {
        for length in 0..=frame.len() {
            let fields = Fields::of(&names.tables, 0, &frame[..length]);
            let found = [fields.macs.is_some(), fields.addresses.is_some(), fields.ports.is_some()];
            assert_eq!(found, ends.map(|end| length >= end), "{length} bytes");
        }
    }
}

#[test]
fn a_bad_filter_is_explained() {
    for (text, cause) in [
        ("hots 192.0.2.2", "unexpected `hots`"),
        ("host example", "`example` is not an IPv4 address"),
        ("host 2001:db8:::1", "`2001:db8:::1` is not an IPv6 address"),
        ("fe80::g", "`fe80::g` is not an IPv6 prefix"),
        ("net 2001:db8::/129", "from 0 to 128"),
        ("host 2001:db8::1%lan", "not link-local"),
        ("host fe80::1%wan", "no interface"),
        ("port 65536", "not a port"),
        ("vlan 4096", "not a VLAN id"),
        ("tcp or", "ends too soon"),
        ("tcp or and udp", "unexpected `and`"),
        ("(tcp", "has no `)`"),
        ("tcp)", "has no `(`"),
        ("dev wan", "no interface"),
        ("vrf blue", "no VRF"),
        (&"(".repeat(10_000), "at most 128 words"),
    ] {
        let error = format!("{:#}", Filter::parse(text, &names()).err().unwrap());
        assert!(error.contains(cause), "{error}");
    }
}

const TERMS: &[&str] = &[
    "ip",
    "ip6",
    "icmp6",
    "udp",
    "vlan 10",
    "dev lan",
    "dst port 53",
    "src 192.0.2.2",
    "net 2001:db8::/32",
    "host fe80::7%guests",
];

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(8200),
        failure_persistence: None,
        cases: 64,
        ..ProptestConfig::default()
    })]

    #[test]
    fn operators_combine_what_their_terms_pick(
        first in select(TERMS),
        steps in prop::collection::vec((any::<[bool; 3]>(), select(TERMS)), 0..8),
    ) {
        let names = names();
        let (mut text, mut expected) = (first.to_owned(), picked(first, &names).unwrap());
        for ([is_or, is_negated, is_grouped], term) in steps {
            let own = picked(term, &names).unwrap();
            let pick = |number: &usize| {
                let (left, right) = (expected.contains(number), own.contains(number) != is_negated);
                if is_or { left || right } else { left && right }
            };
            expected = (0..7).filter(pick).collect();
            let left = if is_grouped { format!("({text})") } else { text };
            let operator = if is_or { "or" } else { "and" };
            text = format!("{left} {operator} {}{term}", if is_negated { "!" } else { "" });
        }
        prop_assert_eq!(picked(&text, &names).unwrap(), expected, "{}", text);
    }

    #[test]
    fn any_words_are_refused_or_pick_the_rest_when_negated(
        texts in prop::collection::vec(
            r"((host|net|src|port|proto|ip6|vlan|not|or|[()]|[\[]?(fe80)?::[0-9a-f]{0,5}[%/\]]?(lan|64|é)?|\PC{1,3}) ){1,3}",
            32,
        ),
    ) {
        let names = names();
        for text in texts.iter().filter(|text| !text.trim().is_empty()) {
            if let Ok(some) = picked(text, &names) {
                let rest: Vec<_> = (0..7).filter(|number| !some.contains(number)).collect();
                prop_assert_eq!(picked(&format!("not ({text})"), &names).unwrap(), rest);
            }
        }
    }
}
