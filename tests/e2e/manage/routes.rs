//! `route`.

use std::collections::BTreeSet;

use serde_json::json;

use super::*;
use crate::lab::Packet;

#[test]
fn routes_are_added_replaced_and_deleted() {
    let net = Net::with_routes(Setup::Socket, &format!("default via {ISP}"));
    let packet = Packet::udp(CLIENT, FAR);
    for (command, exit, gateway) in [
        ("add 10.9.0.0/16 via 203.0.113.2", &net.dsl, BRANCH),
        ("add 10.9.0.0/16 via 100.64.0.1 metric 5", &net.dsl, BRANCH),
        ("replace 10.9.0.0/16 via 198.51.100.2", &net.wan, SERVER),
        ("del 10.9.0.0/16", &net.dsl, PEER),
        ("del 10.9.0.0/16 dev dsl", &net.wan, ISP),
    ] {
        assert_eq!(net.router.ask(&format!("route {command}")), "");
        net.lan.send(&packet);
        exit.expect_forwarded(&packet, gateway);
    }
}

#[test]
fn replacing_a_route_loses_no_packet() {
    let net = Net::with_routes(Setup::Socket, &format!("10.9.0.0/16 via {ISP}"));
    for host in [ISP, SERVER] {
        net.router.ask(&format!("neighbor add {host} lladdr 02:00:00:00:00:07"));
    }
    let stream = net.stream_to(FAR);
    for gateway in [SERVER, ISP].repeat(10) {
        stream.wait_for(1);
        net.router.ask(&format!("route replace 10.9.0.0/16 via {gateway}"));
    }
    stream.expect_no_loss(&net.wan);
}

#[test]
fn get_says_what_the_workers_would_do() {
    let routes = "10.9.0.0/16 via 192.0.2.9\n10.9.0.0/16 via 172.16.10.2 vrf red
        blackhole 10.3.0.0/16\nunreachable 10.4.0.0/16\nprohibit 10.5.0.0/16
        2001:db8:9::/48 via fe80::9%peer\n10.6.0.0/16 via inet6 fe80::9 dev six";
    let (_machine, router) = unplugged(&format!("{GUESTS}{IPV6}"), routes);
    for (words, expected) in [
        ("10.9.0.1", "10.9.0.1 via 192.0.2.9 dev lan"),
        ("10.9.0.1 vrf red from 172.16.10.5", "10.9.0.1 via 172.16.10.2 dev guests"),
        ("192.0.2.2", "192.0.2.2 dev lan"),
        ("192.0.2.1", "local 192.0.2.1 dev lan"),
        ("192.0.2.255", "broadcast 192.0.2.255"),
        ("10.3.0.1", "blackhole 10.3.0.1"),
        ("10.4.0.1", "unreachable 10.4.0.1"),
        ("10.5.0.1", "prohibit 10.5.0.1"),
        ("10.6.0.1", "10.6.0.1 via inet6 fe80::9 dev six"),
        ("2001:DB8:9:0::1 flowlabel 0x12345", "2001:db8:9::1 via fe80::9 dev peer"),
        ("2001:db8:6::2 from fe80::2%six", "2001:db8:6::2 dev six"),
        ("2001:db8:6::1", "local 2001:db8:6::1 dev six"),
        ("fe80::1%six", "local fe80::1 dev six"),
        ("fe80::1 dev peer", "fe80::1 dev peer"),
        ("ff02::5", "multicast ff02::5"),
        ("::1", "martian ::1"),
    ] {
        assert_eq!(router.ask(&format!("route get {words}")), format!("{expected}\n"));
    }
    router.ask("neighbor add 192.0.2.9 lladdr 02:00:00:00:00:09");
    let expected = json!({
        "destination": FAR, "vrf": "default", "type": "unicast", "via": "192.0.2.9",
        "interface": "lan", "mac": "02:00:00:00:00:09",
    });
    assert_eq!(router.json("route get 10.9.0.1"), expected);
    assert_refused(&router, "route get 192.0.2.2 vrf red", "no route to 192.0.2.2 in VRF red");

    assert_refused(&router, "route get 2001:db8:8::1", "no route to 2001:db8:8::1");
    assert_refused(&router, "route get fe80::2", "name its link");
    assert_refused(&router, "route get 2001:db8:9::1 from fe80::2%six", "beyond the scope");
    router.ask("-6 route add default dev six");
    assert_refused(&router, "route add default via fe80::8%peer", "route replace");
    router.ask("route replace default via fe80::8%peer");
    assert_eq!(router.ask("route get 2001:db8:8::1"), "2001:db8:8::1 via fe80::8 dev peer\n");
    router.ask("-6 route del default");
    assert_refused(&router, "route get 2001:db8:8::1", "no route");
}

