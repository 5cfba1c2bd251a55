//! The transmit ring of one of the af_packet driver's sockets.
#![allow(unsafe_code)]

use std::{
    io,
    mem::offset_of,
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
    sync::atomic::{AtomicU32, Ordering},
};

use memmap2::{MmapOptions, MmapRaw};
use nix::sys::socket::{MsgFlags, send};

use crate::netlink::number;

/// A packet socket whose receive and transmit rings have the same shape.
pub(super) struct TxRing {
    socket: OwnedFd,
    block_size: usize,
    blocks: usize,
    frame_size: usize,
}

impl TxRing {
    /// `shape` is the `tpacket_req` that the driver passes.
    pub(super) fn new(socket: BorrowedFd, shape: &[u8]) -> io::Result<Self> {
        let field = |at| shape.get(at..).and_then(number).unwrap_or(0) as usize;
        Ok(Self {
            socket: socket.try_clone_to_owned()?,
            block_size: field(offset_of!(libc::tpacket_req, tp_block_size)),
            blocks: field(offset_of!(libc::tpacket_req, tp_block_nr)),
            frame_size: field(offset_of!(libc::tpacket_req, tp_frame_size)),
        })
    }

    /// Sends the waiting frames. True if the device refused one, which then stays first in line.
    pub(super) fn is_refused(&self) -> bool {
        send(self.socket.as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT) == Err(nix::Error::ENOBUFS)
    }

    /// Gives up the longest waiting frames until the device takes the rest.
    pub(super) fn discard_refused(&self) -> io::Result<()> {
        let map =
            MmapOptions::new().len(2 * self.blocks * self.block_size).map_raw(&self.socket)?;
        let mut waiting: Vec<_> = self.waiting_lengths(&map).collect();
        waiting.sort_by_cached_key(|length| length.load(Ordering::Relaxed));
        for length in waiting.iter().rev() {
            // The kernel skips a frame that is too short to have a header. Should the slot have
            // been sent and refilled just now, that costs one more frame and nothing else.
            length.store(0, Ordering::Relaxed);
            if !self.is_refused() {
                break;
            }
        }
        Ok(())
    }

    /// The length field of each frame that waits to be sent.
    fn waiting_lengths<'a>(&self, map: &'a MmapRaw) -> impl Iterator<Item = &'a AtomicU32> {
        let Self { block_size, blocks, frame_size, .. } = *self;
        let frames = (blocks..2 * blocks).flat_map(move |block| {
            (0..block_size / frame_size).map(move |frame| block * block_size + frame * frame_size)
        });
        frames.filter_map(|at| {
            // SAFETY: the kernel mapped rings of this shape, so an aligned frame starts at `at`,
            // and its first two words are status and length.
            let [status, length] = unsafe { &*map.as_ptr().add(at).cast::<[AtomicU32; 2]>() };
            (status.load(Ordering::Acquire) == libc::TP_STATUS_SEND_REQUEST).then_some(length)
        })
    }
}

impl AsFd for TxRing {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
