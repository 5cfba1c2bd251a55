//! The compiled table against a plain list of routes.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
};

use hopline_config::Action;
use hopline_control::{RouteChange, RouteError, Routes, Source};
use hopline_dataplane::{NextHop, VrfId};
use ipnet::{IpAdd, IpNet, IpSub};
use proptest::prelude::*;

use crate::net::{Net, config, ip, mac_of, seeded, udp};

/// Ports 1 and 2 each get a VLAN with IPv6.
const VLANS: &str = "
[[interface]]
name = 'v1'
parent = 'p1'
vlan = 6
addresses = ['fd01::1/64', 'fd01:127::/127', 'fd01:128::1/128']
[[interface]]
name = 'v2'
parent = 'p2'
vlan = 6
ipv6 = true
";

fn next_hop(routes: &Routes, address: IpAddr) -> NextHop {
    match address {
        IpAddr::V4(address) => routes.tables().lookup(VrfId(0), address),
        IpAddr::V6(address) => routes.tables().lookup(VrfId(0), address),
    }
}

fn gateway_of(routes: &Routes, address: IpAddr) -> Option<IpAddr> {
    match next_hop(routes, address) {
        NextHop::Gateway(key) => Some(key.address),
        _ => None,
    }
}

fn gateway(net: &Net, address: Ipv4Addr) -> Option<Ipv4Addr> {
    gateway_of(net.router.routes(), address.into()).map(|found| ip(&found.to_string()))
}

fn any_ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

#[derive(Clone, Debug)]
enum Change {
    /// Adds or replaces the route with this metric, through a gateway on this port.
    Set(IpNet, u32, usize, u8),
    /// Removes one of the routes there are.
    Remove(prop::sample::Index),
    Link(usize, bool),
}

/// Prefixes of every length around a few addresses, so that they nest.
fn prefixes() -> impl Strategy<Value = IpNet> {
    let around = prop::sample::select(vec![0x0100_0000_u32, 0x6400_80c0, 0x7eff_ffff, 0xffff_ffff]);
    let ipv4 = (around, 0..600_u32, prop_oneof![0..=32_u8, 22..=32_u8])
        .prop_map(|(base, near, length)| (IpAddr::V4((base ^ near).into()), length));
    let around = prop::sample::select(vec![0x2001_0db8_u128 << 96, u128::MAX >> 2]);
    let ipv6 = (around, 0..600_u128, prop_oneof![0..=128_u8, 28..=48_u8, 120..=128_u8]).prop_map(
        |(base, near, length)| {
            let bits = base ^ near.unbounded_shl(128 - u32::from(length.max(28)));
            (IpAddr::V6(bits.into()), length)
        },
    );
    prop_oneof![ipv4, ipv6].prop_map(|(address, length)| IpNet::new_assert(address, length).trunc())
}

/// One prefix gets more metrics than a plain list is kept for.
fn changes() -> impl Strategy<Value = Change> {
    let crowded = Just("100.0.128.0/25".parse::<IpNet>().unwrap());
    let keys = prop_oneof![2 => (prefixes(), 0..2_u32), 1 => (crowded, 0..100_u32)];
    prop_oneof![
        8 => (keys, 1..3_usize, 2..5_u8).prop_map(|((p, m), port, host)| Change::Set(p, m, port, host)),
        3 => any::<prop::sample::Index>().prop_map(Change::Remove),
        1 => (1..3_usize, any::<bool>()).prop_map(|(port, up)| Change::Link(port, up)),
    ]
}

