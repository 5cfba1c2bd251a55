//! `show`, apart from neighbors.

use serde_json::json;

use super::*;
use crate::lab::{Packet, errors::TTL_EXCEEDED};

on_every_setup!(every_packet_is_accounted_for);

fn every_packet_is_accounted_for(setup: Setup) {
    let net = Net::with(setup, "[arp]\nretry_interval = '60s'", "blackhole 10.9.0.0/16");
    let expired = Packet::udp(CLIENT, SERVER).ttl(1);
    net.lan.send(&expired);
    net.lan.expect_error(TTL_EXCEEDED, LAN, &expired);
    for destination in [FAR, FAR, "198.51.100.77", "198.51.100.77", "198.51.100.77"] {
        net.lan.send(&Packet::udp(CLIENT, destination));
    }
    net.expect_transit();
    expect_counter(&net.router, "/queues/retry", 3);
    expect_counter(&net.router, "/drops/blackhole", 2);
    wait_until("the counters add up", || {
        let counters = net.router.json("show counters");
        let sum = |keys: &[&str]| keys.iter().map(|key| counters[key].as_u64().unwrap()).sum();
        let (came, went): (u64, u64) =
            (sum(&["received", "originated"]), sum(&["sent", "consumed", "dropped", "queued"]));
        // The fill rings of af_xdp always hold buffers.
        let are_back = setup == Setup::AfXdp || counters["buffers"]["in_use"] == 0;
        came == went && counters["queued"] == 3 && are_back
    });

    let route = find(&net.router.json("show pipeline"), "stage", "route");
    assert_eq!([&route["packets"], &route["dropped"], &route["drops"]["blackhole"]], [7, 3, 2]);
    assert_row(&net.router.ask("show pipeline"), &["route", "7", "0", "3", "blackhole", "2,"]);
    assert_row(&net.router.ask("show counters"), &["ttl_expired", "1", "the", "TTL"]);

    let workers = net.router.json("show workers");
    let workers = workers.as_array().unwrap();
    assert_eq!(workers.len(), if setup == Setup::TwoWorkers { 2 } else { 1 });
    assert_eq!(workers.iter().map(|it| it["dropped"].as_u64().unwrap()).sum::<u64>(), 3);
    assert_row(&net.router.ask("show workers"), &["0", &workers[0]["cpu"].to_string()]);
}

