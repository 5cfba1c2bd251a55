//! What is written loads again unchanged.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use hopline_base::{Mac, SourceCheck};
use hopline_config::{
    Action, Advertise, Attachment, Config, Device, Driver, Idle, Interface, Neighbor, Path, Route,
    Target, VrfTable,
};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use proptest::{
    collection::{btree_map, vec},
    option,
    prelude::*,
    sample::select,
};

use crate::{config_of, dual_stack, seeded, valid};

/// A gateway that either interface can reach, and whether that takes `onlink`.
fn gateway(may_be_ipv4: bool) -> impl Strategy<Value = (IpAddr, bool)> {
    (0..if may_be_ipv4 { 4 } else { 2 }, 11..200u8).prop_map(|(kind, host)| match kind {
        0 => (Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, host.into()).into(), false),
        1 => (Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, host.into()).into(), true),
        2 => (Ipv4Addr::new(192, 0, 2, host).into(), false),
        _ => (Ipv4Addr::new(10, 0, 2, host).into(), true),
    })
}

fn paths(interface: &'static str, is_ipv4: bool) -> impl Strategy<Value = Vec<Path>> {
    btree_map(gateway(is_ipv4), 1..=256u16, 0..5).prop_map(move |gateways| {
        let several = gateways.len() > 1;
        let mut paths: Vec<Path> = (gateways.into_iter())
            .map(|((gateway, onlink), weight)| {
                let weight = if several { weight } else { 1 };
                Path { weight, onlink, ..Path::new(Some(gateway), interface) }
            })
            .collect();
        if paths.is_empty() {
            paths.push(Path::new(None, interface));
        }
        paths
    })
}

fn prefix() -> impl Strategy<Value = IpNet> {
    let ipv4 = (any::<u32>().prop_map(|bits| IpAddr::V4(bits.into())), 0..=32u8);
    let ipv6 = ((0..0xfe80u128 << 112).prop_map(|bits| IpAddr::V6(bits.into())), 0..=128u8);
    prop_oneof![ipv4, ipv6].prop_map(|(address, length)| IpNet::new_assert(address, length).trunc())
}

fn route() -> impl Strategy<Value = Route<IpNet>> {
    let link = select(&[("lan", "default"), ("tenant", "red")]);
    let metric = prop_oneof![Just(0), any::<u32>()];
    (prefix(), metric, link).prop_flat_map(|(prefix, metric, (link, vrf))| {
        let forward = paths(link, prefix.addr().is_ipv4()).prop_map(Action::Forward);
        let drop = select(&[Action::Blackhole, Action::Unreachable, Action::Prohibit]);
        prop_oneof![3 => forward, 1 => drop].prop_map(move |action| Route {
            prefix,
            metric,
            target: Target { vrf: vrf.into(), action }.into(),
        })
    })
}

prop_compose! {
    fn advertise()(
        interval in 4..=1800u64,
        router_factor in 0..=5u64,
        valid in prop_oneof![0..3_000_000_000u64, Just(Advertise::FOREVER.as_secs())],
        (managed, other, autonomous, is_preferred) in any::<(bool, bool, bool, bool)>(),
        servers in 0..=8u16,
        search in option::of("[a-z0-9_-]{1,63}(\\.[a-z]{1,9}){0,3}"),
    ) -> Advertise {
        Advertise {
            interval: Duration::from_secs(interval),
            router_lifetime: Duration::from_secs(interval * router_factor),
            valid_lifetime: Duration::from_secs(valid),
            preferred_lifetime: Duration::from_secs(if is_preferred { valid } else { valid / 2 }),
            managed, other, autonomous,
            dns: (0..servers).map(|n| Ipv6Addr::new(0xfd00, n, 0, 0, 0, 0, 0, 0x53)).collect(),
            search: search.into_iter().collect(),
        }
    }
}

