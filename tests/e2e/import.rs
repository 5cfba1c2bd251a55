//! Following a kernel routing table that `ip` edits.

use std::{collections::BTreeSet, net::Ipv4Addr};

use crate::lab::{Namespace, Packet, Router, Setup, Signal, Wire, net::*, wait_until};

const FOLLOW: &str = "host_interface = 'lan-host'\n[kernel]\nimport_table = 254\n";
const HERE: &str = "192.0.2.8";
const THERE: &str = "192.0.2.9";
const FAR: &str = "10.9.0.1";

/// The prefix and gateway of each route that has one.
fn gateway_routes(table: &str) -> BTreeSet<(&str, &str)> {
    table
        .lines()
        .filter_map(|line| line.split_once(" via "))
        .map(|(prefix, rest)| (prefix.trim_end_matches("/32"), rest.split(' ').next().unwrap()))
        .collect()
}

#[track_caller]
pub(crate) fn expect_kernels_table(router: &Router, machine: &Namespace) {
    wait_until("the table equals the kernel's", || {
        gateway_routes(&router.ask("show routes")) == gateway_routes(&machine.run("ip route show"))
    });
}

fn start(routes: &str) -> Net {
    let net = Net::with(Setup::Socket, FOLLOW, routes);
    net.lan.host(HERE);
    net.lan.host(THERE);
    net
}

#[track_caller]
fn expect_next_hop(net: &Net, exit: &Wire, gateway: &str) {
    net.dsl.send_until_routed(&Packet::udp(BRANCH, FAR), exit, exit.mac(gateway));
}

#[track_caller]
fn expect_route(net: &Net, words: &[&str]) {
    wait_until(&format!("the route has {words:?}"), || {
        let routes = net.router.ask("show routes");
        words.iter().all(|word| routes.contains(word))
    });
}

#[test]
fn ip_route_adds_replaces_and_deletes() {
    let net = start(&format!("default via {ISP}"));
    net.machine.run(&format!("ip route add 10.9.0.0/16 via {HERE} metric 20"));
    expect_next_hop(&net, &net.lan, HERE);
    net.machine.run(&format!("ip route replace 10.9.0.0/16 via {THERE} metric 20"));
    expect_next_hop(&net, &net.lan, THERE);
    // A Linux link without a twin stands for its interface too.
    net.machine.run(&format!("ip route add 10.9.0.0/16 via {SERVER} dev wan0 onlink metric 10"));
    expect_next_hop(&net, &net.wan, SERVER);
    net.machine.run("ip route flush 10.9.0.0/16");
    expect_next_hop(&net, &net.wan, ISP);

    net.machine.run("ip route add blackhole 10.4.0.0/16; ip route add prohibit 10.5.0.0/16");
    expect_route(&net, &["blackhole 10.4.0.0/16", "prohibit 10.5.0.0/16"]);
}

#[test]
fn next_hop_objects_are_followed() {
    let net = start(&format!("default via {ISP}"));
    net.machine.sysctl("ipv4/nexthop_compat_mode", "0");
    net.machine.run(&format!(
        "set -e; ip nexthop add id 1 via {HERE} dev lan-host; ip nexthop add id 3 group 1
        ip nexthop add id 2 via {THERE} dev lan-host; ip route add 10.9.0.0/16 nhid 3"
    ));
    expect_next_hop(&net, &net.lan, HERE);
    net.machine.run("ip nexthop replace id 3 group 1,3/2,5");
    expect_route(&net, &[HERE, "weight 3", THERE, "weight 5"]);
    net.machine.run("ip nexthop del id 1");
    expect_next_hop(&net, &net.lan, THERE);
    net.machine.run("ip nexthop del id 2");
    expect_next_hop(&net, &net.wan, ISP);
}

#[test]
fn what_is_left_out_of_a_route_is_logged_with_its_cause() {
    let net = start("");
    net.machine.run(&format!(
        "set -e; ip link add other up type veth; ip address add 10.1.1.1/24 dev other
        ip route add 10.1.2.0/24 dev lo
        ip route add throw 10.1.3.0/24; ip route add 10.1.4.0/24 tos 0x10 via {HERE}
        ip route add blackhole 3fff:5::/32 from 3fff:9::/32
        ip route add local 10.1.5.0/24 dev lo; ip route add local 3fff:6::/32 dev lo
        ip route add 10.1.6.0/24 via {HERE} table default; ip route add 0.1.0.0/16 via {HERE}
        ip route add 10.1.7.0/24 dev lo; ip route del 10.1.7.0/24
        ip route change 192.0.2.0/24 dev lan-host proto kernel mtu 1400
        ip route add 10.6.0.0/16 via {HERE} mtu 1400
        ip route add 10.9.0.0/16 nexthop via {HERE} nexthop dev lo"
    ));
    expect_next_hop(&net, &net.lan, HERE);
    for (change, prefix, cause) in [
        ("skipping 2", "10.1.2.0/24", "it is not over a twin"),
        ("skipping 1", "10.1.3.0/24", "its type"),
        ("skipping 1", "10.1.4.0/24", "it has a `tos`"),
        ("skipping 1", "3fff:5::/32", "it has a `from`"),
        ("skipping 1", "0.1.0.0/16", "Hopline forwards nothing to that reserved range"),
        ("changing 2", "10.6.0.0/16", "it is imported without its `mtu`"),
        ("changing 1", "10.9.0.0/16", "it is imported without some paths"),
    ] {
        net.router.wait_for_log(&format!(
            "{change} of the kernel's routes, the latest {prefix} in table 254: {cause}"
        ));
    }
    net.router.wait_for_log(
        "skipping 3 of the kernel's routes, the latest 10.1.6.0/24 in table 253: that table is not",
    );
    let routes = net.router.ask("show routes");
    assert!(!routes.contains("/24 via") && routes.contains("10.6.0.0/16"), "{routes}");
}

