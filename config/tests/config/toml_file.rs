//! The keys of the configuration file.

use std::time::Duration;

use hopline_config::{Attachment, Device, Driver, parse};

use crate::{INTERFACES, assert_each_refused, assert_refused, config_of, lines, valid};

#[test]
fn the_reference_in_the_manual_loads() {
    let manual = include_str!("../../../docs/configuration.md");
    let blocks = manual.split("```toml\n").skip(1).filter_map(|rest| rest.split("```").next());
    let text: String = blocks.filter(|block| !block.starts_with("route_files")).collect();
    let loaded = valid(parse(&text));
    assert_eq!(loaded.warnings, [""; 0]);
    assert_eq!(loaded.config.arp.reachable_time, Duration::from_secs(30));
    assert!(!loaded.routes.is_empty());
}

#[test]
fn devices_are_told_apart_by_their_form() {
    for (text, device) in [
        ("eth0.5", Device::Linux { name: "eth0.5".into(), driver: Driver::Socket }),
        ("3:0A.1", Device::Pci("0000:03:0a.1".into())),
        ("10000:03:00.0,Key=A:b", Device::Pci("10000:03:00.0,Key=A:b".into())),
        ("net_null0", Device::Vdev("net_null0".into())),
        ("virtio_user0,path=/x", Device::Vdev("virtio_user0,path=/x".into())),
    ] {
        let config = config_of(&format!("[[interface]]\nname = 'a'\ndevice = '{text}'"));
        assert_eq!(config.interfaces[0].attachment, Attachment::Device(device));
    }
}

#[test]
fn the_forms_of_via() {
    let routes = r#"
        route = [
            { prefix = "default", via = "192.0.2.9", vrf = "red", metric = 3 },
            { prefix = "10.0.0.0/8", via = ["192.0.2.9", { address = "192.0.2.8", weight = 2 }] },
            { prefix = "10.1.0.0/16", via = "172.31.0.1", interface = "wan", onlink = true },
            { prefix = "10.2.0.1", interface = "wan" },
            { prefix = "10.3.0.0/16", type = "Prohibit" },
        ]"#;
    let expected = [
        "0.0.0.0/0 via 192.0.2.9 dev tenant metric 3 vrf red",
        "10.0.0.0/8 nexthop via 192.0.2.9 dev lan weight 1 nexthop via 192.0.2.8 dev lan weight 2",
        "10.1.0.0/16 via 172.31.0.1 dev wan onlink",
        "10.2.0.1/32 dev wan",
        "prohibit 10.3.0.0/16",
    ];
    assert_eq!(lines(&valid(parse(&format!("{routes}{INTERFACES}"))).routes), expected);
}

#[test]
fn neighbors_find_their_interface() {
    let neighbor = "[[neighbor]]\naddress = '192.0.2.7'\nmac = '02:00:00:00:00:07'\n";
    let config = config_of(&format!("{INTERFACES}{neighbor}{neighbor}{neighbor}vrf = 'red'"));
    let interfaces: Vec<_> = config.neighbors.iter().map(|each| &each.interface).collect();
    assert_eq!(interfaces, ["lan", "tenant"]);
}

#[test]
fn wrong_keys_get_a_suggestion() {
    let cases = [
        ("adresses = []", "did you mean `addresses`?"),
        ("address = '10.0.0.1/8'", "did you mean `addresses`?"),
        ("proxy-arp = true", "did you mean `proxy_arp`?"),
        ("MTU = 1500", "did you mean `mtu`?"),
        ("route_files = []", "at the top of the file"),
        ("socket = 's'", "under [runtime]"),
        ("[[interfaces]]", "did you mean `interface`?"),
        ("[[neighbour]]", "did you mean `neighbor`?"),
        ("[[route]]; gateway = '192.0.2.9'", "did you mean `via`?"),
        ("[icmp]; colour = 1", "the choices are: errors_per_second"),
        ("source_check = 'strcit'", "did you mean `strict`?"),
        ("source_check = true", "off, loose, strict"),
        ("hairpin = 'true'", "without quotes"),
        ("[[route]]; via = 192.0.2.9", "in quotes"),
        ("mac = \u{201c}x\u{201d}", "curly quotes"),
    ];
    assert_each_refused(INTERFACES, &cases);
}

#[test]
fn wrong_interfaces_are_refused() {
    let cases = [
        ("device = 'eth2'; name = '../x'", "not a valid name"),
        ("device = 'eth2'; name = 'LAN'", "another interface is named lan"),
        ("name = 'x'; device = 'eth0'", "interface lan has this already"),
        ("name = 'x'; device = 'twin0'", "interface lan has this already"),
        ("name = 'x'; device = 'a-name-too-long-0'", "1 to 15"),
        ("name = 'x'; device = '03:20.0'", "PCI address"),
        ("name = 'x'; device = 'net_null0'; driver = 'af_xdp'", "for Linux interfaces"),
        ("name = 'x'; device = 'eth2'; vlan = 3", "of its own"),
        ("name = 'x'; vlan = 3; parent = 'lam'", "did you mean `lan`?"),
        ("name = 'x'; vlan = 3; parent = 'x'", "a VLAN itself"),
        ("name = 'x'; parent = 'lan'; vlan = 10", "interface tenant has this already"),
        ("name = 'x'; parent = 'lan'; vlan = 4095", "from 1 to 4094"),
        ("name = 'x'; parent = 'lan'; vlan = 3; mac = '02:00:00:00:00:01'", "its parent's"),
        (
            "name = 'p'; device = 'p'; mtu = 1400; [[interface]]; name = 'x'; parent = 'p'; \
             vlan = 3; mtu = 1401",
            "above that of p",
        ),
    ];
    assert_each_refused(&format!("{INTERFACES}[[interface]]; "), &cases);
    let cases = [
        ("mtu = 67", "from 68 to 9216"),
        ("mac = '01:00:5e:00:00:01'", "multicast"),
        ("vrf = 'Red'", "only in case"),
        ("host_interface = 'eth1'", "interface wan has this already"),
        ("addresses = ['10.0.0.1']", "lacks the length"),
        ("addresses = ['10.0.0.0/8']", "subnet's own address"),
        ("addresses = ['10.255.255.255/8']", "broadcast"),
        ("addresses = ['127.0.0.1/8']", "not the address of a host"),
        ("addresses = ['10.0.0.1/8', '10.0.0.1/9']", "twice"),
        ("addresses = ['192.0.2.2/24']", "on lan too"),
    ];
    assert_each_refused(
        &format!("{INTERFACES}[[interface]]; name = 'x'; device = 'eth2'; "),
        &cases,
    );
    assert_refused(parse(""), &["there is no [[interface]]"]);
    assert_refused(parse("[[interface]]\nname = 'x'"), &["configuration:1:", "needs a `device`"]);
}

