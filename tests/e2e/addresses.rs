//! Following the addresses that `ip` gives the host.

use std::{
    fs,
    net::{SocketAddr, TcpListener, TcpStream},
    thread,
    time::Duration,
};

use serde_json::{Value, json};

use crate::lab::{Namespace, Router, TIMEOUT, wait_until};

const CONFIG: &str = "
[[interface]]
name = 'lan'
device = 'lan0'
addresses = ['192.0.2.1/24', '2001:db8::1/64']
host_interface = 'lan-host'
[[interface]]
name = 'wan'
device = 'wan0'
host_interface = 'wan-host'
[kernel]
import_table = 254
";

fn start(config: &str) -> (Router, Namespace, Namespace) {
    let machine = Namespace::new();
    let client = machine.attach_host("lan0", "192.0.2.2/24", "192.0.2.1");
    client.enable_ipv6("eth0");
    client.run("ip address add 2001:db8::2/64 dev eth0; ip route add ::/0 via 2001:db8::1");
    machine.run("ip link add wan0 up type veth peer name far0; ip link set far0 up");
    (Router::start(&machine, config), machine, client)
}

fn origin(router: &Router, address: &str) -> Option<Value> {
    let shown = router.json("show interfaces");
    let mut all = shown.as_array()?.iter().filter_map(|each| each["origins"].as_array()).flatten();
    all.find(|origin| origin["address"] == address).cloned()
}

#[test]
fn addresses_on_a_twin_a_macvlan_and_lo_come_and_go() {
    let (router, machine, client) = start(CONFIG);
    machine.run("ip link add second link lan-host address 02:00:00:00:00:77 up type macvlan");
    machine.enable_ipv6("second");
    let own = machine.run("cat /sys/class/net/lan0/address");
    let (own, second) = (json!(own.trim()), json!("02:00:00:00:00:77"));
    let all = [
        ("192.0.2.7/24", "lan-host", "twin", &own),
        ("2001:db8::7/64", "lan-host", "twin", &own),
        ("192.0.2.8/32", "second", "macvlan", &second),
        ("2001:db8::8/128", "second", "macvlan", &second),
        ("203.0.113.9/32", "lo", "loopback", &Value::Null),
        ("2001:db8:9::9/128", "lo", "loopback", &Value::Null),
    ];
    for (address, device, ..) in all {
        machine.run(&format!("ip address add {address} dev {device}"));
    }
    wait_until("all are followed", || all.iter().all(|each| origin(&router, each.0).is_some()));
    router.ask("reload");
    for (address, device, kind, mac) in all {
        let expected = json!({ "address": address, "origin": kind, "device": device, "mac": mac });
        assert_eq!(origin(&router, address), Some(expected));
        let address = address.split('/').next().unwrap();
        client.expect_answer(address);
        if let Some(mac) = mac.as_str() {
            assert!(client.run(&format!("ip neighbor show {address}")).contains(mac), "{address}");
        }
        let service = SocketAddr::new(address.parse().unwrap(), 5000);
        let _listener = machine.enter(|| TcpListener::bind(service)).unwrap();
        client.enter(|| TcpStream::connect_timeout(&service, TIMEOUT)).unwrap();
    }
    assert_eq!(origin(&router, "192.0.2.1/24").unwrap()["origin"], "config");
    assert!(router.ask("show interfaces").contains("macvlan second"));
    assert!(machine.run("bridge fdb show dev lan0").contains("02:00:00:00:00:77"));
    assert!(!router.ask("show config").contains("192.0.2.7"));

    // FRR's vrrpd marks a backup's macvlan with `protodown`.
    for (state, is_followed) in [("on", false), ("off", true)] {
        machine.run(&format!("ip link set second protodown {state}"));
        wait_until("it is obeyed", || origin(&router, all[2].0).is_some() == is_followed);
        assert!(machine.run("bridge fdb show dev lan0").contains("02:00:00:00:00:77"));
    }

    machine.run("ip link set second down; ip address flush dev lo scope global");
    machine.run(
        "ip address del 192.0.2.7/24 dev lan-host; ip address del 2001:db8::7/64 dev lan-host",
    );
    wait_until("none is followed", || all.iter().all(|each| origin(&router, each.0).is_none()));
    machine.run("ip link del second");
    wait_until("the filter is as before", || {
        !machine.run("bridge fdb show dev lan0").contains(":77 ")
    });
    client.run("ip neighbor flush all");
    let pings = all
        .map(|(address, ..)| format!("ping -c 1 -W 0.3 {} &", address.split('/').next().unwrap()));
    let answers = client.run(&(pings.join(" ") + " wait"));
    assert!(!answers.contains("bytes from"), "{answers}");
}

