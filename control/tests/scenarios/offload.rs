//! Frames whose sender has left the checksum, or the cutting into segments, to the last device.

use hopline_dataplane::{
    DropReason, HeapPacket, Packet,
    wire::{Offload, ethernet, ipv4, ipv4::Ipv4, udp::Datagram},
};

use crate::net::{Net, Sent, frame, header, ip};

const FAR: &str = "10.2.0.7";

fn data() -> Vec<u8> {
    (0..=250).cycle().take(10_500).collect()
}

/// Sends [`data`] as one UDP packet that stands for datagrams of `size` bytes.
fn send_large(net: &mut Net, to: &str, size: u16, dont_fragment: bool) -> Sent {
    let message = [&[0, 9, 0, 9, 0, 0, 0, 0], &data()[..]].concat();
    let mut packet = header(ip(to), ipv4::UDP).packet(&message).unwrap();
    if dont_fragment {
        ipv4::forbid_fragments(&mut packet);
    }
    let offload = Offload::of_joined(&mut packet, size).unwrap();
    let mut packet = HeapPacket::new(&frame(0, ethernet::IPV4, &packet));
    packet.set_offload(Some(offload));
    net.router.receive_packets(0, [packet]);
    net.sent()
}

/// The data of the datagrams in `packets`, each of which must be sound.
fn joined<'a>(packets: impl Iterator<Item = Ipv4<'a>>) -> Vec<u8> {
    let data = packets.flat_map(|ip| {
        assert!(Datagram::parse(ip.payload()).unwrap().sums_up(ip.pseudo_header_sum()));
        &ip.payload()[8..]
    });
    data.copied().collect()
}

#[test]
fn a_large_packet_passes_whole_if_its_segments_fit() {
    let mut net = Net::new("mtu = 1028", "");
    net.answer(ip(FAR));
    let sent = send_large(&mut net, FAR, 1000, true);
    let lengths: Vec<_> = sent.packets().iter().map(|out| out.ip.bytes().len()).collect();
    assert_eq!(lengths, [28 + data().len()]);
}

#[test]
fn segments_that_do_not_fit_cause_one_error_with_the_mtu() {
    for is_resolved in [true, false] {
        let mut net = Net::new("mtu = 1027", "");
        if is_resolved {
            net.answer(ip(FAR));
        }
        let sent = send_large(&mut net, FAR, 1000, true);
        assert_eq!(sent.icmp(), [(3, 4)]);
        assert_eq!(sent.packets()[0].ip.payload()[6..8], 1027_u16.to_be_bytes());
        assert_eq!(net.dropped(DropReason::TooBig), 1);
    }
}

#[test]
fn segments_that_may_be_fragmented_are_each_fragmented() {
    let mut net = Net::new("mtu = 600", "");
    net.answer(ip(FAR));
    let sent = send_large(&mut net, FAR, 1000, false);
    let fragments = sent.packets();
    assert!(fragments.iter().all(|out| out.ip.bytes().len() <= 600 && out.ip.ttl() == 63));
    let packets = fragments.chunk_by(|a, b| a.ip.ident() == b.ip.ident()).map(|pieces| {
        let payload: Vec<u8> = pieces.iter().flat_map(|out| out.ip.payload()).copied().collect();
        ipv4::assemble(pieces[0].ip.header(), &payload, 0, false).unwrap()
    });
    let packets: Vec<_> = packets.collect();
    assert_eq!(packets.len(), 11);
    assert_eq!(joined(packets.iter().map(|packet| Ipv4::parse(packet).unwrap())), data());
}

#[test]
fn a_large_packet_waits_whole_for_its_neighbor() {
    let mut net = Net::new("", "[arp]\nqueue_per_neighbor = 2");
    assert!(send_large(&mut net, FAR, 1000, true).packets().is_empty());
    assert_eq!(net.router.control().occupancy().retry_queue, 1);
    let sent = net.answer(ip(FAR));
    assert!(sent.packets().iter().all(|out| out.ip.bytes().len() <= 1028 && out.ip.ttl() == 63));
    assert_eq!(joined(sent.packets().iter().map(|out| out.ip)), data());
}

#[test]
fn the_host_gets_finished_segments() {
    let mut net = Net::new("host_interface = 'twin'", "");
    let sent = send_large(&mut net, "10.2.0.1", 1000, true);
    assert!(sent.0.len() == 11 && sent.0.iter().all(|each| each.to_host));
    let packets = sent.0.iter().map(|each| Ipv4::parse(&each.frame[ethernet::HEADER..]).unwrap());
    assert_eq!(joined(packets), data());
}
