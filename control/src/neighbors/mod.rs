//! The neighbor state machine, for ARP and Neighbor Discovery alike: what is known about each
//! neighbor, and when to look at it again.

mod groups;
mod list;
mod publish;
mod reconfigure;
mod solicit;
mod table;

use std::{sync::Arc, time::Duration};

use hopline_config as config;
use hopline_dataplane::{Adjacency, IpNeighbor, limits};

pub use self::list::{NeighborEntry, NeighborState};
use self::{
    groups::Groups,
    publish::Publisher,
    solicit::Requests,
    table::{Entry, State, Table},
};
pub(crate) use self::{solicit::Request, table::Asker};
use crate::{
    Time,
    context::Context,
    egress::{Egress, Ticket},
};

/// How many neighbors can be asked for at once: more than a /16, so that a sweep of one gets a
/// single request a second for each address, however fast it runs.
const UNRESOLVED: usize = 100_000;
/// A sweep of an IPv6 subnet never comes back to an address. So past this many, an IPv6 host is
/// asked for only while a packet waits for it (RFC 6583).
const UNRESOLVED_WITHOUT_PACKETS: usize = 8192;
/// How soon a neighbor in use is asked to confirm what it has only claimed (RFC 4861, 7.3.3).
const FIRST_PROBE_DELAY: Duration = Duration::from_secs(5);
/// How many entries a full table looks at to find an idle one.
const EVICTION_TRIES: usize = 64;
/// How many requests for one neighbor of a shared subnet are answered once it is found.
const ASKERS: usize = 4;

/// Why a static neighbor was refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NeighborError {
    /// Its interface is unknown.
    #[error("there is no such interface")]
    Interface,
    /// See [`limits::NEIGHBORS`].
    #[error("the limit of {} neighbors is reached, and none is idle", limits::NEIGHBORS)]
    Full,
}

/// What a message says about a neighbor.
#[derive(Clone, Copy)]
pub(crate) struct Heard {
    pub(crate) at: Adjacency,
    /// It counts even if the neighbor is not known, wanted or a gateway.
    pub(crate) creates: bool,
    /// It counts even if the neighbor is known to be somewhere else.
    pub(crate) overrides: bool,
    /// It shows that the neighbor hears us.
    pub(crate) confirms: bool,
}

/// What a neighbor's message has changed.
pub(crate) enum Learned {
    /// The caller need not act.
    Nothing,
    /// A wanted neighbor was found. Those who asked for it can now be answered.
    Resolved { askers: Vec<Asker> },
    /// A wanted neighbor was found, and the table has no room for it.
    NoRoom,
}

/// What a timer has led to.
pub(crate) enum Timeout {
    /// The caller need not act.
    Handled,
    /// The neighbor has not answered, so its packets must go.
    Failed(IpNeighbor),
}

pub(crate) struct Neighbors {
    table: Table,
    requests: Requests,
    groups: Groups,
    publisher: Publisher,
    /// The configuration whose static neighbors have been entered.
    config: Arc<config::Config>,
}

impl Neighbors {
    pub(crate) fn adjacency(&self, key: IpNeighbor) -> Option<Adjacency> {
        self.table.get(key)?.adjacency()
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        self.table.first_due().map(|(due, _)| due)
    }

    /// How many neighbors are resolved, and how many are not.
    pub(crate) fn counts(&self) -> (usize, usize) {
        (self.table.resolved(), self.table.unresolved())
    }

    /// The same among the IPv6 neighbors.
    pub(crate) fn ipv6_counts(&self) -> (usize, usize) {
        (self.table.resolved6, self.table.unresolved6)
    }

    /// Starts asking for a neighbor, unless that is under way. If there is no room, it gives up on
    /// the host that has waited longest for its next request, and returns that.
    pub(crate) fn resolve(&mut self, cx: &Context<'_>, key: IpNeighbor) -> Option<IpNeighbor> {
        if self.table.get(key).is_some() {
            return None;
        }
        let is_full = self.table.unresolved() >= UNRESOLVED;
        let mut hosts = self.table.unresolved_keys().filter(|key| !self.publisher.is_gateway(*key));
        let evicted = if is_full { hosts.next() } else { None };
        drop(hosts);
        if let Some(evicted) = evicted {
            self.forget(cx, evicted);
        }
        let due = cx.now + cx.config().arp.retry_interval;
        self.table.set(key, Entry::unresolved(cx.now, 1, false, due));
        self.solicit(cx, key, None);
        evicted
    }

