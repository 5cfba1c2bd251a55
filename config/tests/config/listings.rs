//! What tools print, in the cases that random tables do not reach.

use crate::{
    DUAL_STACK, assert_refused, config_of, dual_stack, files::saved_forms, lines, load_routes,
    read, refused, valid,
};

const NETSTAT: &str = "Destination Gateway Genmask Flags MSS Window irtt Iface\n";

#[test]
fn rivals_that_linux_lists_become_backups_in_its_order() {
    let text = "\
default via 192.0.2.7 dev eth0
default via 192.0.2.8 dev eth0
default via 192.0.2.9 dev eth0 metric 1
fd00::/8 dev eth0 metric 4294967295 pref low
fd00::/8 dev eth1 metric 4294967295 pref high
";
    let expected = [
        "0.0.0.0/0 via 192.0.2.7 dev lan",
        "0.0.0.0/0 via 192.0.2.8 dev lan metric 1",
        "0.0.0.0/0 via 192.0.2.9 dev lan metric 2",
        "fd00::/8 dev wan metric 4294967295",
    ];
    assert_eq!(read(text), expected);
    assert_eq!(read(&text.repeat(2)), expected);
    let warnings = load_routes(text).warnings;
    assert!(
        warnings[0].ends_with(":2: another route for 0.0.0.0/0 comes first, so this gets metric 1")
    );
    assert!(warnings[2].ends_with("is left out"), "{warnings:?}");

    let rows: String =
        (7..10).map(|n| format!("default 192.0.2.{n} 0.0.0.0 UG 0 0 0 eth0\n")).collect();
    assert_eq!(read(&format!("{NETSTAT}{rows}")), expected[..3]);
}

#[test]
fn rivals_that_a_person_wrote_are_still_a_mistake() {
    for text in [
        "10/8 via 192.0.2.7\n10/8 via 192.0.2.8",
        "10.0.0.0 255.0.0.0 192.0.2.7 lan\n10.0.0.0 255.0.0.0 192.0.2.8 lan",
        "10/8 via 192.0.2.7\n10/8 via 192.0.2.8\nip route del 10/8",
    ] {
        refused(text, &["two different routes", "routes:1", "routes:2"]);
    }
}

#[test]
fn names_and_cut_names_are_refused_unless_they_are_certain() {
    assert_eq!(read("link-local * 255.255.0.0 U 0 0 0 eth0"), ["169.254.0.0/16 dev lan"]);
    refused("office * 255.255.0.0 U 0 0 0 eth0", &["`office`", "with `-n`"]);
    refused("default _gateway 0.0.0.0 UG 0 0 0 eth0", &["`_gateway`", "with `-n`"]);
    refused("printer/128 [::] U 1024 1 0 eth0", &["`printer/128`", "with `-n`"]);
    assert_eq!(
        read("router/128 [::] Un 0 1 0 eth0\nip6-mcastprefix/8 [::] U 256 1 0 eth0"),
        [""; 0]
    );

    let config = config_of(&DUAL_STACK.replace("eth2", "tenant2"));
    let text = "Destination Gateway Genmask Flags Metric Ref Use Iface MSS Window irtt\n\
                10.0.0.0 0.0.0.0 255.0.0.0 U 0 0 0 tenant 0 0 0";
    assert_refused(config.parse_ip_routes(text.as_bytes()), &["may be tenant2, cut short"]);
}

#[test]
fn a_route_to_lo_drops() {
    let text = "10/8 dev lo scope link\nfd00::/8 dev lo metric 1024\nprohibit 11/8 nhid 1 dev eth0";
    let expected =
        ["blackhole 10.0.0.0/8", "prohibit 11.0.0.0/8", "unreachable fd00::/8 metric 1024"];
    assert_eq!(read(text), expected);
    let config = config_of(&DUAL_STACK.replace("old", "lo"));
    assert_eq!(lines(&valid(config.parse_ip_routes(b"10/8 dev lo"))), ["10.0.0.0/8 dev lo"]);
}

