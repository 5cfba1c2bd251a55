//! The receive ring that the kernel shares with us (`TPACKET_V2`).
//!
//! A frame that fits a slot costs no system call. Of a longer one the slot holds only the start,
//! and the whole frame waits in the socket's own queue.
#![allow(unsafe_code, reason = "the kernel writes this memory")]

use std::{
    io,
    os::fd::OwnedFd,
    sync::atomic::{
        AtomicU32,
        Ordering::{Acquire, Relaxed, Release},
    },
};

use libc::{SOL_PACKET, tpacket2_hdr};
use memmap2::{MmapOptions, MmapRaw};

use super::{message::Metadata, sockopt, virtio::Header};

const SLOT: u32 = 2048;
const SLOTS: u32 = 2048;
const BLOCK: u32 = 64 << 10;

pub(super) struct RxRing {
    map: MmapRaw,
    /// How many slots have been read. Only the one reader writes it.
    position: AtomicU32,
}

/// A slot that the kernel has filled.
pub(super) struct Slot<'a> {
    pub(super) metadata: Metadata,
    /// The frame is also in the socket's queue, where it must be taken.
    pub(super) is_queued: bool,
    /// The header and the frame, if the slot holds all of it.
    pub(super) whole: Option<(Header, &'a [u8])>,
}

impl RxRing {
    /// Gives `socket` a ring.
    pub(super) fn create(socket: &OwnedFd) -> io::Result<Self> {
        let version = libc::tpacket_versions::TPACKET_V2 as libc::c_int;
        let shape = libc::tpacket_req {
            tp_block_size: BLOCK,
            tp_block_nr: SLOTS * SLOT / BLOCK,
            tp_frame_size: SLOT,
            tp_frame_nr: SLOTS,
        };
        sockopt::set(socket, SOL_PACKET, libc::PACKET_VERSION, &version)?;
        sockopt::set(socket, SOL_PACKET, libc::PACKET_COPY_THRESH, &1)?;
        sockopt::set(socket, SOL_PACKET, libc::PACKET_RX_RING, &shape)?;
        let map = MmapOptions::new().len((SLOTS * SLOT) as usize).map_raw(socket)?;
        Ok(Self { map, position: 0.into() })
    }

    /// True if no frame waits.
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.status(self.next()).load(Acquire) & libc::TP_STATUS_USER == 0
    }

    /// The oldest slot.
    ///
    /// # Safety
    ///
    /// Nobody calls [`Self::release`] while the slot is in use.
    #[inline]
    pub(super) unsafe fn peek(&self) -> Option<Slot<'_>> {
        let at = self.next();
        if self.status(at).load(Acquire) & libc::TP_STATUS_USER == 0 {
            return None;
        }
        // SAFETY: the slot is inside the map and aligned, and is ours until it is released.
        let (header, bytes) = unsafe {
            let slot = self.map.as_ptr().add(at);
            (slot.cast::<tpacket2_hdr>().read(), slot)
        };
        let (start, length) = (usize::from(header.tp_mac), header.tp_len as usize);
        let is_whole = header.tp_snaplen == header.tp_len
            && start >= size_of::<tpacket2_hdr>() + size_of::<Header>()
            && start + length <= SLOT as usize;
        // SAFETY: as above, and both lie inside the slot, after its header.
        let whole = is_whole.then(|| unsafe {
            let frame = bytes.add(start);
            let virtio = frame.cast::<Header>().sub(1).read_unaligned();
            (virtio, std::slice::from_raw_parts(frame, length))
        });
        let tag = [header.tp_vlan_tpid, header.tp_vlan_tci];
        let metadata = Metadata::new(header.tp_status, length, tag);
        Some(Slot { metadata, is_queued: header.tp_status & libc::TP_STATUS_COPY != 0, whole })
    }

    /// Gives the oldest slot back to the kernel.
    #[inline]
    pub(super) fn release(&self) {
        let at = self.next();
        self.position.store(self.position.load(Relaxed).wrapping_add(1), Relaxed);
        self.status(at).store(libc::TP_STATUS_KERNEL, Release);
    }

    /// Where the oldest slot starts, with its status word.
    #[inline]
    fn next(&self) -> usize {
        (self.position.load(Relaxed) % SLOTS * SLOT) as usize
    }

    #[inline]
    fn status(&self, at: usize) -> &AtomicU32 {
        debug_assert!(at < self.map.len() && at.is_multiple_of(4));
        // SAFETY: callers name the start of a slot, which is inside the map, aligned, and only
        // ever written as a whole word.
        unsafe { AtomicU32::from_ptr(self.map.as_mut_ptr().add(at).cast()) }
    }
}
