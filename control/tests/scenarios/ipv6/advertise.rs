//! Router advertisements.

use hopline_control::Control;

use super::*;

const RA: u8 = 134;
const LAN: &str = "addresses = ['2001:db8:2::1/64']\nadvertise = true";

fn router_solicitation(from: &str) -> Vec<u8> {
    icmp(from, "ff02::2", 255, 133, &[0; 4])
}

fn router_lifetime(out: &Out) -> u16 {
    u16::from_be_bytes([out.message()[6], out.message()[7]])
}

/// The third group of each prefix, with its valid lifetime.
fn prefixes(out: &Out) -> Vec<(u8, u32)> {
    let options = out.message()[32..].chunks(32);
    options.map(|it| (it[21], u32::from_be_bytes(*it[4..].first_chunk().unwrap()))).collect()
}

#[test]
fn an_advertisement_comes_from_the_link_local_address_with_every_option() {
    let keys = "addresses = ['2001:db8:2::1/64', '2001:db8:3::1/80']\nmtu = 1400
        [interface.advertise]
        interval = '10s'
        valid_lifetime = 'forever'
        preferred_lifetime = '256s'
        other = true
        dns = ['2001:db8::53']
        search = ['example.net']";
    let out = starting(keys, "").sent().only(RA);
    assert_eq!((out.source(), out.destination()), (LINK_LOCAL[2].into(), "ff02::1".into()));
    assert_eq!(
        (out.port, out.bytes[7], out.link.destination.0),
        (2, 255, [0x33, 0x33, 0, 0, 0, 1])
    );
    let expected = [
        &[64, 0x40, 0, 30, 0, 0, 0, 0, 0, 0, 0, 0][..],
        &mac_option(1, router_mac(2)),
        &[5, 1, 0, 0, 0, 0, 5, 0x78],
        &[3, 4, 64, 0xc0, 255, 255, 255, 255, 0, 0, 1, 0, 0, 0, 0, 0],
        &ip("2001:db8:2::").octets(),
        &[25, 3, 0, 0, 0, 0, 0, 30],
        &ip("2001:db8::53").octets(),
        &[31, 3, 0, 0, 0, 0, 0, 30],
        b"\x07example\x03net\0\0\0\0",
    ];
    assert_eq!(out.message()[4..], expected.concat());
}

#[test]
fn three_come_early_and_the_rest_at_random_but_the_same_in_each_run() {
    let pauses = || -> Vec<_> {
        let sent = starting(LAN, "").wait_ms(20_000_000).of_kind(RA);
        sent.windows(2).map(|pair| (pair[1].at - pair[0].at).as_secs()).collect()
    };
    let (first, again) = (pauses(), pauses());
    let (early, later) = first.split_at(2);
    assert_eq!((early, &first), (&[16, 16][..], &again));
    assert!(later.iter().all(|pause| (200..=600).contains(pause)), "{later:?}");
    assert!(later.iter().any(|pause| *pause < 300) && later.iter().any(|pause| *pause > 500));
}

#[test]
fn a_solicitation_is_answered_within_half_a_second_and_a_flood_every_three() {
    let mut net = started(LAN, "");
    net.send6(1, &router_solicitation("fe80::b"));
    net.send6(2, &icmp("fe80::b", "ff02::2", 254, 133, &[0; 4]));
    assert!(net.wait_ms(4000).of_kind(RA).is_empty());
    assert!(net.send6(2, &router_solicitation("::")).of_kind(RA).is_empty());
    net.wait_ms(500).only(RA);

    let mut times = Vec::new();
    for _ in 0..200 {
        net.send6(2, &router_solicitation("fe80::b"));
        times.extend(net.wait_ms(100).of_kind(RA).iter().map(|out| out.at));
    }
    let mut pauses = times.windows(2).map(|pair| (pair[1] - pair[0]).as_millis());
    assert!(times.len() >= 5 && pauses.all(|pause| (3000..=3500).contains(&pause)), "{times:?}");
}

