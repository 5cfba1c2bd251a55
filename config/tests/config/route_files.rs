//! Each form of route, and each way to get one wrong.

use std::sync::Arc;

use crate::{assert_refused, config, config_of, lines, valid};

fn read_ipv4(text: &str) -> Vec<String> {
    lines(&valid(config().parse_routes(text.as_bytes())))
}

#[test]
fn spellings_of_one_route() {
    for text in [
        "10.0.0.0/8 via 192.0.2.9",
        "  10.0.0.0/8\tVIA 192.0.2.9  Dev LAN  # a comment",
        "10/8 via inet 192.0.2.9 dev eth0 metric 0 table main",
        "unicast 10.0.0.0/255.0.0.0 dev twin0 via 192.0.2.9 vrf Default",
        "10.1.2.3/8 via 192.0.2.9",
        "10.0.0.0/8\u{a0}via 192.0.2.9",
        "\x1b[35m10.0.0.0/8 \x1b[0mvia \x1b[1;35m192.0.2.9\x1b[0m",
        "10.0.0.0/8 nhid 7 via 192.0.2.9 dev eth0 proto bgp src 192.0.2.1 advmss lock 9 linkdown",
        "10.0.0.0/8 nexthop via 192.0.2.9 weight 5",
        "sudo ip -4 route add to 10.0.0.0/8 \\\n    via 192.0.2.9",
        "route replace 10.0.0.0/8 via 192.0.2.9",
        "; one\n! two\n// three\n\n10.0.0.0/8 via 192.0.2.9\n10.0.0.0/8 via 192.0.2.9 dev lan",
        "10.0.0.0 255.0.0.0 192.0.2.9 lan",
        "10.0.0.0 192.0.2.9 255.0.0.0 eth0",
        "10.0.0.0 255.0.0.0 192.0.2.9",
        "10.0.0.0 192.0.2.9 255.0.0.0",
        "Network Mask Gateway\n192.0.2.0 255.255.255.0 0.0.0.0\n10.0.0.0 255.0.0.0 192.0.2.9",
        "10.0.0.0 192.0.2.9 255.0.0.0 UG 0 0 0 eth0",
        "Network Mask Gateway Interface\n10.0.0.0 255.0.0.0 192.0.2.9 lan",
        "Destination Gateway Genmask Flags MSS Window irtt Iface\n\
         10.0.0.0 192.0.2.9 255.0.0.0 UG 40 0 0 eth0",
    ] {
        assert_eq!(read_ipv4(text), ["10.0.0.0/8 via 192.0.2.9 dev lan"], "{text}");
    }
}

#[test]
fn the_output_of_ip_route_show() {
    let text = "\
default via 198.51.100.254 dev eth1 proto dhcp src 198.51.100.1 metric 100
10.0.0.0/8 proto bird metric 32
\tnexthop via 192.0.2.9 dev eth0 weight 1

\tnexthop via 172.31.0.1 dev eth1 weight 3 onlink dead linkdown
10.1.0.0/16 \\\tnexthop via 192.0.2.9 dev eth0 weight 1 \\\tnexthop via 192.0.2.8 dev eth0 weight 1
10.9.9.9 dev eth0 scope link
blackhole 10.2.0.0/16 proto static
unreachable default metric 4278198272
prohibit 10.4.0.0/16
192.0.2.0/24 dev eth0 proto kernel scope link src 192.0.2.1
198.51.100.0/24 dev eth1 proto kernel scope link src 198.51.100.1 metric 100
";
    let expected = [
        "0.0.0.0/0 via 198.51.100.254 dev wan metric 100",
        "10.0.0.0/8 metric 32 nexthop via 192.0.2.9 dev lan weight 1 \
         nexthop via 172.31.0.1 dev wan onlink weight 3",
        "10.1.0.0/16 nexthop via 192.0.2.9 dev lan weight 1 nexthop via 192.0.2.8 dev lan weight 1",
        "10.9.9.9/32 dev lan",
        "blackhole 10.2.0.0/16",
        "unreachable 0.0.0.0/0 metric 4278198272",
        "prohibit 10.4.0.0/16",
    ];
    assert_eq!(read_ipv4(text), expected);
}

