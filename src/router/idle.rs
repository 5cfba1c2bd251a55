//! What a polling thread does when it has found no work.

use std::{
    hint,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use crate::doorbell::Woken;

const SHORTEST_NAP: Duration = Duration::from_micros(20);
/// The most that a packet waits on a port that cannot wake its worker.
const LONGEST_NAP: Duration = Duration::from_millis(1);
/// No thread sleeps longer, so that even a wake-up that got lost does no lasting harm.
pub(super) const LONGEST_SLEEP: Duration = Duration::from_secs(1);

/// How long a worker has had nothing to do, on a cache line of its own.
#[repr(align(128))]
pub(crate) struct IdleTime {
    start: Instant,
    /// Twice the nanoseconds of idle time. During a sleep, which makes that grow unseen, it is twice
    /// the other time since the start, plus one.
    doubled: AtomicU64,
}

impl Default for IdleTime {
    fn default() -> Self {
        Self { start: Instant::now(), doubled: 0.into() }
    }
}

impl IdleTime {
    /// The sum since the start.
    pub(crate) fn get(&self) -> Duration {
        let (now, doubled) = (self.start.elapsed(), self.doubled.load(Relaxed));
        let time = Duration::from_nanos(doubled / 2);
        if doubled % 2 == 1 { now.saturating_sub(time) } else { time }
    }

    /// Counts the time from `since` until `rest` returns, and returns that moment.
    fn count(&self, since: Instant, rest: impl FnOnce()) -> Instant {
        let doubled = |time: Duration| u64::try_from(time.as_nanos() * 2).unwrap_or(0);
        let before = self.get();
        self.doubled.store(doubled((since - self.start).saturating_sub(before)) + 1, Relaxed);
        rest();
        let now = Instant::now();
        self.doubled.store(doubled(before + (now - since)), Relaxed);
        now
    }
}

/// How a thread is to rest.
#[derive(Clone, Copy)]
pub(super) struct Rest {
    /// How long, if it waits for something that will not wake it. This grows with the quiet.
    pub(super) nap: Duration,
    /// False if a descriptor has just woken it for nothing. One with an error would do so at once
    /// and for ever, so this time it naps without them.
    pub(super) on_descriptors: bool,
}

/// Polls on for a while after the last work, and then rests.
pub(super) struct Idler<'a> {
    poll_for: Duration,
    /// Whether another thread of ours needs this CPU.
    shares_cpu: bool,
    quiet: Option<Quiet>,
    total: &'a IdleTime,
}

#[derive(Clone, Copy)]
struct Quiet {
    began: Instant,
    counted_to: Instant,
    woken: Woken,
}

impl<'a> Idler<'a> {
    pub(super) fn new(poll_for: Duration, shares_cpu: bool, total: &'a IdleTime) -> Self {
        Self { poll_for, shares_cpu, quiet: None, total }
    }

    /// Call after each round. While there is work it reads no clock.
    #[inline]
    pub(super) fn after_round(&mut self, worked: bool, wait: impl FnOnce(Rest) -> Woken) {
        if worked {
            self.quiet = None;
        } else {
            self.rest(wait);
        }
    }

    #[inline(never)]
    fn rest(&mut self, wait: impl FnOnce(Rest) -> Woken) {
        let quiet = self.quiet.get_or_insert_with(|| {
            let now = Instant::now();
            Quiet { began: now, counted_to: now, woken: Woken::Call }
        });
        let quiet_for = quiet.counted_to - quiet.began;
        quiet.counted_to = self.total.count(quiet.counted_to, || {
            if quiet_for >= self.poll_for {
                let nap = (quiet_for / 8).clamp(SHORTEST_NAP, LONGEST_NAP);
                let on_descriptors = quiet.woken != Woken::Descriptor;
                quiet.woken = wait(Rest { nap, on_descriptors });
            } else if self.shares_cpu {
                thread::yield_now();
            } else {
                hint::spin_loop();
            }
        });
        if quiet.woken == Woken::Work {
            self.quiet = None;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sleep_counts_as_idle_while_it_lasts() {
        let (time, pause) = (IdleTime::default(), Duration::from_millis(5));
        thread::sleep(pause);
        let mut during = Duration::ZERO;
        Idler::new(Duration::ZERO, false, &time).after_round(false, |_| {
            thread::sleep(pause);
            during = time.get();
            Woken::Call
        });
        assert!(pause <= during && during <= time.get());
        assert!(time.get() + pause <= time.start.elapsed(), "the time before it was counted");
    }

    #[test]
    fn a_descriptor_that_is_always_ready_causes_no_busy_loop() {
        let (time, mut rests) = (IdleTime::default(), Vec::new());
        let mut idler = Idler::new(Duration::ZERO, false, &time);
        for worked in [false, false, false, true, false] {
            idler.after_round(worked, |rest| {
                rests.push(rest.on_descriptors);
                if rest.on_descriptors { Woken::Descriptor } else { Woken::Call }
            });
        }
        assert_eq!(rests, [true, false, true, true]);
    }
}
