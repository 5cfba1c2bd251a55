//! One router takes over from another: `run --replace`, and `upgrade`.

mod failures;
mod recovery;
mod service;
mod stream;

use std::{
    io::{Read, Write},
    net::{TcpListener, TcpStream},
};

use nix::sys::socket::{setsockopt, sockopt::BindToDevice};

use self::stream::{Faults, Stream};
use crate::lab::{
    HOPLINE, Namespace, Process, Router, SOCKET, Setup, TIMEOUT, assert_has, net::*, wait_until,
};

/// The server's addresses behind a route from the kernel, and behind one from a command.
const FAR: [&str; 2] = ["203.0.113.1", "2001:db8:f::1"];

/// A router between two Linux hosts, with a twin on the server's link.
struct Site {
    router: Router,
    machine: Namespace,
    client: Namespace,
    server: Namespace,
}

/// More keys of `wan` may follow.
fn config(setup: Setup) -> String {
    format!(
        "{}[kernel]\nimport_table = 254\n{}{}host_interface = 'wan-host'\n",
        setup.runtime(),
        setup.interface("lan", &["192.0.2.1/24", &format!("{LAN6}/64")]),
        setup.interface("wan", &["198.51.100.1/24", &format!("{WAN6}/64")]),
    )
}

impl Site {
    fn start(config: &str) -> Self {
        Self::start_with(|machine| Router::start(machine, config))
    }

    fn start_with(start: impl FnOnce(&Namespace) -> Router) -> Self {
        let machine = Namespace::new();
        let ends = [("lan0", CLIENT, LAN, CLIENT6, LAN6), ("wan0", SERVER, WAN, SERVER6, WAN6)];
        let [client, server] = ends.map(|(device, address, gateway, address6, gateway6)| {
            let host = machine.attach_host(device, &format!("{address}/24"), gateway);
            host.enable_ipv6("eth0");
            host.run(&format!(
                "ip address add {address6}/64 dev eth0 && ip route add default via {gateway6}"
            ));
            host
        });
        FAR.iter().for_each(|far| _ = server.run(&format!("ip address add {far} dev eth0")));
        let router = start(&machine);
        machine.run(&format!("ip route add {} via {SERVER}", FAR[0]));
        router.ask(&format!("route add {} via {SERVER6}", FAR[1]));
        Self { router, machine, client, server }
    }

    /// Returns once packets pass, so a stream that is dropped at once checks just that.
    fn stream(&self) -> Stream {
        Stream::start(&self.client, &self.server, FAR)
    }

    /// Starts a new router on `config` through `wrapper`.
    fn successor(&self, wrapper: &str, config: &str) -> Process {
        self.machine.write("new.toml", config);
        self.machine.spawn(&format!("{wrapper} '{HOPLINE}' run --replace new.toml"))
    }

    #[track_caller]
    fn replace(&mut self, config: &str) {
        let new = self.successor("", config);
        self.expect_takeover(new);
    }

    #[track_caller]
    fn expect_takeover(&mut self, mut new: Process) {
        wait_until("one of the routers ends", || !new.is_running() || !self.router.is_running());
        assert!(new.is_running() && self.router.wait().success());
        for log in [self.router.log(), new.log()] {
            assert!(!log.contains("ERROR"), "{log}");
        }
        *self.router = new;
    }

    /// The message with which a new router on `config` gives up. The old one goes on.
    #[track_caller]
    fn refusal(&mut self, wrapper: &str, config: &str) -> String {
        let mut new = self.successor(wrapper, config);
        assert_eq!(new.wait().code(), Some(1));
        self.expect_service();
        new.log()
    }

    /// The router takes changes again.
    #[track_caller]
    fn expect_service(&mut self) {
        let change = "route replace blackhole 10.0.0.0/8";
        wait_until("it takes a change", || self.router.try_ask(change).status.success());
        assert!(self.router.is_running());
    }

    /// A connection of each family from the server to a daemon that binds to the twin, as BIRD does.
    fn sessions(&self) -> Sessions {
        Sessions([WAN, WAN6].map(|address| {
            let listener = self.machine.enter(|| TcpListener::bind((address, 0))).unwrap();
            setsockopt(&listener, BindToDevice, &"wan-host".into()).unwrap();
            let address = listener.local_addr().unwrap();
            let theirs = self.server.enter(|| TcpStream::connect_timeout(&address, TIMEOUT));
            [theirs.unwrap(), listener.accept().unwrap().0]
        }))
    }

