//! No frame panics the router, and whatever it sends is well-formed.

use hopline_dataplane::wire::{
    arp::{Arp, Operation},
    checksum, ethernet,
    ipv4::{self, Ipv4},
};
use proptest::prelude::*;

use crate::net::{Net, arp, arp_frame, frame, header, icmp, ip, router_mac, seeded, udp};

const FEATURES: &str = "
    [[interface]]
    name = 'v'
    parent = 'p1'
    vlan = 7
    addresses = ['10.9.0.1/24']
    proxy_arp = true
    source_check = 'loose'
    host_interface = 'v-host'
    [[route]]
    prefix = '0.0.0.0/0'
    via = ['10.1.0.254', '10.2.0.254']";

/// A sound frame with a few bytes changed. Its checksum is then mostly mended, so that the damage
/// gets past the first stage.
fn frames() -> impl Strategy<Value = Vec<u8>> {
    let targets = ["10.0.0.1", "10.1.0.7", "10.2.0.254", "10.9.0.7", "10.9.0.1", "192.0.2.1"];
    let sound = (prop::sample::select(targets.to_vec()), 0..4, 8..1400_usize).prop_map(
        |(to, kind, length)| match kind {
            0 => arp_frame(0, arp(Operation::Request, ip("10.0.0.9"), ip(to))),
            1 => frame(0, ethernet::IPV4, &udp(ip(to), 1)),
            2 => frame(
                0,
                ethernet::IPV4,
                &header(ip(to), ipv4::TCP).packet(&vec![0x50; length]).unwrap(),
            ),
            _ => frame(
                0,
                ethernet::IPV4,
                &header(ip(to), ipv4::ICMP).packet(&icmp(8, length)).unwrap(),
            ),
        },
    );
    let damage = prop::collection::vec((0..60_usize, any::<u8>()), 0..4);
    (sound, damage, prop::option::weighted(0.1, 0..80_usize), prop::bool::weighted(0.9)).prop_map(
        |(mut frame, damage, cut, mend)| {
            damage.into_iter().for_each(|(at, byte)| frame[at] = byte);
            let end = 14 + usize::from(frame[14] & 15) * 4;
            if mend && frame[13] == 0 && (34..=frame.len()).contains(&end) {
                checksum::fill(0, &mut frame[14..end], 10);
            }
            frame.truncate(cut.unwrap_or(usize::MAX));
            frame
        },
    )
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn every_output_is_well_formed(inputs in prop::collection::vec((frames(), 0..2000_u64), 1..100)) {
        let mut net = Net::new("mtu = 300", FEATURES);
        for (frame, pause) in inputs {
            net.answer(ip("10.2.0.254"));
            net.router.receive(0, [&frame[..]]);
            for sent in net.wait_ms(pause).0.into_iter().filter(|sent| !sent.to_host) {
                let (link, payload) = ethernet::Header::parse(&sent.frame).unwrap();
                prop_assert_eq!(link.source, router_mac(sent.port));
                if link.ethertype == ethernet::ARP {
                    prop_assert!(Arp::parse(payload).is_some_and(|arp| arp.sender_mac == link.source));
                    continue;
                }
                let packet = Ipv4::parse(payload).unwrap();
                prop_assert!(packet.bytes().len() <= [1500, 1500, 300][sent.port]);
                prop_assert!(packet.ttl() > 0 && link.destination.is_station());
                prop_assert!(!ipv4::is_martian_source(packet.source()));
                prop_assert!(!ipv4::is_martian_source(packet.destination()));
            }
        }
    }
}
