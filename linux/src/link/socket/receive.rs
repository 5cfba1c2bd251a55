//! The sockets on which a link's frames arrive, and their readers.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use hopline_base::wire::{Offload, ethernet, ipv6};
use libc::SOL_PACKET;
use parking_lot::Mutex;

use super::{
    message::{self, Metadata},
    ring::RxRing,
    sockopt,
    virtio::Header,
};
use crate::{
    cbpf,
    link::{fanout::Fanout, filter},
};

/// The bytes of large frames that may wait in each socket, with the kernel's overhead.
const QUEUE_BYTES: i32 = 8 << 20;
const ALL_PROTOCOLS: u16 = 3;

/// Arriving frames that no worker has seen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Losses {
    /// The socket was full.
    pub missed: u64,
    /// The frame asked for an offload that cannot be done.
    pub errors: u64,
}

/// One receive queue of a link.
pub struct RxSocket {
    /// Dropped first, since a map keeps its socket open.
    ring: Option<RxRing>,
    socket: OwnedFd,
    missed: AtomicU64,
    errors: AtomicU64,
    kernel: Mutex<KernelCounts>,
}

/// The sums of what the kernel has reported. Reading its counts resets them.
#[derive(Default)]
struct KernelCounts {
    accepted: u64,
    dropped: u64,
    /// Both counts at a moment when the ring was empty.
    when_empty: Option<(u64, u64)>,
}

/// The one reader of an [`RxSocket`].
pub struct Receiver(Arc<RxSocket>);

/// A frame that has been read into a buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Received {
    /// Where in the buffer it starts. This is zero unless the buffer is above 64 KiB.
    pub start: usize,
    /// What its sender has left undone.
    pub offload: Option<Offload>,
}

impl Receiver {
    /// Opens `count` sockets on a device, over which the kernel spreads its flows. On standby
    /// they receive nothing until they get another filter.
    pub(in crate::link) fn open(
        device: u32,
        count: usize,
        rings: bool,
        is_standby: bool,
    ) -> io::Result<Vec<Self>> {
        let mut fanout = Fanout::default();
        let open = |_| {
            let socket = super::open([libc::SO_RCVBUFFORCE, libc::SO_RCVBUF], QUEUE_BYTES)?;
            sockopt::set(&socket, SOL_PACKET, libc::PACKET_AUXDATA, &1)?;
            sockopt::set(&socket, SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, &1)?;
            let ring = rings.then(|| RxRing::create(&socket)).transpose()?;
            if count > 1 || is_standby {
                // Until it is in the group, it would get its own copy of every frame.
                cbpf::attach(&socket, &filter::nothing())?;
            }
            sockopt::bind(&socket, device, ALL_PROTOCOLS)?;
            if count > 1 {
                fanout.join(&socket)?;
            }
            if count > 1 && !is_standby {
                cbpf::attach(&socket, &filter::arrivals())?;
            }
            Ok(Self::new(socket, ring))
        };
        (0..count).map(open).collect()
    }

    fn new(socket: OwnedFd, ring: Option<RxRing>) -> Self {
        let (missed, errors, kernel) = <_>::default();
        Self(Arc::new(RxSocket { ring, socket, missed, errors, kernel }))
    }

    /// The socket, for those who watch over it.
    pub fn socket(&self) -> &Arc<RxSocket> {
        &self.0
    }

    /// The length of the next frame, if one has arrived.
    #[inline]
    pub fn waiting(&mut self) -> Option<usize> {
        self.metadata().map(Metadata::length)
    }

    #[inline]
    #[allow(unsafe_code)]
    fn metadata(&mut self) -> Option<Metadata> {
        let Some(ring) = &self.0.ring else { return self.peek_queue() };
        // SAFETY: only the one reader releases slots, and it is borrowed.
        Some(unsafe { ring.peek() }?.metadata)
    }

    #[cold]
    fn peek_queue(&mut self) -> Option<Metadata> {
        let peeked = message::receive(&self.0.socket, [&mut [], &mut []], libc::MSG_PEEK);
        if peeked.is_err_and(|error| error == nix::Error::EINVAL) {
            self.discard();
            self.0.errors.fetch_add(1, Relaxed);
        }
        peeked.ok().map(|(_, metadata)| metadata)
    }

    /// Takes the next frame, into a buffer of the length that [`Self::waiting`] has returned.
    /// `None` if it is lost, which is counted.
    #[inline]
    pub fn take(&mut self, frame: &mut [u8]) -> Option<Received> {
        let Some(mut header) = self.read(frame) else {
            self.0.missed.fetch_add(1, Relaxed);
            return None;
        };
        let start = remove_jumbo_option(frame, &mut header);
        let Ok(offload) = header.offload(&mut frame[start..]) else {
            self.0.errors.fetch_add(1, Relaxed);
            return None;
        };
        Some(Received { start, offload })
    }