    /// All that a router may change on the links.
    fn link_settings(&self) -> String {
        self.machine.run(
            "for link in lan0 wan0; do
                 ip -details link show $link; ethtool -k $link; tc qdisc show dev $link
             done",
        )
    }
}

/// Sends a router `signal` just before its message number `step`, each of which is one
/// `writev`. With `-D` the process that the test has started is the router, and not `strace`.
fn signal_before(step: usize, signal: &str) -> String {
    format!("strace -D -o /dev/null -e trace=writev -e inject=writev:signal={signal}:when={step}")
}

struct Sessions([[TcpStream; 2]; 2]);

impl Sessions {
    #[track_caller]
    fn expect_alive(&self) {
        for [one, other] in &self.0 {
            for (mut from, mut to) in [(one, other), (other, one)] {
                to.set_read_timeout(Some(TIMEOUT)).unwrap();
                from.write_all(b"!").unwrap();
                to.read_exact(&mut [0]).unwrap();
            }
        }
    }
}

#[test]
fn a_virtual_mac_loses_nothing_to_changes_of_addresses_or_of_routers() {
    let file = config(Setup::Socket);
    let mut site =
        Site::start(&file.replace("\"198.51.100.1/24\"", "'198.51.100.1/24', '10.9.0.1/24'"));
    let has = |site: &Site, address: &str| site.router.ask("show interfaces").contains(address);
    site.machine.run(
        "set -e; ip link add vrrp link wan-host address 00:00:5e:00:01:07 up type macvlan
        ip address add 198.51.100.254/32 dev vrrp; ip address add 10.8.0.1/24 dev wan-host",
    );
    wait_until("the addresses are followed", || has(&site, "10.8.0.1"));
    for gateway in [WAN, WAN6] {
        site.server
            .run(&format!("ip neighbor replace {gateway} dev eth0 lladdr 00:00:5e:00:01:07"));
    }
    site.stream();
    let stream = site.stream();
    for verb in ["add", "del", "add"] {
        site.machine.run(&format!("ip address {verb} 10.7.0.1/32 dev lo"));
        wait_until("the change is followed", || has(&site, "10.7.0.1") == (verb == "add"));
        stream.expect_more();
    }
    site.replace(&file);
    stream.expect_more();
    assert_eq!(stream.stop(), Faults::default());
    wait_until("the old file's address is gone", || !has(&site, "10.9.0.1"));
    assert!(has(&site, "10.8.0.1") && has(&site, "10.7.0.1"));
    assert_eq!(site.router.warnings(), "");
}

/// The server answers no solicitation, so the routers must have its MAC from each other.
fn nothing_is_lost(setups: &[Setup]) {
    let mut site = Site::start(&config(setups[0]));
    site.router.ask("neighbor add 192.0.2.9 lladdr 02:00:00:00:00:09");
    let sessions = site.sessions();
    site.stream();
    let mac = site.machine.run("cat /sys/class/net/wan0/address");
    site.server.run("ip link set eth0 arp off");
    for gateway in [WAN, WAN6] {
        site.server.run(&format!("ip neighbor replace {gateway} dev eth0 lladdr {mac}"));
    }
    let stream = site.stream();
    let monitor = site.machine.spawn("ip monitor link address route dev wan-host");

    for setup in &setups[1..] {
        site.replace(&config(*setup));
        stream.expect_more();
        sessions.expect_alive();
    }
    assert_eq!(stream.stop(), Faults::default());
    // Linux also announces a link that has not changed.
    let is_no_news =
        |line: &str| line.contains("UP,LOWER_UP> mtu 1500") || line.contains(mac.trim());
    assert!(monitor.log().lines().all(is_no_news), "the daemons have seen a change");
    site.machine.run("ip address add 10.9.0.1/32 dev wan-host");
    monitor.wait_for_log("10.9.0.1/32");
    assert_has(&site.router.ask("show neighbors 192.0.2.9"), &["manual"]);
}

#[test]
fn nothing_is_lost_with_the_socket_driver_and_any_number_of_workers() {
    use Setup::{Socket, TwoWorkers};
    nothing_is_lost(&[Socket, TwoWorkers, Socket]);
}

#[test]
fn nothing_is_lost_with_af_packet() {
    nothing_is_lost(&[Setup::AfPacket; 2]);
}

