//! Shares a DPDK device's queues out among the workers.

use std::sync::Arc;

use hopline_dpdk::{RxQueue, TxQueue};
use parking_lot::Mutex;

use super::{
    adapted::{Adapted, RxFixup},
    memory::Allocator,
    queue::{Backend, Queue},
    shared::Shared,
    waker::Waker,
};

/// The queues of a started device, and what they need.
pub(super) struct DeviceQueues {
    pub(super) rx: Vec<(RxQueue, Option<Waker>)>,
    pub(super) tx: Vec<TxQueue>,
    pub(super) fixup: RxFixup,
    /// Set if other ports receive packets with an offload.
    pub(super) allocator: Option<Allocator>,
    pub(super) shared: Arc<Shared>,
}

impl DeviceQueues {
    /// Gives each receive queue to exactly one worker, and a transmit queue to every one. If
    /// receive queues are short, worker `first` is served first.
    pub(super) fn distribute(self, workers: usize, first: usize) -> Vec<Queue> {
        let Self { rx, tx, fixup, allocator, shared } = self;
        let is_plain = fixup == RxFixup::None && allocator.is_none();
        if is_plain && rx.len() == workers && tx.len() == workers {
            let direct = |((rx, waker), tx): ((_, Option<_>), _)| {
                Queue::new(Backend::Direct(rx, tx), waker.map(|waker| vec![waker]))
            };
            return rx.into_iter().zip(tx).map(direct).collect();
        }
        let mut by_worker: Vec<Vec<_>> = (0..workers).map(|_| Vec::new()).collect();
        // With a queue for each worker, both directions of a flow meet on one.
        let first = if rx.len() < workers { first } else { 0 };
        for (index, queue) in rx.into_iter().enumerate() {
            by_worker[(first + index) % workers].push(queue);
        }
        let tx: Vec<_> = tx.into_iter().map(|queue| Arc::new(Mutex::new(queue))).collect();
        let adapt = |(own, tx): (Vec<_>, &Arc<_>)| {
            let (rx, wakers): (_, Vec<_>) = own.into_iter().unzip();
            let adapted =
                Adapted { fixup, rx, tx: Arc::clone(tx), allocator, shared: shared.clone() };
            Queue::new(Backend::Adapted(Box::new(adapted)), wakers.into_iter().collect())
        };
        by_worker.into_iter().zip(tx.iter().cycle()).map(adapt).collect()
    }
}
