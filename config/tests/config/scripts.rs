//! The shell around `ip` commands, and the commands that fail. `kernel` has what they do.

use crate::{load_routes, read, refused};

#[test]
fn spellings_of_one_script() {
    for text in [
        "#!/bin/sh\nset -eu\necho 'a; b'\n/usr/sbin/ip route add 10/8 via 192.0.2.9\nip route",
        "sudo -n /bin/ip -f inet -s r a via \"192.0.2.9\" t main 10/8 >/dev/null 2>&1",
        "echo \"### routes\" # it's\necho a#b '#'; ip route add 10/8 via 192.0.2.9;# 'c'",
        "ip route get 10.0.0.1; true\nip route add 10/8 via 192.0.2.9#it's; ip route del 10/8",
        "ip route del 10/8; ip route add 10/8 via 192.0.2.9 && ip route flush cache",
        "ip route change 10/8 dev lan ||\n  ip route add 10/8 via 192.0.2.9 || exit 1",
        "ip route add 10/8 via 192.0.2.9\nip route add 10/8 dev lan || true",
        "ip route add 10/8 via 192.0.2.9 || ip route add 11/8 dev lan\nexit\nnonsense",
        "10/8 dev lan\n11/8 dev lan proto static\nroute flush proto static\nroute replace 10/8 via 192.0.2.9",
        "route add 11/8 dev lan\nroute flush table main\nroute add 10/8 via 192.0.2.9\nroute flush table 7",
        "route add 11/8 dev lan\nroute add fd00::/8 dev lan\nroute flush table all\n10/8 via 192.0.2.9",
        "10/8 via 192.0.2.9\necho \\(a\\)\\; ip route add 11/8 dev lan",
        "10/8 via 192.0.2.9\necho \"\\$1 \\\"; ip route add 11/8 dev lan #\" '\\'",
        "echo \\\\\nip route add 10/8 via 192.0.2.9",
        "echo \\\n\nip route add 10/8 via 192.0.2.9",
        "10/8 via 192.0.2.9\nroute add 10/8 dev lan\t2>/dev/null\nroute add 10/8 dev wan &>log",
        "10/8 via 192.0.2.9\nip route del 10/8 scope lnik",
        "10/8 via 192.0.2.9 proto mine\nip route del 10/8 proto yours",
        "10/8 via 192.0.2.9\n11/8 dev lan proto Mine\nip route del 11/8 proto mine",
        "10/8 via 192.0.2.9\nexit\n[{\"dst\":\"11/8\",\"dev\":\"lan\"}]",
        "11/8 dev lan\nroute add 11/8 dev lan || route del 11/8\n10/8 via 192.0.2.9",
        "10/8 via 192.0.2.9\n10/8 dev tenant metric 1\nroute del 10/8 vrf red",
        "10/8 via 192.0.2.9\n10/8 dev tenant\n11/8 dev tenant\nroute flush dev tenant",
        "10/8 via 192.0.2.9\n11/8 dev wan\nroute flush dev wan",
        "10/8 dev tenant\n10/8 via 192.0.2.9\nip route flush vrf red",
        "nexthop add id 1 dev lan\nroute add 11/8 nhid 1\nnexthop flush\n10/8 via 192.0.2.9",
    ] {
        assert_eq!(read(text), ["10.0.0.0/8 via 192.0.2.9 dev lan"], "{text}");
    }
}

/// The random scripts of `kernel` rarely reach these.
#[test]
fn a_command_touches_only_the_routes_that_it_names() {
    let routes = "10/8 dev lan\n10/8 dev wan metric 1\nfd00::/8 dev lan\n";
    for command in [
        "route del 10/8 scope host",
        "route del blackhole 10/8",
        "route flush root 10.0/9",
        "-6 route flush metric 1",
    ] {
        assert_eq!(read(&format!("{routes}{command}")), read(routes), "{command}");
    }
    let appended = "route add 10/8 dev lan\nroute append 10/8 dev wan\nroute replace 10/8 dev wan";
    assert_eq!(read(appended), ["10.0.0.0/8 dev lan", "10.0.0.0/8 dev wan metric 1"]);
    let emptied = "nex a id 1 dev lan; nex a id 2 group 1; r a 10/8 nhid 2; nex d id 1";
    assert_eq!(read(emptied), [""; 0]);
}

#[test]
fn an_ipv6_path_keeps_its_weight_for_when_another_joins() {
    let text = "r a fd00::/8 nexthop via fe80::1%lan weight 3\nr append fd00::/8 via fe80::2%lan";
    let paths = "nexthop via fe80::1 dev lan weight 3 nexthop via fe80::2 dev lan weight 1";
    assert_eq!(read(text), [format!("fd00::/8 metric 1024 {paths}")]);
}

