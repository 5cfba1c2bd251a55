//! A worker's queues on a port, whatever its driver.

use std::os::fd::{AsFd, BorrowedFd};

use hopline_dataplane::{Burst, Port};
use hopline_dpdk::{Mbuf, RxQueue, TxQueue};

use super::{adapted::Adapted, socket::SocketQueue, waker::Waker};

/// Where one worker receives and sends on one port.
pub(crate) struct Queue {
    backend: Backend,
    /// One for each of DPDK's receive queues. `None` if any of them cannot wake the worker.
    wakers: Option<Vec<Waker>>,
}

pub(super) enum Backend {
    /// A queue pair of its own on a device that needs no work-around.
    Direct(RxQueue, TxQueue),
    Adapted(Box<Adapted>),
    Socket(Box<SocketQueue>),
    /// Another router has the device, or it has failed.
    Closed,
}

/// How surely a port wakes a worker that sleeps, from the worst to the best.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Waking {
    Never,
    /// By an interrupt, which a driver may lose.
    Likely,
    Always,
}

impl Queue {
    pub(super) fn new(backend: Backend, wakers: Option<Vec<Waker>>) -> Self {
        Self { backend, wakers }
    }

    pub(crate) fn closed() -> Self {
        Self::new(Backend::Closed, Some(Vec::new()))
    }

    pub(crate) fn waking(&self) -> Waking {
        let Some(wakers) = &self.wakers else { return Waking::Never };
        if wakers.iter().any(Waker::is_interrupt) { Waking::Likely } else { Waking::Always }
    }

    /// Turns its interrupts on or off.
    pub(crate) fn set_interrupts(&mut self, on: bool) {
        self.wakers.iter_mut().flatten().for_each(|waker| waker.set_interrupt(on));
    }

    /// The descriptors that become readable when a frame arrives.
    pub(crate) fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        let socket =
            if let Backend::Socket(socket) = &self.backend { Some(socket.as_fd()) } else { None };
        self.wakers.iter().flatten().map(Waker::as_fd).chain(socket)
    }
}

impl Port for Queue {
    type Packet = Mbuf;

    #[inline]
    fn receive(&mut self, burst: &mut Burst<Mbuf>) {
        match &mut self.backend {
            Backend::Direct(rx, _) => rx.receive(burst),
            Backend::Adapted(adapted) => adapted.receive(burst),
            Backend::Socket(socket) => socket.receive(burst),
            Backend::Closed => {}
        }
    }

    #[inline]
    fn transmit(&mut self, burst: &mut Burst<Mbuf>) {
        match &mut self.backend {
            Backend::Direct(_, tx) => tx.transmit(burst),
            Backend::Adapted(adapted) => adapted.transmit(burst),
            Backend::Socket(socket) => socket.transmit(burst),
            Backend::Closed => {}
        }
    }

    fn can_send(&self, packet: &Mbuf) -> bool {
        match &self.backend {
            Backend::Direct(..) => true,
            Backend::Adapted(adapted) => adapted.can_send(packet),
            Backend::Socket(socket) => socket.can_send(packet),
            Backend::Closed => false,
        }
    }
}