#[test]
fn wrong_settings_routes_and_neighbors_are_refused() {
    let long_socket = format!("[runtime]; socket = '/{}'", "s".repeat(107));
    let neighbor = "[[neighbor]]; mac = '02:00:00:00:00:07'; address =";
    let cases = [
        ("[runtime]; worker_cores = []", "empty"),
        ("[runtime]; worker_cores = [1, 1]", "two workers"),
        ("[runtime]; control_core = -1", "from 0 to 1023"),
        ("[runtime]; metrics = 9469", "127.0.0.1:9469"),
        ("[runtime]; eal_args = [\"a\\u0000\"]", "NUL"),
        (&long_socket, "107 bytes"),
        ("[arp]; retry_interval = 1", "with its unit"),
        ("[arp]; retry_interval = '0s'", "from \"1ms\""),
        ("[arp]; reachable_time = '18446744073709551615s 1000000000ns'", "with its unit"),
        ("[arp]; max_requests = 0", "from 1 to 100"),
        ("[arp]; queue_total = 99999999999999999999", "from 1 to 65536"),
        ("[kernel]; import_table = 255", "main table is 254"),
        ("[[vrf]]; import_table = 7; name = 'reed'", "did you mean `red`?"),
        ("[[vrf]]; import_table = 7; name = 'default'", "under [kernel]"),
        ("[[vrf]]", "lacks `name`"),
        ("[[vrf]]; name = 'red'; import_table = 255", "main table is 254"),
        ("[kernel]; import_table = 7; [[vrf]]; name = 'red'; import_table = 7", "[kernel] follows"),
        ("[[vrf]]; name = 'red'; import_table = 7; [[vrf]]; name = 'red'", "[[vrf]] already"),
        (
            "[[interface]]; name = 'b'; device = 'b'; vrf = 'blue'; \
             [[vrf]]; name = 'red'; import_table = 7; [[vrf]]; name = 'blue'; import_table = 7",
            "VRF red follows",
        ),
        ("[[route]]", "lacks `prefix`"),
        ("[[route]]; prefix = '10.0.0.0/8'; via = []", "no gateway"),
        ("[[route]]; prefix = '10.0.0.0/8'; via = [{ adress = '' }]", "did you mean `address`?"),
        ("[[route]]; prefix = '10.0.0.0/8'; type = 'blackhole'; interface = 'lan'", "drops"),
        (&format!("{neighbor} '10.0.0.7'"), "no connected subnet"),
        (&format!("{neighbor} '192.0.2.1'"), "own address"),
        (&format!("{neighbor} '192.0.2.7'; {} '192.0.2.7'", neighbor.replace('7', "8")), "already"),
    ];
    assert_each_refused(INTERFACES, &cases);
    assert_refused(parse(&format!("route_files = ['x']{INTERFACES}")), &["`route_files`"]);
}

#[test]
fn a_sole_worker_may_share_the_control_core() {
    let config = config_of(&format!("{INTERFACES}[runtime]\ncontrol_core = 0\nworker_cores = [0]"));
    assert_eq!(config.runtime.worker_cores, Some(vec![0]));
}

#[test]
fn limits_are_refused_by_name() {
    let devices = |count| -> String {
        (0..count).map(|n| format!("[[interface]]\nname = 'd{n}'\ndevice = 'd{n}'\n")).collect()
    };
    assert_eq!(config_of(&devices(32)).interfaces.len(), 32);
    assert_refused(parse(&devices(33)), &["limit of 32 devices"]);

    let vrfs = |count| -> String {
        let vlan = |n| format!("[[interface]]\nname='v{n}'\nparent='d0'\nvlan={n}\nvrf='v{n}'\n");
        devices(1) + &(1..count).map(vlan).collect::<String>()
    };
    assert_eq!(config_of(&vrfs(256)).interfaces.len(), 256);
    assert_refused(parse(&vrfs(257)), &["limit of 256 VRFs"]);

    for (key, limit) in [
        ("addresses", 256),
        ("advertise.dns", 8),
        ("advertise.search", 8),
        ("[runtime]\nworker_cores", 64),
        ("[runtime]\neal_args", 256),
    ] {
        let text = format!("{}{key} = {:?}", devices(1), vec![0; limit + 1]);
        assert_refused(parse(&text), &[&format!("limit of {limit} entries")]);
    }
}
