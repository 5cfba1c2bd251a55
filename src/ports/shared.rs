//! What a port shares with its queues.

use std::sync::atomic::{AtomicU16, AtomicU64, Ordering::Relaxed};

use hopline_dpdk::Mbuf;

use super::{offload, plan::TAGGED_HEADER};

#[derive(Debug, Default)]
pub(super) struct Shared {
    /// The most that the device is known to carry.
    pub(super) mtu: AtomicU16,
    /// Frames that arrived in more pieces than one buffer holds, or that cannot be segmented.
    pub(super) errors: AtomicU64,
    /// Frames for which the socket driver had no buffer.
    pub(super) no_buffer: AtomicU64,
}

impl Shared {
    /// Returns `mtu`. It writes only a change, since the workers read it for every burst.
    pub(super) fn set_mtu(&self, mtu: u16) -> u16 {
        if self.mtu.load(Relaxed) != mtu {
            self.mtu.store(mtu, Relaxed);
        }
        mtu
    }

    pub(super) fn fits(&self, packet: &Mbuf) -> bool {
        offload::wire_length(packet) <= usize::from(self.mtu.load(Relaxed) + TAGGED_HEADER)
    }
}
