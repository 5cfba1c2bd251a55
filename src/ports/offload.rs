//! Does in software what a sender has left undone, where the egress device cannot.

use hopline_dataplane::{
    BURST, Burst, Packet,
    wire::{Offload, Segments, ethernet},
};

/// The egress device, as far as offloads are concerned.
pub(super) trait Output {
    type Packet: Packet;

    /// Whether the device does this work for an IP packet.
    fn can_do(&self, offload: Offload, packet: &[u8]) -> bool;

    /// A buffer for a segment.
    fn allocate(&self, length: usize) -> Option<Self::Packet>;

    /// Leaves in `burst` what the device did not take.
    fn send(&mut self, burst: &mut Burst<Self::Packet>);

    /// True for a packet that [`Self::send`] has left for good, and gone on behind it.
    fn has_refused(&self, _packet: &Self::Packet) -> bool {
        false
    }
}

/// Sends `burst` in its order, and leaves in it what has not left whole. A large packet that has
/// left in part goes on from there when it is offered again.
#[inline]
pub(super) fn transmit<O: Output>(output: &mut O, burst: &mut Burst<O::Packet>) {
    if burst.iter().all(|packet| work_for(output, packet).is_none()) {
        output.send(burst);
    } else {
        finish_and_transmit(output, burst);
    }
}

/// False if the packet's segments or headers are such that it would never leave.
pub(super) fn is_possible<O: Output>(output: &O, packet: &O::Packet) -> bool {
    work_for(output, packet).is_none_or(|work| Segments::of_frame(packet.frame(), work).is_some())
}

/// The length of the longest frame that `packet` becomes on a wire.
#[inline]
pub(super) fn wire_length(packet: &impl Packet) -> usize {
    let (frame, offload) = (packet.frame(), packet.offload());
    let ip = if offload.is_some() { ip_packet(frame) } else { frame };
    frame.len() - ip.len() + Offload::wire_length(offload, ip)
}

/// The segments of `frame` from number `first` on, as many as there is room and buffers for.
pub(super) fn segment<P: Packet>(
    segments: &Segments<'_>,
    first: usize,
    allocate: impl Fn(usize) -> Option<P>,
) -> impl Iterator<Item = P> {
    (first..segments.count()).map_while(move |index| {
        let mut segment = allocate(segments.length(index))?;
        segments.write(index, segment.frame_mut());
        Some(segment)
    })
}

#[inline]
fn work_for<O: Output>(output: &O, packet: &O::Packet) -> Option<Offload> {
    packet.offload().filter(|offload| !output.can_do(*offload, ip_packet(packet.frame())))
}

#[inline]
fn ip_packet(frame: &[u8]) -> &[u8] {
    ethernet::Header::parse(frame).map_or(&[], |(_, packet)| packet)
}

#[inline(never)]
fn finish_and_transmit<O: Output>(output: &mut O, burst: &mut Burst<O::Packet>) {
    let (mut packets, mut ready) = (burst.take().into_iter(), Burst::new());
    for mut packet in packets.by_ref() {
        match work_for(output, &packet) {
            None => ready.push(packet),
            Some(work) if !work.is_large() => {
                finish_checksum(&mut packet, work);
                ready.push(packet);
            }
            Some(work) => {
                output.send(&mut ready);
                if !ready.is_empty() || !send_segments(output, &mut packet, work) {
                    burst.extend(ready.drain(..).chain([packet]).chain(packets));
                    return;
                }
            }
        }
    }
    output.send(&mut ready);
    *burst = ready;
}

fn finish_checksum(packet: &mut impl Packet, work: Offload) {
    let ip_at = packet.frame().len() - ip_packet(packet.frame()).len();
    work.finish_checksum(&mut packet.frame_mut()[ip_at..]);
    packet.set_offload(None);
}

