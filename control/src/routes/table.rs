//! Changes to the route table.

use std::sync::Arc;

use hashbrown::HashSet;
use hopline_config::{Route, Selector};
use hopline_dataplane::{NextHop, NextHopId, RouteWriter, Tables, VrfId, limits};
use ipnet::IpNet;
use smallvec::SmallVec;

use super::{
    candidates::Candidate,
    entry::JournalEntry,
    error::RouteError,
    next_hops::Listener,
    port_set::PortSet,
    ribs::Ribs,
    source::Source,
    targets::{Resolved, Targets},
};
use crate::topology::Topology;

/// The routes of all VRFs, and the only writer of their forwarding tables.
///
/// A method that ends in `_ip` takes `Ipv4Net`, `Ipv6Net` or `IpNet` as the type of a prefix.
pub struct Routes {
    pub(super) topology: Arc<Topology>,
    pub(super) writer: RouteWriter,
    /// One for each VRF.
    pub(super) ribs: Vec<Ribs>,
    pub(super) targets: Targets,
    /// How many routes each source has, for IPv4 and for IPv6.
    counts: [[usize; 2]; 5],
    /// The ports without a carrier.
    pub(super) down: PortSet,
    /// The changes, while a successor is being built.
    pub(super) journal: Option<Vec<JournalEntry>>,
}

impl Routes {
    pub(super) fn empty(topology: Topology, writer: RouteWriter) -> Self {
        Self {
            ribs: (0..topology.vrfs().len()).map(|vrf| Ribs::new(VrfId(vrf))).collect(),
            topology: Arc::new(topology),
            writer,
            targets: Targets::default(),
            counts: <_>::default(),
            down: PortSet::default(),
            journal: None,
        }
    }

    /// The tables that it writes.
    pub fn tables(&self) -> &Arc<Tables> {
        self.writer.tables()
    }

    /// The interfaces and VRFs that its routes refer to.
    pub fn topology(&self) -> &Arc<Topology> {
        &self.topology
    }

    /// How many routes of both families come from `source`.
    pub fn count(&self, source: Source) -> usize {
        self.count_by_family(source).iter().sum()
    }

    /// How many IPv4 routes come from `source`, and how many IPv6 routes.
    pub fn count_by_family(&self, source: Source) -> [usize; 2] {
        self.counts[source as usize]
    }

    /// Adds an operator's route, unless one with the same prefix and metric exists.
    pub fn add_ip<P: Copy + Into<IpNet>>(
        &mut self,
        route: &Route<P>,
        listener: Listener<'_>,
    ) -> Result<(), RouteError> {
        let (vrf, prefix) = (self.vrf(&route.target.vrf)?, route.prefix.into());
        let candidates = self.ribs[vrf.0].get(prefix);
        let rival = candidates.with_metric(route.metric).find(|old| old.source != Source::Kernel);
        match rival.and_then(|old| self.route(prefix, old)) {
            Some(old) => Err(RouteError::exists(old)),
            None => self.replace_ip(Source::Manual, route, listener),
        }
    }

    /// Adds a route, in place of the one that its source has for that prefix and metric. A manual
    /// route also takes the place of a configured one. No packet sees a gap between the two.
    pub fn replace_ip<P: Copy + Into<IpNet>>(
        &mut self,
        source: Source,
        route: &Route<P>,
        listener: Listener<'_>,
    ) -> Result<(), RouteError> {
        let (vrf, prefix) = (self.vrf(&route.target.vrf)?, route.prefix.into());
        let is_rival =
            |old: &Candidate| old.source == source || old.source.is_static() && source.is_static();
        let candidates = self.ribs[vrf.0].get(prefix);
        let old: SmallVec<[_; 2]> = candidates.with_metric(route.metric).filter(is_rival).collect();
        let in_use = candidates.next_hop(self.down);
        self.insert(source, route, listener)?;
        self.note_change(prefix, &old, || Some((source, route.clone().with_prefix(prefix))));
        self.commit(vrf, prefix, in_use, &old, listener);
        Ok(())
    }

