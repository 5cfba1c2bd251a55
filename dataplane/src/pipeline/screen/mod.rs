//! Classify, a burst at a time: which packets are plain?
//!
//! A plain packet is untagged IPv4 for our MAC, without options or trailer, that fits every device.
//! It has a right checksum, a TTL above 1 and a source that cannot be a martian. The screen may
//! doubt a sound packet, which then takes the longer way; it must never pass an unsound one.

#[cfg(target_arch = "x86_64")]
mod avx2;

use super::batch::{Batch, DOUBTED};
use crate::{
    HEAD, Interface, Interfaces, Mac, Packet,
    wire::{checksum, ethernet, field, ipv4},
};

const IP: usize = ethernet::HEADER;

type Head = [u8; HEAD];

/// Fills in a batch's sources and destinations. Returns the bytes in its frames.
#[inline]
pub(crate) fn screen(
    interfaces: &Interfaces,
    device: &Interface,
    batch: &mut Batch<impl Packet>,
) -> usize {
    let checks = Checks { mac: device.mac, longest: IP + usize::from(interfaces.common_mtu()) };
    #[cfg(target_arch = "x86_64")]
    let (done, bytes) = avx2::check(checks, batch);
    #[cfg(not(target_arch = "x86_64"))]
    let (done, bytes) = (0, 0);
    let bytes = bytes + checks.check_from(done, batch);

    let may_be_ours = |source: &u32| interfaces.own_addresses().may_contain((*source).into());
    let sources = &batch.sources[..batch.packets.len()];
    if sources.iter().fold(false, |any, source| any | may_be_ours(source)) {
        std::hint::cold_path();
        let ours =
            sources.iter().zip(&mut batch.destinations).filter(|(source, _)| may_be_ours(source));
        ours.for_each(|(_, destination)| *destination = DOUBTED);
    }
    bytes
}

/// What headers are checked against.
#[derive(Clone, Copy)]
struct Checks {
    mac: Mac,
    /// The longest frame.
    longest: usize,
}

impl Checks {
    /// The portable way, which also takes the packets that fill no vector. Returns their bytes.
    #[inline]
    fn check_from(self, first: usize, batch: &mut Batch<impl Packet>) -> usize {
        let mut bytes = 0;
        for (index, packet) in batch.packets.iter().enumerate().skip(first) {
            let (head, length) = (packet.head(), packet.frame().len());
            let address = |at| u32::from_be_bytes(field(head, IP + at));
            batch.sources[index] = address(ipv4::SOURCE_AT);
            batch.destinations[index] =
                if self.is_plain(head, length) { address(ipv4::DESTINATION_AT) } else { DOUBTED };
            bytes += length;
        }
        bytes
    }

    #[inline]
    fn is_plain(self, head: &Head, length: usize) -> bool {
        let [high, low] = ethernet::IPV4.to_be_bytes();
        let end = IP + usize::from(u16::from_be_bytes(field(head, IP + ipv4::LENGTH_AT)));
        field(head, 0) == self.mac.0
            && field(head, ethernet::TYPE_AT) == [high, low, ipv4::PLAIN]
            && (HEAD..=self.longest).contains(&end)
            && (end..=end.max(ethernet::MIN_FRAME)).contains(&length)
            && head[IP + ipv4::TTL_AT] > 1
            && checksum::sum(0, &head[IP..]) == 0xffff
            && matches!(head[IP + ipv4::SOURCE_AT], 1..=126 | 128..=223)
    }
}
