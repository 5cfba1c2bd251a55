//! A device that fails in service, played by a virtual one with `driver.c`.

use serde_json::json;

use crate::lab::{HOPLINE, Namespace, Packet, Router, Setup, Traffic, Wire, net::*, wait_until};

/// Their numbers in `enum rte_eth_event_type`.
const RESET: u8 = 3;
const REMOVAL: u8 = 6;

const FAR: &str = "10.9.0.1";

const NULL: &str = "[[interface]]\nname = 'lan'\ndevice = 'net_null0,no-rx=1'\n";

fn start(machine: &Namespace, config: &str, variables: &str, options: &str) -> Router {
    machine.write("driver.c", include_str!("driver.c"));
    machine.run("cc -shared -fPIC -o driver.so driver.c");
    machine.write("hopline.toml", config);
    let run =
        format!("env {variables} LD_PRELOAD=./driver.so '{HOPLINE}' run {options} hopline.toml");
    Router::adopt(machine, machine.spawn(&run))
}

#[test]
fn a_backup_route_takes_over_until_the_device_is_back_and_other_ports_lose_nothing() {
    let (machine, setup) = (Namespace::new(), Setup::TwoWorkers);
    let [lan, wan, dsl, dmz] = ["lan0", "wan0", "dsl0", "dmz0"].map(|it| Wire::plug(&machine, it));
    for (wire, address) in [(&lan, CLIENT), (&wan, ISP), (&dsl, BRANCH), (&dmz, PEER)] {
        wire.host(address);
    }
    machine.write("routes.txt", format!("default via {ISP}\ndefault via {BRANCH} metric 9\n"));
    let config = [
        "route_files = ['routes.txt']\n",
        &setup.runtime(),
        &setup.interface("lan", &["192.0.2.1/24"]),
        &setup.interface("dsl", &["203.0.113.1/24"]),
        &setup.interface("dmz", &["100.64.0.0/31"]),
        "[[interface]]\nname = 'wan'\ndevice = 'net_af_packet0,iface=wan0'\n",
        "addresses = ['198.51.100.1/24']\n",
    ];
    let router = start(&machine, &config.concat(), "", "");
    let health = || {
        let wan = &router.json("show interfaces")[3];
        json!([wan["up"], wan["fault"], wan["faults"], wan["recoveries"]])
    };
    let packet = Packet::udp(CLIENT, FAR);
    lan.send_until_routed(&packet, &wan, wan.mac(ISP));
    let stream = Traffic::resolved_stream(&router, &lan, &Packet::udp(CLIENT, PEER), &dmz);

    machine.write("unplugged", "");
    machine.write("event", format!("net_af_packet0 {REMOVAL}"));
    lan.send_until_routed(&packet, &dsl, dsl.mac(BRANCH));
    router.wait_for_log("will be tried again: interface wan (net_af_packet0): cannot attach");
    assert_eq!(health(), json!([false, "removed", 1, 0]));
    let table = router.ask("show interfaces");
    assert!(table.contains("failed") && table.contains("removed"), "{table}");
    router.ask("reload");

    machine.run("rm unplugged");
    wait_until("it is back", || health() == json!([true, null, 1, 1]));
    machine.write("event", format!("net_af_packet0 {RESET}"));
    wait_until("it has been reset", || health() == json!([true, null, 2, 2]));
    wan.drain();
    lan.send_until_routed(&packet, &wan, wan.mac(ISP));

    stream.expect_no_loss(&dmz);
    wait_until("every mbuf is back", || router.counter("/buffers/in_use") == 0);
}

#[test]
fn a_linux_link_is_down_while_its_driver_is_out_of_service() {
    let (machine, setup) = (Namespace::new(), Setup::AfPacket);
    let _wan = Wire::plug(&machine, "wan0");
    let config = setup.runtime() + &setup.interface("wan", &["198.51.100.1/24"]);
    let router = start(&machine, &config, "", "");
    let is_up = || router.json("show interfaces")[0]["up"] == true;
    wait_until("it is up", is_up);

    machine.write("unplugged", "");
    machine.write("event", format!("net_af_packet_0 {REMOVAL}"));
    router.wait_for_log("will be tried again");
    wait_until("it is down", || !is_up());
    machine.run("rm unplugged");
    wait_until("it is back", is_up);
}

#[test]
fn a_close_frees_what_the_driver_would_keep() {
    for (driver, expected) in [
        ("net_i40e", "stop close remove"),
        ("net_iavf", "stop setup close remove"),
        ("net_ena", "stop remove"),
        ("net_gve", "stop close remove arr irqmz"),
    ] {
        let machine = Namespace::new();
        let router = start(&machine, NULL, &format!("DRIVER={driver}"), "");
        machine.write("event", format!("net_null0 {RESET}"));
        router.wait_for_log("is back in service");
        let log = router.log();
        let calls = log.lines().filter(|line| line.starts_with("called"));
        let calls: Vec<_> = calls.filter_map(|line| line.rsplit('_').next()).collect();
        assert_eq!(calls.join(" "), format!("setup {expected} setup"), "{driver}");
    }
}

#[test]
fn a_driver_that_would_restart_under_the_workers_is_not_given_a_new_mtu() {
    let router = start(&Namespace::new(), NULL, "DRIVER=net_vmxnet3", "");
    router.rewrite(&format!("{NULL}mtu = 1600"));
    assert!(router.try_ask("reload").failure().contains("needs a restart"));
    assert!(!router.log().contains("set_mtu"), "{}", router.log());
}

#[test]
fn an_error_of_a_call_that_succeeds_is_a_warning_once() {
    let device = |n| format!("[[interface]]\nname = 'i{n}'\ndevice = 'net_null{n},no-rx=1'\n");
    let router = start(&Namespace::new(), &(device(0) + &device(1)), "", "");
    assert_eq!(router.warnings().matches("the host has refused something").count(), 1);
}

#[test]
fn on_hyper_v_dpdk_takes_no_link_by_itself() {
    let config = format!("[runtime]\neal_args = ['--log-level=pmd.net.vdev_netvsc:debug']\n{NULL}");
    let log = start(&Namespace::new(), &config, "", "--log debug").log();
    let probes: Vec<_> = log.lines().filter(|line| line.contains("invoked as")).collect();
    assert!(matches!(probes[..], [probe] if probe.contains("\"ignore=1\"")), "{log}");
}