    /// Deletes the operator's route that `selector` means: the preferred one if several fit. It may
    /// leave a [remainder](Selector::remainder).
    pub fn delete_ip<P: Copy + Into<IpNet>>(
        &mut self,
        selector: &Selector<P>,
        listener: Listener<'_>,
    ) -> Result<Route<P>, RouteError> {
        let (vrf, prefix) = (self.vrf(&selector.vrf)?, selector.prefix.into());
        let candidates = self.ribs[vrf.0].get(prefix);
        let fitting = || {
            let metrics = selector.metric.map_or(0..=u32::MAX, |metric| metric..=metric);
            let routes = candidates.range(metrics);
            let routes = routes.filter_map(|old| Some((old, self.route(prefix, old)?)));
            routes.filter(|(_, route)| selector.matches(route))
        };
        let Some((old, route)) = fitting().find(|(old, _)| old.source.is_static()) else {
            let other = fitting().next();
            return Err(
                other.map_or(RouteError::Missing, |(old, _)| RouteError::NotStatic(old.source))
            );
        };
        match selector.remainder(&route) {
            Some(rest) => self.replace_ip(Source::Manual, &rest, listener)?,
            None => self.withdraw(vrf, prefix, old, listener),
        }
        Ok(route.with_prefix(selector.prefix))
    }

    /// Removes the route that `source` has for a prefix and metric. False if there is none.
    pub fn remove_ip(
        &mut self,
        source: Source,
        vrf: VrfId,
        (prefix, metric): (impl Into<IpNet>, u32),
        listener: Listener<'_>,
    ) -> bool {
        let prefix = prefix.into();
        let old = self.ribs[vrf.0].get(prefix).with_metric(metric).find(|old| old.source == source);
        if let Some(old) = old {
            self.withdraw(vrf, prefix, old, listener);
        }
        old.is_some()
    }

