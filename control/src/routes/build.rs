//! Builds a whole route table beside the one in force, at start and for a reload.

use hopline_config::Route;
use hopline_dataplane::{Epochs, NeighborWriter, Tables, VrfId};
use ipnet::{IpNet, Ipv4Net};

use super::{
    error::RouteError, next_hops::NextHopChange, own::OwnRoute, source::Source, table::Routes,
};
use crate::topology::Topology;

impl Routes {
    /// Compiles `routes` into new tables. The other writer of those is for [`crate::Control`].
    pub fn build_ip(
        topology: Topology,
        routes: impl IntoIterator<Item: Into<Route<IpNet>>>,
        workers: usize,
    ) -> Result<(Self, NeighborWriter), RouteError> {
        Self::build_with(topology, routes, Vec::new(), workers)
    }

    /// Like [`Self::build_ip`], with the routes that commands have given another router.
    pub fn build_with(
        topology: Topology,
        configured: impl IntoIterator<Item: Into<Route<IpNet>>>,
        manual: Vec<Route<IpNet>>,
        workers: usize,
    ) -> Result<(Self, NeighborWriter), RouteError> {
        let routes = configured.into_iter().map(|route| (Source::Config, route.into()));
        let routes = routes.chain(manual.into_iter().map(|route| (Source::Manual, route)));
        Self::compile(topology, routes, workers, &Epochs::default())
    }

    /// Like [`Self::build_ip`], but keeps the routes of other sources, and the configured ones too
    /// unless `configured` has new ones. `self` stays as it is.
    pub fn rebuild_ip(
        &self,
        topology: Topology,
        configured: Option<impl IntoIterator<Item: Into<Route<IpNet>>>>,
    ) -> Result<(Self, NeighborWriter), RouteError> {
        let keep_configured = configured.is_none();
        let kept = self.iter_ip().filter(|entry| match entry.source {
            Source::Builtin | Source::Connected => false,
            Source::Config => keep_configured,
            Source::Manual | Source::Kernel => true,
        });
        let routes = configured.into_iter().flatten().map(|route| (Source::Config, route.into()));
        let routes = routes.chain(kept.map(|entry| (entry.source, entry.route)));
        Self::compile(topology, routes, self.tables().workers(), self.tables().epochs())
    }

    /// The gateways and groups that the routes use.
    pub(crate) fn next_hops(&self) -> impl Iterator<Item = NextHopChange> {
        self.targets.next_hops().all()
    }

    fn compile(
        topology: Topology,
        routes: impl Iterator<Item = (Source, Route<IpNet>)>,
        workers: usize,
        epochs: &Epochs,
    ) -> Result<(Self, NeighborWriter), RouteError> {
        let mut builder = RoutesBuilder::new(topology, workers, epochs)?;
        for (source, route) in routes {
            builder.add(source, &route)?;
        }
        builder.finish()
    }

    /// Puts a route into its RIB, unless it is the kernel's and has lost its interface or VRF: those
    /// routes follow the interfaces, and not the other way round.
    pub(super) fn carry_over(
        &mut self,
        source: Source,
        route: &Route<IpNet>,
    ) -> Result<(), RouteError> {
        match self.insert(source, route, &mut drop) {
            Err(RouteError::Vrf(_) | RouteError::Interface(..)) if source == Source::Kernel => {
                Ok(())
            }
            result => result.map_err(|error| RouteError::At(route.to_string(), error.into())),
        }
    }
}

/// A route table that is being filled. It needs nothing of the one in force but its `epochs`.
pub struct RoutesBuilder {
    routes: Routes,
    neighbors: NeighborWriter,
    followed: Vec<OwnRoute>,
}

impl RoutesBuilder {
    /// Starts with the routes of the configured addresses.
    pub fn new(topology: Topology, workers: usize, epochs: &Epochs) -> Result<Self, RouteError> {
        let vrfs = topology.vrfs().len();
        let (writer, neighbors) = Tables::create(topology.interfaces(), vrfs, workers, epochs);
        let mut routes = Routes::empty(topology, writer);
        (0..vrfs).try_for_each(|vrf| routes.reserve(VrfId(vrf), Ipv4Net::default().into()))?;
        let own = OwnRoute::all(routes.topology(), neighbors.tables().interfaces());
        for interface in neighbors.tables().interfaces().iter() {
            interface
                .ip_addresses()
                .try_for_each(|address| routes.reserve(interface.vrf, address))?;
        }
        own.configured.iter().try_for_each(|route| routes.insert_own(route))?;
        Ok(Self { routes, neighbors, followed: own.followed })
    }

    /// Skips a copy of a connected route, such as `ip route show` and `show routes` print.
    pub fn add(&mut self, source: Source, route: &Route<IpNet>) -> Result<(), RouteError> {
        let is_connected = route.metric == 0
            && matches!(route.target.paths(), [only] if only.gateway().is_none())
            && self.holds(Source::Connected, route);
        if is_connected { Ok(()) } else { self.routes.carry_over(source, route) }
    }

    /// True if `source` has this very route so far.
    pub fn holds(&self, source: Source, route: &Route<IpNet>) -> bool {
        self.routes.holds(source, route)
    }

    /// Compiles the routes. The other writer of the new tables is for [`crate::Control`].
    pub fn finish(self) -> Result<(Routes, NeighborWriter), RouteError> {
        let Self { mut routes, neighbors, followed } = self;
        // These come last, since a route that says the same must outlast them.
        followed.iter().try_for_each(|route| routes.insert_own(route))?;
        routes.compile_all();
        routes.writer.prefault();
        Ok((routes, neighbors))
    }
}