prop_compose! {
    fn interface()(
        name in "[0-9][a-zA-Z0-9._-]{0,31}",
        device in prop_oneof![
            select(&[Driver::Socket, Driver::AfPacket, Driver::AfXdp])
                .prop_map(|driver| Device::Linux { name: "x\"'\\#".into(), driver }),
            Just(Device::Pci("0000:03:00.1,a=b".into())),
            "net_x0,[ -~]*".prop_map(Device::Vdev),
        ],
        addresses in btree_map(any::<u8>(), 8..=32u8, 0..3),
        addresses6 in btree_map(any::<u16>(), 32..=128u8, 0..3),
        advertise in option::of(advertise()),
        ipv6 in any::<bool>(),
        mac in option::of(any::<u8>().prop_map(|last| Mac([2, 0, 0, 0, 0, last]))),
        mtu in option::of(68..=9216u16),
        (hairpin, proxy_arp, enabled) in any::<(bool, bool, bool)>(),
        source_check in select(&[SourceCheck::Off, SourceCheck::Loose, SourceCheck::Strict]),
        host_interface in option::of("h[a-z]{0,14}"),
    ) -> Interface {
        let address = |(third, length)| Ipv4Net::new_assert([172, 16, third, 1].into(), length);
        let address6 = |(second, length)| {
            Ipv6Net::new_assert(Ipv6Addr::new(0xfd00, second, 0, 0, 0, 0, 0, 1), length)
        };
        let ipv6 = ipv6 || advertise.is_some() || !addresses6.is_empty();
        Interface {
            name,
            attachment: Attachment::Device(device),
            addresses: addresses.into_iter().map(address).collect(),
            addresses6: addresses6.into_iter().map(address6).collect(),
            mtu: mtu.filter(|&mtu| !ipv6 || mtu >= 1280),
            ipv6, advertise, mac, hairpin, proxy_arp, source_check, host_interface, enabled,
            vrf: "blue".into(),
        }
    }
}

prop_compose! {
    fn any_config()(
        interface in interface(),
        routes in vec(route(), 0..4),
        neighbors in btree_map(11..200u8, select(&["lan", "tenant"]), 0..3),
        cores in option::of(0..1000usize),
        idle in select(&[Idle::Adaptive, Idle::Poll]),
        socket in "/[a-z \"'\\\\é\n]{1,20}",
        metrics in option::of(select(&["127.0.0.1:9469", "[::1]:80"])),
        eal_args in vec("[\x01-\x7f]*", 0..3),
        nanoseconds in 10_000_000..60_000_000_000u64,
        count in 1..=100u32,
        import_table in option::of(256..=u32::MAX),
    ) -> Config {
        let mut config = dual_stack();
        config.interfaces.push(interface);
        // Distinct metrics keep the routes from contradicting each other.
        for (route, metric) in routes.into_iter().zip(0..) {
            let route = Route { metric, ..route };
            match route.prefix {
                IpNet::V4(prefix) => config.routes.push(route.with_prefix(prefix)),
                IpNet::V6(prefix) => config.routes6.push(route.with_prefix(prefix)),
            }
        }
        for (host, interface) in neighbors {
            let (address, mac) = ([192, 0, 2, host].into(), Mac([2, 0, 0, 0, 0, host]));
            let neighbor = Neighbor { address, mac, interface: interface.into() };
            let link_local = Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, host.into());
            config.neighbors6.push(neighbor.clone().with_address(link_local));
            config.neighbors.push(neighbor);
        }
        config.runtime.control_core = cores;
        config.runtime.worker_cores = cores.map(|first| vec![first + 2, first + 1]);
        config.runtime.idle = idle;
        config.runtime.socket = socket.into();
        config.runtime.metrics = metrics.and_then(|address| address.parse().ok());
        config.runtime.eal_args = eal_args;
        config.arp.retry_interval = Duration::from_nanos(nanoseconds);
        config.arp.reachable_time = Duration::from_nanos(nanoseconds) * 1440;
        config.arp.max_requests = count;
        config.arp.queue_per_neighbor = count as usize + 1;
        config.arp.queue_total = count as usize + 2;
        config.icmp.errors_per_second = count - 1;
        config.kernel.import_table = import_table;
        if cores.is_some() {
            config.vrf_tables.push(VrfTable { name: "red".into(), import_table: count });
        }
        config
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_route_loads_again(route in route()) {
        let (config, line) = (dual_stack(), route.to_string());
        prop_assert_eq!(valid(config.ip_route(&line)), (route.clone(), vec![]));
        prop_assert!(valid(config.ip_route_selector(&line)).matches(&route));
        prop_assert_eq!(valid(config.parse_ip_routes(line.as_bytes())), [route]);
    }

    #[test]
    fn a_configuration_loads_again(config in any_config()) {
        prop_assert_eq!(config_of(&config.to_toml()), config);
    }
}