/// The addresses at which the answer for a prefix may change, if any route decides them.
fn edges(prefix: IpNet) -> impl Iterator<Item = IpAddr> {
    let outside = match prefix {
        IpNet::V4(it) => {
            [it.network().saturating_sub(1), it.broadcast().saturating_add(1)].map(IpAddr::V4)
        }
        IpNet::V6(it) => {
            [it.network().saturating_sub(1), it.broadcast().saturating_add(1)].map(IpAddr::V6)
        }
    };
    let all = outside.into_iter().chain([prefix.network(), prefix.broadcast()]);
    all.filter(|address| match address {
        IpAddr::V4(it) => !it.is_broadcast() && !matches!(it.octets()[0], 0 | 127 | 224..=239),
        IpAddr::V6(it) => !it.is_unspecified() && !it.is_multicast(),
    })
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn lookups_agree_with_a_plain_list(changes in prop::collection::vec(changes(), 1..200)) {
        let mut net = Net::new("", VLANS);
        let (mut oracle, mut up, mut probes) = (BTreeMap::new(), [true; 3], Vec::new());
        // In the end every route goes, and parents before their children.
        let emptying = std::iter::repeat_n(None, changes.len());
        for change in changes.into_iter().map(Some).chain(emptying) {
            match change {
                Some(Change::Set(prefix, metric, port, host)) => {
                    let (via, link) = match prefix {
                        IpNet::V4(_) if host < 4 => (format!("10.{port}.0.{host}"), 'p'),
                        _ => (format!("fe80::{port}:{host}"), 'v'),
                    };
                    net.set_route(&format!("{prefix} via {via} dev {link}{port} metric {metric}"));
                    oracle.insert((prefix, metric), (any_ip(&via), port));
                    probes.extend(edges(prefix));
                    probes.sort_unstable();
                    probes.dedup();
                }
                Some(Change::Link(port, state)) => {
                    net.router.set_link(port, state);
                    up[port] = state;
                }
                _ if oracle.is_empty() => continue,
                removal => {
                    let index = match removal {
                        Some(Change::Remove(index)) => index.index(oracle.len()),
                        _ => 0,
                    };
                    let key = *oracle.keys().nth(index).unwrap();
                    let remove = |routes: &mut Routes, listener: &mut dyn FnMut(_)| routes.remove_ip(Source::Manual, VrfId(0), key, listener);
                    prop_assert!(net.router.change_routes(remove));
                    oracle.remove(&key);
                }
            }
            for address in &probes {
                let usable = oracle.iter().filter(|((prefix, _), (_, port))| prefix.contains(address) && up[*port]);
                let best = usable.min_by_key(|((prefix, metric), _)| (128 - prefix.prefix_len(), *metric));
                let found = gateway_of(net.router.routes(), *address);
                prop_assert_eq!(found, best.map(|(_, (via, _))| *via), "{}", address);
            }
            prop_assert_eq!(net.router.routes().count(Source::Manual), oracle.len());
        }
    }
}

#[test]
fn a_default_route_leaves_a_route_at_the_end_of_the_address_space_alone() {
    let mut net = Net::new("", "");
    net.add_route("255.255.255.0/24 via 10.1.0.2");
    net.add_route("192.0.2.0/24 via 10.1.0.3");
    net.add_route("default via 10.1.0.4");
    let found = ["255.255.255.254", "192.0.2.1", "198.51.100.1"].map(|a| gateway(&net, ip(a)));
    assert_eq!(found, ["10.1.0.2", "10.1.0.3", "10.1.0.4"].map(|a| Some(ip(a))));
}

#[test]
fn a_shorter_prefix_takes_over_from_one_whose_routes_are_all_down() {
    let mut net = Net::new("", "");
    net.router.set_link(2, false);
    net.add_route("192.0.0.0/16 via 10.1.0.2");
    net.add_route("192.0.2.0/24 via 10.1.0.3");
    net.set_route("192.0.2.0/24 via 10.2.0.2");
    assert_eq!(gateway(&net, ip("192.0.2.1")), Some(ip("10.1.0.2")));
}

#[test]
fn no_route_claims_a_reserved_address_or_one_of_ours() {
    let mut net = Net::new("", "");
    for prefix in
        ["default", "127.0.0.0/8", "127.1.0.0/16", "224.0.0.5/32", "10.1.0.1/32", "10.1.255.255/32"]
    {
        net.add_route(&format!("{prefix} via 10.2.0.2"));
    }
    for address in
        ["0.0.0.1", "127.1.0.1", "224.0.0.5", "255.255.255.255", "10.1.0.1", "10.1.255.255"]
    {
        assert_eq!(gateway(&net, ip(address)), None, "{address}");
    }
}

