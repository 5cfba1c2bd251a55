//! The `socket` driver's port, and a worker's queue on it.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::{Arc, atomic::Ordering::Relaxed},
};

use anyhow::Result;
use crossbeam_queue::ArrayQueue;
use hopline_dataplane::{
    BURST, Burst, Packet,
    wire::{Offload, Segments},
};
use hopline_dpdk::{Losses, Mbuf};
use hopline_linux::{Link, Received, Receiver, RxSocket, Sender};

use super::{
    memory::Allocator,
    offload::{self, Output},
    shared::Shared,
};

/// A burst ends with this many large frames, so that each is still in the cache when it is sent.
const LARGE_PER_BURST: usize = 4;
/// The longest frame that Linux makes (`GSO_MAX_SIZE`), with its link header.
const LONGEST_FRAME: usize = 513 << 10;

/// One worker's sockets on a link.
struct Pair {
    rx: Receiver,
    tx: Arc<Sender>,
}

/// The port's side of the workers' sockets. It closes them too, since that blocks.
pub(super) struct Sockets {
    /// Where each worker finds the pair that is to replace its own.
    mailboxes: Vec<Arc<ArrayQueue<Pair>>>,
    /// The newest pair of each worker, and older ones that it may still hold.
    open: Vec<(Arc<RxSocket>, Arc<Sender>)>,
    pub(super) has_rings: bool,
    of_closed: Losses,
}

impl Sockets {
    /// Returns a queue for each worker too.
    pub(super) fn open(
        link: &Link,
        workers: usize,
        allocator: Allocator,
        shared: &Arc<Shared>,
    ) -> Result<(Self, Vec<SocketQueue>)> {
        let mailboxes: Vec<_> = (0..workers).map(|_| Arc::new(ArrayQueue::new(1))).collect();
        let mut sockets =
            Self { mailboxes, open: Vec::new(), has_rings: true, of_closed: Losses::default() };
        let queue = |(pair, mailbox): (Pair, &Arc<_>)| SocketQueue {
            pair,
            mailbox: Arc::clone(mailbox),
            allocator,
            shared: Arc::clone(shared),
            spill: vec![0; LONGEST_FRAME].into(),
            spilled: None,
        };
        let queues = sockets.pairs(link)?.into_iter().zip(&sockets.mailboxes).map(queue).collect();
        Ok((sockets, queues))
    }

    fn pairs(&mut self, link: &Link) -> Result<Vec<Pair>> {
        let pair = |rx| Ok(Pair { rx, tx: Arc::new(link.sender()?) });
        let receivers = link.receivers(self.mailboxes.len(), self.has_rings)?;
        let pairs = receivers.into_iter().map(pair).collect::<Result<Vec<_>>>()?;
        self.open.extend(pairs.iter().map(|pair| (pair.rx.socket().clone(), pair.tx.clone())));
        Ok(pairs)
    }

    /// Gives every worker new sockets. One that sleeps must be woken.
    pub(super) fn replace(&mut self, link: &Link) -> Result<()> {
        for (pair, mailbox) in self.pairs(link)?.into_iter().zip(&self.mailboxes) {
            mailbox.force_push(pair);
        }
        Ok(())
    }

    /// Closes the sockets that the workers have let go. True if the others must be replaced,
    /// because a ring is stuck. Their successors have none.
    pub(super) fn inspect(&mut self) -> bool {
        let is_unused = |(rx, tx): &mut (Arc<_>, Arc<_>)| {
            Arc::strong_count(rx) == 1 && Arc::strong_count(tx) == 1
        };
        for (rx, _) in self.open.extract_if(.., is_unused) {
            add(&mut self.of_closed, &rx);
        }
        self.open.iter().for_each(|(rx, _)| rx.clear_error());
        let is_stuck = self.has_rings && self.open.iter().any(|(rx, _)| rx.is_stuck());
        self.has_rings &= !is_stuck;
        is_stuck
    }

    /// A handle on each socket that receives.
    pub(super) fn receivers(&self) -> io::Result<Vec<OwnedFd>> {
        self.open.iter().map(|(rx, _)| rx.as_fd().try_clone_to_owned()).collect()
    }

    pub(super) fn losses(&self) -> Losses {
        let mut total = self.of_closed;
        self.open.iter().for_each(|(rx, _)| add(&mut total, rx));
        total
    }
}