/// True if the last segment has left.
fn send_segments<O: Output>(output: &mut O, packet: &mut O::Packet, work: Offload) -> bool {
    let Some(segments) = Segments::of_frame(packet.frame(), work) else { return false };
    let mut sent = usize::from(work.segments_sent);
    while sent < segments.count() {
        let allocate = |length| output.allocate(length);
        let mut burst: Burst<_> = segment(&segments, sent, allocate).take(BURST).collect();
        let offered = burst.len();
        output.send(&mut burst);
        // As in Linux, a packet counts as sent even if a queue drops some of its segments.
        burst.retain(|segment| !output.has_refused(segment));
        sent += offered - burst.len();
        if offered == 0 || !burst.is_empty() {
            drop(segments);
            let segments_sent = sent.try_into().unwrap_or(u16::MAX);
            packet.set_offload(Some(Offload { segments_sent, ..work }));
            return false;
        }
    }
    true
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use hopline_dataplane::{HeapPacket, Mac, wire::ipv4};

    use super::*;

    /// A device without offloads, which takes `room` frames at each call.
    struct Narrow {
        room: usize,
        left: usize,
        sent: Vec<Vec<u8>>,
    }

    impl Output for Narrow {
        type Packet = HeapPacket;

        fn can_do(&self, _: Offload, _: &[u8]) -> bool {
            false
        }

        fn allocate(&self, length: usize) -> Option<HeapPacket> {
            Some(HeapPacket::new(&vec![0; length]))
        }

        fn send(&mut self, burst: &mut Burst<HeapPacket>) {
            let taken = self.left.min(burst.len());
            self.left -= taken;
            for packet in burst.drain(..taken) {
                assert_eq!(packet.offload(), None);
                self.sent.push(packet.frame().to_vec());
            }
        }
    }

    fn udp(bytes: usize, segment_size: Option<u16>) -> HeapPacket {
        let (source, destination) = (Ipv4Addr::new(192, 0, 2, 1), Ipv4Addr::new(192, 0, 2, 2));
        let header =
            ipv4::Header { source, destination, protocol: ipv4::UDP, tos: 0, ttl: 9, ident: 0 };
        let ip = header.packet(&(0..=250).cycle().take(8 + bytes).collect::<Vec<_>>()).unwrap();
        let (source, destination) = (Mac([2; 6]), Mac([4; 6]));
        let link =
            ethernet::Header { source, destination, vlan: Some(7), ethertype: ethernet::IPV4 };
        let mut packet = HeapPacket::new(&link.frame(&ip));
        packet.set_offload(segment_size.map(|size| Offload::new(&ip, 20, 6, size).unwrap()));
        packet
    }

    #[test]
    fn every_segment_leaves_once_and_in_order_however_little_room_there_is() {
        let packets = [
            udp(50, None),
            udp(7000, Some(50)),
            udp(60, Some(0)),
            udp(301, Some(100)),
            udp(70, None),
        ];
        let finished = |packet: &HeapPacket| match packet.offload() {
            Some(work) => Segments::of_frame(packet.frame(), work).unwrap().iter().collect(),
            None => vec![packet.frame().to_vec()],
        };
        let expected: Vec<_> = packets.iter().flat_map(finished).collect();
        assert_eq!(expected.len(), 147);
        for room in [1, 2, 3, 63, 64, 65, 140, 141, 1000] {
            let mut device = Narrow { room, left: 0, sent: Vec::new() };
            let mut burst: Burst<_> = packets.iter().cloned().collect();
            for _ in 0..expected.len().div_ceil(room) {
                device.left = device.room;
                transmit(&mut device, &mut burst);
            }
            assert!(burst.is_empty() && device.sent == expected, "with room for {room}");
        }
    }

    #[test]
    fn a_large_packet_is_as_long_as_its_segments_and_needs_sound_headers() {
        let (device, mut packet) = (Narrow { room: 0, left: 0, sent: vec![] }, udp(7000, Some(50)));
        assert_eq!(wire_length(&packet), 18 + 20 + 8 + 50);
        assert!(is_possible(&device, &packet));
        packet.frame_mut()[18 + 9] = ipv4::TCP;
        assert!(!is_possible(&device, &packet));
    }
}