    /// Makes `routes` the routes of `source`, leaving alone those that it has already. Returns the
    /// routes that were refused.
    pub fn replace_all_ip<'r, P: Copy + Into<IpNet>>(
        &mut self,
        source: Source,
        routes: &'r [Route<P>],
        listener: Listener<'_>,
    ) -> Vec<(&'r Route<P>, RouteError)> {
        let key = |route: &Route<P>| {
            Some((self.vrf(&route.target.vrf).ok()?, route.prefix.into(), route.metric))
        };
        let wanted: HashSet<_> = routes.iter().filter_map(key).collect();
        let mut stale = Vec::new();
        for (vrf, rib) in (0..).map(VrfId).zip(&self.ribs) {
            for (prefix, candidates) in rib.iter(None) {
                let own = candidates.iter().filter(|old| old.source == source);
                let gone = own.filter(|old| !wanted.contains(&(vrf, prefix, old.metric)));
                stale.extend(gone.map(|old| (vrf, prefix, old)));
            }
        }
        // New routes come first, so that traffic has a way throughout. Those that found no room
        // get another try when the stale ones are gone.
        let mut waiting: Vec<_> = routes.iter().collect();
        waiting.retain(|route| self.replace_ip(source, route, listener).is_err());
        for (vrf, prefix, old) in stale {
            self.withdraw(vrf, prefix, old, listener);
        }
        let mut refusal = |route| Some((route, self.replace_ip(source, route, listener).err()?));
        waiting.into_iter().filter_map(&mut refusal).collect()
    }

    /// Stops or resumes using the routes over a port.
    pub fn set_link(&mut self, port: usize, up: bool) {
        let mut links = self.topology.links().to_vec();
        links[port].up = up;
        self.topology = Arc::new(self.topology.with_links(links));
        self.compile_all();
    }

    /// Puts a route into its RIB. The workers learn of it by `commit` or `compile_all`.
    pub(super) fn insert(
        &mut self,
        source: Source,
        route: &Route<impl Copy + Into<IpNet>>,
        listener: Listener<'_>,
    ) -> Result<(), RouteError> {
        let counted = [Source::Manual, Source::Config, Source::Kernel].map(|each| self.count(each));
        if counted.iter().sum::<usize>() >= limits::ROUTES {
            return Err(RouteError::Routes);
        }
        let prefix = route.prefix.into();
        let target =
            self.targets.acquire(&route.target, &self.topology, &mut self.writer, listener)?;
        self.reserve(target.vrf, prefix)
            .and_then(|()| self.insert_resolved(source, (prefix, route.metric), target))
            .inspect_err(|_| self.targets.release(target.id, &mut self.writer, listener))
    }

    /// Puts one of the router's own entries into its RIB.
    pub(super) fn insert_builtin(
        &mut self,
        vrf: VrfId,
        prefix: IpNet,
        next_hop: NextHop,
    ) -> Result<(), RouteError> {
        let target =
            self.targets.acquire_builtin((vrf, next_hop), &self.topology, &mut self.writer)?;
        self.insert_resolved(Source::Builtin, (prefix, 0), target)
            .inspect_err(|_| self.targets.release(target.id, &mut self.writer, &mut drop))
    }

    #[inline]
    fn insert_resolved(
        &mut self,
        source: Source,
        (prefix, metric): (IpNet, u32),
        Resolved { id, vrf, next_hop, ports }: Resolved,
    ) -> Result<(), RouteError> {
        let new = Candidate { metric, source, target: id, next_hop, ports };
        self.ribs[vrf.0].insert(prefix, new, &mut self.writer)?;
        self.counts[source as usize][usize::from(prefix.addr().is_ipv6())] += 1;
        Ok(())
    }

    /// Gives a VRF the reserved ranges of a family, unless it has them. This waits for the family's
    /// first use, so that a VRF without IPv6 has no table for it.
    #[inline]
    pub(super) fn reserve(&mut self, vrf: VrfId, family_of: IpNet) -> Result<(), RouteError> {
        if family_of.addr().is_ipv6() {
            self.writer.map_ipv6(vrf).map_err(|_| RouteError::AddressSpace)?;
        }
        for (prefix, next_hop) in self.ribs[vrf.0].missing_reserved(family_of) {
            self.insert_builtin(vrf, prefix, next_hop)?;
            self.ribs[vrf.0].compile(prefix, self.down, &mut self.writer);
        }
        Ok(())
    }

    pub(super) fn withdraw(
        &mut self,
        vrf: VrfId,
        prefix: IpNet,
        old: Candidate,
        listener: Listener<'_>,
    ) {
        let in_use = self.ribs[vrf.0].get(prefix).next_hop(self.down);
        self.note_change(prefix, &[old], || None);
        self.commit(vrf, prefix, in_use, &[old], listener);
    }

    /// Removes `old` from a prefix, shows the workers the result if that is not the next hop
    /// `in_use`, and only then gives up the next hops that they might have been using.
    fn commit(
        &mut self,
        vrf: VrfId,
        prefix: IpNet,
        in_use: Option<NextHopId>,
        old: &[Candidate],
        listener: Listener<'_>,
    ) {
        let rib = &mut self.ribs[vrf.0];
        if rib.remove(prefix, old, self.down) != in_use {
            rib.compile(prefix, self.down, &mut self.writer);
        }
        for old in old {
            self.counts[old.source as usize][usize::from(prefix.addr().is_ipv6())] -= 1;
            self.targets.release(old.target, &mut self.writer, listener);
        }
    }

    pub(super) fn compile_all(&mut self) {
        let links = self.topology.links().iter().enumerate();
        self.down = links.filter(|(_, link)| !link.up).map(|(port, _)| port).collect();
        self.ribs.iter().for_each(|rib| rib.compile_all(self.down, &mut self.writer));
    }

    pub(super) fn vrf(&self, name: &str) -> Result<VrfId, RouteError> {
        self.topology.vrf(name).ok_or_else(|| RouteError::Vrf(name.into()))
    }

    /// True if `source` has this very route.
    pub fn holds(&self, source: Source, route: &Route<IpNet>) -> bool {
        let Some(vrf) = self.topology.vrf(&route.target.vrf) else { return false };
        let mut rivals = self.ribs[vrf.0].get(route.prefix).with_metric(route.metric);
        rivals.any(|old| {
            old.source == source && self.targets.listed(old.target) == Some(&route.target)
        })
    }

    /// A candidate as a route, unless it is built in.
    pub(super) fn route(&self, prefix: IpNet, candidate: Candidate) -> Option<Route<IpNet>> {
        let target = self.targets.listed(candidate.target)?.clone();
        Some(Route { prefix, metric: candidate.metric, target })
    }
}
