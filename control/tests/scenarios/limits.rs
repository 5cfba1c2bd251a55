//! At a limit a change is refused by name, the rest stays whole, and room comes back.

use std::net::{Ipv4Addr, Ipv6Addr};

use hopline_config::Route;
use hopline_control::{NeighborState, RouteChange, RouteError, Routes, Source, Topology};
use hopline_dataplane::{DropReason, NextHop, VrfId, limits, wire::arp::Operation};
use ipnet::Ipv6Net;

use crate::net::{Net, arp, ip, mac_of, udp};

/// Adds routes until one is refused. Returns how many fitted, and the error.
fn fill(net: &mut Net, route: impl Fn(u32) -> String) -> (u32, RouteError) {
    (0..).find_map(|n| Some((n, net.try_add_route(&route(n)).err()?))).unwrap()
}

fn block(n: u32) -> Ipv4Addr {
    (0x6400_0000 + (n << 8)).into()
}

#[test]
fn long_prefixes_in_too_many_blocks_are_refused_and_none_leaks() {
    let mut net = Net::new("", "");
    net.answer(ip("10.1.0.2"));
    for round in 0..2 {
        let first = round * 40_000;
        let (fitted, error) = fill(&mut net, |n| format!("{}/25 via 10.1.0.2", block(first + n)));
        assert!(fitted >= 30_000 && error == RouteError::SplitBlocks, "{fitted}: {error}");
        assert_eq!(net.send(udp(block(first), 1)).numbers(), [1]);
        for n in first..first + fitted {
            // A nested prefix needs no further group, and the two go in either order.
            net.add_route(&format!("{}/30 via 10.1.0.3", block(n)));
            for length in if n % 2 == 0 { [25, 30] } else { [30, 25] } {
                net.delete_route(&format!("{}/{length}", block(n)));
            }
        }
    }
}

#[test]
fn too_many_gateways_are_refused_until_one_is_free() {
    let mut net = Net::new("", "");
    let route = |n| format!("{}/24 via {}", block(n), Ipv4Addr::from(0x0a01_0002 + n));
    let (fitted, error) = fill(&mut net, route);
    assert!(fitted >= 4000 && error == RouteError::NextHops, "{fitted}: {error}");
    for n in 0..2000 {
        net.delete_route(&route(n));
        net.add_route(&route(fitted + n));
    }
    let last = Ipv4Addr::from(0x0a01_0001 + fitted + 2000);
    net.answer(last);
    assert_eq!(net.send(udp(block(fitted + 1999), 1)).packets()[0].to, mac_of(last));
}

#[test]
fn a_full_arp_table_gives_up_idle_hosts_only() {
    let mut net = Net::new("", "[[route]]\nprefix = '192.0.2.0/24'\nvia = '10.0.0.254'");
    let (gateway, busy, idle) = (ip("10.0.0.254"), ip("10.0.0.7"), ip("10.0.0.8"));
    net.answer_all([gateway, busy, idle]);
    net.send(udp(busy, 1));
    net.wait_ms(1);

    let hosts =
        |port: u32| (2..60_000).map(move |n| Ipv4Addr::from(0x0a00_0000 + (port << 16) + n));
    net.answer_all(hosts(1).chain(hosts(2)));
    assert_eq!(net.router.control().occupancy().resolved, limits::NEIGHBORS);
    let reachable = Some(NeighborState::Reachable);
    assert_eq!([gateway, busy, idle].map(|host| net.state(host)), [reachable, reachable, None]);

    // Once every host is busy, a newcomer's packets are dropped, and its requests still answered.
    let known: Vec<_> = net.router.control().neighbors().map(|entry| entry.key.address).collect();
    assert_eq!(net.send_all(known.iter().map(|host| udp(*host, 1))).packets().len(), known.len());
    net.send(udp(idle, 2));
    assert_eq!(net.send_arp(0, arp(Operation::Request, idle, ip("10.0.0.1"))).arp().len(), 1);
    assert_eq!(net.dropped(DropReason::NeighborTableFull), 1);
}

/// Work that grew with the square of this number would take hours.
const METRICS: u32 = 300_000;

#[test]
fn a_prefix_takes_any_number_of_metrics() {
    let mut net = Net::new("", "");
    let [over_p1, over_p2] = [1, 2].map(|n| net.route(&format!("192.0.2.0/24 via 10.{n}.0.2")));
    let mut selector =
        net.router.routes().topology().config().route_selector("192.0.2.0/24").unwrap();
    let backups = || (1..=METRICS).rev().map(|metric| Route { metric, ..over_p1.clone() });
    let last_resort = Route { metric: u32::MAX, ..over_p2 };
    // The route in use is then the last of all.
    net.router.set_link(1, false);
    net.router.change_routes(|routes, listener| {
        routes.add(&last_resort, listener).unwrap();
        backups().for_each(|route| routes.add(&route, listener).unwrap());
        backups().for_each(|route| routes.replace(Source::Config, &route, listener).unwrap());
        let active =
            routes.iter().filter(|entry| entry.active && entry.source != Source::Connected);
        assert!(active.map(|entry| entry.route).eq([last_resort.clone()]));

        let topology = Topology::clone(routes.topology());
        let (reloaded, _) = routes.rebuild(topology, Some(backups().skip(1).collect())).unwrap();
        assert!(routes.changes(&reloaded).eq(backups().take(1).map(RouteChange::Removed)));

        for route in backups() {
            selector.metric = (route.metric % 2 == 0).then_some(route.metric / 2 + METRICS / 2);
            routes.delete(&selector, listener).unwrap();
        }
        assert_eq!([Source::Config, Source::Manual].map(|source| routes.count(source)), [0, 1]);
    });
}

#[test]
fn too_many_ipv6_prefixes_are_refused_until_one_is_gone() {
    let net = Net::new("", "");
    let (topology, blackhole) =
        (Topology::clone(net.router.routes().topology()), net.route("blackhole default"));
    let site = |n: usize| Ipv6Addr::from_bits(0x2001 << 112 | (n as u128) << 80);
    let route = |n| blackhole.clone().with_prefix(Ipv6Net::new_assert(site(n), 48));
    // The reserved ranges count too.
    let room = limits::IPV6_PREFIXES - 5;
    let (mut routes, _) = Routes::build_ip(topology, (0..room).map(route), 0).unwrap();

    assert_eq!(routes.add_ip(&route(room), &mut drop), Err(RouteError::Ipv6Prefixes));
    let found = |routes: &Routes| [0, room].map(|n| routes.tables().lookup(VrfId(0), site(n)));
    assert_eq!(found(&routes), [NextHop::Blackhole, NextHop::NoRoute]);
    routes.replace_ip(Source::Manual, &route(1), &mut drop).unwrap();
    assert!(routes.remove_ip(Source::Config, VrfId(0), (route(0).prefix, 0), &mut drop));
    routes.add_ip(&route(room), &mut drop).unwrap();
    assert_eq!(found(&routes), [NextHop::NoRoute, NextHop::Blackhole]);
}
