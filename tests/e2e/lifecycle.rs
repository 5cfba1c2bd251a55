//! Starting, refusing to start, and stopping.

use std::{
    os::unix::net::UnixDatagram,
    time::{Duration, Instant},
};

use crate::lab::{
    HOPLINE, Namespace, Packet, Router, SOCKET, Setup, Signal, Traffic, Wire, allowed_cpus,
    assert_has, holds_within,
    net::*,
    systemd::{as_the_unit, notice},
    wait_until,
};

on_every_setup!(
    sigterm_under_load_ends_it_within_a_second,
    links_are_left_as_they_were_found,
    it_starts_again_after_kill_9,
    a_missing_privilege_is_named,
    it_runs_as_the_systemd_unit_runs_it,
);

#[test]
fn a_lack_of_address_space_for_ipv6_is_named() {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/config/examples/dual-stack.toml");
    let run = Namespace::new().try_run(&format!("ulimit -v 2000000; '{HOPLINE}' check '{file}'"));
    assert_eq!(run.status.code(), Some(1), "{}", run.stderr);
    assert!(run.stderr.contains("ulimit -v"), "{}", run.stderr);
}

/// A machine with the links of [`Setup::two_subnets`] and no router yet.
struct Site {
    machine: Namespace,
    lan: Wire,
    wan: Wire,
}

impl Site {
    fn new() -> Self {
        let machine = Namespace::new();
        let (lan, wan) = lan_and_wan(&machine);
        Self { machine, lan, wan }
    }

    #[track_caller]
    fn expect_transit(&self) {
        let packet = Packet::udp(CLIENT, SERVER);
        self.lan.send(&packet);
        self.wan.expect_forwarded(&packet, SERVER);
    }

    /// Flags, MTU, MAC, promiscuity, XDP program, offloads, filters and sysctls of both links.
    fn link_settings(&self) -> String {
        let ours = self.machine.run(
            "for link in lan0 wan0; do
                 ip -details link show $link; ethtool -k $link; tc qdisc show dev $link
                 grep -r . /proc/sys/net/ipv4/conf/$link
             done",
        );
        ours + &self.lan.far_end.run("ethtool -k eth0")
    }

    /// Linux takes a moment to notice a change of carrier.
    #[track_caller]
    fn expect_link_settings(&self, expected: &str) {
        if !holds_within(Duration::from_secs(3), || self.link_settings() == expected) {
            let found = self.link_settings();
            let changed: Vec<_> =
                found.lines().zip(expected.lines()).filter(|(a, b)| a != b).collect();
            panic!("the links have changed (found, expected): {changed:#?}");
        }
    }

    /// The message with which `hopline run`, started through `wrapper`, refuses `config`.
    #[track_caller]
    fn refusal(&self, wrapper: &str, config: &str) -> String {
        self.machine.write("refused.toml", config);
        self.machine.try_run(&format!("{wrapper} '{HOPLINE}' run refused.toml")).failure()
    }
}

fn sigterm_under_load_ends_it_within_a_second(setup: Setup) {
    let mut net = Net::start(setup);
    let packets = [SERVER, LAN, "10.2.9.9"].map(|to| net.lan.frame(&Packet::udp(CLIENT, to)));
    let flood = Traffic::flood(&net.lan, packets);
    flood.wait_for(50_000);

    let start = Instant::now();
    net.router.stop();
    assert!(start.elapsed() < Duration::from_secs(1), "it took {:?}", start.elapsed());
}

fn links_are_left_as_they_were_found(setup: Setup) {
    let site = Site::new();
    site.machine.run("ethtool -K lan0 gro on; ip link set wan0 down");
    let before = site.link_settings();
    let config = setup.two_subnets() + "mac = '02:00:00:00:00:aa'\nmtu = 1400";

    for signal in [Signal::SIGTERM, Signal::SIGINT] {
        let mut router = Router::start(&site.machine, &config);
        site.lan.expect_arp_answer(CLIENT, LAN);
        router.signal(signal);
        assert!(router.wait().success());
        assert!(!site.machine.path(SOCKET).exists());
        site.expect_link_settings(&before);
    }

    // Nor does a start that fails halfway leave anything behind.
    site.refusal("", &(config + "\n" + &setup.interface("absent", &["203.0.113.1/24"])));
    site.expect_link_settings(&before);
}

fn it_starts_again_after_kill_9(setup: Setup) {
    let site = Site::new();
    let before = site.link_settings();
    // What one driver leaves behind must not be in the way of the other either.
    let other = if setup == Setup::AfXdp { Setup::AfPacket } else { Setup::AfXdp };
    for setup in [setup, setup, other] {
        let mut router = Router::start(&site.machine, &setup.two_subnets());
        site.expect_transit();
        router.kill();
    }
    Router::start(&site.machine, &setup.two_subnets()).stop();
    site.expect_link_settings(&before);
}

#[test]
fn it_warns_when_the_hosts_stack_would_answer_or_forward_too() {
    let site = Site::new();
    let warnings = || {
        let mut router = Router::start(&site.machine, &Setup::Socket.two_subnets());
        router.stop();
        router.warnings()
    };
    assert_eq!(warnings(), "");

    site.machine.run("ip address add 192.0.2.1/24 dev lan0");
    assert_has(&warnings(), &["lan0", "address"]);

    site.machine.run("ip address flush dev lan0");
    site.machine.sysctl("ipv4/conf/wan0/forwarding", "1");
    assert_has(&warnings(), &["wan0", "forward"]);
}

