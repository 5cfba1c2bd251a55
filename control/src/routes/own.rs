//! The routes that the router's own addresses bring.

use std::{net::IpAddr, sync::Arc};

use hashbrown::HashSet;
use hopline_config::{Action, Path, Route, Target};
use hopline_dataplane::{Interface, Interfaces, NeighborWriter, NextHop, VrfId, wire::ipv6};
use ipnet::IpNet;

use super::{candidates::Candidate, error::RouteError, source::Source, table::Routes};
use crate::{HostRole, address::is_link_local, topology::Topology};

/// An address of the router, the broadcast or anycast address of a subnet, or a connected route.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct OwnRoute {
    vrf: VrfId,
    prefix: IpNet,
    metric: u32,
    next_hop: NextHop,
}

/// Each once, in the order of preference.
pub(super) struct OwnRoutes {
    pub(super) configured: Vec<OwnRoute>,
    pub(super) followed: Vec<OwnRoute>,
}

impl OwnRoute {
    pub(super) fn all(topology: &Topology, interfaces: &Interfaces) -> OwnRoutes {
        let (mut configured, mut followed) = (Vec::new(), Vec::new());
        for interface in interfaces.iter() {
            let own = interface.as_configured();
            configured.extend(Self::of_addresses(&own));
            let subnets = own.ip_addresses().filter(|it| it.prefix_len() < it.max_prefix_len());
            configured.extend(subnets.filter_map(|it| Self::connected(interface, (it.trunc(), 0))));
            followed.extend(Self::of_addresses(interface));
        }
        let on_links = topology.followed().iter();
        for (name, device) in on_links.filter(|(_, it)| !matches!(it.role, HostRole::Loopback(_))) {
            let interface = topology.id(name).and_then(|id| interfaces.get(id));
            let routes = device.addresses.iter();
            followed.extend(routes.filter_map(|each| Self::connected(interface?, each.route?)));
        }
        let mut seen = HashSet::new();
        configured.retain(|route| seen.insert(*route));
        followed.retain(|route| seen.insert(*route));
        OwnRoutes { configured, followed }
    }

    fn of_addresses(interface: &Interface) -> impl Iterator<Item = Self> {
        let routed = interface.ip_addresses().filter(|address| !is_link_local(address.addr()));
        let own = routed.flat_map(|it| [it.addr()].into_iter().chain(router_anycast(it)));
        // As in Linux, all of an IPv4 subnet on `lo` is local.
        let loopbacks = interface.followed.loopbacks.iter().map(|it| match it {
            IpNet::V4(subnet) if !subnet.network().is_unspecified() => it.trunc(),
            _ => it.addr().into(),
        });
        let local =
            own.map(IpNet::from).chain(loopbacks).map(|it| (it, NextHop::Local(interface.id)));
        // An address wins over a broadcast address, whichever has come first.
        let broadcasts = interface.broadcasts().filter(|it| !interface.owns(*it));
        let broadcasts = broadcasts.map(|it| (IpAddr::V4(it).into(), NextHop::Broadcast));
        let route = |(prefix, next_hop)| Self { vrf: interface.vrf, prefix, metric: 0, next_hop };
        local.chain(broadcasts).map(route)
    }

    fn connected(interface: &Interface, (prefix, metric): (IpNet, u32)) -> Option<Self> {
        let next_hop = NextHop::Attached(interface.id);
        (!is_link_local(prefix.addr())).then_some(Self {
            vrf: interface.vrf,
            prefix,
            metric,
            next_hop,
        })
    }
}

fn router_anycast(subnet: IpNet) -> Option<IpAddr> {
    let IpNet::V6(subnet) = subnet else { return None };
    ipv6::router_anycast(subnet).map(IpAddr::V6)
}

impl Routes {
    /// Moves on to new tables for a `topology` that differs only in the addresses from the host.
    /// Hand those to [`crate::Control`] and the workers before any other change. The time does not
    /// grow with the routes, unless the addresses make or end a shared subnet.
    pub fn follow(&mut self, topology: Topology) -> Result<NeighborWriter, RouteError> {
        let interfaces = topology.interfaces();
        if !interfaces.names_neighbors_like(self.tables().interfaces()) {
            let (routes, writer) = self.rebuild(topology, None)?;
            *self = routes;
            return Ok(writer);
        }
        let old = OwnRoute::all(self.topology(), self.tables().interfaces()).followed;
        let new = OwnRoute::all(&topology, &interfaces).followed;
        let [added, gone] = [(&new, &old), (&old, &new)].map(|(these, others)| {
            let others: HashSet<_> = others.iter().collect();
            these.iter().filter(|route| !others.contains(route)).collect::<Vec<_>>()
        });
        for (count, route) in added.iter().enumerate() {
            self.insert_own(route)
                .inspect_err(|_| added[..count].iter().for_each(|route| self.remove_own(route)))?;
            self.ribs[route.vrf.0].compile(route.prefix, self.down, &mut self.writer);
        }
        gone.into_iter().for_each(|route| self.remove_own(route));
        self.topology = topology.into();
        Ok(self.writer.succeed(interfaces, self.targets.next_hops().ids()))
    }

    /// Puts it into its RIB. The workers do not see it yet.
    pub(super) fn insert_own(&mut self, own: &OwnRoute) -> Result<(), RouteError> {
        let OwnRoute { vrf, prefix, metric, next_hop } = *own;
        self.reserve(vrf, prefix)?;
        match self.connected_target(own) {
            Some(target) => {
                self.insert(Source::Connected, &Route { prefix, metric, target }, &mut drop)
            }
            None => self.insert_builtin(vrf, prefix, next_hop),
        }
    }

    fn remove_own(&mut self, own: &OwnRoute) {
        let (connected, builtin) =
            (self.connected_target(own), self.targets.builtin(own.vrf, own.next_hop));
        let is_it = |old: &Candidate| match old.source {
            Source::Builtin => Some(old.target) == builtin,
            Source::Connected => self.targets.listed(old.target) == connected.as_ref(),
            _ => false,
        };
        let found = self.ribs[own.vrf.0].get(own.prefix).with_metric(own.metric).find(is_it);
        if let Some(old) = found {
            self.withdraw(own.vrf, own.prefix, old, &mut drop);
        }
    }

    fn connected_target(&self, own: &OwnRoute) -> Option<Arc<Target>> {
        let NextHop::Attached(id) = own.next_hop else { return None };
        let path = Path::new(None, &self.tables().interfaces().get(id)?.name);
        let vrf = self.topology().vrfs()[own.vrf.0].clone();
        Some(Target { vrf, action: Action::Forward(vec![path]) }.into())
    }
}
