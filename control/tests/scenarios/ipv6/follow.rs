//! IPv6 addresses that the host has added.

use hopline_control::HostDevice;

use super::*;
use crate::follow::{IMPORT, TWIN, VIRTUAL_MAC, loopback, macvlan, twin};

const PEER: &str = "fe80::b";

/// The last interface has only its link-local address.
fn following(devices: &[HostDevice]) -> Net {
    let mut net = started(&format!("ipv6 = true\n{TWIN}"), IMPORT);
    assert_eq!(net.router.follow(devices).unwrap(), [""; 0]);
    net
}

#[test]
fn each_address_is_advertised_at_its_own_mac() {
    let copied = format!("{}/64", LINK_LOCAL[2]);
    let mut net = following(&[twin(&["2001:db8:2::1/64"]), macvlan(&[&copied, "fe80::1/64"])]);
    let sent = net.wait_ms(5000);
    assert!(
        sent.of_kind(SOLICIT).is_empty() && sent.of_kind(ADVERT).is_empty(),
        "that is the host's"
    );
    assert!(!sent.of_kind(143).is_empty(), "their groups are joined");
    for (target, mac) in
        [("fe80::1", VIRTUAL_MAC), ("2001:db8:2::1", router_mac(2)), (LINK_LOCAL[2], router_mac(2))]
    {
        let answer = net.send6(2, &solicitation(PEER, target)).only(ADVERT);
        assert_eq!(
            answer.message()[4..],
            about(ROUTER | SOLICITED | OVERRIDE, target, &mac_option(2, mac))
        );
        assert_eq!(answer.link.source, mac);
    }
    assert_eq!(net.send6(2, &ping(PEER, "fe80::1")).only(ECHO + 1).source(), "fe80::1");
    assert_eq!(net.send6(0, &udp(A, "2001:db8:2::7", 1)).only(SOLICIT).port, 2);

    net.router.follow(&[macvlan(&[&copied])]).unwrap();
    assert!(net.send6(2, &solicitation(PEER, "fe80::1")).of_kind(ADVERT).is_empty());
}

#[test]
fn the_hosts_announcement_leaves_as_a_routers() {
    let mut net = following(&[macvlan(&[])]);
    let destination = Mac([0x33, 0x33, 0, 0, 0, 1]);
    let link = ethernet::Header {
        destination,
        source: VIRTUAL_MAC,
        vlan: None,
        ethertype: ethernet::IPV6,
    };
    let news =
        net.host_sends(link, &advertisement(2, "fe80::1", OVERRIDE, VIRTUAL_MAC)).only(ADVERT);
    assert_eq!(
        (news.link, news.bytes),
        (link, advertisement(2, "fe80::1", ROUTER | OVERRIDE, VIRTUAL_MAC))
    );
    assert!(
        net.host_sends(link, &advertisement(2, LINK_LOCAL[2], OVERRIDE, VIRTUAL_MAC)).0.is_empty()
    );
}

#[test]
fn a_loopback_address_answers_and_speaks_for_a_link_without_an_address() {
    let mut net = following(&[loopback(&["::1/128", "3fff::1/64"])]);
    assert_eq!(net.send6(0, &ping(A, "3fff::1")).only(ECHO + 1).source(), "3fff::1");
    assert_eq!(net.send6(0, &ping(A, "3fff::2")).errors(), [(1, 0, 0)]);

    net.set_route("3fff:9::/32 via fe80::b dev p2");
    net.send6(2, &packet("3fff:9::9", A, 253, 1, &[]));
    assert_eq!(net.answer6(2, PEER).only(3).source(), "3fff::1");
}