#[test]
fn an_operator_cannot_add_twice_or_delete_a_connected_route() {
    let mut net = Net::new("", "[[route]]\nprefix = '192.0.2.0/24'\nvia = '10.1.0.2'");
    let refused = net.try_add_route("192.0.2.0/24 via 10.1.0.3");
    assert!(matches!(refused, Err(RouteError::Exists(_))));
    let connected = net.router.routes().topology().config().route_selector("10.1.0.0/16").unwrap();
    let refused = net.router.change_routes(|routes, listener| routes.delete(&connected, listener));
    assert_eq!(refused, Err(RouteError::NotStatic(Source::Connected)));
}

#[test]
fn the_connected_routes_of_a_shared_subnet_shadow_only_other_sources() {
    let shared = VLANS.replace("ipv6 = true", "addresses = ['fd01::1/64']");
    let mut net = Net::new("", &shared);
    net.set_route("blackhole fd01::/64");
    let routes = net.router.routes().of_prefix(VrfId(0), "fd01::/64".parse().unwrap());
    let shadowed: Vec<_> = routes.map(|entry| (entry.source, entry.shadowed)).collect();
    let connected = (Source::Connected, false);
    assert_eq!(shadowed, [connected, connected, (Source::Manual, true)]);
}

#[test]
fn replacing_all_of_a_source_leaves_the_others() {
    let mut net = Net::new("", "[[route]]\nprefix = '192.0.2.0/24'\nvia = '10.1.0.2'");
    for table in [
        vec![
            "192.0.2.0/24 via 10.2.0.2",
            "198.51.100.0/24 via 10.2.0.2",
            "203.0.113.0/24 via 10.2.0.2",
        ],
        vec!["198.51.100.0/24 via 10.2.0.3"],
    ] {
        let table: Vec<_> = table.into_iter().map(|words| net.route(words)).collect();
        assert!(
            net.router
                .change_routes(|routes, listener| routes.replace_all(
                    Source::Kernel,
                    &table,
                    listener
                ))
                .is_empty()
        );
        assert_eq!(gateway(&net, ip("192.0.2.1")), Some(ip("10.1.0.2")));
    }
    assert_eq!(gateway(&net, ip("198.51.100.1")), Some(ip("10.2.0.3")));
    assert_eq!(
        (gateway(&net, ip("203.0.113.1")), net.router.routes().count(Source::Kernel)),
        (None, 1)
    );
}

#[test]
fn a_gateway_that_a_route_repeats_counts_each_time() {
    let mut net = Net::new("", "");
    let mut route = net.route("192.0.2.0/24 nexthop via 10.1.0.2 weight 2 nexthop via 10.1.0.3");
    if let Action::Forward(paths) = &mut Arc::make_mut(&mut route.target).action {
        paths.extend([paths[1].clone(), paths[0].clone(), paths[0].clone()]);
    }
    net.router
        .change_routes(|routes, listener| routes.replace(Source::Kernel, &route, listener))
        .unwrap();
    net.answer_all(["10.1.0.2", "10.1.0.3"].map(ip));
    let sent = net.send_all((0..4000).map(|flow| udp(ip("192.0.2.1"), flow)));
    let flows = sent.packets().iter().filter(|out| out.to == mac_of(ip("10.1.0.2"))).count();
    assert!(flows.abs_diff(3000) < 150, "{flows}");
}

