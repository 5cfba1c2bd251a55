//! Flows, which ECMP keeps on one path.

use std::net::Ipv4Addr;

use crate::wire::ipv4::{self, Ipv4};

/// What the packets of one conversation have in common.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Flow {
    /// The sender.
    pub source: Ipv4Addr,
    /// The receiver.
    pub destination: Ipv4Addr,
    /// The IP protocol.
    pub protocol: u8,
    /// The source and destination port, or zeros.
    pub ports: [u8; 4],
}

impl Flow {
    /// The flow of a packet. Only the first fragment has the ports, so no fragment's ports count,
    /// and all the pieces of a packet take one path.
    #[inline]
    pub fn of(ip: Ipv4<'_>) -> Self {
        let has_ports = matches!(ip.protocol(), ipv4::TCP | ipv4::UDP) && !ip.is_fragment();
        let ports = ip.payload().first_chunk().filter(|_| has_ports).copied().unwrap_or_default();
        Self { source: ip.source(), destination: ip.destination(), protocol: ip.protocol(), ports }
    }

    #[inline]
    pub(crate) fn hash(self, seed: u64) -> u32 {
        let addresses =
            u64::from(self.source.to_bits()) << 32 | u64::from(self.destination.to_bits());
        let rest = u64::from(u32::from_le_bytes(self.ports)) << 8 | u64::from(self.protocol);
        (Self::mix(Self::mix(addresses ^ seed) ^ rest) >> 32) as u32
    }

    /// Spreads every bit of `bits` over the whole result.
    #[inline]
    pub fn mix(bits: u64) -> u64 {
        let bits = (bits ^ bits >> 31).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let bits = (bits ^ bits >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits ^ bits >> 32
    }
}
