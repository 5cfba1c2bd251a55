//! `reload` and SIGHUP.

use super::*;
use crate::lab::{Packet, Signal};

on_every_setup!(a_hundred_reloads_lose_no_packet);

fn asks_nothing(wire: &Wire, address: &str) {
    wire.expect_none(|frame| frame.asks_for(address));
}

/// Each reload moves the stream's gateway to another subnet, and adds or removes a VLAN and a VRF.
/// Half of one file with half of the other would have no way for the packets.
fn a_hundred_reloads_lose_no_packet(setup: Setup) {
    let net = Net::start(setup);
    let base = net.router.config();
    let version = |number: usize| {
        let subnet = format!("10.{}.0", 20 + number % 2);
        base.replace("10.2.0.1/16", &format!("{subnet}.1/24"))
            + ["", GUESTS][number % 2]
            + &format!("[[route]]\nprefix = '10.9.0.0/16'\nvia = '{subnet}.2'\n")
            + &format!("[[neighbor]]\naddress = '{subnet}.2'\nmac = '02:00:00:00:00:07'\n")
    };
    net.router.rewrite(&version(1));
    net.router.ask("reload");

    let stream = net.stream_to(FAR);
    for number in 0..100 {
        stream.wait_for(1);
        net.router.rewrite(&version(number));
        assert_has(&net.router.ask("reload"), &["routes: 1 added, 1 removed"]);
    }
    stream.expect_no_loss(&net.wan);
}

#[test]
fn reloading_a_large_table_loses_no_packet() {
    let routes = |gateway| {
        let by_metric = |metric| table(60_000, &format!("{gateway} metric {metric}"));
        format!("10.9.0.0/16 via {ISP}\n") + &[1, 2, 3, 4].map(by_metric).concat()
    };
    let net = Net::with_routes(Setup::Socket, &routes(BRANCH));
    let stream = net.stream_to(FAR);
    for gateway in [PEER, BRANCH] {
        stream.wait_for(10);
        net.machine.write("routes.txt", routes(gateway));
        let report = net.router.ask("reload");
        assert_has(&report, &["and 479900 more routes", "240000 added, 240000 removed"]);
        assert_has(&net.router.ask("route get 10.200.0.1"), &[gateway]);
    }
    stream.expect_no_loss(&net.wan);
}

#[test]
fn the_difference_is_printed() {
    let (machine, router) = unplugged("", "10.8.0.0/16 via 192.0.2.8\n10.9.0.0/16 via 192.0.2.9");
    assert_eq!(router.ask("reload"), "reloaded: nothing changed\n");
    machine.write("routes.txt", "10.9.0.0/16 via 192.0.2.9\nblackhole 10.7.0.1/16");
    router.rewrite(&format!("{UNPLUGGED}hairpin = false\n{GUESTS}[icmp]\nerrors_per_second = 5"));
    let run = router.try_ask("reload");
    assert_has(&run.stderr, &["routes.txt:2", "host bits"]);
    let expected = [
        "icmp.errors_per_second 1000 -> 5",
        "interface guests added",
        "interface guests: address 172.16.10.1/24 added",
        "interface lan: hairpin true -> false",
        "route 10.8.0.0/16 via 192.0.2.8 dev lan removed",
        "route blackhole 10.7.0.0/16 added",
        "reloaded; routes: 1 added, 1 removed",
    ];
    assert_eq!(run.success().lines().collect::<Vec<_>>(), expected);
}

#[test]
fn what_was_learned_or_added_by_command_stays() {
    let net = Net::with(Setup::Socket, "[arp]\nreachable_time = '10m'\n", "");
    net.expect_transit();
    net.router.ask(&format!("route add 10.9.0.0/16 via {BRANCH}"));
    net.router.ask(&format!("neighbor add {BRANCH} lladdr 02:00:00:00:00:07"));
    net.dsl.host_with_mac(BRANCH, [2, 0, 0, 0, 0, 7]);
    net.wan.drain();

    let neighbor = format!("[[neighbor]]\naddress = '{BRANCH}'\nmac = '02:00:00:00:00:08'\n");
    net.router.rewrite(&(net.router.config() + GUESTS + &neighbor));
    net.router.signal(Signal::SIGHUP);
    net.router.wait_for_log("keeps 02:00:00:00:00:07 from a command");
    net.router.wait_for_log("reloaded");
    net.lan.vlan(10).expect_arp_answer(GUEST, "172.16.10.1");
    net.expect_transit();
    let packet = Packet::udp(CLIENT, FAR);
    net.lan.send(&packet);
    net.dsl.expect_forwarded(&packet, BRANCH);
    asks_nothing(&net.wan, SERVER);
    asks_nothing(&net.dsl, BRANCH);
}

