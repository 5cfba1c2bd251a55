//! Reads the route table: for `show routes`, and for what a reload has changed.

use std::net::IpAddr;

use hopline_config::Route;
use hopline_dataplane::{Interface, VrfId};
use ipnet::IpNet;

use super::{
    candidates::{Candidate, Candidates},
    entry::{RouteChange, RouteEntry},
    source::Source,
    table::Routes,
};

/// How many routes a reader copies each time that it holds the table.
const CHUNK: usize = 1024;

impl Routes {
    /// Every route, by VRF, family, prefix and preference.
    pub fn iter_ip(&self) -> impl Iterator<Item = RouteEntry<IpNet>> {
        self.iter_after_ip(None)
    }

    /// The routes of the prefixes after this one. A long listing goes on from here, so the table
    /// can change between its parts.
    pub fn iter_after_ip(
        &self,
        after: Option<(VrfId, IpNet)>,
    ) -> impl Iterator<Item = RouteEntry<IpNet>> {
        let ribs = (0..).map(VrfId).zip(&self.ribs).skip(after.map_or(0, |(vrf, _)| vrf.0));
        ribs.flat_map(move |(vrf, rib)| {
            let after = after.filter(|(first, _)| *first == vrf).map(|(_, prefix)| prefix);
            rib.iter(after).flat_map(move |(prefix, routes)| self.entries(vrf, prefix, routes))
        })
    }

    /// The routes of the next thousand or so prefixes after `place`, which it moves on. There are
    /// none at the end.
    pub fn next_chunk(&self, place: &mut Option<(VrfId, IpNet)>) -> Vec<RouteEntry<IpNet>> {
        let place_of = |entry: &RouteEntry<IpNet>| (entry.vrf, entry.route.prefix);
        let mut entries = self.iter_after_ip(*place);
        let mut chunk: Vec<_> = entries.by_ref().take(CHUNK).collect();
        *place = chunk.last().map(place_of).or(*place);
        chunk.extend(entries.take_while(|entry| Some(place_of(entry)) == *place));
        chunk
    }

    /// The routes of one prefix, by preference.
    pub fn of_prefix(&self, vrf: VrfId, prefix: IpNet) -> impl Iterator<Item = RouteEntry<IpNet>> {
        self.entries(vrf, prefix, self.ribs[vrf.0].get(prefix))
    }

    /// The operator's route with the VRF and prefix of `route`, and this `metric`.
    pub fn static_rival(&self, route: &Route<IpNet>, metric: u32) -> Option<Route<IpNet>> {
        let candidates = self.ribs[self.topology.vrf(&route.target.vrf)?.0].get(route.prefix);
        self.route(route.prefix, candidates.with_metric(metric).find(|it| it.source.is_static())?)
    }

    /// The neighbor that Linux would give a packet to whose socket is bound to `interface`: that of
    /// the best route by it. Without one, an IPv4 destination is taken to be on the link.
    pub fn next_hop_by(&self, interface: &Interface, destination: IpAddr) -> Option<IpAddr> {
        let prefixes = std::iter::successors(Some(IpNet::from(destination)), IpNet::supernet);
        let entries = prefixes.flat_map(|prefix| self.of_prefix(interface.vrf, prefix));
        for RouteEntry { route, .. } in entries {
            let paths = route.target.paths();
            match paths.iter().find(|path| path.interface == interface.name) {
                Some(path) => return path.gateway().or(Some(destination)),
                None if paths.is_empty() => return None,
                None => {}
            }
        }
        destination.is_ipv4().then_some(destination)
    }

    /// What changes among the configured routes when `new` takes this table's place.
    pub fn changes_ip<'a>(&'a self, new: &'a Self) -> impl Iterator<Item = RouteChange<IpNet>> {
        let removed = self.configured_but_not_in(new).map(RouteChange::Removed);
        removed.chain(new.configured_but_not_in(self).map(RouteChange::Added))
    }

    fn configured_but_not_in<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = Route<IpNet>> {
        let configured = self.iter_ip().filter(|entry| entry.source == Source::Config);
        configured.map(|entry| entry.route).filter(|route| !other.holds(Source::Config, route))
    }

    fn entries(
        &self,
        vrf: VrfId,
        prefix: IpNet,
        candidates: &Candidates,
    ) -> impl Iterator<Item = RouteEntry<IpNet>> {
        let (mut any_usable, mut preferred) = (false, None);
        candidates.iter().filter_map(move |candidate| {
            let usable = candidate.ports.is_usable(self.down);
            let active = usable && !any_usable;
            any_usable |= usable;
            let route = self.route(prefix, candidate)?;
            // The first route of each metric is from the preferred source.
            let first = preferred.filter(|first: &Candidate| first.metric == candidate.metric);
            let shadowed = first.is_some_and(|first| first.source != candidate.source);
            preferred = first.or(Some(candidate));
            Some(RouteEntry { route, vrf, source: candidate.source, usable, active, shadowed })
        })
    }
}