fn add(total: &mut Losses, socket: &RxSocket) {
    let losses = socket.losses();
    total.missed += losses.missed;
    total.errors += losses.errors;
}

/// Where one worker receives and sends on a link.
pub(super) struct SocketQueue {
    pair: Pair,
    mailbox: Arc<ArrayQueue<Pair>>,
    allocator: Allocator,
    shared: Arc<Shared>,
    /// Holds a large frame for which there was no buffer. Its pages are untouched until then.
    spill: Box<[u8]>,
    spilled: Option<Spilled>,
}

/// The frame in [`SocketQueue::spill`], which is received as its segments.
struct Spilled {
    place: std::ops::Range<usize>,
    offload: Offload,
    next: usize,
}

impl SocketQueue {
    #[inline(never)]
    pub(super) fn receive(&mut self, burst: &mut Burst<Mbuf>) {
        if !self.mailbox.is_empty()
            && let Some(pair) = self.mailbox.pop()
        {
            self.pair = pair;
        }
        let mut large = 0;
        // A frame that is lost takes a turn too.
        for _ in 0..BURST {
            if burst.is_full() || large == LARGE_PER_BURST {
                break;
            } else if self.spilled.is_some() {
                self.receive_segments(burst);
                continue;
            }
            let Some(length) = self.pair.rx.waiting() else { break };
            large += usize::from(self.allocator.is_large(length));
            let Some(mut packet) = self.allocator.allocate(length) else {
                self.spill(length);
                continue;
            };
            // No mbuf is long enough for a frame that starts late.
            if let Some(Received { offload, .. }) = self.pair.rx.take(packet.frame_mut()) {
                packet.set_offload(offload);
                burst.push(packet);
            }
        }
    }

    /// Takes a frame that has found no buffer.
    #[cold]
    fn spill(&mut self, length: usize) {
        let buffer = self.spill.get_mut(..length).filter(|_| self.allocator.is_large(length));
        let Some(buffer) = buffer else {
            self.pair.rx.discard();
            return self.count_no_buffer();
        };
        match self.pair.rx.take(buffer) {
            Some(Received { start, offload: Some(offload) }) => {
                self.spilled = Some(Spilled { place: start..length, offload, next: 0 });
            }
            Some(_) => self.count_no_buffer(),
            None => {}
        }
    }

    #[cold]
    fn receive_segments(&mut self, burst: &mut Burst<Mbuf>) {
        let Some(mut spilled) = self.spilled.take() else { return };
        let frame = &self.spill[spilled.place.clone()];
        let Some(segments) = Segments::of_frame(frame, spilled.offload) else {
            self.shared.errors.fetch_add(1, Relaxed);
            return;
        };
        let (held, allocate) = (burst.len(), |length| self.allocator.allocate(length));
        burst.extend(offload::segment(&segments, spilled.next, allocate).take(BURST - held));
        spilled.next += burst.len() - held;
        if spilled.next < segments.count() && burst.is_full() {
            self.spilled = Some(spilled);
        } else if spilled.next < segments.count() {
            self.count_no_buffer();
        }
    }

    fn count_no_buffer(&self) {
        self.shared.no_buffer.fetch_add(1, Relaxed);
    }

    #[inline(never)]
    pub(super) fn transmit(&mut self, burst: &mut Burst<Mbuf>) {
        offload::transmit(self, burst);
    }

    pub(super) fn can_send(&self, packet: &Mbuf) -> bool {
        !packet.is_refused() && self.shared.fits(packet) && offload::is_possible(self, packet)
    }
}

impl Output for SocketQueue {
    type Packet = Mbuf;

    /// The kernel cannot be told of a tunnel.
    #[inline]
    fn can_do(&self, offload: Offload, packet: &[u8]) -> bool {
        offload.is_outermost(packet)
    }

    fn allocate(&self, length: usize) -> Option<Mbuf> {
        self.allocator.allocate(length)
    }

    #[inline]
    fn send(&mut self, burst: &mut Burst<Mbuf>) {
        self.pair.tx.transmit(burst, Mbuf::set_refused);
    }

    fn has_refused(&self, packet: &Mbuf) -> bool {
        packet.is_refused()
    }
}

/// Readable when a frame waits.
impl AsFd for SocketQueue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.pair.rx.socket().as_fd()
    }
}
