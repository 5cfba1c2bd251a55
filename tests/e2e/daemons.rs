//! Routes that BIRD learns through the twins and Hopline takes from the kernel.

use std::collections::BTreeSet;

use crate::{
    import::expect_kernels_table,
    lab::{Namespace, Packet, Process, Router, Signal, Wire, wait_until},
};

const EXAMPLE: &str = include_str!("../../config/examples/bird/hopline.toml");
const OSPF: &str = include_str!("../../config/examples/bird/bird.conf");

pub(crate) fn bird(machine: &Namespace, config: &str) -> Process {
    machine.write("bird.conf", format!("log stderr all;\n{config}"));
    let bird = machine.spawn("bird -f -c bird.conf -s bird.ctl");
    bird.wait_for_log("Started");
    bird
}

/// Hopline with a twin for each interface, given by name and address, and BIRD's OSPF.
fn ospf_router(machine: &Namespace, interfaces: &[(&str, &str)]) -> (Router, Process) {
    let mut config = String::from("[kernel]\nimport_table = 254\n");
    for (name, address) in interfaces {
        config += &format!(
            "[[interface]]\nname = '{name}'\ndevice = '{name}0'\naddresses = ['{address}']\n\
             host_interface = '{name}-host'\n"
        );
    }
    (Router::start(machine, &config), bird(machine, OSPF))
}

#[track_caller]
fn expect_path(host: &Namespace, path: &[&str]) {
    let arguments = format!("-m 6 -w 0.5 {}", path[path.len() - 1]);
    wait_until(&format!("the path is {path:?}"), || host.traceroute(&arguments) == path);
}

#[test]
fn an_ospf_triangle_routes_around_a_cut_link() {
    let [a, b, c] = [(); 3].map(|()| Namespace::new());
    a.connect("ab0", &b, "ba0");
    b.connect("bc0", &c, "cb0");
    c.connect("ca0", &a, "ac0");
    let client = a.attach_host("lan0", "192.0.2.2/24", "192.0.2.1");
    let _server = b.attach_host("lan0", "198.51.100.2/24", "198.51.100.1");
    let _routers = [
        ospf_router(
            &b,
            &[("ba", "10.0.1.2/24"), ("bc", "10.0.2.2/24"), ("lan", "198.51.100.1/24")],
        ),
        ospf_router(&c, &[("cb", "10.0.2.3/24"), ("ca", "10.0.3.3/24")]),
        ospf_router(&a, &[("ab", "10.0.1.1/24"), ("ac", "10.0.3.1/24"), ("lan", "192.0.2.1/24")]),
    ];
    let direct = ["192.0.2.1", "10.0.1.2", "198.51.100.2"];
    let detour = ["192.0.2.1", "10.0.3.3", "10.0.2.2", "198.51.100.2"];
    // The first cut comes before the adjacency. If one ends and returns within the 5 s between two
    // router LSAs, BIRD 2.0 may never use it again.
    for (state, path) in [("down", &detour[..]), ("up", &direct), ("down", &detour)] {
        a.run(&format!("ip link set ab0 {state}"));
        expect_path(&client, path);
    }
}

#[test]
fn two_routers_share_the_load_and_one_takes_over() {
    let [west, north, south, east] = [(); 4].map(|()| Namespace::new());
    west.connect("north0", &north, "west0");
    west.connect("south0", &south, "west0");
    east.connect("north0", &north, "east0");
    east.connect("south0", &south, "east0");
    let (clients, servers) = (Wire::plug(&west, "lan0"), Wire::plug(&east, "lan0"));
    servers.host("198.51.100.2");
    let _edges = [
        ospf_router(
            &west,
            &[("north", "10.0.1.1/24"), ("south", "10.0.2.1/24"), ("lan", "192.0.2.1/24")],
        ),
        ospf_router(
            &east,
            &[("north", "10.0.3.4/24"), ("south", "10.0.4.4/24"), ("lan", "198.51.100.1/24")],
        ),
    ];
    let (mut doomed, _its_bird) =
        ospf_router(&north, &[("west", "10.0.1.2/24"), ("east", "10.0.3.2/24")]);
    let _survivor = ospf_router(&south, &[("west", "10.0.2.3/24"), ("east", "10.0.4.3/24")]);

    const FLOWS: u16 = 64;
    let sent = |machine: &Namespace| -> u16 {
        let count = machine.run("cat /sys/class/net/east0/statistics/tx_packets");
        u16::try_from(count.trim().parse::<u64>().unwrap() % 0x1_0000).unwrap()
    };
    // How many flows each of the two carries, if all arrive.
    let shares = || {
        servers.drain();
        let before = [sent(&north), sent(&south)];
        for flow in 0..FLOWS {
            clients.send(&Packet::udp_flow("192.0.2.2", "198.51.100.2", 40_000 + flow, b"flow"));
        }
        let second = std::time::Duration::from_secs(1);
        let arrived =
            (0..FLOWS).all(|_| servers.take(second, |frame| frame.packet().is_some()).is_some());
        arrived
            .then(|| [sent(&north).wrapping_sub(before[0]), sent(&south).wrapping_sub(before[1])])
    };
    wait_until("both carry flows", || {
        shares().is_some_and(|both| both.iter().all(|share| *share >= FLOWS / 4))
    });
    doomed.kill();
    wait_until("one carries all", || shares().is_some_and(|[_, south]| south >= FLOWS));
}

