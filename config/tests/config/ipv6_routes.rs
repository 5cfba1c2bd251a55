//! IPv6 in route files and commands.

use std::net::Ipv6Addr;

use hopline_config::{parse_ip_address, parse_ip_prefix, parse_prefix};
use proptest::prelude::*;

use crate::{
    DUAL_STACK, MAC, assert_refused, config_of, dual_stack, lines, load_routes, read, refused,
    seeded, valid,
};

#[test]
fn the_output_of_ip_6_route() {
    let text = "\
::1 dev lo proto kernel metric 256 pref medium
unreachable ::ffff:0.0.0.0/96 dev lo metric 1024 error -113 pref medium
2001:db8:1::/64 dev eth0 proto kernel metric 256 pref medium
blackhole 2001:db8:a::/48 dev lo metric 1024 pref medium
2001:db8:d::/48 metric 1024 pref medium
\tnexthop via 2001:db8:1::9 dev eth0 weight 2 
\tnexthop via fe80::2 dev eth1 weight 1 
2001:db8:e::/48 via 2001:db8:1::9 dev eth0 metric 1024 expires 299sec hoplimit 64 pref high
2001:db8:f::7 dev eth0 metric 1024 pref medium
2001:db8:10::/48 via 2001:db8:99::1 dev eth1 metric 1024 onlink pref medium
2001:db8:77::1 dev lo proto kernel metric 256 pref medium
fd00::/64 dev eth0 proto kernel metric 256 pref medium
fe80::/64 dev eth0 proto kernel metric 256 pref medium
fe80::/64 dev docker0 proto kernel metric 256 linkdown pref medium
default via fe80::1 dev eth1 metric 1024 pref medium
default dev eth0 metric 2000 pref medium
unreachable default dev lo metric 4278198272 pref medium
";
    let expected = [
        "unreachable ::ffff:0.0.0.0/96 metric 1024",
        "blackhole 2001:db8:a::/48 metric 1024",
        "2001:db8:d::/48 metric 1024 nexthop via 2001:db8:1::9 dev lan weight 2 \
         nexthop via fe80::2 dev wan weight 1",
        "2001:db8:e::/48 via 2001:db8:1::9 dev lan metric 1024",
        "2001:db8:f::7/128 dev lan metric 1024",
        "2001:db8:10::/48 via 2001:db8:99::1 dev wan onlink metric 1024",
        "fd00::/64 dev lan metric 256",
        "::/0 via fe80::1 dev wan metric 1024",
        "::/0 dev lan metric 2000",
        "unreachable ::/0 metric 4278198272",
    ];
    assert_eq!(read(text), expected);
    let warnings = load_routes(text).warnings;
    let [expires, loopback] = &warnings[..] else { panic!("{warnings:?}") };
    assert!(expires.contains(":8: `expires`") && loopback.contains(":11: this line is skipped"));
}

#[test]
fn the_output_of_route_6n() {
    let text = "\
Kernel IPv6 routing table
Destination                    Next Hop                   Flag Met Ref  Use If
0.0.0.0/96                     ::                         !n   1024 2      0 lo
2001:db8:1::/64                ::                         U    256 7      0 eth0
2001:db8:d::/48                2001:db8:1::9              UG   1024 1      0 eth0
2001:db8:d::/48                fe80::2                    UG   1024 1      0 eth1
2001:db8:d::/48                fe80::3                    UGe  1024 1      0 eth1
2001:db8:f::7/128              ::                         U    1024 1      0 eth0
2001:db8:10::/48               2001:db8:99::1             UGH  1024 1      0 eth1
fe80::/64                      ::                         U    256 1      0 eth0
::/0                           fe80::1                    UG   1024 1      0 eth1
::/0                           ::                         !n   -16769024 1      0 lo
::1/128                        ::                         Un   0   3      0 lo
2001:db8:1::/128               ::                         Un   0   3      0 eth0
2001:db8:1::1/128              ::                         Un   0   6      0 eth0
ff00::/8                       ::                         U    256 2      0 eth0
::/0                           ::                         !n   -1  1      0 lo
";
    let expected = [
        "unreachable ::ffff:0.0.0.0/96 metric 1024",
        "2001:db8:d::/48 metric 1024 nexthop via 2001:db8:1::9 dev lan weight 1 \
         nexthop via fe80::2 dev wan weight 1 nexthop via fe80::3 dev wan weight 1",
        "2001:db8:f::7/128 dev lan metric 1024",
        "2001:db8:10::/48 via 2001:db8:99::1 dev wan onlink metric 1024",
        "::/0 via fe80::1 dev wan metric 1024",
        "unreachable ::/0 metric 4278198272",
    ];
    assert_eq!(read(text), expected);
    assert_eq!(read(text.splitn(3, '\n').last().unwrap()), expected, "without the header");
    assert_eq!(read(&text.replace(" :: ", " [::] ").replace("\n::/0", "\n[::]/0")), expected);
    assert_eq!(read(&text.repeat(2)), expected, "twice");

    let ipv4 = "Destination Gateway Genmask Flags Metric Ref Use Iface\n\
                0.0.0.0 192.0.2.9 0.0.0.0 UG 0 0 0 eth0\n";
    let both = read(&format!("{ipv4}{text}"));
    assert_eq!(both[0], "0.0.0.0/0 via 192.0.2.9 dev lan");
    assert_eq!(both[1..], expected);
}