    /// Takes the next frame, and keeps nothing of it.
    pub fn discard(&mut self) {
        self.read(&mut []);
    }

    /// `None` unless the whole frame fills `frame` exactly.
    #[inline]
    #[allow(unsafe_code)]
    fn read(&mut self, frame: &mut [u8]) -> Option<Header> {
        let Some(ring) = &self.0.ring else {
            let peeked = message::receive(&self.0.socket, [&mut [], &mut []], libc::MSG_PEEK);
            return self.read_queued(peeked.ok().map(|(_, metadata)| metadata), frame);
        };
        // SAFETY: only the one reader releases slots, and does so below, after the last use.
        let slot = unsafe { ring.peek() }?;
        let header = match slot.whole {
            _ if slot.is_queued => self.read_queued(Some(slot.metadata), frame),
            Some((header, bytes)) if slot.metadata.length() == frame.len() => {
                let [first, second] = slot.metadata.place_tag(frame);
                first.copy_from_slice(&bytes[..first.len()]);
                second.copy_from_slice(&bytes[first.len()..]);
                Some(with_tag(header, slot.metadata))
            }
            _ => None,
        };
        ring.release();
        header
    }

    fn read_queued(&self, expected: Option<Metadata>, frame: &mut [u8]) -> Option<Header> {
        let expected = expected.filter(|metadata| metadata.length() == frame.len());
        let parts = expected.map_or([&mut [][..], &mut []], |metadata| metadata.place_tag(frame));
        let (header, metadata) = message::receive(&self.0.socket, parts, 0).ok()?;
        (Some(metadata) == expected).then(|| with_tag(header, metadata))
    }
}

#[inline]
fn with_tag(header: Header, metadata: Metadata) -> Header {
    if metadata.tag.is_some() { header.moved(4) } else { header }
}

/// Linux notes the length of an IPv6 packet above 64 KiB in a hop-by-hop option, which belongs in
/// none of its segments. Moves the headers over it, and returns where the frame then starts.
#[inline]
fn remove_jumbo_option(frame: &mut [u8], header: &mut Header) -> usize {
    const JUMBO: [u8; 3] = [0, 0xc2, 4];
    const LENGTH: u8 = 8;
    if frame.len() <= u16::MAX.into() {
        return 0;
    }
    let Some((link, packet)) = ethernet::Header::parse(frame) else { return 0 };
    let (ip_at, next_header) = (link.size(), packet[ipv6::HEADER]);
    let has_option = link.ethertype == ethernet::IPV6
        && packet[ipv6::NEXT_HEADER_AT] == ipv6::HOP_BY_HOP
        && packet[ipv6::HEADER + 1..].starts_with(&JUMBO);
    if !has_option {
        return 0;
    }
    frame[ip_at + ipv6::NEXT_HEADER_AT] = next_header;
    frame.copy_within(..ip_at + ipv6::HEADER, LENGTH.into());
    *header = header.moved(-i16::from(LENGTH));
    LENGTH.into()
}

impl RxSocket {
    /// What has been lost since it was opened.
    pub fn losses(&self) -> Losses {
        let dropped = self.update(&mut self.kernel.lock()).1;
        Losses { missed: dropped + self.missed.load(Relaxed), errors: self.errors.load(Relaxed) }
    }

    /// Forgets that the link has been down, which makes a socket look ready.
    pub fn clear_error(&self) {
        let _ = sockopt::get::<u32, 1>(&self.socket, libc::SOL_SOCKET, libc::SO_ERROR);
    }

    /// True if the kernel has dropped frames since the last call although the ring was empty.
    ///
    /// One large frame that a virtio-net header cannot describe does that to a ring for good: the
    /// kernel gives up on the frame, and never frees the slot that it had taken for it.
    pub fn is_stuck(&self) -> bool {
        let Some(ring) = &self.ring else { return false };
        let counts = &mut *self.kernel.lock();
        let (before, is_empty, after) = (self.update(counts), ring.is_empty(), self.update(counts));
        let now = (is_empty && before.0 == after.0).then_some(after);
        let then = std::mem::replace(&mut counts.when_empty, now);
        then.is_some_and(|(accepted, dropped)| accepted == after.0 && dropped < after.1)
    }

    /// Returns how many frames have been accepted and dropped.
    fn update(&self, counts: &mut KernelCounts) -> (u64, u64) {
        let reported = sockopt::get(&self.socket, SOL_PACKET, libc::PACKET_STATISTICS);
        let [all, dropped]: [u32; 2] = reported.unwrap_or_default();
        counts.accepted += u64::from(all.wrapping_sub(dropped));
        counts.dropped += u64::from(dropped);
        (counts.accepted, counts.dropped)
    }
}

/// Readable when a frame waits.
impl AsFd for RxSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
