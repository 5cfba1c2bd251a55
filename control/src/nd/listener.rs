//! Reports the router's groups (RFC 3810), without which a snooping switch would withhold the
//! solicitations for its addresses.

use std::{collections::BTreeSet, net::Ipv6Addr, time::Duration};

use hashbrown::HashMap;
use hopline_dataplane::{
    Interface, InterfaceId, Interfaces,
    wire::{
        ipv6::ALL_NODES,
        mld::{self, Query, Record, Version},
    },
};

use crate::{
    Time,
    claims::is_same_wire,
    context::Context,
    egress::{Class, Egress},
    ip::v6::address::{groups, link_local},
    timers::{Jitter, Timers},
};

/// A join is reported a second time within this long (9.11).
const REPEAT_WITHIN: Duration = Duration::from_secs(1);
/// How long a query of version 1 makes the link speak that version (9.12).
const VERSION_1_TIMEOUT: Duration = Duration::from_secs(260);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Report {
    Join,
    JoinAgain,
    /// It answers a query about one group, or about all.
    Answer(Option<Ipv6Addr>),
}

#[derive(Default)]
pub(super) struct MldListener {
    timers: Timers<(InterfaceId, Report)>,
    version_1_until: HashMap<InterfaceId, Time>,
}

impl MldListener {
    /// Reports the groups of `link`, unless it was in all of them as `old`.
    pub(super) fn join(
        &mut self,
        cx: &Context<'_>,
        link: &Interface,
        old: Option<&Interface>,
        jitter: &mut Jitter,
    ) {
        let had = old.filter(|old| is_same_wire(old, link)).map(reported).unwrap_or_default();
        if !reported(link).is_subset(&had) {
            self.timers.set_by((link.id, Report::Join), cx.now);
            self.timers.set_by((link.id, Report::JoinAgain), cx.now + jitter.up_to(REPEAT_WITHIN));
        }
    }

    /// Leaves the groups that a reload has taken from the `old` interfaces.
    pub(super) fn leave_lost(&mut self, cx: &Context<'_>, old: &Interfaces, out: &mut Egress) {
        for old in old.iter().filter(|old| old.has_ipv6()) {
            let new = cx.interfaces().on_port(old.port, old.vlan);
            let lost = &reported(old) - &new.map(reported).unwrap_or_default();
            self.report(cx, old, Record::Left, lost, out);
        }
        self.version_1_until.retain(|id, _| cx.interface(*id).is_some());
    }

    /// Answers a query after a random part of the time that it allows. A query about some sources
    /// of a group gets the answer for all of them.
    pub(super) fn receive(
        &mut self,
        cx: &Context<'_>,
        link: &Interface,
        query: Query,
        jitter: &mut Jitter,
    ) {
        if query.version == Version::V1 {
            self.version_1_until.insert(link.id, cx.now + VERSION_1_TIMEOUT);
        }
        if query.group.is_none_or(|group| reported(link).contains(&group)) {
            let due = cx.now + jitter.up_to(query.longest_delay);
            self.timers.set_by((link.id, Report::Answer(query.group)), due);
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Time> {
        self.timers.next_deadline()
    }

    pub(super) fn run_timer(&mut self, cx: &Context<'_>, out: &mut Egress) -> bool {
        let Some((id, report)) = self.timers.pop_due(cx.now) else { return false };
        let Some(link) = cx.interface(id) else { return true };
        let (record, only) = match report {
            Report::Join | Report::JoinAgain => (Record::Joined, None),
            Report::Answer(group) => (Record::Listening, group),
        };
        let mut groups = reported(link);
        groups.retain(|group| only.is_none_or(|only| only == *group));
        self.report(cx, link, record, groups, out);
        true
    }

    fn report(
        &self,
        cx: &Context<'_>,
        link: &Interface,
        record: Record,
        groups: BTreeSet<Ipv6Addr>,
        out: &mut Egress,
    ) {
        let Some(from) = link_local(link) else { return };
        let is_old = self.version_1_until.get(&link.id).is_some_and(|until| cx.now < *until);
        let version = if is_old { Version::V1 } else { Version::V2 };
        for (to, packet) in mld::reports(version, from, record, &Vec::from_iter(groups)) {
            out.multicast(cx, Class::Neighbor, link, to, &packet);
        }
    }
}

/// Every node is in the group of all nodes, and so none reports that (6).
fn reported(link: &Interface) -> BTreeSet<Ipv6Addr> {
    let mut groups = groups(link);
    groups.remove(&ALL_NODES);
    groups
}