#[test]
fn default_takes_its_family_from_the_other_words() {
    for (words, prefix, warns) in [
        ("default via 192.0.2.9 pref medium", "0.0.0.0/0", false),
        ("default via 2001:db8:1::9", "::/0", false),
        ("default via fe80::1%wan", "::/0", false),
        ("default nexthop via inet6 fe80::1%wan nexthop via 192.0.2.9", "0.0.0.0/0", false),
        ("default dev wan", "0.0.0.0/0", false),
        ("default dev wan metric 1024 pref medium", "::/0", false),
        ("default dev wan src 2001:db8:1::1", "::/0", false),
        ("unreachable default", "0.0.0.0/0", false),
        ("unreachable default dev lo metric 1024", "::/0", false),
        ("blackhole default nhid 3 dev lo", "0.0.0.0/0", false),
        ("ip -6 route add default dev wan", "::/0", false),
        ("ip route add default dev wan pref high", "0.0.0.0/0", false),
        ("ip -4 route add default via inet6 fe80::1 dev wan", "0.0.0.0/0", false),
        ("default via inet6 fe80::1 dev wan proto bgp", "0.0.0.0/0", true),
        ("ip route add default via inet6 fe80::1 dev wan", "::/0", true),
    ] {
        let (route, warnings) = valid(dual_stack().ip_route(words));
        assert_eq!((&*route.prefix.to_string(), !warnings.is_empty()), (prefix, warns), "{words}");
        assert!(valid(dual_stack().ip_route_selector(words)).matches(&route), "{words}");
        assert_eq!(valid(dual_stack().parse_ip_routes(words.as_bytes()))[0].prefix, route.prefix);
    }
}

#[test]
fn a_bare_default_among_ipv6_routes_gets_a_warning() {
    let loaded = load_routes("default dev wan\nfd00::/8 dev wan");
    assert_eq!(lines(&loaded.routes), ["0.0.0.0/0 dev wan"]);
    assert!(loaded.warnings[0].contains(":1: this `default` is taken as 0.0.0.0/0"));
    assert_eq!(load_routes("default dev wan\n10/8 dev wan").warnings, [""; 0]);
    assert_eq!(load_routes("default dev wan scope link\nfd00::/8 dev wan").warnings, [""; 0]);
}

#[test]
fn wrong_lines_are_refused_with_place_text_and_cause() {
    for (line, cause) in [
        ("2001:db8::/129 dev lan", "from 0 to 128"),
        ("2001:db8::/255.255.0.0 dev lan", "from 0 to 128"),
        ("2001:db8:::/48 dev lan", "not an IPv6 prefix"),
        ("2001:db8/32 dev lan", "not an IPv6 prefix"),
        ("64:ff9b::010.0.0.0/104 dev lan", "leading zeros"),
        (":: dev lan", "the default route is ::/0"),
        ("fd00::/8 via 2001:db8:1::g", "not an IPv6 address"),
        ("fd00::/8 via 192.0.2.9", "cannot have the IPv4 gateway"),
        ("fd00::/8 via inet 2001:db8:1::9", "is IPv6, where IPv4 is expected"),
        ("10/8 via inet6 192.0.2.9", "is IPv4, where IPv6 is expected"),
        ("ip -6 route add 10/8 dev lan", "is IPv4, where IPv6 is expected"),
        ("ip -6 route add default via 192.0.2.9", "cannot have the IPv4 gateway"),
        ("fd00::/8 2001:db8:1::9 lan", "write `via 2001:db8:1::9`"),
        ("fd00::/8 via fe80::1", "name its interface"),
        ("fd00::/8 via fe80::1%wan dev lan", "on wan, not on lan"),
        ("fd00::/8 via fe80::1%wam", "did you mean `wan`?"),
        ("fd00::/8 via 2001:db8:1::9%lan", "not link-local"),
        ("fd00::/8 via fe80::a dev lan", "own address"),
        ("fd00::/8 via 2001:db8:1::1", "own address"),
        ("fd00::/8 via 2001:db8:1::", "anycast"),
        ("fd00::/8 via ff02::2 dev lan onlink", "not the address of a host"),
        ("fd00::/8 via ::ffff:192.0.2.9", "not the address of a host"),
        ("fd00::/8 via 2001:db8:9::9", "no connected subnet"),
        ("fd00::/8 dev old", "old has no IPv6"),
        ("10/8 via inet6 fe80::1 dev old", "old has no IPv6"),
        ("fe80::/64 via 2001:db8:1::9", "never forwarded"),
        ("default from fd00::/8 via fe80::1 dev wan", "not supported"),
        ("10.0.0.0 255.0.0.0 fe80::1 lan", "via inet6"),
        ("10.0.0.0 0.0.0.0 255.0.0.0 UG 0 0 0 wan", "leaves out an IPv6 gateway"),
        ("fd00::/8 _gateway UG 1024 1 0 lan", "with `-n`"),
        ("10.0.0.0/8 fe80::1 UG 1024 1 0 lan", "where IPv6 is expected"),
    ] {
        // The lines before it put tails that are valid for IPv4 in the cache.
        refused(
            &format!("11/8 via 192.0.2.9\n12/8 dev old\n{line}\n"),
            &["routes:3:", line, cause],
        );
    }
    let rivals = "10/8 dev lan\nfd00::/8 dev lan\nFD00::0/8 via 2001:db8:1::9";
    refused(rivals, &["routes:2: fd00::/8", "routes:3:"]);
}

