//! The one writer of the forwarding tables and of what their next hops mean.

use std::{ops::RangeInclusive, sync::Arc};

use super::{BUCKETS, GroupId, NextHop, NextHopId, Tables, VrfId, fib::FibWriter, next_hop};
use crate::epoch::Slots;

/// Changes routes in place. Its user keeps within [`limits`](crate::limits), and must not be a
/// reader in the middle of a pass, since a change may wait for the readers.
pub struct RouteWriter {
    tables: Arc<Tables>,
    fibs: Vec<FibWriter>,
    next_hops: Slots,
    groups: Slots,
}

impl RouteWriter {
    pub(super) fn new(tables: Arc<Tables>) -> Self {
        let epochs = &tables.epochs;
        Self {
            fibs: tables.fibs.iter().map(|_| FibWriter::new(epochs)).collect(),
            next_hops: Slots::new(epochs, 1..1 << 15),
            groups: Slots::new(epochs, 0..next_hop::GROUPS),
            tables,
        }
    }

    /// The tables that it writes.
    pub fn tables(&self) -> &Arc<Tables> {
        &self.tables
    }

    /// Makes a next hop. A gateway starts unresolved.
    pub fn add_next_hop(&mut self, next_hop: NextHop) -> NextHopId {
        let id = NextHopId(take(&mut self.next_hops));
        self.tables.next_hops.set(id, next_hop);
        id
    }

    /// Makes a group of gateways, for use in a [`NextHop::Group`].
    pub fn add_group(&mut self, members: &[NextHopId], buckets: &[NextHopId; BUCKETS]) -> GroupId {
        let group = GroupId(take(&mut self.groups));
        self.tables.next_hops.set_members(group, members);
        self.tables.next_hops.set_buckets(group, buckets);
        group
    }

    /// Gives up a next hop, with its group, once nothing leads to it.
    pub fn remove_next_hop(&mut self, id: NextHopId) {
        if let NextHop::Group(group) = self.tables.next_hops.get(id) {
            self.groups.retire(group.0.into());
        }
        self.next_hops.retire(id.0.into());
    }

    /// Sets what the prefixes up to [`Fib::COARSE`](super::Fib::COARSE) say about some addresses.
    pub fn set_coarse(&mut self, vrf: VrfId, range: RangeInclusive<u32>, next_hop: NextHopId) {
        self.fibs[vrf.0].set_coarse(self.tables.fib(vrf), range, next_hop);
    }

    /// Sets what the longer prefixes say about some addresses. The default id leaves them to the
    /// shorter ones.
    pub fn set_fine(&mut self, vrf: VrfId, range: RangeInclusive<u32>, next_hop: NextHopId) {
        self.fibs[vrf.0].set_fine(self.tables.fib(vrf), range, next_hop);
    }

    /// Prepares a VRF for many routes. Its table takes the full 32 MiB and moves to hugepages: at
    /// once where it is unwritten, and elsewhere as the kernel gets to it. Workers prefetch from it.
    pub fn expect_large(&mut self, vrf: VrfId) {
        self.tables.fib(vrf).expect_large();
    }

    /// Takes the page faults of the tables' unwritten parts, so that the workers need not.
    pub fn prefault(&mut self) {
        self.tables.fibs.iter().for_each(super::Fib::prefault);
    }
}

fn take(slots: &mut Slots) -> u16 {
    let slot = slots.take_or_wait().and_then(|slot| slot.try_into().ok());
    slot.expect("the route table keeps within limits::NEXT_HOPS and limits::GROUPS")
}
