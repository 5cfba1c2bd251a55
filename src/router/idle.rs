//! What a polling thread does when it has found no work.

use std::{
    hint,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

const SHORTEST_NAP: Duration = Duration::from_micros(20);

/// How long a worker has had nothing to do, on a cache line of its own.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct IdleTime(AtomicU64);

impl IdleTime {
    /// The sum since the start.
    pub(crate) fn get(&self) -> Duration {
        Duration::from_nanos(self.0.load(Relaxed))
    }

    fn add(&self, time: Duration) {
        self.0.store((self.get() + time).as_nanos().try_into().unwrap_or(u64::MAX), Relaxed);
    }
}

/// Polls on for a while after the last work, then takes naps that grow with the quiet.
pub(super) struct Backoff<'a> {
    poll_for: Duration,
    longest_nap: Duration,
    /// Whether another thread of ours needs this CPU.
    shares_cpu: bool,
    /// When the quiet began, and up to when it has been counted.
    quiet: Option<(Instant, Instant)>,
    total: &'a IdleTime,
}

impl<'a> Backoff<'a> {
    pub(super) fn new(
        poll_for: Duration,
        longest_nap: Duration,
        shares_cpu: bool,
        total: &'a IdleTime,
    ) -> Self {
        Self { poll_for, longest_nap, shares_cpu, quiet: None, total }
    }

    /// Call after each round. While there is work it reads no clock.
    #[inline]
    pub(super) fn after_round(&mut self, worked: bool) {
        if worked {
            self.quiet = None;
        } else {
            self.rest();
        }
    }

    fn rest(&mut self) {
        let (began, counted) = self.quiet.unwrap_or_else(|| (Instant::now(), Instant::now()));
        let quiet_for = counted - began;
        if quiet_for >= self.poll_for {
            thread::sleep((quiet_for / 8).clamp(SHORTEST_NAP, self.longest_nap));
        } else if self.shares_cpu {
            thread::yield_now();
        } else {
            hint::spin_loop();
        }
        let now = Instant::now();
        self.total.add(now - counted);
        self.quiet = Some((began, now));
    }
}
