//! What every part of the control core reads and none changes: the time, the tables and the links.

use std::sync::Arc;

use hopline_config::Config;
use hopline_dataplane::{
    Counters, DropReason, Flow, Guard, Interface, InterfaceId, Interfaces, IpNeighbor, Mac,
    NextHop, Reader, Routable, Tables, VrfId,
};
use ipnet::IpNet;

use crate::{Routes, Time, Topology, address::is_link_local};

/// Owns what a [`Context`] lends.
pub(crate) struct Shared {
    pub(crate) now: Time,
    topology: Arc<Topology>,
    tables: Arc<Tables>,
    counters: Arc<Counters>,
    /// For each interface, the generation of the tables that last changed its [`place`].
    placed_in: Vec<u64>,
    reader: Reader,
}

impl Shared {
    pub(crate) fn new(now: Time, routes: &Routes, counters: Arc<Counters>) -> Self {
        Self {
            now,
            topology: routes.topology().clone(),
            tables: routes.tables().clone(),
            counters,
            placed_in: vec![routes.tables().generation(); InterfaceId::COUNT],
            reader: routes.tables().epochs().reader(),
        }
    }

    /// Moves over to the tables of a reload. Returns the old ones.
    pub(crate) fn adopt(&mut self, routes: &Routes) -> Arc<Tables> {
        let (topology, tables) = (routes.topology(), routes.tables());
        for new in tables.interfaces().iter() {
            let old = self.tables.interfaces().get(new.id);
            if old.map(|old| place(&self.topology, old)) != Some(place(topology, new)) {
                self.placed_in[new.id.index()] = tables.generation();
            }
        }
        self.topology = topology.clone();
        std::mem::replace(&mut self.tables, tables.clone())
    }

    pub(crate) fn set_link(&mut self, port: usize, up: bool) {
        let mut links = self.topology.links().to_vec();
        links[port].up = up;
        self.topology = Arc::new(self.topology.with_links(links));
    }

    /// See [`Topology::link_to`].
    pub(crate) fn link_to(&self, key: IpNeighbor) -> InterfaceId {
        self.topology.link_to(self.tables.interfaces(), key)
    }

    /// The generation of the tables that the control core works by.
    pub(crate) fn generation(&self) -> u64 {
        self.tables.generation()
    }

    /// Starts to read the tables, whose routes another thread may be changing.
    pub(crate) fn context(&mut self) -> Context<'_> {
        Context {
            now: self.now,
            topology: &self.topology,
            tables: &self.tables,
            counters: &self.counters,
            placed_in: &self.placed_in,
            _reading: self.reader.enter(),
        }
    }
}

/// What makes an interface the same one after a reload. VRFs are compared by name, because their
/// ids change.
fn place<'a>(topology: &'a Topology, it: &Interface) -> (usize, Option<u16>, &'a str, bool) {
    (it.port, it.vlan, &topology.vrfs()[it.vrf.0], it.enabled)
}

/// The router as it is during one step of the control core.
pub(crate) struct Context<'a> {
    pub(crate) now: Time,
    pub(crate) topology: &'a Topology,
    pub(crate) tables: &'a Tables,
    pub(crate) counters: &'a Counters,
    placed_in: &'a [u64],
    _reading: Guard<'a>,
}

impl<'a> Context<'a> {
    pub(crate) fn config(&self) -> &'a Config {
        self.topology.config()
    }

    pub(crate) fn interfaces(&self) -> &'a Interfaces {
        self.tables.interfaces()
    }

    pub(crate) fn interface(&self, id: InterfaceId) -> Option<&'a Interface> {
        self.interfaces().get(id)
    }

    /// An interface of the tables of `generation`, unless a reload has since removed it, given it
    /// another port, VLAN or VRF, or taken it out of service.
    pub(crate) fn unmoved_since(&self, generation: u64, id: InterfaceId) -> Option<&'a Interface> {
        self.interface(id).filter(|_| self.placed_in[id.index()] <= generation)
    }

    /// An interface, unless the last reload has added, moved or removed it.
    pub(crate) fn unmoved(&self, id: InterfaceId) -> Option<&'a Interface> {
        self.interface(id).filter(|_| self.placed_in[id.index()] < self.tables.generation())
    }

    pub(crate) fn is_up(&self, id: InterfaceId) -> bool {
        self.interface(id).is_some_and(|interface| self.topology.is_up(interface))
    }

    /// True for the MAC of any of the router's devices.
    pub(crate) fn is_own_mac(&self, mac: Mac) -> bool {
        (0..).map_while(|port| self.interfaces().on_port(port, None)).any(|own| own.mac == mac)
    }

    /// True if some link that the neighbor may be on is up.
    pub(crate) fn has_link_to(&self, key: IpNeighbor) -> bool {
        self.interfaces().links(&key).iter().any(|link| self.is_up(*link))
    }

    /// The neighbor for a flow in the VRF of `ingress`. A link-local address is one of that
    /// interface's link, and the flow then does not leave it.
    pub(crate) fn route<A: Routable>(
        &self,
        ingress: &Interface,
        flow: Flow<A>,
    ) -> Result<IpNeighbor, DropReason> {
        if is_link_local(flow.destination) {
            return Ok(self.interfaces().neighbor(ingress.id, flow.destination));
        }
        let key = match self.tables.route(ingress.vrf, flow) {
            NextHop::Gateway(key) => key,
            NextHop::Attached(link) => self.interfaces().neighbor(link, flow.destination),
            NextHop::Blackhole => return Err(DropReason::Blackhole),
            NextHop::Unreachable => return Err(DropReason::Unreachable),
            NextHop::Prohibit => return Err(DropReason::Prohibited),
            _ => return Err(DropReason::NoRoute),
        };
        if is_link_local(flow.source) && !self.interfaces().links(&key).contains(&ingress.id) {
            return Err(DropReason::NoRoute);
        }
        Ok(key)
    }

    /// The interface that has `address`, if it is one of the router's.
    pub(crate) fn owner(&self, ingress: &Interface, address: impl Routable) -> Option<InterfaceId> {
        match self.tables.lookup(ingress.vrf, address) {
            NextHop::Local(owner) => Some(owner),
            _ => None,
        }
    }

    /// The addresses of a VRF that are on no link.
    pub(crate) fn loopbacks(&self, vrf: VrfId) -> impl Iterator<Item = &'a IpNet> + use<'a> {
        let in_vrf = self.interfaces().iter().filter(move |each| each.vrf == vrf);
        in_vrf.flat_map(|each| &each.followed.loopbacks)
    }

    pub(crate) fn count_drop(&self, reason: DropReason) {
        self.counters.dropped(reason).add(1);
    }
}