#[test]
fn no_ipv6_route_claims_a_reserved_address_or_one_of_ours() {
    let mut net = Net::new("", VLANS);
    let mut route = net.ip_route("default via fe80::2 dev v2");
    for prefix in ["::/0", "::/127", "::ffff:0:0/112", "fe80::/64", "ff02::/16", "fd01::1/128"] {
        route.prefix = prefix.parse().unwrap();
        net.router.change_routes(|routes, listener| routes.add_ip(&route, listener)).unwrap();
    }
    let routes = net.router.routes();
    let v1 = routes.topology().id("v1").unwrap();
    let gateway = next_hop(routes, any_ip("2001:db8::1"));
    assert!(matches!(gateway, NextHop::Gateway(_)));
    for (addresses, expected) in [
        (":: ::1 ::ffff:0.0.0.1 fe80::1 fe80::ff:fe00:2 febf::1", NextHop::Martian),
        ("ff02::1 ffff::", NextHop::Multicast),
        ("fd01::1 fd01:: fd01:127:: fd01:128::1", NextHop::Local(v1)),
        ("fd01::2 fd01::ffff:ffff:ffff:ffff fd01:127::1", NextHop::Attached(v1)),
        ("::2 fec0:: fd01:128::", gateway),
    ] {
        for address in addresses.split(' ') {
            assert_eq!(next_hop(routes, any_ip(address)), expected, "{address}");
        }
    }
}

#[test]
fn the_first_address_of_a_127_is_the_neighbors() {
    let net = Net::new("", &VLANS.replace("fd01:127::/", "fd01:127::1/"));
    assert!(matches!(next_hop(net.router.routes(), any_ip("fd01:127::")), NextHop::Attached(_)));
}

#[test]
fn a_vrf_has_no_ipv6_table_until_it_has_ipv6() {
    let mut net = Net::new("", "");
    let tables = net.router.routes().tables().clone();
    let fib = tables.fib_of::<std::net::Ipv6Addr>(VrfId(0));
    assert!(!fib.has_memory());
    net.set_route("blackhole ::/0");
    let found = ["2001:db8::1", "ff02::1"].map(|to| next_hop(net.router.routes(), any_ip(to)));
    assert_eq!(found, [NextHop::Blackhole, NextHop::Multicast]);
}

#[test]
fn a_group_may_have_gateways_of_both_families() {
    let mut net = Net::new("", VLANS);
    net.set_route("192.0.2.0/24 nexthop via 10.1.0.2 nexthop via inet6 fe80::2 dev v2");
    let routes = net.router.routes();
    let NextHop::Group(group) = next_hop(routes, any_ip("192.0.2.1")) else { panic!("no group") };
    let members = routes.tables().members(group).map(|member| member.address);
    assert!(members.eq(["10.1.0.2", "fe80::2"].map(any_ip)));
}

#[test]
fn a_reload_lists_and_keeps_routes_of_both_families() {
    let file = |prefix| format!("{VLANS}[[route]]\nprefix = '{prefix}'\nvia = 'fd01::2'");
    let net = Net::new("", VLANS);
    let (topology, first) = (net.router.routes().topology(), config("", &file("2001:db8:1::/48")));
    let (mut old, _) =
        Routes::build_ip(topology.with_config(first.config.clone()), first.all_routes(), 0)
            .unwrap();
    let manual = net.ip_route("2001:db8:3::/48 via fd01::3");
    old.add_ip(&manual, &mut drop).unwrap();
    assert_eq!(old.add_ip(&manual, &mut drop).unwrap_err().existing(), Some(manual));

    let second = config("", &file("2001:db8:2::/48"));
    let (new, _) = old
        .rebuild_ip(topology.with_config(second.config.clone()), Some(second.all_routes()))
        .unwrap();
    let changes = first
        .all_routes()
        .map(RouteChange::Removed)
        .chain(second.all_routes().map(RouteChange::Added));
    assert!(old.changes_ip(&new).eq(changes));
    let found = [1, 2, 3].map(|site| gateway_of(&new, any_ip(&format!("2001:db8:{site}::1"))));
    assert_eq!(found, [None, Some(any_ip("fd01::2")), Some(any_ip("fd01::3"))]);

    // A listing goes on from any prefix, across the border between the families too.
    let all: Vec<_> = new.iter_ip().collect();
    assert_eq!((all.len(), new.iter().count(), new.count(Source::Connected)), (7, 3, 5));
    for (index, entry) in all.iter().enumerate() {
        let rest = new.iter_after_ip(Some((entry.vrf, entry.route.prefix)));
        assert!(rest.eq(all[index + 1..].iter().cloned()));
    }
}
