//! The host's answers stay in the VRF that asked.

use hopline_dataplane::{IpPacket, wire::ipv6::Ipv6};

use super::*;

const BLUE: &str = "vrf = 'blue'";

#[test]
fn an_answer_from_another_vrfs_address_is_dropped() {
    for family in FAMILIES {
        let mut rig = Rig::new(config(BLUE));
        let (far, red, blue) = (family.at(77, 2), family.at(0, 1), family.at(1, 1));
        let answer = |port| leaving(0, &udp((red, 53), (far, port)));
        let leaves = |rig: &mut Rig, port| rig.host_sends(0, &answer(port)).ports_of(&answer(port));
        assert!(rig.reaches_host(1, &arriving(1, &udp((far, 7), (blue, 53)))));
        rig.reload(config(BLUE));
        assert_eq!((leaves(&mut rig, 7), leaves(&mut rig, 8)), (vec![], vec![0]));

        // A request in blue cannot end a conversation that red holds.
        assert!(rig.reaches_host(1, &arriving(1, &udp((far, 8), (blue, 53)))));
        assert_eq!(leaves(&mut rig, 8), [0]);
        assert!(rig.reaches_host(0, &arriving(0, &udp((far, 7), (red, 53)))));
        assert_eq!(leaves(&mut rig, 7), [0]);
    }
}

#[test]
fn every_fragment_of_an_answer_from_another_vrf_is_dropped() {
    let (mut rig, family) = (Rig::new(config(BLUE)), Family::V6);
    let far = family.at(77, 2);
    assert!(rig.reaches_host(1, &arriving(1, &udp((far, 7), (family.at(1, 1), 53)))));
    for (port, expected) in [(7, 0), (8, 3)] {
        let message = [&[0, 53, 0, port][..], &[0; 3000]].concat();
        let answer = packet(family.at(0, 1), far, UDP, &message);
        let pieces = Ipv6::parse(&answer).unwrap().fragments(1500, port.into()).unwrap();
        let sent = pieces.iter().flat_map(|piece| rig.host_sends(0, &leaving(0, piece)).0);
        assert_eq!(sent.count(), expected, "to port {port}");
    }
}

#[test]
fn an_answer_from_the_address_that_was_asked_is_routed_in_its_vrf() {
    for family in FAMILIES {
        let mut rig = Rig::new(config(BLUE));
        let answer = tcp((family.at(0, 1), 22), (family.at(0, 2), 7), ACK);
        let sent = rig.host_sends(1, &leaving(1, &answer));
        assert_eq!((sent.0.len(), sent.ports_of(&leaving(0, &answer))), (1, vec![0]));
    }
}