#[test]
fn interfaces_have_their_state_and_traffic() {
    let (net, guests) = with_guests("blackhole default vrf red");
    guests.send(&Packet::udp_sized(GUEST, FAR, 100));
    expect_counter(&net.router, "/drops/blackhole", 1);
    let vlan = find(&net.router.json("show interfaces"), "name", "guests");
    let expected = json!({
        "up": true, "device": null, "parent": "lan", "vlan": 10, "vrf": "red", "mtu": 1500,
        "addresses": ["172.16.10.1/24"], "rx_packets": 1, "rx_bytes": 118, "rx_dropped": 1,
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(vlan[key], *value, "{key}");
    }

    net.machine.run("ip link set dsl0 down");
    net.router.wait_for_log("dsl is down");
    let table = net.router.ask("show interfaces");
    assert_row(&table, &["dsl", "down", "dsl0", "default"]);
    assert_row(&table, &["guests", "up", "lan.10", "red"]);
    assert_row(&table, &["guests", "1", "118"]);
}

const ROUTES: &str = "
    default via 198.51.100.254
    10.3.0.0/16 nexthop via 198.51.100.2 weight 3 nexthop via 203.0.113.2
    10.4.0.0/16 via 203.0.113.2
    10.4.0.0/16 via 198.51.100.2 metric 20
    10.5.0.0/16 via 10.99.0.1 dev wan onlink
    10.1.0.0/16 via 198.51.100.2
    prohibit 10.4.0.0/16 vrf red
    default via 172.16.10.2 dev guests
";

#[test]
fn routes_show_their_state_and_load_again() {
    let (net, _) = with_guests(ROUTES);
    net.router.ask("route add 10.6.0.0/16 via 198.51.100.2");
    net.machine.write("routes.txt", format!("{ROUTES}10.6.0.0/16 via 192.0.2.2"));
    net.router.ask("reload");
    net.machine.run("ip link set dsl0 down");
    net.router.wait_for_log("dsl is down");

    let state = |words: &str| -> Vec<Value> {
        let routes = net.router.json(&format!("show routes {words}"));
        let of = |it: &Value| json!([it["source"], it["active"], it["usable"], it["shadowed"]]);
        routes.as_array().unwrap().iter().map(of).collect()
    };
    let backed_up = [json!(["config", false, false, false]), json!(["config", true, true, false])];
    assert_eq!(state("10.4.0.0/16 vrf default"), backed_up);
    let shadowed = [json!(["manual", true, true, false]), json!(["config", false, true, true])];
    assert_eq!(state("10.6.0.0/16"), shadowed);

    let listing = net.router.ask("show routes");
    let comment = "# 10.6.0.0/16 via 192.0.2.2 dev lan (config, shadowed)\n";
    assert_has(&listing, &[comment, "10.4.0.0/16 via 203.0.113.2 dev dsl # link down\n"]);
    assert_has(&listing, &["\n10.1.0.0/16 via 198.51.100.2 dev wan # shadowed\n"]);
    net.router.ask("route del 10.6.0.0/16");
    net.machine.write("routes.txt", &listing);
    let warnings = net.router.try_ask("reload").stderr;
    assert_has(&warnings, &["10.1.0.0/16"]);
    assert!(warnings.lines().all(|line| line.contains("10.1.0.0/16")), "{warnings}");
    assert_eq!(net.router.ask("show routes"), listing.replace(comment, ""));
}

#[test]
fn words_narrow_the_routes() {
    let (net, _) = with_guests(ROUTES);
    for (words, expected) in [
        ("10.5.0.0/16", &["10.5.0.0/16"][..]),
        ("10.5.0.9 vrf default", &["0.0.0.0/0", "10.5.0.0/16"]),
        ("vrf red", &["0.0.0.0/0", "prohibit", "172.16.10.0/24"]),
        ("via 203.0.113.2", &["10.3.0.0/16", "10.4.0.0/16"]),
        ("dev lan source connected", &["10.1.0.0/16", "192.0.2.0/24"]),
    ] {
        let listing = net.router.ask(&format!("show routes {words}"));
        let first_words: Vec<_> = listing.lines().filter_map(|it| it.split(' ').next()).collect();
        assert_eq!(first_words, expected, "{words}");
    }
    assert_eq!(net.router.json("show routes source kernel"), json!([]));
    assert_refused(&net.router, "show routes vrf blue", "no VRF `blue`");
    assert_refused(&net.router, "show routes source bgp", "connected, manual");
}

#[test]
fn a_million_routes_stream_out() {
    let (machine, router) = unplugged("", &table(1_000_000, CLIENT));
    let before = router.resident_memory();
    // The text alone would be more than the command may allocate.
    let lines = machine.run(&format!("ulimit -d 30000; '{HOPLINE}' show routes | uniq | wc -l"));
    assert_eq!(lines.trim(), "1000001");
    assert!(router.resident_memory() < before + (16 << 20));

    for arguments in ["show routes", "show routes --json"] {
        let line = format!("bash -o pipefail -c \"'{HOPLINE}' {arguments} | head -n 2\"");
        let run = machine.try_run(&line);
        assert_eq!(run.stderr, "");
        assert_eq!(run.success().lines().count(), 2);
    }
}

#[test]
fn a_long_listing_has_every_route_of_a_prefix() {
    let by_metric = |metric| table(1000, &format!("{CLIENT} metric {metric}"));
    let (_machine, router) = unplugged("", &[1, 2, 3].map(by_metric).concat());
    assert_eq!(router.json("show routes source config").as_array().unwrap().len(), 3000);
}

/// Restarts the router from what `show config` prints, and returns that.
#[track_caller]
fn restart_from_shown_config(machine: &Namespace, router: &mut Router) -> String {
    let state = |router: &Router| {
        let routes = router.ask("show routes");
        let routes = routes.lines().filter(|line| !line.starts_with('#')).map(String::from);
        (routes.collect::<Vec<_>>(), router.ask("show config"))
    };
    let before = state(router);
    router.stop();
    *router = Router::start(machine, &before.1);
    assert_eq!(state(router), before);
    before.1
}

#[test]
fn the_configuration_loads_again_with_the_changes_of_commands() {
    let more = "
        [[route]]\nprefix = '10.7.0.0/16'\nvia = '192.0.2.7'
        [[route]]\nprefix = '10.8.0.0/16'\nvia = '192.0.2.8'
        [[neighbor]]\naddress = '192.0.2.7'\nmac = '02:00:00:00:00:07'";
    let (machine, mut router) = unplugged(&format!("{GUESTS}{IPV6}{more}"), &table(3, CLIENT));
    router.ask("route add 2001:db8:9::/48 via fe80::9%peer");
    router.ask("route add 10.6.0.0/16 via inet6 2001:db8:6::9");
    router.ask("neighbor add fe80::9%peer lladdr 02:00:00:00:00:06");
    router.ask("route add default vrf red nexthop via 172.16.10.2 nexthop via 172.16.10.3");
    router.ask("route del 10.7.0.0/16");
    router.ask("route replace blackhole 10.8.0.0/16");
    router.ask("neighbor del 192.0.2.7");
    router.ask("neighbor add 172.16.10.2 lladdr 02:00:00:00:00:09 vrf red");
    let config = restart_from_shown_config(&machine, &mut router);
    assert_has(&config, &["routes.txt", "02:00:00:00:00:09", "02:00:00:00:00:06"]);
    assert!(!config.contains("192.0.2.7") && !config.contains("10.16.0.0"), "{config}");
    assert_eq!(router.json("show config")["interface"][1]["vlan"], 10);
}

#[test]
fn route_files_that_commands_have_changed_are_spelt_out() {
    for commands in [
        &["route del 10.16.1.0/24"][..],
        &["route replace blackhole 10.16.1.0/24"],
        &["route replace blackhole 10.16.1.0/24", "reload"],
    ] {
        let (machine, mut router) = unplugged("", &table(3, CLIENT));
        commands.iter().for_each(|command| drop(router.ask(command)));
        let config = restart_from_shown_config(&machine, &mut router);
        assert!(config.contains("10.16.0.0/24") && !config.contains("routes.txt"), "{config}");
    }

    let (_machine, router) = unplugged("", &table(20_000, CLIENT));
    router.ask("route del 10.16.1.0/24");
    assert_has(&router.try_ask("show config").stderr, &["save `hopline show routes`"]);
    router.ask("reload");
    assert_eq!(router.try_ask("show config").stderr, "");
}
