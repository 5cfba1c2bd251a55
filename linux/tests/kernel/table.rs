//! Following a routing table.

use std::{collections::BTreeMap, fmt::Write, fs, net::Ipv4Addr, process::Command, sync::Arc};

use hopline_linux::table::{Action, Follower, Key, Route};
use nix::net::if_::if_indextoname;

use crate::namespace::{isolate, sh, wait_until};

/// A table built from a follower's changes alone.
pub(crate) struct Watcher {
    follower: Follower,
    routes: BTreeMap<Key, Arc<Route>>,
}

impl Watcher {
    pub(crate) fn start(table: u32) -> Self {
        sh("ip link set lo up; ip link set near up; ip address add 192.0.2.1/24 dev near
            ip link add side up type veth peer name side2; ip link set side2 up
            ip address add 198.51.100.1/24 dev side");
        Self::open(table)
    }

    fn open(table: u32) -> Self {
        let follower = Follower::open(&[table]).unwrap();
        let routes = follower.routes().map(|(_, key, route)| (key, route.clone())).collect();
        Self { follower, routes }
    }

    pub(crate) fn poll(&mut self) {
        for change in self.follower.changes().unwrap() {
            let old = match change.new {
                Some(new) => self.routes.insert(change.key, new),
                None => self.routes.remove(&change.key),
            };
            assert_eq!(old, change.old);
        }
    }

    pub(crate) fn lines(&self) -> Vec<String> {
        let is_plain = |key: &Key| (key.tos, key.source_length) == (0, 0);
        let all = self.routes.iter();
        all.filter(|(key, route)| is_plain(key) && !route.is_connected()).map(describe).collect()
    }

    /// Runs `script`, and waits until the table reads as `expected`.
    pub(crate) fn after(&mut self, script: &str, expected: &[&str]) {
        sh(script);
        wait_until(|| {
            self.poll();
            let routes = self.lines();
            println!("{script}: {routes:?}");
            routes == expected
        });
    }
}

fn describe((key, route): (&Key, &Arc<Route>)) -> String {
    let mut text = format!("{} {}", key.prefix, key.metric);
    let Some(action) = &route.action else { return format!("{text} Other") };
    let Action::Forward(paths) = action else { return format!("{text} {action:?}") };
    for path in paths.iter().filter(|path| !path.dead) {
        let via = path.via.map(|via| via.to_string()).unwrap_or_default();
        let device = if_indextoname(path.device).unwrap_or_default();
        write!(text, " {via}@{}*{}", device.to_string_lossy(), path.weight).unwrap();
    }
    text
}

#[test]
fn follows_every_kind_of_route() {
    let _turn = isolate();
    let mut table = Watcher::start(1000);
    let all = [
        "0.0.0.0/0 0 192.0.2.9@near*1",
        "0.0.0.0/0 7 203.0.113.9@side*1",
        "10.1.0.0/16 0 192.0.2.9@near*256 198.51.100.9@side*2",
        "10.2.0.0/16 0 @near*1",
        "10.3.0.0/16 0 Blackhole",
        "10.4.0.0/16 0 Unreachable",
        "10.5.0.0/16 0 Prohibit",
        "10.6.0.0/16 0 Other",
    ];
    table.after(
        "add() { ip route add table 1000 \"$@\"; }
        ip route add 10.9.0.0/16 dev near
        add 10.9.0.0/16 tos 0x10 dev near
        add default via 192.0.2.9
        add default via 203.0.113.9 dev side onlink metric 7
        add 10.1.0.0/16 nexthop via 192.0.2.9 weight 256 nexthop via 198.51.100.9 weight 2
        add 10.2.0.0/16 dev near
        add blackhole 10.3.0.0/16; add unreachable 10.4.0.0/16
        add prohibit 10.5.0.0/16; add throw 10.6.0.0/16",
        &all,
    );
    Watcher::open(1000).after("", &all);
    table.after("ip route flush table 1000", &[]);
}

#[test]
fn the_first_of_equal_routes_is_in_use() {
    let _turn = isolate();
    let mut table = Watcher::start(254);
    for (verb, host, in_use) in [
        ("add", 2, 2),
        ("replace", 3, 3),
        ("append", 4, 3),
        ("prepend", 5, 5),
        ("replace", 6, 6),
        ("del", 3, 6),
        ("del", 6, 4),
    ] {
        let script = format!("ip route {verb} 10.0.0.0/8 via 192.0.2.{host}");
        table.after(&script, &[&format!("10.0.0.0/8 0 192.0.2.{in_use}@near*1")]);
    }
    table.after("ip route del 10.0.0.0/8", &[]);
}

#[test]
fn notices_routes_that_vanish_silently() {
    let _turn = isolate();
    let mut table = Watcher::start(254);
    let both = "10.0.0.0/8 0 192.0.2.9@near*1 198.51.100.9@side*1";
    table.after(
        "ip address add 203.0.113.1/32 dev lo
        ip route add 10.0.0.0/8 nexthop via 192.0.2.9 nexthop via 198.51.100.9
        ip route add 10.1.0.0/16 dev side; ip route add 10.2.0.0/16 dev near src 203.0.113.1",
        &[both, "10.1.0.0/16 0 @side*1", "10.2.0.0/16 0 @near*1"],
    );
    table.after("ip address del 203.0.113.1/32 dev lo", &[both, "10.1.0.0/16 0 @side*1"]);
    table.after("ip link set side down", &["10.0.0.0/8 0 192.0.2.9@near*1"]);
    table.after("ip link set side up", &[both]);
    table.after("ip address flush dev near", &["10.0.0.0/8 0 198.51.100.9@side*1"]);
    table.after("ip link del side", &[]);
}

#[test]
fn a_route_that_only_linux_has_goes_with_its_device() {
    let _turn = isolate();
    let mut table = Watcher::start(254);
    // A change that meets a fresh copy has it read again anyway.
    table.poll();
    table.after(
        "ip route add local 10.0.0.0/8 dev side table main; ip route append 10.0.0.0/8 dev near",
        &["10.0.0.0/8 0 Other"],
    );
    table.after("ip link del side", &["10.0.0.0/8 0 @near*1"]);
}

/// NetworkManager adds such routes. Older kernels do not announce their end, so it takes a read.
#[test]
fn a_route_that_poses_as_connected_goes_with_its_source() {
    let _turn = isolate();
    let mut table = Watcher::start(254);
    let has_route = |table: &mut Watcher| {
        table.poll();
        table.routes.keys().any(|key| key.prefix.to_string() == "10.0.0.0/24")
    };
    table.poll();
    for address in ["10.0.0.1/24 noprefixroute", "10.0.0.1/32", "10.0.0.1/16"] {
        sh(&format!(
            "ip address add {address} dev near
            ip route add 10.0.0.0/24 dev near proto kernel src 10.0.0.1 metric 100"
        ));
        assert!(has_route(&mut table));
        let reads = table.follower.reads();
        sh(&format!("ip address del {address} dev near"));
        wait_until(|| !has_route(&mut table) && table.follower.deadline().is_none());
        assert_eq!(table.follower.reads(), reads + 1, "{address}");
    }
}

/// The table of a Linux VRF has them as the local table does.
#[test]
fn the_routes_that_make_an_address_local_are_left_out_and_cost_no_read() {
    let _turn = isolate();
    let mut table = Watcher::start(255);
    table.poll();
    sh("sysctl -w net.ipv6.conf.side.disable_ipv6=0 net.ipv6.conf.side.forwarding=1
        ip address add 2001:db8::1/64 dev side nodad; ip address add 10.0.0.1/24 dev side");
    table.poll();
    assert_eq!(table.lines(), [""; 0]);
    let reads = table.follower.reads();
    sh("ip address del 10.0.0.1/24 dev side; ip link set side down");
    table.after("ip route add local 10.9.0.0/16 dev near", &["10.9.0.0/16 0 Other"]);
    assert_eq!(table.follower.reads(), reads);
}

#[test]
fn follows_next_hop_objects_in_both_modes() {
    for compatible in [0, 1] {
        let _turn = isolate();
        sh(&format!("sysctl -w net.ipv4.nexthop_compat_mode={compatible}"));
        let mut table = Watcher::start(254);
        table.after(
            "ip nexthop add id 1 via 192.0.2.9 dev near; ip nexthop add id 4 blackhole
            ip nexthop add id 2 via 203.0.113.9 dev side onlink; ip nexthop add id 3 group 1,5/2
            ip route add 10.1.0.0/16 nhid 3; ip route add 10.2.0.0/16 nhid 4",
            &["10.1.0.0/16 0 192.0.2.9@near*5 203.0.113.9@side*1", "10.2.0.0/16 0 Blackhole"],
        );
        table.after(
            "ip nexthop replace id 1 via 192.0.2.8 dev near; ip nexthop del id 4",
            &["10.1.0.0/16 0 192.0.2.8@near*5 203.0.113.9@side*1"],
        );
        table.after("ip link set side2 down", &["10.1.0.0/16 0 192.0.2.8@near*5"]);
        table.after("ip nexthop del id 1", &[]);
    }
}

#[test]
fn reads_a_table_again_only_for_what_may_have_changed_its_routes() {
    let _turn = isolate();
    let mut table = Watcher::start(254);
    let routes =
        ["10.0.0.0/8 0 192.0.2.9@near*1 192.0.2.8@near*1", "10.1.0.0/16 0 192.0.2.7@near*1"];
    let mut reads_after = |script: &str| {
        let before = table.follower.reads();
        table.after(script, &routes);
        wait_until(|| {
            table.poll();
            table.follower.deadline().is_none()
        });
        assert_eq!(table.lines(), routes);
        table.follower.reads() - before
    };
    reads_after(
        "echo 0 | tee /proc/sys/net/ipv6/conf/near/disable_ipv6 /proc/sys/net/ipv6/conf/default/disable_ipv6
        ip address add 2001:db8::1/64 dev near nodad
        until ip link show near | grep -q 'state UP'; do sleep 0.01; done
        ip route add 10.0.0.0/8 nexthop via 192.0.2.9 nexthop via 192.0.2.8
        ip nexthop add id 1 via 192.0.2.7 dev near; ip route add 10.1.0.0/16 nhid 1",
    );
    for harmless in [
        "ip address add 192.0.2.254/24 dev near; ip address del 192.0.2.254/24 dev near",
        "ip address add 10.7.0.1/24 dev near; ip address add 10.7.0.1/24 dev side
        ip address del 10.7.0.1/24 dev side; ip address del 10.7.0.1/24 dev near",
        "ip address add 2001:db8::7/64 dev near; ip address del 2001:db8::7/64 dev near",
        "ip address add 203.0.113.1/32 dev lo; ip address del 203.0.113.1/32 dev lo",
        "ip link set near promisc on alias uplink mtu 1400; ip link set lo mtu 9000",
        "ip link add vrrp link near up type macvlan; ip address add 192.0.2.254/24 dev vrrp
        ip address add 2001:db8::7/64 dev vrrp nodad",
        "ip address flush dev vrrp; ip link del vrrp",
        "ip route add 10.9.0.0/16 via 198.51.100.9; ip link set side2 down; ip link set side down",
        "ip link del side",
        "ip nexthop add id 2 via 192.0.2.6 dev near; ip nexthop replace id 2 via 192.0.2.5 dev near
        ip nexthop del id 2",
        "ip route append 10.1.0.0/16 via 192.0.2.6; ip route del 10.1.0.0/16 via 192.0.2.6",
        "seq 70000 | sed 's/.*/route add 10.0.0.0 dev near table 7 metric &\\n\
        route del 10.0.0.0 table 7/' | ip -batch -",
    ] {
        assert_eq!(reads_after(harmless), 0, "{harmless}");
    }
    let both_ways = "ip nexthop replace id 1 via 192.0.2.6 dev near; ip nexthop replace id 1 via 192.0.2.7 dev near";
    assert_eq!(reads_after(both_ways), 1, "only the family that uses the object");
}

#[test]
fn catches_up_after_more_changes_than_its_socket_holds() {
    let _turn = isolate();
    let mut table = Watcher::start(7);
    table.poll();
    let reads = table.follower.reads();
    let batch = |verb: &str, hosts: std::ops::Range<u32>| {
        let route = |host| {
            format!("route {verb} {} dev near table 7\n", Ipv4Addr::from(0x0a00_0000 + host))
        };
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, hosts.map(route).collect::<String>()).unwrap();
        (Command::new("ip").arg("-batch").arg(file.path()).spawn().unwrap(), file)
    };
    // The socket's buffer holds fewer than 90,000 notifications.
    let (mut adding, _file) = batch("add", 0..120_000);
    assert!(adding.wait().unwrap().success());
    // These overlap with the reading of the table.
    let (mut deleting, _file) = batch("del", 0..20_000);
    wait_until(|| {
        table.poll();
        deleting.try_wait().unwrap().is_some() && table.routes.len() == 100_000
    });
    assert!(table.follower.reads() > reads, "the socket has held every notification");
    assert_eq!(table.routes.first_key_value().unwrap().0.prefix.to_string(), "10.0.78.32/32");
    assert!(table.follower.routes().map(|route| route.1).eq(table.routes.keys().copied()));
}