const BGP: &str = "
    router id 198.51.100.1;
    protocol device {}
    protocol kernel { ipv4 { export all; }; }
    protocol bgp {
        local 198.51.100.1 as 64496; neighbor 198.51.100.2 as 64497;
        connect delay time 1; connect retry time 1; error wait time 1, 1;
        ipv4 { import all; export none; };
    }";

fn prefixes(numbers: std::ops::Range<u16>) -> BTreeSet<String> {
    numbers.map(|number| format!("10.{}.{}.0/24", number / 256, number % 256)).collect()
}

fn bgp_peer(prefixes: &BTreeSet<String>) -> String {
    let routes: String =
        prefixes.iter().map(|prefix| format!("route {prefix} blackhole;\n")).collect();
    format!(
        "router id 198.51.100.2;
        protocol device {{}}
        protocol static {{ ipv4; {routes} }}
        protocol bgp {{
            local 198.51.100.2 as 64497; neighbor 198.51.100.1 as 64496;
            passive; error wait time 1, 1;
            ipv4 {{ import none; export all; }};
        }}"
    )
}

#[test]
fn the_table_follows_a_bgp_peer_across_restarts_of_the_daemon() {
    let machine = Namespace::new();
    let client = machine.attach_host("lan0", "192.0.2.2/24", "192.0.2.1");
    let peer = machine.attach_host("wan0", "198.51.100.2/24", "198.51.100.1");
    peer.run("ip address add 10.3.0.1/32 dev lo");
    let router = Router::start(&machine, EXAMPLE);
    let expect = |wanted: &BTreeSet<String>| {
        wait_until("the kernel has the peer's routes", || {
            let routes = machine.run("ip route show proto bird");
            routes.lines().filter_map(|line| line.split(' ').next()).collect::<BTreeSet<_>>()
                == wanted.iter().map(String::as_str).collect()
        });
        expect_kernels_table(&router, &machine);
    };
    let announce = |prefixes: &BTreeSet<String>| {
        peer.write("bird.conf", bgp_peer(prefixes));
        peer.run("birdc -s bird.ctl configure");
    };

    let _peers_bird = bird(&peer, &bgp_peer(&prefixes(0..3000)));
    let mut daemon = bird(&machine, BGP);
    expect(&prefixes(0..3000));
    client.run("ping -c 1 -W 10 10.3.0.1");

    announce(&prefixes(1000..4000));
    expect(&prefixes(1000..4000));
    assert!(client.try_run("ping -c 1 -W 10 10.3.0.1").stdout.contains("Net Unreachable"));

    // A crashed daemon leaves its routes, and the next one removes those that are out of date.
    daemon.signal(Signal::SIGKILL);
    daemon.wait();
    announce(&prefixes(500..2000));
    expect(&prefixes(1000..4000));
    let daemon = bird(&machine, &BGP.replace("kernel {", "kernel { scan time 1;"));
    expect(&prefixes(500..2000));
    client.run("ping -c 1 -W 10 10.3.0.1");

    daemon.signal(Signal::SIGTERM);
    expect(&BTreeSet::new());
}

const IPV6_EXAMPLE: &str = include_str!("../../config/examples/bird/ipv6.toml");
const OSPF3: &str = include_str!("../../config/examples/bird/ospf3.conf");
const UNNUMBERED: &str = include_str!("../../config/examples/bird/unnumbered.conf");

/// The router of the IPv6 example with its BIRD and a host on its LAN.
struct Site {
    _bird: Process,
    _router: Router,
    host: Namespace,
}

impl Site {
    /// The example as it is, and its mirror image at the other end of the uplink.
    fn pair(daemon: &str) -> [Self; 2] {
        let machines = [(); 2].map(|()| Namespace::new());
        machines[0].connect("wan0", &machines[1], "wan0");
        let mirrored = |text: &str| {
            let swap = |text: &str, a, b| text.replace(a, "\0").replace(b, a).replace('\0', b);
            let text = swap(&swap(text, "fe80::1", "fe80::2"), "64496", "64497");
            text.replace("192.0.2.", "198.51.100.").replace("db8:1:", "db8:2:")
        };
        [
            Self::start(&machines[0], daemon, str::to_owned),
            Self::start(&machines[1], daemon, mirrored),
        ]
    }

    fn start(machine: &Namespace, daemon: &str, edit: impl Fn(&str) -> String) -> Self {
        let host = machine.attach_host("lan0", &edit("192.0.2.2/24"), &edit("192.0.2.1"));
        host.enable_ipv6("eth0");
        host.run(&edit(
            "ip address add 2001:db8:1::2/64 dev eth0 && ip route add ::/0 via 2001:db8:1::1",
        ));
        let router = Router::start(machine, &edit(IPV6_EXAMPLE));
        Self { _bird: bird(machine, &edit(daemon)), _router: router, host }
    }
}

#[test]
fn ospf3_finds_the_far_lan() {
    let [west, _east] = Site::pair(OSPF3);
    expect_path(&west.host, &["2001:db8:1::1", "2001:db8:2::1", "2001:db8:2::2"]);
}

#[test]
fn one_bgp_session_between_link_local_addresses_carries_both_families() {
    let [west, _east] = Site::pair(UNNUMBERED);
    for far in ["198.51.100.2", "2001:db8:2::2"] {
        let ping = format!("ping -c 1 -W 0.5 {far}");
        wait_until(&format!("{far} answers"), || {
            west.host.try_run(&ping).stdout.contains("ttl=62")
        });
    }
}