#[test]
fn the_driver_may_change_and_the_last_router_restores_the_links() {
    let mut before = String::new();
    let mut site = Site::start_with(|machine| {
        machine.run("ethtool -K lan0 gro on");
        before = machine.run("ip -details link show lan0; ethtool -k lan0");
        Router::start(machine, &config(Setup::Socket))
    });
    let (stream, sessions, with_sockets) = (site.stream(), site.sessions(), site.link_settings());
    for setup in [Setup::AfPacket, Setup::AfXdp, Setup::Socket] {
        site.replace(&config(setup));
        stream.expect_more();
        sessions.expect_alive();
    }
    assert_eq!(stream.stop().duplicated, 0);
    assert_eq!(site.link_settings(), with_sockets);
    site.router.stop();
    assert_eq!(site.machine.run("ip -details link show lan0; ethtool -k lan0"), before);
    assert!(!site.machine.path(SOCKET).exists());
}

#[test]
fn any_key_may_differ() {
    let runtime = |keys| config(Setup::Socket).replace("[runtime]", &format!("[runtime]\n{keys}"));
    let extra = |name: &str, n| {
        let interface = Setup::Socket.interface(name, &[&format!("10.{n}.0.1/24")]);
        format!(
            "{interface}host_interface = '{name}-host'\n[[interface]]\nname = 'null'\ndevice = 'net_null0'"
        )
    };
    let mut site = Site::start_with(|machine| {
        machine.run("ip link add old0 type veth peer name new0");
        Router::start(machine, &(runtime("metrics = '127.0.0.1:9100'") + &extra("old", 1)))
    });
    let (stream, sessions) = (site.stream(), site.sessions());

    let new = runtime("metrics = '0.0.0.0:9100'\nsocket = 'new.sock'\nidle = 'poll'")
        .replace("name = 'wan'", "name = 'wan'\nmtu = 2000")
        .replace("name = 'lan'", "name = 'inside'")
        .replace("\"198.51.100.1/24\"", "'198.51.100.1/24', '10.3.0.1/24'");
    site.machine.write("new.toml", new + &extra("new", 2));
    let command = format!("'{HOPLINE}' run --replace --socket /{SOCKET} new.toml");
    site.expect_takeover(site.machine.spawn(&command));
    assert_eq!(stream.stop(), Faults::default());
    sessions.expect_alive();

    let devices = site.machine.run("ip -brief address");
    assert_has(&devices, &["10.2.0.1/24", "10.3.0.1/24"]);
    assert!(!devices.contains("old-host"), "{devices}");
    assert_has(&site.machine.run("ip link show wan-host"), &["mtu 2000"]);
    assert_has(&site.machine.run("ip link show old0"), &["state DOWN"]);
    assert_has(&site.router.ask("--socket new.sock show interfaces"), &["inside"]);
    assert!(!site.machine.path(SOCKET).exists());

    let mut scraper = site.machine.enter(|| TcpStream::connect("127.0.0.1:9100")).unwrap();
    scraper.write_all(b"GET /metrics HTTP/1.0\n\n").unwrap();
    assert_has(&std::io::read_to_string(scraper).unwrap(), &["inside"]);
}

#[test]
fn without_a_router_it_is_a_plain_start() {
    let machine = Namespace::new();
    machine.write("null.toml", "[[interface]]\nname = 'null'\ndevice = 'net_null0'");
    // The second finds the socket file of the first.
    for _ in 0..2 {
        let process = machine.spawn(&format!("'{HOPLINE}' run --replace null.toml"));
        let mut router = Router::adopt(&machine, process);
        assert_has(&router.log(), &["none to replace"]);
        router.kill();
    }
}

#[test]
fn an_interface_that_a_command_has_taken_down_stays_down() {
    let vlan = "[[interface]]\nname = 'old'\nparent = 'lan'\nvlan = 7\naddresses = ['10.7.0.1/24']";
    let mut site = Site::start(&(config(Setup::Socket) + vlan));
    ["wan", "old"].iter().for_each(|name| _ = site.router.ask(&format!("interface down {name}")));
    site.replace(&config(Setup::Socket));
    assert!(site.router.ask("show interfaces").contains("admin-down"));
    assert_eq!(site.machine.run("cat /sys/class/net/wan-host/carrier"), "0\n");
    site.router.ask("interface up wan");
    site.client.run(&format!("ping -c 1 -w 10 {}", FAR[1]));
}