#[test]
fn the_output_of_route_n() {
    let text = "\
Kernel IP routing table
Destination     Gateway         Genmask         Flags Metric Ref    Use Iface
0.0.0.0         198.51.100.254  0.0.0.0         UG    100    0        0 eth1
10.2.0.0        0.0.0.0         255.255.0.0     U     0      0        0 *
10.3.0.0        -               255.255.0.0     !     7      -        0 -
10.9.9.9        0.0.0.0         255.255.255.255 UH    0      0        0 eth0
128.0.0.0       192.0.2.9       128.0.0.0       UG    0      0        0 eth0
192.0.2.0       0.0.0.0         255.255.255.0   U     100    0        0 eth0
";
    let expected = [
        "0.0.0.0/0 via 198.51.100.254 dev wan metric 100",
        "blackhole 10.2.0.0/16",
        "unreachable 10.3.0.0/16 metric 7",
        "10.9.9.9/32 dev lan",
        "128.0.0.0/1 via 192.0.2.9 dev lan",
    ];
    assert_eq!(read_ipv4(text), expected);
    assert_eq!(read_ipv4(text.splitn(3, '\n').last().unwrap()), expected, "without the header");
}

#[test]
fn zeros_in_columns_are_read_in_either_order() {
    for text in ["0.0.0.0 0.0.0.0 192.0.2.9 lan", "0.0.0.0 192.0.2.9 0.0.0.0 lan"] {
        assert_eq!(read_ipv4(text), ["0.0.0.0/0 via 192.0.2.9 dev lan"]);
    }
    for text in ["10.0.0.0 255.0.0.0 0.0.0.0 lan", "10.0.0.0 0.0.0.0 255.0.0.0 lan"] {
        assert_eq!(read_ipv4(text), ["10.0.0.0/8 dev lan"]);
    }
}

#[test]
fn a_gateway_that_looks_like_a_mask_is_ambiguous() {
    let config = config_of("[[interface]]\nname='a'\ndevice='a'\naddresses=['192.0.0.1/31']");
    assert_refused(config.parse_routes(b"0.0.0.0 192.0.0.0 0.0.0.0 a"), &["ambiguous"]);
}

#[test]
fn gateways_find_the_longest_subnet_of_their_vrf() {
    assert_eq!(read_ipv4("10/8 via 192.0.2.230"), ["10.0.0.0/8 via 192.0.2.230 dev wan"]);
    assert_eq!(read_ipv4("10/8 via 203.0.113.1"), ["10.0.0.0/8 via 203.0.113.1 dev wan"]);
    for text in ["10/8 via 192.0.2.230 vrf red", "10/8 via 192.0.2.230 dev tenant"] {
        assert_eq!(read_ipv4(text), ["10.0.0.0/8 via 192.0.2.230 dev tenant vrf red"]);
    }
}