#[test]
fn an_address_brings_the_connected_route_that_linux_gives_it() {
    let (router, machine, _client) = start(CONFIG);
    machine.run(
        "set -e; add() { ip address add dev wan-host \"$@\"; }
        add 10.1.0.1/24 metric 7; add 10.2.0.1 peer 10.3.0.0/30
        add 10.4.0.1/24 noprefixroute; add 10.5.0.1/24 noprefixroute
        ip route add 10.5.0.0/24 dev wan-host proto kernel metric 100
        ip route add 10.5.1.0/24 dev wan-host proto kernel
        ip link add second link wan-host up type macvlan; ip address add 10.6.0.1/24 dev second
        ip route add 10.7.0.0/24 via 10.6.0.2",
    );
    let expected = [
        "10.1.0.0/24 dev wan metric 7",
        "10.3.0.0/30 dev wan",
        "10.5.0.0/24 dev wan metric 100",
        "10.5.1.0/24 dev wan",
        "10.6.0.0/24 dev wan",
        "10.7.0.0/24 via 10.6.0.2 dev wan",
    ];
    wait_until("the routes are the kernel's", || {
        router.ask("show routes").lines().filter(|line| line.contains("wan")).eq(expected)
    });
}

#[test]
fn what_is_not_followed_is_logged_with_its_cause() {
    let (router, machine, _client) = start(CONFIG);
    machine.enable_ipv6("wan-host");
    for (command, warning) in [
        (
            "address add 2001:db8:7::1/64 dev wan-host",
            "2001:db8:7::1/64 on wan-host: wan has no IPv6",
        ),
        ("address add 10.0.0.1/24 dev wan0", "10.0.0.1/24 on wan0 and no longer receives"),
        ("address del 192.0.2.1/24 dev lan-host", "lan-host has lost 192.0.2.1/24"),
        ("rule add from 10.0.0.0/8 table 7 priority 9", "rule 9 of `ip rule`"),
        ("-6 rule add from ::/1 table 7 priority 8", "rule 8 of `ip -6 rule`"),
        (
            "neighbor add 10.0.0.9 lladdr 02:00:00:00:00:09 dev lan-host",
            "entry 10.0.0.9 on lan-host",
        ),
        ("neighbor add 10.0.0.8 lladdr 02:00:00:00:00:09 dev lan0", "entry 10.0.0.8 on lan0"),
        (
            "neighbor replace 192.0.2.9 lladdr 02:00:00:00:00:09 dev lan-host nud reachable",
            "a change to the neighbors on lan-host",
        ),
        ("neighbor add proxy 2001:db8::9 dev lan-host", "entry 2001:db8::9 on lan-host"),
        ("address add 203.0.113.1/32 dev far0", "203.0.113.1/32 on far0: put a loopback"),
        ("rule del priority 32766", "the deletion of rule 32766 of `ip rule`"),
        (
            "xfrm policy add src 10.1.0.0/16 dst 10.2.0.0/16 dir out action block",
            "`ip xfrm policy`",
        ),
        ("link set wan-host arp off", "`arp off` on wan-host"),
        ("link add br0 type bridge; ip link set lan0 master br0", "lan0 is a port of a bridge"),
        ("link del br0; tc qdisc add dev wan-host root pfifo", "the qdisc on wan-host"),
    ] {
        assert!(!router.log().contains(warning), "{warning}");
        machine.run(&format!("ip {command}"));
        router.wait_for_log(warning);
    }

    machine.run("ip address add 192.0.2.7/24 dev lan-host");
    router.wait_for_log("following 192.0.2.7/24 on lan-host");
    router.rewrite(&CONFIG.replace("import_table = 254", ""));
    router.ask("reload");
    assert_eq!(origin(&router, "192.0.2.7/24"), None);
    router.wait_for_log("192.0.2.7/24 on lan-host: VRF default has no `import_table`");
    assert_eq!(router.log().matches("on wan0").count(), 1, "each is logged once");
}