    pub(crate) fn remember_asker(&mut self, key: IpNeighbor, asker: Asker) {
        if let Some(State::Unresolved { askers, .. }) = self.table.state_mut(key)
            && askers.len() < ASKERS
            && !askers.contains(&asker)
        {
            askers.push(asker);
        }
    }

    /// Notes that the last packet for an unresolved neighbor has been pushed out of the retry queue.
    pub(crate) fn no_longer_wanted(&mut self, cx: &Context<'_>, key: IpNeighbor) {
        if key.address.is_ipv6()
            && self.table.unresolved() > UNRESOLVED_WITHOUT_PACKETS
            && !self.publisher.is_gateway(key)
        {
            self.forget(cx, key);
        }
    }

    pub(crate) fn learn(&mut self, cx: &Context<'_>, key: IpNeighbor, heard: Heard) -> Learned {
        let (used, askers) = match self.table.get(key).map(|entry| &entry.state) {
            None if heard.creates || self.publisher.is_gateway(key) => (None, None),
            None | Some(State::Static { .. }) => return Learned::Nothing,
            Some(State::Unresolved { askers, .. }) => (Some(cx.now), Some(askers.clone())),
            Some(&State::Learned { adjacency, requests, used }) => {
                let has_moved = adjacency != heard.at;
                if has_moved && !heard.overrides && requests == 0 {
                    self.table.hasten(key, cx.now + FIRST_PROBE_DELAY);
                }
                if !(if has_moved { heard.overrides } else { heard.confirms }) {
                    return Learned::Nothing;
                }
                (used, None)
            }
        };
        if !self.has_room_for(cx, key) {
            self.forget(cx, key);
            return Learned::NoRoom;
        }
        let state = State::Learned { adjacency: heard.at, requests: 0, used };
        let due = Some(cx.now + self.refresh_after(cx, key));
        self.set(cx, key, Entry { state, since: cx.now, due });
        if !heard.confirms {
            self.table.hasten(key, cx.now + FIRST_PROBE_DELAY);
        }
        askers.map_or(Learned::Nothing, |askers| Learned::Resolved { askers })
    }

    /// Handles the first timer, if it is due.
    pub(crate) fn run_timer(&mut self, cx: &Context<'_>) -> Option<Timeout> {
        let (_, key) = self.table.first_due().filter(|(due, _)| *due <= cx.now)?;
        let is_busy = self.is_busy(cx, key, self.refresh_after(cx, key));
        let is_wanted = is_busy || self.groups.has_member(key);
        let config::Arp { retry_interval, max_requests, reachable_time, .. } = cx.config().arp;
        let since = self.table.get(key)?.since;
        let (refresh, expiry) = (since + self.refresh_after(cx, key), since + reachable_time);
        match self.table.state_mut(key)? {
            State::Unresolved { requests, .. } | State::Learned { requests, .. }
                if *requests >= max_requests =>
            {
                self.declare_dead(cx, key);
                return Some(Timeout::Failed(key));
            }
            State::Learned { requests: 0, .. } if !is_wanted && cx.now >= expiry => {
                self.forget(cx, key);
            }
            State::Learned { requests: 0, .. } if !is_wanted => {
                self.table.reschedule(key, if cx.now < refresh { refresh } else { expiry });
            }
            // The first request goes to the neighbor alone (RFC 1122, 2.3.2.1). The others go to
            // all, and find it under a new MAC. Traffic uses the old entry meanwhile.
            State::Learned { adjacency, requests, .. } => {
                *requests += 1;
                let unicast = (*requests == 1).then_some(*adjacency);
                self.solicit(cx, key, unicast);
                self.table.reschedule(key, cx.now + retry_interval);
            }
            State::Unresolved { requests, .. } => {
                *requests += 1;
                self.solicit(cx, key, None);
                self.table.reschedule(key, cx.now + retry_interval);
            }
            State::Static { .. } => return None,
        }
        Some(Timeout::Handled)
    }

    /// Removes an entry. A member of a group is asked for until it answers.
    pub(crate) fn forget(&mut self, cx: &Context<'_>, key: IpNeighbor) {
        if self.groups.has_member(key) {
            self.set(cx, key, Entry::unresolved(cx.now, 0, false, cx.now));
        } else {
            self.table.remove(key);
            self.publisher.withdraw(key);
        }
    }

