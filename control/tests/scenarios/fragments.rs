//! Fragmentation and reassembly.

use hopline_dataplane::{DropReason, wire::ipv4};
use proptest::prelude::*;

use crate::net::{Net, header, icmp, ip, seeded};

/// The part `start..end` of a 4,000-byte ping to the router.
fn ping_piece(ident: u16, start: usize, end: usize) -> Vec<u8> {
    let header = ipv4::Header { ident, ..header(ip("10.0.0.1"), ipv4::ICMP) }.packet(&[]).unwrap();
    ipv4::assemble(&header, &icmp(8, 4000)[start..end], start, end < 4000).unwrap()
}

#[test]
fn later_pieces_carry_only_the_options_to_be_copied() {
    let mut net = Net::new("mtu = 100", "");
    net.answer(ip("10.2.0.7"));
    let (record_route, router_alert) = ([7, 7, 4, 0, 0, 0, 0], [0x94, 4, 0, 0]);
    let fixed = header(ip("10.2.0.7"), ipv4::UDP).packet(&[]).unwrap();
    let header = [&fixed[..], &record_route, &[1], &router_alert].concat();
    let sent = net.send(ipv4::assemble(&header, &[0; 120], 0, false).unwrap());
    let options: Vec<_> = sent.packets().iter().map(|out| &out.ip.header()[20..]).collect();
    assert_eq!(options, [&header[20..], &router_alert]);
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn the_pieces_of_any_fragment_add_up(
        mtu in 68..1400_usize,
        words in 1..180_usize,
        offset in 0..7000_usize,
        more: bool,
        options in prop::collection::vec(any::<[u8; 4]>(), 0..=10),
    ) {
        let mut net = Net::new(&format!("mtu = {mtu}"), "");
        net.answer(ip("10.2.0.7"));
        let header = [header(ip("10.2.0.7"), ipv4::UDP).packet(&[]).unwrap(), options.concat()].concat();
        let payload = icmp(0, words * 8);
        let sent = net.send(ipv4::assemble(&header, &payload, offset * 8, more).unwrap());
        let mut joined = Vec::new();
        for piece in sent.packets().iter().map(|out| out.ip) {
            prop_assert!(piece.bytes().len() <= mtu && piece.ttl() == 63);
            prop_assert_eq!(piece.fragment_offset(), offset * 8 + joined.len());
            joined.extend_from_slice(piece.payload());
            prop_assert_eq!(piece.more_fragments(), more || joined.len() < payload.len());
        }
        prop_assert_eq!(joined, payload);
    }
}

#[test]
fn reassembles_a_ping_in_any_order_despite_a_duplicate() {
    let mut net = Net::new("", "");
    let pieces = [(2800, 4000), (0, 1400), (0, 1400), (1400, 2800)];
    let sent = net.send_all(pieces.map(|(start, end)| ping_piece(1, start, end)));
    let reply: Vec<u8> = sent.packets().iter().flat_map(|out| out.ip.payload()).copied().collect();
    assert_eq!(reply, icmp(0, 4000));
}

#[test]
fn an_overlap_ends_the_packet() {
    let mut net = Net::new("", "");
    let pieces = [(0, 1400), (1392, 2800), (1400, 2800), (2800, 4000)];
    assert!(net.send_all(pieces.map(|(start, end)| ping_piece(1, start, end))).0.is_empty());
    assert_eq!(net.dropped(DropReason::BadFragment), 2);
}

#[test]
fn reports_a_timeout_only_if_the_first_piece_came() {
    let mut net = Net::new("", "");
    net.send_all([ping_piece(1, 0, 1400), ping_piece(2, 1400, 2800)]);
    assert_eq!(net.wait_ms(29_999).icmp(), []);
    assert_eq!(net.wait_ms(1).icmp(), [(11, 1)]);
    assert_eq!(net.dropped(DropReason::ReassemblyTimeout), 2);
}

#[test]
fn a_flood_of_fragments_is_bounded_and_a_new_ping_still_works() {
    let mut net = Net::new("", "");
    net.send_all((10..5000).map(|ident| ping_piece(ident, 1400, 2800)));
    assert_eq!(net.router.control().occupancy().fragments, 256);
    let pieces = [(0, 1400), (1400, 2800), (2800, 4000)];
    assert_eq!(
        net.send_all(pieces.map(|(start, end)| ping_piece(1, start, end))).packets().len(),
        3
    );
}
