//! The routes of one VRF and family, and how they become entries of a forwarding table.

use std::ops::RangeInclusive;

use hopline_dataplane::{COARSE, NextHop, NextHopId, RouteWriter, VrfId};
use ipnet::IpNet;
use prefix_trie::{Prefix, PrefixMap, map::Entry};

use super::{
    candidates::{Candidate, Candidates},
    error::RouteError,
    family::{Capacity, RibFamily},
    flatten::{addresses, flatten},
    port_set::PortSet,
};

/// From this many prefixes on, a forwarding table is worth its hugepages.
const LARGE: usize = 20_000;

/// A routing information base. The forwarding table keeps short and long prefixes apart, and so
/// does this.
pub(super) struct Rib<A: RibFamily> {
    vrf: VrfId,
    coarse: PrefixMap<A::Prefix, Candidates>,
    fine: PrefixMap<A::Prefix, Candidates>,
    capacity: A::Capacity,
}

impl<A: RibFamily> Rib<A> {
    pub(super) fn new(vrf: VrfId) -> Self {
        Self { vrf, coarse: PrefixMap::new(), fine: PrefixMap::new(), capacity: <_>::default() }
    }

    pub(super) fn get(&self, prefix: A::Prefix) -> &Candidates {
        self.trie(is_coarse(prefix)).get(&prefix).unwrap_or(&Candidates::None)
    }

    /// The prefixes that follow `after`: those up to /8 first, then the others.
    pub(super) fn iter(
        &self,
        after: Option<A::Prefix>,
    ) -> impl Iterator<Item = (IpNet, &Candidates)> {
        let (coarse, fine) = match after {
            None => (Some(self.coarse.iter()), self.fine.iter()),
            Some(after) if is_coarse(after) => {
                (Some(self.coarse.iter_from(&after, false)), self.fine.iter())
            }
            Some(after) => (None, self.fine.iter_from(&after, false)),
        };
        coarse.into_iter().flatten().chain(fine).map(|(prefix, routes)| (prefix.into(), routes))
    }

    /// The reserved ranges while it is empty, and none once they are in it.
    #[inline]
    pub(super) fn missing_reserved(&self) -> Vec<(IpNet, NextHop)> {
        let missing =
            if self.coarse.is_empty() && self.fine.is_empty() { A::RESERVED } else { &[] };
        missing.iter().map(|&(prefix, next_hop)| (prefix.into(), next_hop)).collect()
    }

    /// Adds a route behind those that are at least as good. The workers do not see it yet.
    #[inline]
    pub(super) fn insert(
        &mut self,
        prefix: A::Prefix,
        new: Candidate,
        writer: &mut RouteWriter,
    ) -> Result<(), RouteError> {
        let trie = if is_coarse(prefix) { &mut self.coarse } else { &mut self.fine };
        let entry = trie.entry(prefix);
        if matches!(entry, Entry::Vacant(_)) {
            self.capacity.take(prefix)?;
        }
        entry.or_default().insert(new);
        if self.fine.len() == LARGE {
            writer.expect_large::<A>(self.vrf);
        }
        Ok(())
    }

    /// Removes the first route that equals each of `old`. The workers still see them. Returns the
    /// next hop that the prefix has now, while the ports `down` are.
    pub(super) fn remove(
        &mut self,
        prefix: A::Prefix,
        old: &[Candidate],
        down: PortSet,
    ) -> Option<NextHopId> {
        let trie = if is_coarse(prefix) { &mut self.coarse } else { &mut self.fine };
        let candidates = trie.get_mut(&prefix)?;
        old.iter().for_each(|old| candidates.remove(*old));
        if !matches!(candidates, Candidates::None) {
            return candidates.next_hop(down);
        }
        trie.remove(&prefix);
        self.capacity.release(prefix);
        None
    }

    /// Brings the addresses of `prefix` up to date after its routes have changed.
    pub(super) fn compile(&self, prefix: A::Prefix, down: PortSet, writer: &mut RouteWriter) {
        let trie = self.trie(is_coarse(prefix));
        let inner = trie.children(&prefix).map(|(child, routes)| (child, routes.next_hop(down)));
        let mut inner = inner.peekable();
        // Shorter prefixes matter only where this one has no usable route.
        let has_route = matches!(inner.peek(), Some((first, Some(_))) if *first == prefix);
        let outer = (!has_route).then(|| (prefix, Some(self.inherited(prefix, down))));
        self.write(is_coarse(prefix), outer.into_iter().chain(inner), writer);
    }

    /// The next hop of the longest prefix that holds `prefix` and has a usable route.
    fn inherited(&self, mut prefix: A::Prefix, down: PortSet) -> NextHopId {
        let trie = self.trie(is_coarse(prefix));
        let around = |inner: A::Prefix| {
            let length = inner.prefix_len().checked_sub(1)?;
            trie.get_lpm(&Prefix::from_repr_len(inner.repr(), length))
        };
        while let Some((outer, routes)) = around(prefix) {
            if let Some(next_hop) = routes.next_hop(down) {
                return next_hop;
            }
            prefix = outer;
        }
        NextHopId::default()
    }

    /// Brings the addresses of every prefix up to date.
    pub(super) fn compile_all(&self, down: PortSet, writer: &mut RouteWriter) {
        for coarse in [true, false] {
            let prefixes = self.trie(coarse).iter();
            let prefixes = prefixes.map(|(prefix, routes)| (prefix, routes.next_hop(down)));
            self.write(coarse, prefixes, writer);
        }
    }

    fn write(
        &self,
        coarse: bool,
        prefixes: impl Iterator<Item = (A::Prefix, Option<NextHopId>)>,
        writer: &mut RouteWriter,
    ) {
        let set = if coarse { RouteWriter::set_coarse::<A> } else { RouteWriter::set_fine::<A> };
        let prefixes = prefixes.map(|(prefix, next_hop)| (addresses::<A>(prefix), next_hop));
        let allowed = prefixes.filter(|(prefix, _)| !is_inside_reserved::<A>(prefix));
        flatten(allowed, |range, next_hop| set(writer, self.vrf, range, next_hop));
    }

    fn trie(&self, coarse: bool) -> &PrefixMap<A::Prefix, Candidates> {
        if coarse { &self.coarse } else { &self.fine }
    }
}

fn is_coarse(prefix: impl Prefix) -> bool {
    prefix.prefix_len() <= COARSE
}

/// A route for a reserved range itself needs no care, since it loses to the built-in one.
#[inline]
fn is_inside_reserved<A: RibFamily>(prefix: &RangeInclusive<u128>) -> bool {
    let mut reserved = A::RESERVED.iter().map(|(reserved, _)| addresses::<A>(*reserved));
    reserved.any(|it| it.contains(prefix.start()) && it.contains(prefix.end()) && it != *prefix)
}
