//! The entries of the neighbor table, indexed by key and by timer.

use std::{collections::BTreeSet, net::IpAddr, ops::Bound};

use hashbrown::HashMap;
use hopline_dataplane::{Adjacency, InterfaceId, IpNeighbor, Mac};

use crate::Time;

/// A station that has asked for the MAC of an address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Asker {
    pub(crate) link: InterfaceId,
    pub(crate) mac: Mac,
    pub(crate) address: IpAddr,
    /// What it asked for: the neighbor that it waits for may be only a gateway to this.
    pub(crate) target: IpAddr,
}

pub(super) enum State {
    /// Its MAC is not known.
    Unresolved {
        requests: u32,
        /// A member of a group that has stopped answering.
        dead: bool,
        /// Who asked us for it, on a shared subnet.
        askers: Vec<Asker>,
    },
    Learned {
        adjacency: Adjacency,
        /// Unanswered requests to refresh it.
        requests: u32,
        /// When it was last found to have had traffic.
        used: Option<Time>,
    },
    Static {
        adjacency: Adjacency,
        /// From a command, and so not the configuration's to remove.
        manual: bool,
    },
}

pub(super) struct Entry {
    pub(super) state: State,
    /// When it was made or last confirmed.
    pub(super) since: Time,
    /// When to look at it next. A static entry has no timer.
    pub(super) due: Option<Time>,
}

impl Entry {
    pub(super) fn unresolved(now: Time, requests: u32, dead: bool, due: Time) -> Self {
        Self {
            state: State::Unresolved { requests, dead, askers: Vec::new() },
            since: now,
            due: Some(due),
        }
    }

    pub(super) fn fixed(now: Time, adjacency: Adjacency, manual: bool) -> Self {
        Self { state: State::Static { adjacency, manual }, since: now, due: None }
    }

    pub(super) fn adjacency(&self) -> Option<Adjacency> {
        match self.state {
            State::Unresolved { .. } => None,
            State::Learned { adjacency, .. } | State::Static { adjacency, .. } => Some(adjacency),
        }
    }

    pub(super) fn is_static(&self) -> bool {
        matches!(self.state, State::Static { .. })
    }

    pub(super) fn is_dead(&self) -> bool {
        matches!(self.state, State::Unresolved { dead: true, .. })
    }
}

type Timer = (Time, IpNeighbor);

#[derive(Default)]
pub(super) struct Table {
    entries: HashMap<IpNeighbor, Entry>,
    unresolved: BTreeSet<Timer>,
    learned: BTreeSet<Timer>,
    /// Where the search for an idle entry goes on.
    eviction_cursor: Option<Timer>,
    pub(super) resolved6: usize,
    pub(super) unresolved6: usize,
}

impl Table {
    pub(super) fn get(&self, key: IpNeighbor) -> Option<&Entry> {
        self.entries.get(&key)
    }

    /// True if requests for the neighbor are unanswered.
    pub(super) fn is_asked_for(&self, key: IpNeighbor) -> bool {
        let state = self.get(key).map(|entry| &entry.state);
        matches!(state, Some(State::Unresolved { .. } | State::Learned { requests: 1.., .. }))
    }

    /// For changes within a state. Use `set` to go to another.
    pub(super) fn state_mut(&mut self, key: IpNeighbor) -> Option<&mut State> {
        self.entries.get_mut(&key).map(|entry| &mut entry.state)
    }

    pub(super) fn set(&mut self, key: IpNeighbor, entry: Entry) -> Option<Entry> {
        let old = self.remove(key);
        if key.address.is_ipv6() {
            *self.ipv6_count(&entry) += 1;
        }
        if let Some(due) = entry.due {
            self.timers(&entry).insert((due, key));
        }
        self.entries.insert(key, entry);
        old
    }

    pub(super) fn remove(&mut self, key: IpNeighbor) -> Option<Entry> {
        let entry = self.entries.remove(&key)?;
        if key.address.is_ipv6() {
            *self.ipv6_count(&entry) -= 1;
        }
        if let Some(due) = entry.due {
            self.timers(&entry).remove(&(due, key));
        }
        Some(entry)
    }

    pub(super) fn reschedule(&mut self, key: IpNeighbor, due: Time) {
        if let Some(entry) = self.remove(key) {
            self.set(key, Entry { due: entry.due.and(Some(due)), ..entry });
        }
    }

    /// Brings a timer forward to `due`, unless it is sooner already.
    pub(super) fn hasten(&mut self, key: IpNeighbor, due: Time) {
        if self.get(key).is_some_and(|entry| entry.due > Some(due)) {
            self.reschedule(key, due);
        }
    }

    pub(super) fn first_due(&self) -> Option<Timer> {
        self.unresolved.first().into_iter().chain(self.learned.first()).min().copied()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (IpNeighbor, &Entry)> {
        self.entries.iter().map(|(key, entry)| (*key, entry))
    }

    pub(super) fn into_entries(self) -> impl Iterator<Item = (IpNeighbor, Entry)> {
        self.entries.into_iter()
    }

    /// The unresolved neighbors, the one asked for longest ago first.
    pub(super) fn unresolved_keys(&self) -> impl Iterator<Item = IpNeighbor> {
        self.unresolved.iter().map(|(_, key)| *key)
    }

    /// Goes round the learned neighbors, from the one confirmed longest ago.
    pub(super) fn next_learned(&mut self) -> Option<IpNeighbor> {
        let after = self.eviction_cursor.map_or(Bound::Unbounded, Bound::Excluded);
        self.eviction_cursor =
            self.learned.range((after, Bound::Unbounded)).chain(&self.learned).next().copied();
        self.eviction_cursor.map(|(_, key)| key)
    }

    pub(super) fn resolved(&self) -> usize {
        self.entries.len() - self.unresolved.len()
    }

    pub(super) fn unresolved(&self) -> usize {
        self.unresolved.len()
    }

    fn ipv6_count(&mut self, entry: &Entry) -> &mut usize {
        if entry.adjacency().is_some() { &mut self.resolved6 } else { &mut self.unresolved6 }
    }

    fn timers(&mut self, entry: &Entry) -> &mut BTreeSet<Timer> {
        if entry.adjacency().is_some() { &mut self.learned } else { &mut self.unresolved }
    }
}
