//! The one writer of the forwarding tables and of what their next hops mean.

use std::{
    any::Any,
    io,
    net::{Ipv4Addr, Ipv6Addr},
    ops::RangeInclusive,
    sync::Arc,
};

use super::{
    BUCKETS, GroupId, Interfaces, Lpm, NeighborWriter, NextHop, NextHopId, Routable, Tables, VrfId,
    family::FAMILIES, next_hop,
};
use crate::epoch::Slots;

type FibWriters<A> = Vec<<<A as Routable>::Fib as Lpm<A>>::Writer>;

/// Changes routes in place. Its user keeps within [`limits`](crate::limits), and must not be in a
/// read section, since a change may wait for the readers.
pub struct RouteWriter {
    tables: Arc<Tables>,
    /// The [`FibWriters`] of each family.
    fibs: [Box<dyn Any + Send>; FAMILIES],
    next_hops: Slots,
    groups: Slots,
    groups_in_use: usize,
}

impl RouteWriter {
    pub(super) fn new(tables: Arc<Tables>) -> Self {
        let epochs = &tables.epochs;
        Self {
            fibs: [fib_writers::<Ipv4Addr>(&tables), fib_writers::<Ipv6Addr>(&tables)],
            groups_in_use: 0,
            next_hops: Slots::new(epochs, 1..1 << 15),
            groups: Slots::new(epochs, 0..next_hop::GROUPS),
            tables,
        }
    }

    /// The tables that it writes.
    pub fn tables(&self) -> &Arc<Tables> {
        &self.tables
    }

    /// Moves on to new tables with other `interfaces` and the same routes, whose `next_hops` must
    /// mean the same there. As in any new tables, no gateway is resolved and each group is whole.
    /// The old tables see the same prefixes, so change none until no reader has them.
    pub fn succeed(
        &mut self,
        interfaces: Interfaces,
        next_hops: impl Iterator<Item = (NextHopId, Option<[NextHopId; BUCKETS]>)>,
    ) -> NeighborWriter {
        let (old, new) = (&self.tables.next_hops, self.tables.successor(interfaces));
        for (id, buckets) in next_hops {
            let next_hop = old.get(id);
            if let (NextHop::Group(group), Some(buckets)) = (next_hop, buckets) {
                new.next_hops.set_members(group, &Vec::from_iter(old.members(group)));
                new.next_hops.set_buckets(group, &buckets);
            }
            new.next_hops.set(id, next_hop);
        }
        new.next_hops.set_has_groups(old.has_groups());
        self.tables = new.into();
        NeighborWriter::new(self.tables.clone())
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
        self.groups_in_use += 1;
        self.tables.next_hops.set_has_groups(true);
        group
    }

    /// Gives up a next hop, with its group, once nothing leads to it.
    pub fn remove_next_hop(&mut self, id: NextHopId) {
        if let NextHop::Group(group) = self.tables.next_hops.get(id) {
            self.groups.retire(group.0.into());
            self.groups_in_use -= 1;
            self.tables.next_hops.set_has_groups(self.groups_in_use > 0);
        }
        self.next_hops.retire(id.0.into());
    }

    /// Sets what the prefixes up to [`COARSE`](super::COARSE) say about some addresses.
    pub fn set_coarse<A: Routable>(&mut self, vrf: VrfId, range: RangeInclusive<A>, to: NextHopId) {
        let (fib, writer) = self.fib::<A>(vrf);
        fib.set_coarse(writer, range, to);
    }

    /// Sets what the longer prefixes say about some addresses. The default id leaves them to the
    /// shorter ones.
    #[inline]
    pub fn set_fine<A: Routable>(&mut self, vrf: VrfId, range: RangeInclusive<A>, to: NextHopId) {
        let (fib, writer) = self.fib::<A>(vrf);
        fib.set_fine(writer, range, to);
    }

    /// Takes the address space of a VRF's IPv6 table. Otherwise its first route does, or panics.
    pub fn map_ipv6(&mut self, vrf: VrfId) -> io::Result<()> {
        self.tables.fib_of::<Ipv6Addr>(vrf).map()
    }

    /// Prepares a VRF for many routes of one family.
    pub fn expect_large<A: Routable>(&mut self, vrf: VrfId) {
        self.tables.fib_of::<A>(vrf).expect_large();
        self.tables.has_large_fib.store(true, std::sync::atomic::Ordering::Relaxed);
    }

    /// Takes the page faults of the tables' unwritten parts, so that the workers need not.
    pub fn prefault(&mut self) {
        self.tables.ipv4.fibs.iter().for_each(Lpm::prefault);
        self.tables.ipv6.fibs.iter().for_each(Lpm::prefault);
    }

    fn fib<A: Routable>(&mut self, vrf: VrfId) -> (&A::Fib, &mut <A::Fib as Lpm<A>>::Writer) {
        let writers: &mut FibWriters<A> =
            self.fibs[A::INDEX].downcast_mut().expect("each family has its own index");
        (self.tables.fib_of::<A>(vrf), &mut writers[vrf.0])
    }
}

fn fib_writers<A: Routable>(tables: &Tables) -> Box<dyn Any + Send> {
    let fibs = A::tables(tables).fibs.iter();
    Box::new(fibs.map(|_| A::Fib::writer(&tables.epochs)).collect::<FibWriters<A>>())
}

fn take(slots: &mut Slots) -> u16 {
    let slot = slots.take_or_wait().and_then(|slot| slot.try_into().ok());
    slot.expect("the route table keeps within limits::NEXT_HOPS and limits::GROUPS")
}