#[test]
fn gateways_find_their_link() {
    for (words, expected) in [
        ("fd00::/8 via 2001:db8:3::1", "fd00::/8 via 2001:db8:3::1 dev wan"),
        ("fd00::/8 via [fe80::a%eth1] onlink", "fd00::/8 via fe80::a dev wan"),
        ("fd00::/8 via fe80::1%tenant", "fd00::/8 via fe80::1 dev tenant vrf red"),
        ("10/8 via 2001:db8:1::9", "10.0.0.0/8 via inet6 2001:db8:1::9 dev lan"),
    ] {
        assert_eq!(read(words), [expected]);
    }
}

#[test]
fn the_functions_for_ipv4_refuse_ipv6() {
    for words in ["fd00::/8 dev lan", "10/8 via inet6 fe80::1 dev lan"] {
        assert_refused(dual_stack().route(words), &["only IPv4"]);
        assert_refused(dual_stack().route_selector(words), &["only IPv4"]);
        assert_refused(dual_stack().parse_routes(words.as_bytes()), &["only IPv4"]);
    }
    assert_refused(parse_prefix("fd00::/8"), &["where IPv4 is expected"]);
}

#[test]
fn routes_and_neighbors_are_checked_again_when_ipv6_goes() {
    let without = config_of(&DUAL_STACK.replace("ipv6 = true", ""));
    for words in ["fd00::/8 dev tenant", "10/8 via fe80::1%tenant"] {
        let route = valid(dual_stack().ip_route(words)).0;
        valid(dual_stack().check_route(&route));
        assert_refused(without.check_route(&route), &["tenant has no IPv6"]);
    }
    let (address, zone) = valid(parse_ip_address("FE80::7%tenant"));
    assert_refused(dual_stack().ip_neighbor(address, MAC, None, None), &["name its interface"]);
    let neighbor = valid(dual_stack().ip_neighbor(address, MAC, zone, None));
    valid(dual_stack().check_neighbor(&neighbor));
    assert_refused(without.check_neighbor(&neighbor), &["tenant has no IPv6"]);
}

fn spellings(address: Ipv6Addr) -> [String; 5] {
    let groups = address.segments().map(|group| format!("{group:04x}"));
    let [.., a, b, c, d] = address.octets();
    [
        address.to_string(),
        address.to_string().to_uppercase(),
        format!("[{address}]"),
        groups.join(":"),
        format!("{}:{a}.{b}.{c}.{d}", groups[..6].join(":")),
    ]
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn every_spelling_means_the_same(
        groups in prop::array::uniform7(prop_oneof![Just(0), any::<u16>()]),
        first in 1..0xfe00u16,
        length in 1..=128u8,
    ) {
        let [b, c, d, e, f, g, h] = groups;
        let address = Ipv6Addr::new(first, b, c, d, e, f, g, h);
        let prefix = valid(parse_ip_prefix(&format!("{address}/{length}")));
        let gateway = Ipv6Addr::new(0xfe80, 0, 0, 0, e, f, g, h | 1);
        let expected = [format!("{prefix} via {gateway} dev wan")];
        for (address, gateway) in spellings(address).into_iter().zip(spellings(gateway)) {
            prop_assert_eq!(&read(&format!("{address}/{length} via {gateway} dev wan")), &expected);
            prop_assert_eq!(&read(&format!("{address}/{length} {gateway} UG 0 1 0 wan")), &expected);
        }
    }
}
