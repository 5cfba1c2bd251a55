//! Where the workers and the other threads meet.

use std::sync::{
    Arc,
    atomic::{
        AtomicU64,
        Ordering::{Acquire, Release},
    },
};

use arc_swap::ArcSwap;
use crossbeam_queue::ArrayQueue;

use crate::{Counters, Injected, PuntQueue, Punted, Tables, Totals, limits, wire::Offload};

/// How many of the control core's frames can wait for a worker.
const INJECTED: usize = 2048;

/// Watches frames for `trace` and `capture`. It runs on the workers, and must not block.
pub trait Observer: Send + Sync {
    /// A frame has arrived on `port`, and is about to be judged by `tables`.
    fn arrived(&self, tables: &Tables, port: usize, frame: &[u8]);

    /// A frame is about to be offered to `port`.
    fn leaving(&self, _tables: &Tables, _port: usize, _frame: &[u8]) {}

    /// [`Self::arrived`] for a frame whose sender has left work undone.
    fn arrived_offloaded(&self, tables: &Tables, port: usize, frame: &[u8], _offload: Offload) {
        self.arrived(tables, port, frame);
    }

    /// [`Self::leaving`] for such a frame.
    fn leaving_offloaded(&self, tables: &Tables, port: usize, frame: &[u8], _offload: Offload) {
        self.leaving(tables, port, frame);
    }
}

/// What a worker holds on to for one `poll`.
pub(crate) struct Current {
    pub(crate) tables: Arc<Tables>,
    pub(crate) observers: Vec<Arc<dyn Observer>>,
}

/// The tables in force, the queues to and from the control core, and the counters.
pub struct Dataplane<P> {
    pub(crate) current: ArcSwap<Current>,
    pub(crate) punts: [ArrayQueue<Punted<P>>; PuntQueue::ALL.len()],
    pub(crate) injected: ArrayQueue<Injected<P>>,
    pub(crate) departed: [AtomicU64; limits::DEVICES],
    generation: AtomicU64,
    workers: Vec<Box<Counters>>,
    control: Arc<Counters>,
}

impl<P> Dataplane<P> {
    /// A dataplane for as many workers as `tables` was made for.
    pub fn new(tables: Arc<Tables>) -> Self {
        Self {
            workers: (0..tables.workers()).map(|_| Counters::zeroed()).collect(),
            control: Counters::zeroed().into(),
            departed: <_>::default(),
            generation: tables.generation().into(),
            current: ArcSwap::from_pointee(Current { tables, observers: Vec::new() }),
            punts: PuntQueue::ALL.map(|queue| ArrayQueue::new(queue.capacity())),
            injected: ArrayQueue::new(INJECTED),
        }
    }

    /// The tables in force.
    pub fn tables(&self) -> Arc<Tables> {
        self.current.load().tables.clone()
    }

    /// Puts other tables in force, in one step. Returns once no worker uses the old ones, so that
    /// the caller and not a worker pays for freeing them.
    pub fn publish(&self, tables: &Arc<Tables>) {
        self.change(|old| Current { tables: tables.clone(), observers: old.observers.clone() });
        self.generation.store(tables.generation(), Release);
    }

    /// The generation of the tables that every worker has reached.
    pub fn generation(&self) -> u64 {
        self.generation.load(Acquire)
    }

    /// Shows `observer` every frame from now on.
    pub fn observe(&self, observer: &Arc<dyn Observer>) {
        self.change(|old| Current {
            tables: old.tables.clone(),
            observers: old.observers.iter().chain([observer]).cloned().collect(),
        });
    }

    /// Undoes [`Self::observe`].
    pub fn stop_observing(&self, observer: &Arc<dyn Observer>) {
        self.change(|old| Current {
            tables: old.tables.clone(),
            observers: old
                .observers
                .iter()
                .filter(|o| !Arc::ptr_eq(o, observer))
                .cloned()
                .collect(),
        });
    }

    fn change(&self, change: impl Fn(&Current) -> Current) {
        let old = self.current.rcu(|old| change(old));
        old.tables.epochs().synchronize();
    }

    /// The oldest packet in one of the queues to the control core.
    pub fn take_punted(&self, queue: PuntQueue) -> Option<Punted<P>> {
        self.punts[queue as usize].pop()
    }

    /// How many packets are in one of the queues to the control core.
    pub fn punts_waiting(&self, queue: PuntQueue) -> usize {
        self.punts[queue as usize].len()
    }

    /// Has the first worker send a finished frame, since transmit queues belong to the workers.
    /// Gives the packet back if [`Self::room_to_inject`] is zero.
    pub fn inject(&self, frame: Injected<P>) -> Result<(), P> {
        self.injected.push(frame).map_err(|frame| frame.packet)
    }

    /// The injected frames of the fair class for `port` have been sent or dropped up to this
    /// [sequence number](Injected::sequence).
    pub fn departed(&self, port: usize) -> u64 {
        self.departed[port].load(Acquire)
    }

    /// How many injected frames no worker has taken yet.
    pub fn injected_waiting(&self) -> usize {
        self.injected.len()
    }

    /// How many more frames [`Self::inject`] would take.
    pub fn room_to_inject(&self) -> usize {
        INJECTED - self.injected.len()
    }

    /// Each worker's counters.
    pub fn worker_counters(&self) -> &[Box<Counters>] {
        &self.workers
    }

    /// The counters that the control core writes.
    pub fn control_counters(&self) -> &Arc<Counters> {
        &self.control
    }

    /// The sums over all threads.
    pub fn totals(&self) -> Totals<'_> {
        Totals { workers: &self.workers, control: &self.control }
    }
}