#[test]
fn replace_finds_an_earlier_route_in_any_order() {
    let lines = ["replace 12", "replace 11", "add 10", "replace 9"];
    let script = lines.map(|line| format!("route {line}/8 dev lan\n")).concat();
    for again in 10..=12 {
        let routes = read(&format!("{script}route replace {again}/8 dev wan"));
        assert!(routes.len() == 4 && routes.contains(&format!("{again}.0.0.0/8 dev wan")));
    }
}

#[test]
fn a_gateway_follows_the_route_to_its_link_in_its_own_vrf() {
    let text = "172.31.1.1 dev tenant\n172.31.1.1 dev lan metric 1\n10/8 via 172.31.1.1\n\
                route replace 172.31.1.1 dev wan metric 1\n11/8 via 172.31.1.1";
    let expected = [
        "172.31.1.1/32 dev wan metric 1",
        "172.31.1.1/32 dev tenant vrf red",
        "10.0.0.0/8 via 172.31.1.1 dev lan onlink",
        "11.0.0.0/8 via 172.31.1.1 dev wan onlink",
    ];
    assert_eq!(read(text), expected);
}

#[test]
fn equal_members_of_a_group_add_their_weights() {
    let text = "id 1 via 192.0.2.8\nid 2 via 192.0.2.9\nid 3 via 192.0.2.8\nid 4 group 1/2/3,2\n\
                10/8 nhid 4";
    let paths = "nexthop via 192.0.2.8 dev lan weight 3 nexthop via 192.0.2.9 dev lan weight 1";
    assert_eq!(read(text), [format!("10.0.0.0/8 {paths}")]);
}

#[test]
fn an_ipv6_command_has_linuxs_metric() {
    assert_eq!(read("ip route add fd00::/8 dev lan"), ["fd00::/8 dev lan metric 1024"]);
    assert_eq!(read("fd00::/8 dev lan"), ["fd00::/8 dev lan"]);
}

#[test]
fn deleting_what_is_not_there_gets_a_warning() {
    let warnings = load_routes("ip route del default\nip route del 10/8 2>/dev/null").warnings;
    let [only] = &warnings[..] else { panic!("{warnings:?}") };
    assert!(only.ends_with(":1: no such route is above this line"), "{only}");
}

#[test]
fn a_failure_that_the_script_does_not_expect_stops_the_load() {
    for (line, cause) in [
        ("ip route add 10/8 dev lan", "two different routes"),
        ("ip route add 10/8 dev lan; true", "two different routes"),
        ("ip route add 10/8 dev lan 1>/dev/null", "two different routes"),
        ("ip route change 11/8 dev lan", "`replace` would add it"),
        ("ip route del default && ip route add default dev lan", "others depend on it"),
        ("ip route change 11/8 dev lan || exit 1", "gives up"),
        ("ip route add 11/8 nhid 7", "no next hop 7"),
        ("ip nexthop add id 1 group 2/3", "no single next hop 2"),
        ("nex a id 1 dev lan; nex a id 2 group 1; nex r id 2 dev lan", "cannot replace each other"),
        ("nex a id 1 dev lan; nex a id 2 dev wan; r a 9/8 nhid 1; r a 9/8 nhid 2", "two different"),
        ("ip nexthop add via 192.0.2.9 dev lan", "needs an `id`"),
        ("ip route add 11/8 dev lan table 7", "not Linux's main table"),
        (
            "ip nex a id 1 dev lan; ip r a 11/8 nhid 1; ip r f all",
            "fails to flush the route of line 2",
        ),
        ("ip route flush", "which routes"),
        ("ip route flush proto mine", "unknown protocol"),
        ("ip route flush realm 4", "not supported"),
        ("ip route add 11/8 via $GATEWAY", "a variable"),
        ("ip route add 11/8 via \"$GATEWAY\"", "a variable"),
        ("GATEWAY=192.0.2.9", "not an `ip` command"),
        ("for n in 1 2; do", "not an `ip` command"),
        ("echo route add 11/8 dev lan | ip -batch -", "a pipe"),
        ("echo '#; ip route add 11/8 dev lan", "not closed"),
        ("ip route get 11.0.0.1 || ip route add 11/8 dev lan", "depend on this query"),
        ("ip nexthop show id 1 && ip route add 11/8 dev lan", "depend on this query"),
        ("ip -n other route add 11/8 dev lan", "the option `-n`"),
        ("ip address add 10.0.0.1/8 dev lan", "set in the configuration"),
    ] {
        refused(&format!("ip route add 10/8 via 192.0.2.9\n{line}"), &["routes:2", cause]);
    }
}