#[test]
fn a_gateway_may_be_on_the_link_of_another_route() {
    let default = "default via 172.31.1.1 dev eth0\n";
    let expected = ["0.0.0.0/0 via 172.31.1.1 dev lan onlink", "172.31.1.1/32 dev lan"];
    assert_eq!(read(&format!("{default}172.31.1.1 dev eth0 scope link")), expected);
    refused(&format!("{default}172.31.1.1 dev eth2"), &["routes:1", "no subnet of lan"]);
}

#[test]
fn other_tables_are_skipped_only_in_a_listing_of_all() {
    let other = "10/8 dev docker0 table 7\n";
    let all = format!(
        "{other}local 192.0.2.1 dev eth0 table local proto kernel scope host src 192.0.2.1\n\
         ff00::/8 dev eth0 table local metric 256\n\
         local 10.9.0.0/16 dev lo table local scope host\n"
    );
    let loaded = load_routes(&all);
    let [skipped] = &loaded.warnings[..] else { panic!("{:?}", loaded.warnings) };
    assert!(skipped.contains(":1: only the main") && skipped.contains("2 in all"), "{skipped}");
    assert_eq!(loaded.all_routes().count(), 0);
    refused(other, &["routes:1", "`7` is not Linux's main table"]);
    refused(&format!("{all}default dev eth0 table default"), &["routes:5", "after the main one"]);
}

#[test]
fn a_next_hop_object_must_be_described() {
    let described = "10/8 nhid 1\n\tnh_info id 1 via 192.0.2.5 dev eth0 scope link proto unspec";
    assert_eq!(read(described), ["10.0.0.0/8 via 192.0.2.5 dev lan"]);
    refused("\n10/8 nhid 4", &["routes:2", "needs next hop 4", "`ip nexthop`"]);
    refused("id 1 via 192.0.2.5 dev eth0\nfd00::/8 nhid 1", &["routes:2", "the IPv4 gateway"]);
}

#[test]
fn json_and_next_hop_objects_read_the_same_however_they_were_saved() {
    let config = dual_stack();
    for text in [
        "[{\"dst\":\"10.0.0.0/8\",\"gateway\":\"192.0.2.9\",\"dev\":\"eth0\",\"flags\":[]}]\n[]\n",
        "# saved\n[\n  {\n    \"dst\": \"10.0.0.0/8\",\n    \"gateway\": \"192.0.2.9\"\n  }\n]\n",
        "{\"id\":1,\"gateway\":\"192.0.2.9\",\"dev\":\"eth0\"}\n{\"dst\":\"10/8\",\"nhid\":1}\n",
        "nexthop add id 1 via 192.0.2.9 dev eth0\nsudo ip r a 10/8 nhid 1 || true\n",
        "10.0.0.0/8 nhid 1\n\tnh_info id 1 group 2\n\tnexthop via 192.0.2.9 dev eth0 weight 1\n",
    ] {
        for bytes in [saved_forms(text), saved_forms(&text.to_uppercase())].concat() {
            let routes = valid(config.parse_ip_routes(&bytes));
            assert_eq!(lines(&routes), ["10.0.0.0/8 via 192.0.2.9 dev lan"], "{text}");
        }
    }
}

#[test]
fn routes_on_one_line_of_json_keep_their_own_attributes() {
    let rivals = r#"[{"type":"blackhole","dst":"fd00::/8"},
        {"dst":"fd01::/16","gateway":"fe80::1","dev":"lan"},{"dst":"fd01::/16","dev":"wan"}]"#;
    let expected =
        ["blackhole fd00::/8", "fd01::/16 via fe80::1 dev lan", "fd01::/16 dev wan metric 1"];
    assert_eq!(read(&rivals.replace('\n', "")), expected);

    let flushed = r#"[{"dst":"10/8","dev":"lan","protocol":"static"},{"dst":"11/8","dev":"lan"}]
        ip route flush proto static"#;
    assert_eq!(read(flushed), ["11.0.0.0/8 dev lan"]);
}

