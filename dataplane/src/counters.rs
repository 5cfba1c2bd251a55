//! Counters. Each thread writes its own set, and anyone may read them all.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytemuck::Zeroable;

use crate::{DropReason, InterfaceId, PuntQueue, Stage};

const REASONS: usize = DropReason::ALL.len();
const QUEUES: usize = PuntQueue::ALL.len();

/// A number that one thread raises.
#[derive(Default, Zeroable)]
pub struct Counter(AtomicU64);

impl Counter {
    /// Raises it. With one writer this needs no locked instruction.
    #[inline]
    pub fn add(&self, amount: usize) {
        self.0.store(self.get().wrapping_add(amount as u64), Relaxed);
    }

    /// Its value.
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Frames in one direction.
#[derive(Zeroable)]
pub struct Traffic {
    /// How many.
    pub packets: Counter,
    /// Their lengths, without CRC.
    pub bytes: Counter,
}

impl Traffic {
    #[inline]
    pub(crate) fn add(&self, packets: usize, bytes: usize) {
        self.packets.add(packets);
        self.bytes.add(bytes);
    }
}

/// The counters of one interface. A device's include the frames of its VLANs.
#[derive(Zeroable)]
pub struct InterfaceCounters {
    /// What arrived.
    pub received: Traffic,
    /// What left. For a VLAN: what was queued on its device.
    pub sent: Traffic,
    /// What arrived here and was dropped by a worker before the transmit stage.
    pub dropped: Counter,
}

/// One thread's counters, on cache lines of their own.
#[derive(Zeroable)]
#[repr(align(128))]
pub struct Counters {
    /// Frames from devices.
    pub received: Counter,
    /// Frames that devices took.
    pub sent: Counter,
    /// Packets that the router or its host made, fragments included.
    pub originated: Counter,
    /// Packets that ended at the router or its host, or were replaced by their fragments.
    pub consumed: Counter,
    pub(crate) injected: Counter,
    dropped: [Counter; REASONS],
    punted: [Counter; QUEUES],
    interfaces: [InterfaceCounters; InterfaceId::COUNT],
}

impl Counters {
    /// All at zero.
    pub fn zeroed() -> Box<Self> {
        bytemuck::zeroed_box()
    }

    /// The packets dropped for one reason.
    #[inline]
    pub fn dropped(&self, reason: DropReason) -> &Counter {
        &self.dropped[reason as usize]
    }

    /// The packets meant for one queue to the control core, whether they fitted or not. Refused
    /// packets count as dropped instead.
    #[inline]
    pub fn punted(&self, queue: PuntQueue) -> &Counter {
        &self.punted[queue as usize]
    }

    /// The counters of one interface.
    #[inline]
    pub fn interface(&self, id: InterfaceId) -> &InterfaceCounters {
        &self.interfaces[id.index()]
    }
}

/// The sums over all threads.
///
/// When nothing is queued, `received + originated == sent + consumed + dropped`.
pub struct Totals<'a> {
    pub(crate) workers: &'a [Box<Counters>],
    pub(crate) control: &'a Counters,
}

/// What one stage has seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StageTotals {
    /// Which stage.
    pub stage: Stage,
    /// The packets that reached it.
    pub packets: u64,
    /// Those of them that it handed to the control core.
    pub punted: u64,
    /// Those that it dropped.
    pub dropped: u64,
}

impl Totals<'_> {
    /// The sum of one counter over the workers and the control core.
    pub fn sum(&self, counter: impl Fn(&Counters) -> &Counter) -> u64 {
        self.over_workers(&counter) + counter(self.control).get()
    }

    /// The packets dropped for any reason.
    pub fn dropped(&self) -> u64 {
        DropReason::ALL.iter().map(|reason| self.sum(|counters| counters.dropped(*reason))).sum()
    }

    /// The drops that happened in `stage`, by reason.
    pub fn drops(&self, stage: Stage) -> impl Iterator<Item = (DropReason, u64)> {
        DropReason::ALL.iter().filter_map(move |&reason| {
            let own = reason.stage() == stage;
            let by_workers = if own { self.over_workers(&|c| c.dropped(reason)) } else { 0 };
            let by_control =
                if stage == Stage::Control { self.control.dropped(reason).get() } else { 0 };
            (own || by_control > 0).then_some((reason, by_workers + by_control))
        })
    }

    /// Each stage's packets. They follow from where packets left the pipeline, so the workers
    /// spend nothing on counting them.
    pub fn stages(&self) -> [StageTotals; 6] {
        let mut passed = self.sum(|counters| &counters.received);
        let mut all_punted = 0;
        Stage::ALL.map(|stage| {
            let queues = PuntQueue::ALL.into_iter().filter(|queue| queue.stage() == stage);
            let punted = queues.map(|queue| self.sum(|counters| counters.punted(queue))).sum();
            let dropped = self.drops(stage).map(|(_, count)| count).sum();
            let packets = match stage {
                Stage::Transmit => passed + self.sum(|counters| &counters.injected),
                Stage::Control => all_punted + self.control.originated.get(),
                _ => passed,
            };
            all_punted += punted;
            passed = packets.saturating_sub(punted + dropped);
            StageTotals { stage, packets, punted, dropped }
        })
    }

    fn over_workers(&self, counter: &impl Fn(&Counters) -> &Counter) -> u64 {
        self.workers.iter().map(|counters| counter(counters).get()).sum()
    }
}