#[test]
fn one_cpu_is_enough() {
    let site = Site::new();
    let cpu = allowed_cpus().pop().unwrap();
    for idle in ["adaptive", "poll"] {
        let config = Setup::Socket.two_subnets();
        let runtime = format!("[runtime]\nidle = '{idle}'");
        site.machine.write("one.toml", config.replace("[runtime]", &runtime));
        let process = site.machine.spawn(&format!("taskset -c {cpu} '{HOPLINE}' run one.toml"));
        let router = Router::adopt(&site.machine, process);
        site.expect_transit();

        let allowed = format!("grep -h Cpus_allowed_list /proc/{}/task/*/status", router.id());
        for line in site.machine.run(&allowed).lines() {
            assert_eq!(line, format!("Cpus_allowed_list:\t{cpu}"), "a thread strayed");
        }
    }
}

/// The second router is in series with the first, on the same machine.
#[test]
fn two_routers_run_side_by_side() {
    for setup in [Setup::Socket, Setup::AfPacket, Setup::AfXdp] {
        let site = Site::new();
        site.machine.connect("east0", &site.machine, "west0");
        let config = |edge: String, core: String, gateway: &str| {
            format!("{edge}{core}[[route]]\nprefix = '0.0.0.0/0'\nvia = '{gateway}'")
        };
        let lan = setup.interface("lan", &["192.0.2.1/24"]);
        let first = config(lan, setup.interface("east", &["100.64.0.0/31"]), "100.64.0.1");
        let wan = setup.interface("wan", &["198.51.100.1/24"]);
        let second = config(wan, setup.interface("west", &["100.64.0.1/31"]), "100.64.0.0");

        let _first = Router::start(&site.machine, &first);
        assert_has(&site.refusal("", &second), &["hopline.sock"]);
        site.machine.write("second.toml", format!("[runtime]\nsocket = 'second.sock'\n{second}"));
        let _second = site.machine.spawn(&format!("'{HOPLINE}' run second.toml"));
        wait_until("the second router forwards", || site.machine.path("second.sock").exists());

        let packet = Packet::udp(CLIENT, SERVER);
        site.lan.send(&packet);
        site.wan.expect_forwarded(&packet.forwarded(), SERVER);
    }
}

/// A veth has one queue unless told otherwise, and an XDP socket takes a whole queue.
#[test]
fn two_workers_run_on_the_vdevs() {
    for driver in ["af_packet", "af_xdp"] {
        let site = Site::new();
        let config = Setup::TwoWorkers.two_subnets().replace("socket", driver);
        let _router = Router::start(&site.machine, &config);
        for port in 40_000..40_050 {
            let packet = Packet::udp_flow(CLIENT, SERVER, port, b"either worker");
            site.lan.send(&packet);
            site.wan.expect_forwarded(&packet, SERVER);
        }
    }
}

#[test]
fn a_bad_file_is_refused_with_its_place() {
    let site = Site::new();
    let good = Setup::Socket.two_subnets();
    let misspelt = good.replacen("addresses", "adresses", 1);
    assert_has(&site.refusal("", &misspelt), &["refused.toml:6", "adresses", "addresses"]);

    site.machine.write("routes.txt", "10.0.0.0/8 via 192.0.2.9\n10.0.0.0/33 via 192.0.2.9\n");
    let message = site.refusal("", &format!("route_files = ['routes.txt']\n{good}"));
    assert_has(&message, &["routes.txt:2", "10.0.0.0/33"]);

    let message = site.machine.try_run(&format!("'{HOPLINE}' run absent.toml")).failure();
    assert_has(&message, &["absent.toml"]);
}

#[test]
fn a_missing_device_or_core_is_named() {
    let site = Site::new();
    let good = Setup::Socket.two_subnets();
    for device in ["eth7", "net_nonesuch0", "ffff:ff:1f.7"] {
        assert_has(&site.refusal("", &good.replace("wan0", device)), &[device]);
    }
    let config = good.replace("[runtime]", "[runtime]\nworker_cores = [999]");
    assert_has(&site.refusal("", &config), &["999"]);
}

#[test]
fn a_link_too_wide_for_af_xdp_is_refused_with_the_cure() {
    let site = Site::new();
    site.machine.run("ip link set wan0 mtu 9000");
    site.wan.far_end.run("ip link set eth0 mtu 9000");
    let message = site.refusal("", &Setup::AfXdp.two_subnets());
    assert_has(&message, &["wan0", "at this MTU", "af_packet"]);
}

fn a_missing_privilege_is_named(setup: Setup) {
    let without_capabilities = "setpriv --bounding-set=-all --inh-caps=-all";
    let message = Site::new().refusal(without_capabilities, &setup.two_subnets());
    assert_has(&message, &["root", "CAP_NET_"]);
}

/// With the unit's capabilities and no others, it forwards, and says when it is ready.
fn it_runs_as_the_systemd_unit_runs_it(setup: Setup) {
    // The installation page has af_xdp users add this.
    let wrapper = as_the_unit(if setup == Setup::AfXdp { "CAP_SYS_ADMIN" } else { "" });
    let site = Site::new();
    let before = site.link_settings();
    let systemd = UnixDatagram::bind(site.machine.path("run/notify")).unwrap();

    site.machine.write("hopline.toml", setup.two_subnets() + "host_interface = 'wan-host'");
    let run = format!("env NOTIFY_SOCKET=/run/notify {wrapper} '{HOPLINE}' run hopline.toml");
    let process = site.machine.spawn(&run);
    assert_eq!(notice(&systemd), "READY=1");
    site.expect_transit();
    Router::adopt(&site.machine, process).stop();
    assert_eq!(notice(&systemd), "STOPPING=1");
    site.expect_link_settings(&before);
}