#[test]
fn a_change_to_the_routes_of_an_address_is_logged_unless_linux_has_made_it() {
    let (router, machine, client) = start(CONFIG);
    client.expect_answer("192.0.2.1");
    machine.run(
        "set -e; ip link add second link lan-host up type macvlan
        echo 0 >/proc/sys/net/ipv6/conf/second/disable_ipv6
        ip xfrm policy add src 192.0.2.1 dst 192.0.2.2 dir out; ip xfrm policy add src ::1 dir in
        ip route add 192.0.2.0/24 via 192.0.2.2 metric 9; ping -c 1 -w 10 192.0.2.2
        each() {
            for address in 192.0.2.7/24 10.1.0.1/24 2001:db8:1::1/64 2001:db8:2::1/128; do
                ip address $1 $address dev $2
            done
        }
        for device in lan-host second lo; do each add $device; sleep 0.5; each del $device; done
        each add second; ip link set second down; sleep 0.5; ip link del second",
    );
    for state in ["down", "up"] {
        client.run(&format!("ip link set eth0 {state}; sleep 0.5"));
    }
    machine.run("ip address add 10.1.0.1/24 dev lan-host");
    router.wait_for_log("lan is up");
    assert_eq!(router.warnings(), "");

    let all = [
        (
            "del 192.0.2.0/24 proto kernel; ip route flush 192.0.2.0/24",
            "deletion of the connected route 192.0.2.0/24: lan",
        ),
        ("replace 10.1.0.0/24 via 10.1.0.2", "replacement of the connected route 10.1.0.0/24"),
        (
            "add blackhole 2001:db8::/64 metric 5",
            "replacement of the connected route 2001:db8::/64",
        ),
        ("del local 192.0.2.1 table local", "deletion of 192.0.2.1/32 from table 255"),
        ("del local 2001:db8::1 table local", "deletion of 2001:db8::1/128 from table 255"),
    ];
    all.iter().for_each(|(words, _)| _ = machine.run(&format!("ip route {words}")));
    all.iter().for_each(|(_, warning)| router.wait_for_log(warning));
    machine.run("ip -6 route flush 2001:db8::/64");
    router.wait_for_log("deletion of the connected route 2001:db8::/64");
    assert_eq!(router.log().matches("not following").count(), all.len() + 1, "each is logged once");
}

#[test]
fn the_threads_that_follow_the_host_sleep_while_it_does_not_change() {
    let (router, machine, _client) = start(CONFIG);
    machine.run("ip address add 10.0.0.1/24 dev wan-host; ip route add 10.9.0.0/16 via 10.0.0.2");
    wait_until("the route is there", || router.ask("show routes").contains("10.9.0.0/16"));
    let wakings = || -> Vec<String> {
        let threads = fs::read_dir(format!("/proc/{}/task", router.id())).unwrap();
        let statuses =
            threads.filter_map(|it| fs::read_to_string(it.ok()?.path().join("status")).ok());
        let ours = statuses.filter(|it| it.contains("\timport\n") || it.contains("\taddresses\n"));
        ours.map(|it| it.lines().filter(|line| line.contains("ctxt_switches")).collect()).collect()
    };
    wait_until("neither wakes for half a second", || {
        let before = wakings();
        thread::sleep(Duration::from_millis(500));
        before.len() == 2 && wakings() == before
    });
}