#[test]
fn weights_in_json_are_kept() {
    let objects = r#"{"id":1,"gateway":"192.0.2.8"} {"id":2,"gateway":"192.0.2.9"}"#;
    for json in [
        r#"{"dst":"10/8","nexthops":[{"gateway":"192.0.2.8"},{"gateway":"192.0.2.9","weight":3}]}"#,
        r#"{"id":3,"group":[{"id":1},{"id":2,"weight":3}]} {"dst":"10/8","nhid":3}"#,
    ] {
        let paths = "nexthop via 192.0.2.8 dev lan weight 1 nexthop via 192.0.2.9 dev lan weight 3";
        assert_eq!(read(&format!("{objects}\n{json}")), [format!("10.0.0.0/8 {paths}")], "{json}");
    }
}

#[test]
fn an_mtu_in_json_gets_its_warning() {
    let warnings = load_routes(r#"{"dst":"10/8","dev":"lan","metrics":[{"mtu":1400}]}"#).warnings;
    assert!(warnings[0].contains("the MTU of a route is ignored"), "{warnings:?}");
}

#[test]
fn ipv6_routes_learned_from_advertisements_do_not_join() {
    let listing =
        "::/0 via fe80::1 dev lan proto ra metric 9\n::/0 via fe80::2 dev lan proto ra metric 9";
    let expected = ["::/0 via fe80::1 dev lan metric 9", "::/0 via fe80::2 dev lan metric 10"];
    assert_eq!(read(listing), expected);
    refused(
        "::/0 fe80::1 UGDAe 9 1 0 lan\n::/0 fe80::2 UGDAe 9 1 0 lan",
        &["leaves out the `pref`"],
    );
}

#[test]
fn a_header_holds_until_the_next() {
    let row = |prefix| format!("{prefix}.0.0.0 192.0.2.9 255.0.0.0 UG 7 0 0 lan\n");
    let routes = read(&format!("{}{NETSTAT}{}", row(10), row(11)));
    let expected =
        ["10.0.0.0/8 via 192.0.2.9 dev lan metric 7", "11.0.0.0/8 via 192.0.2.9 dev lan"];
    assert_eq!(routes, expected);
    refused("Network Iface Mask Gateway\n10.0.0.0 lan 255.0.0.0 192.0.2.9", &["routes:1"]);
}

#[test]
fn an_ipv6_row_is_not_mistaken_for_the_one_before() {
    let rows = "fd00::/8 [::] !n -1 1 0 lo\n::/0 [::] !n -1 1 0 lo";
    assert_eq!(read(rows), ["unreachable fd00::/8 metric 4294967295"]);
    assert_eq!(read(&"fd00::/8 [::] U 9 1 0 lan\n".repeat(2)), ["fd00::/8 dev lan metric 9"]);
}

#[test]
fn wrong_json_is_refused_with_its_line() {
    for (json, cause) in [
        (r#"[{"dst":"10/8","dev":"lan"}"#, "cut short"),
        (r#"[{"dst":"10/8","dev":"la"#, "cut short"),
        (r#"[{"dst":"10/8" "dev":"lan"}]"#, "invalid JSON"),
        (r#"[{"dst":"10/8","dev":"lan"},7]"#, "expected an object"),
        (r#"[{"dst":"10/8","dev":"l}\"an"}]"#, "no interface"),
        (r#"[{"dst":"10/8","dev":"lan","metrc":5}]"#, "did you mean `metric`?"),
        (r#"[{"dst":"10/8","tos":"0x10","dev":"lan"}]"#, "`tos` are not supported"),
        (r#"[{"dst":"10/8","encap":"ip","id":3,"dst":"192.0.2.7","dev":"lan"}]"#, "`encap`"),
        (r#"[{"ifindex":1,"ifname":"lo"}]"#, "not that of `ip -json route`"),
        (r#"[{"dst":"192.0.2.7","dev":"lan","lladdr":"02:00:00:00:00:07"}]"#, "`lladdr`"),
    ] {
        refused(&format!("[]\n{json}"), &["routes:2", cause]);
    }
}

#[test]
fn a_wrong_value_in_json_is_refused_with_its_key() {
    for (fields, cause) in [
        (r#""dst":"10/8","gateway":null,"dev":"lan""#, "`null` for `gateway`"),
        (r#""dst":null,"dev":"lan""#, "`null` for `dst`"),
        (r#""dst":"10/8","type":null"#, "`null` for `type`"),
        (r#""dst":"10/8","via":{"family":"inet6","host":null}"#, "`null` for `host`"),
        (r#""dst":"10/8","flags":[null]"#, "`null` for `flags`"),
        (r#""dst":"10/8","metrics":[{"mtu":null}]"#, "`null` for `mtu`"),
        (r#""dst":"10/8","nexthops":null"#, "`null` for `nexthops`"),
        (r#""dst":"10/8","nexthops":[{"weight":null}]"#, "`null` for `weight`"),
        (r#""dst":"10/8","nhid":1,"nh_info":{"dev":"lan"}"#, "needs an `id`"),
        (r#""dst":"10/8","dev":"lan metric 5""#, r#"`"lan metric 5"` for `dev`"#),
        (r#""dst":"10/8","dev lan metric":5"#, "the key `dev lan metric`"),
        (r#""id":null,"dev":"lan""#, "`null` for `id`"),
        (r#""id":3,"group":[{"id":null}]"#, "`null` for `id`"),
    ] {
        refused(&format!("{{{fields}}}"), &["routes:1", cause]);
    }
}

#[test]
fn a_weight_in_json_that_is_no_whole_number_is_refused() {
    for weight in ["null", "2.5", "-3", r#""3""#] {
        let group = format!(r#"{{"id":2,"group":[{{"id":1,"weight":{weight}}}]}}"#);
        refused(&format!("id 1 dev lan\n{group}"), &[&format!("`{weight}` for `weight`")]);
    }
}

#[test]
fn only_a_blackhole_in_json_drops() {
    assert_eq!(
        read(r#"{"id":1,"blackhole":null} {"dst":"10/8","nhid":1}"#),
        ["blackhole 10.0.0.0/8"]
    );
    refused(r#"{"id":1,"blackhole":false} {"dst":"10/8","nhid":1}"#, &["`false` for `blackhole`"]);
}

#[test]
fn what_other_programs_print_is_named() {
    for (text, name, instead) in [
        ("BIRD 2.0.12 ready.\nTable master4:", "`birdc`", "ip route show proto bird"),
        ("0001 BIRD 2.0.12 ready.", "`birdc`", "ip route"),
        (
            "10.0.0.0/8  unicast [static1 14:28:30.368] * (200)\n\tvia 192.0.2.9 on lan",
            "`birdc`",
            "",
        ),
        ("route 10.0.0.0/8 via 192.0.2.9;", "configuration of BIRD", "PREFIX via GATEWAY"),
        ("Codes: K - kernel route, C - connected, S - static, R - RIP,", "`vtysh`", "`ip route`"),
        ("S>* 10.0.0.0/8 [1/0] via 192.0.2.9, lan, weight 1, 00:00:07", "`vtysh`", "`ip route`"),
        (r#"{"10.0.0.0/8":[{"prefix":"10.0.0.0/8","prefixLen":8}]}"#, "`vtysh`", "`ip route`"),
        ("ip route 10.0.0.0/8 192.0.2.9", "configuration of FRR", "PREFIX via GATEWAY"),
        ("Codes: L - local, C - connected, S - static", "another router", ""),
        ("inet.0: 4 destinations, 4 routes (4 active)", "Junos", ""),
        ("===========\nInterface List", "Windows", ""),
        ("Routing tables\n\nInternet:", "BSD", ""),
        ("route add -net 10.0.0.0/8 gw 192.0.2.9", "net-tools", "ip route add"),
        ("Kernel-IP-Routentabelle", "another language", "LC_ALL=C"),
        ("Iface\tDestination\tGateway \tFlags", "/proc/net/route", "`ip route`"),
        ("0:\tfrom all lookup local", "`ip rule`", "`ip route`"),
        ("10.1.1.1 via 192.0.2.5 dev lan src 192.0.2.1 uid 0\n    cache", "`ip route get`", ""),
        ("[[route]]\nprefix = 'default'", "TOML", ""),
        ("\x24\x12\x31\x45\x34\0\0\0", "`ip route save`", "`ip route`"),
    ] {
        refused(text, &[name, instead]);
    }
}