#[test]
fn get_names_the_path_that_a_flow_takes() {
    let group = format!("default nexthop via {ISP} nexthop via {BRANCH}");
    let net = Net::with_routes(Setup::Socket, &group);
    expect_counter(&net.router, "/neighbors/resolved", 2);
    let mut gateways = BTreeSet::new();
    for port in 5000..5030 {
        let words = format!("{FAR} from {CLIENT} ipproto udp sport {port} dport 9");
        let found = net.router.json(&format!("route get {words}"));
        let gateway = found["via"].as_str().unwrap();
        let packet = Packet::udp_flow(CLIENT, FAR, port, b"");
        net.lan.send(&packet);
        if gateway == ISP { &net.wan } else { &net.dsl }.expect_forwarded(&packet, gateway);
        gateways.insert(gateway.to_owned());
    }
    assert_eq!(gateways.len(), 2);
}

#[test]
fn a_refused_command_changes_nothing() {
    let (_machine, router) = unplugged("", "10.9.0.0/16 via 192.0.2.9");
    let before = router.ask("show routes");
    for (words, cause) in [
        ("add 10.9.0.0/16 via 192.0.2.8", "route replace"),
        ("add 10.8.0.0/33 via 192.0.2.8", "33"),
        ("add 10.8.0.0/16 via 198.51.100.8", "no connected subnet"),
        ("replace 10.9.0.0/16 dev wan", "no interface"),
        ("replace 10.9.0.0/16 via 192.0.2.8 vrf red", "red"),
        ("replace 192.0.2.0/24 via 192.0.2.8", "connected route"),
        ("del 10.9.0.0/16 via 192.0.2.8", "no such route"),
        ("del 192.0.2.0/24", "connected"),
        ("get 10.9.0.0/16", "not an IPv4 address"),
        ("get 2001:db8::1", "no interface of VRF default has IPv6"),
        ("get 2001:db8:::1", "not an IPv6 address"),
        ("get 2001:db8::1 from 192.0.2.2", "not of the family"),
        ("get 2001:db8::1 flowlabel 0x100000", "not a flow label"),
        ("get 10.9.0.1 flowlabel 1", "only IPv6"),
        ("get -6 10.9.0.1", "where IPv6 is expected"),
        ("add -6 10.8.0.0/16 via 192.0.2.8", "where IPv6 is expected"),
        ("add 2001:db8::/32 via 192.0.2.8", "IPv4 gateway"),
        ("get 10.9.0.1 vrf", "needs a value"),
        ("get 10.9.0.1 sport 5", "ipproto"),
        ("get 10.9.0.1 10.9.0.2", "unexpected"),
    ] {
        assert_refused(&router, &format!("route {words}"), cause);
    }
    assert_eq!(router.ask("show routes"), before);
}

#[test]
fn errors_are_json_too() {
    let (_machine, router) = unplugged("", "");
    for (arguments, cause) in [
        ("route get '1\"\\'", "`1\"\\`"),
        ("route get 10.9.0.1", "no route"),
        ("show counters --socket missing", "no router is running at missing"),
        ("show nonsense", "nonsense"),
    ] {
        let run = router.try_ask(&format!("{arguments} --json"));
        let printed: Value = serde_json::from_str(&run.stdout).unwrap();
        assert_has(printed["error"].as_str().unwrap(), &[cause]);
        assert_has(&run.failure(), &[cause]);
    }
}
