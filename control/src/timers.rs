//! Deadlines by key, and the chance that spreads them out.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use hopline_dataplane::Flow;

use crate::{Time, context::Context};

/// At most one deadline for each key.
pub(crate) struct Timers<K> {
    by_key: BTreeMap<K, Time>,
    by_time: BTreeSet<(Time, K)>,
}

impl<K> Default for Timers<K> {
    fn default() -> Self {
        Self { by_key: BTreeMap::new(), by_time: BTreeSet::new() }
    }
}

impl<K: Copy + Ord> Timers<K> {
    pub(crate) fn set(&mut self, key: K, due: Time) {
        if let Some(old) = self.by_key.insert(key, due) {
            self.by_time.remove(&(old, key));
        }
        self.by_time.insert((due, key));
    }

    /// Sets a key's timer, unless it is due sooner already.
    pub(crate) fn set_by(&mut self, key: K, due: Time) {
        self.set(key, self.by_key.get(&key).map_or(due, |old| due.min(*old)));
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        self.by_time.first().map(|(due, _)| *due)
    }

    /// Removes the first timer, if it is due.
    pub(crate) fn pop_due(&mut self, now: Time) -> Option<K> {
        if self.next_deadline()? > now {
            return None;
        }
        let (_, key) = self.by_time.pop_first()?;
        self.by_key.remove(&key);
        Some(key)
    }

    pub(crate) fn retain(&mut self, keep: impl Fn(K) -> bool) {
        self.by_key.retain(|key, _| keep(*key));
        self.by_time.retain(|(_, key)| keep(*key));
    }
}

/// Random delays that keep the routers on a link from speaking at once. They follow from the
/// router's MACs, so they differ between routers, and a simulation can be repeated.
pub(crate) struct Jitter(u64);

impl Jitter {
    pub(crate) fn new(cx: &Context<'_>) -> Self {
        let bytes = cx.interfaces().iter().flat_map(|interface| interface.mac.0);
        Self(bytes.fold(0, |seed, byte| Flow::mix(seed ^ u64::from(byte))))
    }

    pub(crate) fn up_to(&mut self, most: Duration) -> Duration {
        self.0 = self.0.wrapping_add(1);
        let share = (Flow::mix(self.0) >> 48) as u32;
        most * share / (1 << 16)
    }
}
