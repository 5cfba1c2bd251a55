//! Routing protocols and BFD under floods that outrun the control core.

use std::time::Duration;

use hopline_dataplane::{BURST, wire::arp::Operation};

use super::*;
use crate::net::{arp, arp_frame, icmp, ip};

/// Floods `port` with what `flood` makes of each number, faster than the control core works. Once
/// queues and rates are used up, `wanted` must still reach the host from port 0 every time.
#[track_caller]
fn survives(rig: &mut Rig, wanted: &[u8], port: usize, flood: impl Fn(u16) -> Vec<u8>) {
    const ROUNDS: usize = 200;
    let mut numbers = (100..u16::MAX).cycle();
    rig.twins.frames.clear();
    for round in 0..ROUNDS {
        rig.now += Duration::from_micros(200);
        rig.arrive(port, numbers.by_ref().take(3 * BURST).map(&flood));
        if round % 10 == 9 {
            rig.arrive(0, [wanted.to_vec()]);
        }
        rig.serve();
    }
    rig.run();
    let got = rig.twins.frames.iter().filter(|(_, frame)| frame == wanted).count();
    assert_eq!(got, ROUNDS / 10, "under {:x?}", flood(0));
    assert!(rig.twins.frames.len() < ROUNDS * BURST * 2 / 3, "the flood is limited");
    rig.now += Duration::from_secs(1);
}

/// A frame from a station of its own.
fn forged(number: u16, mut frame: Vec<u8>) -> Vec<u8> {
    frame[9..11].copy_from_slice(&number.to_be_bytes());
    frame
}

#[test]
fn bfd_survives_any_flood_but_its_own_peers_bfd() {
    for family in FAMILIES {
        let (mut rig, own, peer) = (Rig::new(config("")), family.at(0, 1), family.at(0, 2));
        rig.host_sends(0, &leaving(0, &udp((own, 49152), (peer, BFD))));
        rig.host_sends(0, &leaving(0, &tcp((own, BGP), (peer, 40000), ACK)));
        rig.reload(config("mtu = 1400"));
        let bfd = arriving(0, &udp((peer, 49152), (own, BFD)));
        let floods: [&dyn Fn(u16) -> Vec<u8>; 6] = [
            &|_| udp((peer, 7), (own, 9)),
            &|_| tcp((peer, 40000), (own, BGP), ACK),
            &|n| udp((family.at(0, n), 7), (family.group(251), 5353)),
            &|n| udp((family.at(0, n), 7), (own, BFD)),
            &|n| udp((family.at(77, n), 7), (own, BFD)),
            &|n| packet(family.at(0, n), family.group(5), OSPF, &[0; 44]),
        ];
        for flood in floods {
            survives(&mut rig, &bfd, 0, |n| forged(n, arriving(0, &flood(n))));
        }
        survives(&mut rig, &bfd, 1, |_| arriving(1, &udp((peer, 49152), (own, BFD))));
    }
}

#[test]
fn a_distant_bgp_session_survives_forged_segments() {
    for family in FAMILIES {
        let (mut rig, own, peer) = (Rig::new(config("")), family.at(0, 1), family.at(77, 2));
        rig.host_sends(0, &leaving(0, &tcp((own, BGP), (peer, 40000), ACK)));
        let update = arriving(0, &tcp((peer, 40000), (own, BGP), ACK));
        for flags in [SYN, ACK] {
            for source in [|_| 2, |n| n] {
                let segment = |n| tcp((family.at(77, source(n)), n), (own, BGP), flags);
                survives(&mut rig, &update, 0, |n| arriving(0, &segment(n)));
            }
        }
    }
}

#[test]
fn hellos_survive_another_sender_of_their_protocol() {
    for family in FAMILIES {
        let (mut rig, own) = (Rig::new(config("")), family.at(0, 1));
        let ospf = |from, to| arriving(0, &packet(from, to, OSPF, &[0; 44]));
        let hello = ospf(family.at(0, 2), family.group(5));
        survives(&mut rig, &hello, 0, |_| ospf(family.at(0, 3), family.group(5)));
        survives(&mut rig, &hello, 0, |n| ospf(family.at(77, n), own));
    }
    let (mut rig, hello) = (Rig::new(config("")), protocols::isis(PEER_MAC));
    survives(&mut rig, &hello, 0, |_| forged(7, hello.clone()));
    survives(&mut rig, &hello, 0, |n| forged(n, protocols::lldp(PEER_MAC)));
}

#[test]
fn the_host_hears_its_neighbors_answer_under_requests() {
    let (mut rig, own) = (Rig::new(config("")), ip("10.0.0.1"));
    let answer = arp_frame(0, arp(Operation::Reply, ip("10.0.0.7"), own));
    survives(&mut rig, &answer, 0, |_| arp_frame(0, arp(Operation::Request, ip("10.0.0.3"), own)));
}

#[test]
fn the_hosts_protocols_leave_a_congested_port_before_its_other_traffic() {
    for family in FAMILIES {
        let (mut rig, own, peer) = (Rig::new(config("")), family.at(0, 1), family.at(0, 2));
        rig.worker.port(0).room = 0;
        let bulk = leaving(0, &packet(own, peer, 253, &[0; 1400]));
        (0..2000).for_each(|_| rig.control.send_from_host(TWINS[0], &bulk));
        rig.run();
        let bfd = leaving(0, &udp((own, 49152), (peer, BFD)));
        let keepalive = leaving(0, &tcp((own, BGP), (peer, 40000), ACK));
        rig.host_sends(0, &keepalive);
        rig.host_sends(0, &bfd);
        rig.worker.port(0).room = 1;
        assert_eq!(rig.run().ports_of(&bfd), [0]);
        rig.worker.port(0).room = 200;
        assert_eq!(rig.run().ports_of(&keepalive), [0]);
    }
}

#[test]
fn the_host_is_heard_while_the_routers_replies_pile_up() {
    let mut rig = Rig::new(config(""));
    let (own, peer) = (Family::V4.at(0, 1), Family::V4.at(0, 2));
    rig.arrive(0, vec![arriving(0, &packet(peer, own, ipv4::ICMP, &icmp(8, 8))); 16 * BURST]);
    while rig.serve() {}
    assert!(rig.control.has_room_for_host(&rig.dataplane));
}