#[test]
fn the_last_one_comes_at_shutdown_or_with_the_reload_that_ends_them() {
    let vlan = "[[interface]]\nname = 'v'\nparent = 'p1'\nvlan = 7\nadvertise = true";
    let mut net = started(LAN, vlan);
    assert!(net.reload6(LAN, vlan).ipv6().is_empty() && net.wait_ms(20_000).ipv6().is_empty());
    let out = net.reload6(LAN, "").only(RA);
    assert_eq!((out.link.vlan, router_lifetime(&out)), (Some(7), 0));

    assert!(net.router.command(Control::shut_down));
    let out = net.sent().only(RA);
    assert_eq!((out.port, router_lifetime(&out), prefixes(&out)), (2, 0, vec![(2, 2_592_000)]));
    net.send6(2, &router_solicitation("::"));
    assert!(net.wait_ms(2_000_000).of_kind(RA).is_empty());
}

#[test]
fn a_reload_withdraws_a_lost_prefix_and_advertises_the_new_one_soon() {
    let mut net = started(LAN, "");
    let out = net.reload6(&LAN.replace(":2::", ":3::"), "").only(RA);
    assert_eq!((router_lifetime(&out), prefixes(&out)), (1800, vec![(2, 0)]));
    assert_eq!(prefixes(&net.wait_ms(3000).only(RA)), [(3, 2_592_000)]);
}

#[test]
fn a_link_that_returns_gets_one_at_once() {
    let mut net = started(LAN, "");
    net.router.set_link(2, false);
    assert!(net.wait_ms(2_000_000).ipv6().is_empty());
    net.router.set_link(2, true);
    assert_eq!(router_lifetime(&net.sent().only(RA)), 1800);
}

#[test]
fn a_reload_withdraws_lost_dns_servers_and_search_domains() {
    let keys = |lists| format!("ipv6 = true\n[interface.advertise]\n{lists}");
    let mut net = started(&keys("dns = ['2001:db8::53', '2001:db8::54']\nsearch = ['a.b']"), "");
    let out = net.reload6(&keys("dns = ['2001:db8::54']"), "").only(RA);
    let expected = [
        &[25, 3, 0, 0, 0, 0, 0, 0][..],
        &ip("2001:db8::53").octets(),
        &[31, 2, 0, 0, 0, 0, 0, 0],
        b"\x01a\x01b\0\0\0\0",
    ];
    assert_eq!(out.message()[32..], expected.concat());
    assert_eq!(net.wait_ms(3000).only(RA).message()[40..], ip("2001:db8::54").octets());
}

#[test]
fn a_new_router_withdraws_only_what_it_does_not_advertise_itself() {
    let vlan = "[[interface]]\nname = 'v'\nparent = 'p1'\nvlan = 7\nadvertise = true";
    let mut old = started(LAN, vlan);
    let sent = |lan: &str, rest| {
        let mut new = started(lan, rest);
        crate::handover::hand_over(&old, &mut new);
        new.sent()
    };
    assert!(sent(LAN, vlan).ipv6().is_empty());
    let out = sent(&LAN.replace(":2::", ":3::"), vlan).only(RA);
    assert_eq!((router_lifetime(&out), prefixes(&out)), (1800, vec![(2, 0)]));
    let out = sent(LAN, "").only(RA);
    assert_eq!((out.port, out.link.vlan, router_lifetime(&out)), (1, Some(7), 0));

    old.router.command(|control| control.stop_advertising(2));
    old.router.command(Control::shut_down);
    assert_eq!(old.sent().only(RA).port, 1);
}

#[test]
fn a_disabled_interface_sends_a_last_one_and_starts_afresh_when_enabled() {
    let mut net = started(LAN, "");
    let sent = net.set_enabled("p2", false);
    assert_eq!((sent.0.len(), router_lifetime(&sent.only(RA))), (1, 0));
    assert!(net.send6(2, &router_solicitation("::")).0.is_empty());
    assert!(net.wait_ms(2_000_000).0.is_empty());
    let sent = net.set_enabled("p2", true);
    assert_eq!(router_lifetime(&sent.only(RA)), 1800);
    assert_eq!([143, SOLICIT].map(|kind| sent.of_kind(kind).len()), [1, 2], "MLD and probes");
}
