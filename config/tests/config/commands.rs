//! Routes and neighbors that are given to a running router.

use hopline_base::Mac;

use crate::{INTERFACES, MAC, assert_refused, config, config_of, valid};

#[test]
fn route_add_warns_and_refuses() {
    let (route, warnings) = valid(config().route("10.0.0.1/8 via 192.0.2.9 expires 60"));
    assert_eq!(route.to_string(), "10.0.0.0/8 via 192.0.2.9 dev lan");
    assert!(warnings[0].contains("host bits") && warnings[1].contains("`expires`"), "{warnings:?}");
    assert_refused(config().route(""), &["expected a prefix"]);
    assert_refused(config().route("10/8 vai 192.0.2.9"), &["did you mean `via`?"]);
    assert_refused(config().route("192.0.2.0/24 dev lan"), &["already"]);
}

#[test]
fn each_word_of_route_del_narrows_it() {
    let config = config();
    let routes = [
        "10/8 via 192.0.2.9",
        "10/8 metric 5 nexthop via 192.0.2.8 nexthop via 198.51.100.9",
        "blackhole 10/8 metric 9",
        "10/8 via 192.0.2.9 vrf red",
    ]
    .map(|words| valid(config.route(words)).0);
    for (words, expected) in [
        ("10/8", &[0, 1, 2][..]),
        ("10.0/9", &[]),
        ("10/8 metric 0", &[0]),
        ("10/8 via 192.0.2.9", &[0]),
        ("10/8 dev eth0", &[0, 1]),
        ("10/8 via 192.0.2.8 dev wan", &[]),
        ("blackhole 10/8", &[2]),
        ("10/8 vrf red", &[3]),
        ("10/8 dev tenant", &[3]),
    ] {
        let selector = valid(config.route_selector(words));
        let matched: Vec<usize> = (0..4).filter(|&at| selector.matches(&routes[at])).collect();
        assert_eq!(matched, expected, "{words}");
    }
    assert_refused(config.route_selector("10/8 dev eth9"), &["no interface `eth9`"]);
}

#[test]
fn a_route_is_checked_again_under_a_new_configuration() {
    for (words, from, to, cause) in [
        ("10/8 via 198.51.100.9", "\"wan\"", "\"uplink\"", "no interface wan"),
        ("10/8 via 198.51.100.9", "198.51.100.1/24", "198.51.100.1/30", "no subnet of wan"),
        ("10/8 via 198.51.100.9", "198.51.100.1/", "198.51.100.9/", "own address"),
        ("10/8 dev wan", "device = \"eth1\"", "device = 'eth1'\nvrf = 'red'", "in VRF red"),
        ("blackhole 10/8 vrf red", "red", "blue", "no VRF red"),
    ] {
        let route = valid(config().route(words)).0;
        valid(config().check_route(&route));
        assert_refused(config_of(&INTERFACES.replace(from, to)).check_route(&route), &[cause]);
    }
}

#[test]
fn neighbors_are_placed_and_checked() {
    let (config, address) = (config(), [198, 51, 100, 7].into());
    let neighbor = valid(config.neighbor(address, MAC, None, None));
    assert_eq!(neighbor.interface, "wan");
    assert_eq!(valid(config.neighbor(address, MAC, Some("eth0"), None)).interface, "lan");
    assert_refused(config.neighbor(address, Mac::BROADCAST, None, None), &["multicast"]);
    assert_refused(config.neighbor([10, 0, 0, 7].into(), MAC, None, None), &["name its interface"]);

    valid(config.check_neighbor(&neighbor));
    let moved = config_of(&INTERFACES.replace("198.51.100.1/", "198.51.100.7/"));
    assert_refused(moved.check_neighbor(&neighbor), &["own address"]);
}