#[test]
fn each_vrf_follows_its_own_table() {
    let red = "[[interface]]\nname = 'red'\nparent = 'lan'\nvlan = 7\nvrf = 'red'\n\
               addresses = ['10.7.0.1/24', '2001:db8::1/64']\nhost_interface = 'red-host'\n\
               [[vrf]]\nname = 'red'\nimport_table = 1000\n";
    let net = Net::with(Setup::Socket, &format!("{FOLLOW}{red}"), "");
    net.machine.run(&format!(
        "set -e; ip route add blackhole 10.4.0.0/16; ip route add prohibit 10.4.0.0/16 table 1000
        ip route add 10.5.0.0/16 via {HERE}; ip route add 10.5.0.0/16 via 10.7.0.2 table 1000
        ip route add 3fff::/20 via 2001:db8::2 table 1000
        ip route add 10.6.0.0/16 via 10.7.0.2; ip route add 10.8.0.0/16 via {HERE} table 1000"
    ));
    net.router
        .wait_for_log("skipping 2 of the kernel's routes, the latest 10.8.0.0/16 in table 1000");
    let expect = |expected: &[&str]| {
        wait_until("each VRF has its table's routes", || {
            let routes = net.router.ask("show routes");
            let is_imported = |line: &&str| !line.contains(" dev ") || line.contains(" via ");
            routes.lines().filter(is_imported).eq(expected.iter().copied())
        });
    };
    let all = [
        "blackhole 10.4.0.0/16",
        "10.5.0.0/16 via 192.0.2.8 dev lan",
        "prohibit 10.4.0.0/16 vrf red",
        "10.5.0.0/16 via 10.7.0.2 dev red vrf red",
        "3fff::/20 via 2001:db8::2 dev red metric 1024 vrf red",
    ];
    expect(&all);
    net.machine.run("ip route flush table 1000; ip -6 route flush table 1000");
    expect(&all[..2]);
}

#[test]
fn the_table_is_whole_after_an_overrun() {
    let net = start("");
    let batch = |verb: &str, numbers: std::ops::Range<u32>| -> String {
        let network = |number: u32| Ipv4Addr::from(0xac10_0000 + (number << 2));
        numbers.map(|number| format!("route {verb} {}/30 via {HERE}\n", network(number))).collect()
    };
    net.machine.write("first", batch("add", 0..1000));
    net.machine.run("ip -batch first");
    expect_kernels_table(&net.router, &net.machine);

    net.router.signal(Signal::SIGSTOP);
    net.machine.write("second", batch("add", 1000..150_000) + &batch("del", 0..149_000));
    net.machine.run("ip -batch second");
    net.router.signal(Signal::SIGCONT);
    net.router.wait_for_log("missed changes");
    expect_kernels_table(&net.router, &net.machine);
}

#[test]
fn a_reload_keeps_imported_routes_until_it_ends_the_import() {
    let net = start(&format!("default via {ISP}"));
    let config = net.router.config();
    let reload = |old: &str, new: &str| {
        net.router.rewrite(&config.replace(old, new));
        net.router.ask("reload");
    };
    net.machine.run(&format!(
        "ip route add 10.9.0.0/16 via {HERE} && ip route add 10.9.0.0/16 via {THERE} table 7"
    ));
    expect_next_hop(&net, &net.lan, HERE);
    reload("10.2.0.1/16", "10.3.0.1/16");
    assert!(net.router.ask(&format!("route get {FAR}")).contains(HERE));
    reload("import_table = 254", "import_table = 7");
    expect_next_hop(&net, &net.lan, THERE);
    reload("import_table = 254", "");
    expect_next_hop(&net, &net.wan, ISP);
}

#[test]
fn routes_refused_at_a_limit_come_in_when_there_is_room() {
    let net = start("");
    // Each lies in a /24 of its own, and only 32,000 of those may hold longer prefixes.
    let batch = |verb: &str, count: u32| -> String {
        let network = |number: u32| Ipv4Addr::from(0x0a40_0000 + (number << 8));
        (0..count).map(|each| format!("route {verb} {}/30 via {HERE}\n", network(each))).collect()
    };
    net.machine.write("add", batch("add", 33_000));
    net.machine.run("ip -batch add");
    net.router.wait_for_log("are waiting for room");
    net.machine.write("del", batch("del", 2000));
    net.machine.run("ip -batch del");
    expect_kernels_table(&net.router, &net.machine);
}
