//! A worker's thread.

use std::{mem, sync::atomic::Ordering::Relaxed, time::Duration};

use crossbeam_channel::{Receiver, Sender};
use hopline_config::Idle;
use hopline_dataplane::Worker;

use super::{
    Router,
    idle::{Idler, LONGEST_SLEEP, Rest},
};
use crate::{
    doorbell::Woken,
    ports::{Queue, Waking},
};

/// Longer than the gaps within a burst of traffic, such as a round trip of TCP on a LAN.
const POLL_AFTER_TRAFFIC: Duration = Duration::from_micros(500);
/// Waking a Linux link's worker costs so little that a shorter wait will do.
const POLL_BEFORE_SLEEP: Duration = Duration::from_micros(100);
/// The most that a packet waits if a NIC's driver loses its interrupt.
const LONGEST_SLEEP_ON_INTERRUPTS: Duration = Duration::from_millis(20);

/// A queue that is to take the place of a worker's own on a port.
pub(super) struct NewQueue {
    pub(super) port: usize,
    pub(super) queue: Queue,
    /// Where the old one goes, since closing a queue may block.
    pub(super) old: Sender<Queue>,
}

/// Forwards until the router stops.
pub(super) fn run(
    router: &Router,
    index: usize,
    mut worker: Worker<Queue>,
    new_queues: &Receiver<NewQueue>,
    idle: Idle,
) {
    let is_stopping = || router.stopping.load(Relaxed);
    while !is_stopping() {
        for NewQueue { port, queue, old } in new_queues.try_iter() {
            let _ = old.send(mem::replace(worker.port(port), queue));
        }
        forward(router, index, &mut worker, idle, || is_stopping() || !new_queues.is_empty());
    }
}

/// How a worker rests depends on its queues, so they stay the same in here.
fn forward(
    router: &Router,
    index: usize,
    worker: &mut Worker<Queue>,
    idle: Idle,
    is_done: impl Fn() -> bool,
) {
    let waking = worker.ports().map(|port| port.waking()).min().unwrap_or(Waking::Always);
    let poll_for = match (idle, waking) {
        (Idle::Poll, _) => Duration::MAX,
        (Idle::Adaptive, Waking::Always) => POLL_BEFORE_SLEEP,
        (Idle::Adaptive, _) => POLL_AFTER_TRAFFIC,
    };
    let shares_cpu = router.cores.workers[index] == router.cores.control;
    let mut idler = Idler::new(poll_for, shares_cpu, &router.idle[index]);
    let mut thread = Thread { router, index, worker, waking };
    while !is_done() {
        idler.after_round(thread.poll(), |rest| thread.rest(rest));
    }
}

struct Thread<'a> {
    router: &'a Router,
    index: usize,
    worker: &'a mut Worker<Queue>,
    waking: Waking,
}

impl Thread<'_> {
    /// True if there were packets.
    #[inline]
    fn poll(&mut self) -> bool {
        let packets = self.worker.poll();
        if self.worker.take_punted() {
            self.router.control_bell.ring();
        }
        packets > 0
    }

    fn rest(&mut self, rest: Rest) -> Woken {
        match self.waking {
            _ if !rest.on_descriptors => self.router.worker_bells[self.index].wait([], rest.nap),
            _ if self.worker.has_backlog() => self.sleep(rest.nap),
            Waking::Never => self.sleep(rest.nap),
            Waking::Likely => self.sleep_on_interrupts(),
            Waking::Always => self.sleep(LONGEST_SLEEP),
        }
    }

    fn sleep(&mut self, limit: Duration) -> Woken {
        let descriptors = self.worker.ports().flat_map(|port| Queue::descriptors(port));
        self.router.worker_bells[self.index].wait(descriptors, limit)
    }

    fn sleep_on_interrupts(&mut self) -> Woken {
        self.worker.ports().for_each(|port| port.set_interrupts(true));
        // What came just before raises no interrupt.
        let woken = if self.poll() { Woken::Work } else { self.sleep(LONGEST_SLEEP_ON_INTERRUPTS) };
        self.worker.ports().for_each(|port| port.set_interrupts(false));
        woken
    }
}
