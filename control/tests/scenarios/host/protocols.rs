//! Link-layer protocols, BFD echoes and broadcasts.

use hopline_dataplane::DropReason;

use super::*;

const ECHO: u16 = 3785;

/// A hello that is padded to the MTU.
pub(super) fn isis(source: Mac) -> Vec<u8> {
    let destination = Mac([9, 0, 0x2b, 0, 0, 5]);
    let payload = [&[0xfe, 0xfe, 3, 0x83][..], &[0; 1496]].concat();
    ethernet::Header { destination, source, vlan: None, ethertype: 1500 }.frame(&payload)
}

pub(super) fn lldp(source: Mac) -> Vec<u8> {
    let destination = Mac([1, 0x80, 0xc2, 0, 0, 0x0e]);
    ethernet::Header { destination, source, vlan: None, ethertype: 0x88cc }.frame(&[0; 46])
}

fn tagged(frame: &[u8], tag: [u8; 4]) -> Vec<u8> {
    [&frame[..12], &tag, &frame[12..]].concat()
}

#[test]
fn isis_and_lldp_pass_both_ways_with_the_tag_of_their_interface() {
    let vlan = "[[interface]]\nname = 'v'\nparent = 'p1'\nvlan = 7\nhost_interface = 'v-host'";
    let mut rig = Rig::new(config(vlan));
    let on_vlan = rig.dataplane.tables().interfaces().named("v").unwrap().id;
    for make in [isis, lldp] {
        let (theirs, ours) = (make(PEER_MAC), make(router_mac(1)));
        assert!(rig.reaches_host(1, &theirs) && !rig.reaches_host(2, &theirs));
        assert_eq!(rig.host_sends(1, &ours).ports_of(&ours), [1]);

        assert_eq!(rig.host_gets(1, &tagged(&theirs, [0x81, 0, 0, 7])), [(on_vlan, theirs)]);
        rig.control.send_from_host(on_vlan, &ours);
        assert_eq!(rig.run().ports_of(&tagged(&ours, [0x81, 0, 0, 7])), [1]);
    }
    assert_eq!(rig.dropped(DropReason::UnknownEthertype), 2);
}

#[test]
fn ip_does_not_pass_as_a_link_layer_protocol_behind_tags() {
    let mut rig = Rig::new(config(""));
    let packet = udp((Family::V4.at(0, 2), 7), (Family::V4.at(1, 2), 9));
    for tag in [[0x81, 0, 0, 0], [0x88, 0xa8, 0, 0]] {
        let frame = tagged(&tagged(&arriving(0, &packet), tag), [0x81, 0, 0, 0]);
        assert_eq!(rig.host_gets(0, &frame), []);
        assert_eq!(rig.host_sends(0, &tagged(&leaving(0, &packet), tag)).0, []);
    }
}

#[test]
fn a_bfd_echo_alone_may_come_from_our_own_address() {
    for family in FAMILIES {
        let mut rig = Rig::new(config("source_check = 'strict'"));
        let (own, other) = (family.at(1, 1), family.at(0, 2));
        let echo = udp((own, ECHO), (own, ECHO));
        assert_eq!(rig.host_sends(1, &leaving(1, &echo)).ports_of(&leaving(1, &echo)), [1]);
        assert!(rig.reaches_host(1, &arriving(1, &echo)));

        assert_eq!(rig.host_gets(1, &arriving(1, &udp((own, ECHO), (own, BFD)))), []);
        assert_eq!(rig.host_gets(1, &arriving(1, &udp((own, ECHO), (other, ECHO)))), []);
        assert_eq!(rig.host_gets(2, &arriving(2, &echo)), []);
        assert_eq!(rig.dropped(DropReason::MartianSource), 3);
    }
}

#[test]
fn the_host_gets_no_broadcast_of_another_link() {
    let mut rig = Rig::new(config(""));
    let from = (Family::V4.at(0, 2), 7);
    for (to, expected) in [([10, 0, 255, 255], true), ([255; 4], true), ([10, 2, 255, 255], false)]
    {
        let frame = frame(PEER_MAC, router_mac(0), &udp(from, (to.into(), 9)));
        assert_eq!(rig.reaches_host(0, &frame), expected, "{to:?}");
    }
}