#[test]
fn a_refused_reload_changes_nothing() {
    let net = Net::with_routes(Setup::Socket, &format!("10.9.0.0/16 via {ISP}"));
    net.router.ask("route add 10.8.0.0/16 via 10.2.0.9");
    net.router.ask("neighbor add 10.2.7.7 lladdr 02:00:00:00:00:07");
    let state = || [net.router.ask("show routes"), net.router.ask("show config")];
    let (before, good) = (state(), net.router.config() + GUESTS);
    let stream = net.stream_to(FAR);
    for (config, routes, cause) in [
        (good.clone(), "blackhole 10.9.0.0/16\n10.7.0.0/16 via 10.77.0.1", "routes.txt:2"),
        (good.clone() + "hairpinn = true", "", "hairpinn"),
        (good.replace("routes.txt", "missing.txt"), "", "missing.txt"),
        (good.replace("[runtime]", "[runtime]\nidle = 'poll'"), "", "restart: runtime.idle"),
        (good.replace("dsl0", "dsl1"), "", "restart: device dsl0 removed"),
        (good.replace("10.2.0.1/16", "10.3.0.1/16"), "", "hopline route del"),
        (good.replace("10.2.0.1/16", "10.2.7.7/16"), "", "hopline neighbor del"),
    ] {
        stream.wait_for(1);
        net.router.rewrite(&config);
        net.machine.write("routes.txt", routes);
        assert_has(&net.router.try_ask("reload").failure(), &["nothing changed", cause]);
        assert_eq!(state(), before);
    }
    net.router.rewrite("[[interface]]\nsurprise = 1");
    net.router.signal(Signal::SIGHUP);
    net.router.wait_for_log("surprise");
    assert_eq!(state(), before);
    stream.expect_no_loss(&net.wan);
}

#[test]
fn a_refused_reload_leaves_the_mtus_of_links_as_they_were() {
    let machine = Namespace::new();
    let _wires = ["lan0", "lower0"].map(|device| Wire::plug(&machine, device));
    machine.run("ip link set lan0 mtu 1300");
    machine.run("ip link set lower0 mtu 1300 up");
    // A macvlan refuses more than its lower device carries.
    machine.run("ip link add wan0 link lower0 type macvlan");
    let config = Setup::Socket.two_subnets();
    let router = Router::start(&machine, &config);

    router.rewrite(&config.replace("addresses", "mtu = 1400\naddresses"));
    assert_has(&router.try_ask("reload").failure(), &["nothing changed", "wan0"]);
    assert_has(&machine.run("ip link show lan0"), &["mtu 1300"]);
}

#[test]
fn a_dry_run_prints_what_would_change_and_changes_nothing() {
    let (machine, router) = unplugged("", "10.8.0.0/16 via 192.0.2.8");
    assert_eq!(router.ask("reload --dry-run"), "dry run: nothing would change\n");
    let state = || [router.ask("show routes"), router.ask("show config"), machine.run("ip link")];
    let before = state();
    machine.write("routes.txt", "blackhole 10.7.0.0/16");
    router.rewrite(&format!("{UNPLUGGED}host_interface = 'twin'\n{GUESTS}"));
    let ending = "dry run, nothing changed; routes: 1 would be added, 1 removed";
    assert_has(&router.ask("reload --dry-run"), &["interface guests added", ending]);
    let foreseen = router.json("reload --dry-run");
    assert_eq!(state(), before);
    assert_eq!(foreseen["changes"], router.json("reload")["changes"]);

    router.ask("route add 10.9.0.0/16 via 172.16.10.2 vrf red");
    router.rewrite(UNPLUGGED);
    assert_has(&router.try_ask("reload --dry-run").failure(), &["would be refused", "route del"]);
}

#[test]
fn commands_during_a_reload_hold_after_it() {
    let (_machine, router) = unplugged("", &table(60_000, "192.0.2.8"));
    let mut rounds = 0;
    std::thread::scope(|scope| {
        let reloads = scope.spawn(|| (0..3).for_each(|_| drop(router.ask("reload"))));
        router.ask("route add blackhole 10.1.0.0/16 metric 0");
        while !reloads.is_finished() {
            router.ask(&format!("route add blackhole 10.1.0.0/16 metric {}", rounds + 1));
            router.ask(&format!("route del 10.1.0.0/16 metric {rounds}"));
            rounds += 1;
        }
    });
    let expected = format!("blackhole 10.1.0.0/16 metric {rounds}\n");
    assert_eq!(router.ask("show routes source manual"), expected);
    assert_eq!(router.ask("route get 10.1.0.1"), "blackhole 10.1.0.1\n");
}