    /// Like [`Self::forget`], but a member of a group gets no flows until it answers.
    fn declare_dead(&mut self, cx: &Context<'_>, key: IpNeighbor) {
        if self.groups.has_member(key) {
            self.set(cx, key, Entry::unresolved(cx.now, 0, true, cx.now));
        } else {
            self.forget(cx, key);
        }
    }

    /// Notes that the control core has sent a neighbor a packet. That counts as traffic, as the
    /// workers' does, and the workers must not overtake it.
    pub(crate) fn note_sent(&mut self, cx: &Context<'_>, key: IpNeighbor, ticket: Ticket) {
        if let Some(State::Learned { used, .. }) = self.table.state_mut(key) {
            *used = Some(cx.now);
        }
        self.publisher.hold_until(key, ticket);
    }

    /// The requests to send in this round.
    pub(crate) fn take_requests<'a>(
        &mut self,
        cx: &Context<'a>,
        egress: &Egress,
    ) -> Vec<Request<'a>> {
        self.requests.take(cx, &self.table, egress)
    }

    /// True if a search of many links could go on at once.
    pub(crate) fn can_search(&self, egress: &Egress) -> bool {
        self.requests.can_search(egress)
    }

    /// Tells the workers what is new. True if there was anything.
    pub(crate) fn publish(
        &mut self,
        cx: &Context<'_>,
        egress: &Egress,
        punts_waiting: bool,
    ) -> bool {
        self.publisher.publish_ready(cx, &self.table, egress, punts_waiting)
            | self.groups.catch_up(cx, &self.table, self.publisher.writer())
    }

    /// True for a resolved neighbor that the workers are yet to hear of.
    pub(crate) fn is_pending(&self, key: IpNeighbor) -> bool {
        self.publisher.is_pending(key)
    }

    pub(crate) fn has_unpublished(&self) -> bool {
        self.publisher.has_pending()
    }

    /// True if neighbors have long waited for the queue of unresolved packets to run empty.
    pub(crate) fn is_held_up(&self) -> bool {
        self.publisher.is_held_up()
    }

    fn solicit(&mut self, cx: &Context<'_>, key: IpNeighbor, unicast: Option<Adjacency>) {
        self.requests.push(cx, key, unicast, self.publisher.is_gateway(key));
    }

    fn set(&mut self, cx: &Context<'_>, key: IpNeighbor, entry: Entry) {
        let (adjacency, is_dead) = (entry.adjacency(), entry.is_dead());
        let old = self.table.set(key, entry);
        if old.as_ref().is_some_and(Entry::is_dead) != is_dead {
            self.groups.member_changed(key);
        }
        match (old.and_then(|old| old.adjacency()), adjacency) {
            (None, Some(_)) => self.publisher.add(cx, key),
            (Some(old), Some(new)) if old != new => self.publisher.replace(cx, key, new),
            (Some(_), None) => self.publisher.withdraw(key),
            _ => {}
        }
    }

    /// How long after an answer the next request is due: early enough for all requests to fit
    /// into the entry's lifetime, and soon for a member of a group, whose death must be noticed.
    fn refresh_after(&self, cx: &Context<'_>, key: IpNeighbor) -> Duration {
        let config::Arp { retry_interval, max_requests, reachable_time, .. } = cx.config().arp;
        let usual =
            reachable_time - retry_interval.saturating_mul(max_requests).min(reachable_time / 2);
        if self.groups.has_member(key) { usual.min(retry_interval) } else { usual }
    }

    /// True if a learned neighbor was seen to have traffic less than `window` ago.
    fn is_busy(&mut self, cx: &Context<'_>, key: IpNeighbor, window: Duration) -> bool {
        let Some(State::Learned { used, .. }) = self.table.state_mut(key) else { return false };
        if self.publisher.take_used(key) {
            *used = Some(cx.now);
        }
        used.is_some_and(|used| cx.now < used + window)
    }

    /// A full table gives up an idle host, never a gateway or a busy host. A gateway always fits.
    fn has_room_for(&mut self, cx: &Context<'_>, key: IpNeighbor) -> bool {
        if self.table.resolved() < limits::NEIGHBORS || self.adjacency(key).is_some() {
            return true;
        }
        for _ in 0..EVICTION_TRIES {
            let Some(candidate) = self.table.next_learned() else { break };
            if !self.publisher.is_gateway(candidate)
                && !self.is_busy(cx, candidate, cx.config().arp.reachable_time)
            {
                self.forget(cx, candidate);
                return true;
            }
        }
        self.publisher.is_gateway(key)
    }
}