#[test]
fn wrong_lines_are_refused_with_place_text_and_cause() {
    for (line, cause) in [
        ("10.0.0.0/33 via 192.0.2.9", "from 0 to 32"),
        ("10.0.0.256/32 via 192.0.2.9", "not an IPv4 prefix"),
        ("10.0.0.0/08 via 192.0.2.9", "from 0 to 32"),
        ("10.0.0.0/8. via 192.0.2.9", "from 0 to 32"),
        ("10.0.0.1000/8 via 192.0.2.9", "not an IPv4 prefix"),
        ("10.1/24 via 192.0.2.9", "not an IPv4 prefix"),
        ("010.0.0.0/8 via 192.0.2.9", "leading zeros"),
        ("0.0.0.0 via 192.0.2.9", "ambiguous"),
        ("10/8", "needs a gateway or an interface"),
        ("10/8 proto kernel scope link", "`ip route show dev NAME` leaves it out"),
        ("10/8 via", "needs a value"),
        ("10/8 via 192.0.2.9 proto onlink", "needs a value"),
        ("10/8 via 192.0.2.9 via 192.0.2.8", "put `nexthop` before each"),
        ("10/8 via 192.0.2.9 metrc 5", "did you mean `metric`?"),
        ("10/8 via 192.0.2.9 metric 4294967296", "from 0 to 4294967295"),
        ("10/8 via 192.0.2.9 dev lam", "did you mean `lan`?"),
        ("10/8 via 192.0.2.9 vrf rde", "did you mean `red`?"),
        ("10/8 via 192.0.2.9 dev wan", "it is on a subnet of lan"),
        ("10/8 via 192.0.2.9 dev lan vrf red", "lan is in VRF default"),
        ("10/8 via 192.0.2.9 table 7", "use `vrf NAME`"),
        ("10/8 tos 0x10 via 192.0.2.9", "not supported"),
        ("10/8 encap mpls 100 via 192.0.2.9", "not supported"),
        ("10/8 via 172.31.0.1", "`onlink`"),
        ("10/8 via 172.31.0.1 onlink", "both a gateway and an interface"),
        ("10/8 via 192.0.2.1", "own address"),
        ("10/8 via 198.51.100.1 dev lan onlink", "own address"),
        ("10/8 via 192.0.2.255", "broadcast"),
        ("10/8 via 224.0.0.5 dev lan onlink", "not the address of a host"),
        ("10/8 nexthop via 192.0.2.9 nexthop via 192.0.2.9 dev lan", "twice"),
        ("10/8 nexthop via 192.0.2.9 nexthop dev wan", "needs a gateway"),
        ("10/8 nexthop dev lan via 192.0.2.9 nexthop dev tenant via 192.0.2.9", "in VRF red"),
        ("10/8 nexthop via 192.0.2.9 weight 257", "from 1 to 256"),
        ("10/8 via 192.0.2.9 nexthop via 192.0.2.8", "outside any `nexthop`"),
        ("blackhole 10/8 via 192.0.2.9", "no gateway or interface"),
        ("blakhole 10/8", "did you mean `blackhole`?"),
        ("throw 10/8", "not supported"),
        ("local 192.0.2.1 dev eth0", "remove this line"),
        ("ip route ad0 10/8 via 192.0.2.9", "did you mean `add`?"),
        ("10.0.0.0 255.0.255.0 192.0.2.9 lan", "`255.0.255.0` is not a netmask"),
        ("10.0.0.0 0.0.0.0 255.0.255.0 lan", "`255.0.255.0` is not a netmask"),
        ("10.0.0.0 255.0.0.0", "too few columns"),
        ("10.0.0.0/8 192.0.2.9 lan", "too few columns"),
        ("10.0.0.0 255.0.0.0 192.0.2.9 lan 5", "the last column"),
        ("10.0.0.0 255.0.0.0 172.31.0.1 lan", "no subnet of lan"),
    ] {
        let text = format!("# first\nblackhole 172.16.0.0/12\n{line}\n");
        assert_refused(config().parse_routes(text.as_bytes()), &["routes:3:", line, cause]);
    }
}

#[test]
fn a_fault_in_a_nexthop_line_names_that_line() {
    let text = b"10/8\r\n nexthop via 192.0.2.9\r\n# spare\r\n nexthop via 192.0.2\r\n";
    assert_refused(config().parse_routes(text), &["routes:4:14"]);
    assert_refused(config().parse_routes(b"nexthop via 192.0.2.9"), &["no route before it"]);
}

#[test]
fn too_many_paths_are_refused() {
    let paths: String = (2..35).map(|host| format!("\n nexthop via 192.0.2.{host}")).collect();
    assert_refused(config().parse_routes(format!("10/8{paths}").as_bytes()), &["at most 32"]);
}

#[test]
fn rivals_need_their_own_metric_or_vrf() {
    assert_eq!(
        read_ipv4("10/8 dev lan\n10/8 dev wan metric 1\n10/8 dev tenant\n10.0/9 dev wan").len(),
        4
    );
    let rivals = b"10/8 dev lan\n10/8 dev tenant metric 1\n10/8 dev wan";
    assert_refused(config().parse_routes(rivals), &["routes:1: 10.0.0.0/8 dev lan", "routes:3:"]);
}

#[test]
fn equal_targets_are_stored_once() {
    let routes = valid(config().parse_routes(b"10/8 via 192.0.2.9\n11/8 via 192.0.2.9 metric 1"));
    assert!(Arc::ptr_eq(&routes[0].target, &routes[1].target));
}

#[test]
fn messages_hold_no_control_characters() {
    let error = config().parse_routes(b"10/8 dev \x1b[2J\x07\xff").unwrap_err().to_string();
    assert!(!error.contains(|c: char| c.is_control() && c != '\n'), "{error:?}");
}
