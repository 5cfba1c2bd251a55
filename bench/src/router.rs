//! The real route table, control core and worker, on ports in memory.

use std::{rc::Rc, sync::Arc};

use anyhow::{Result, ensure};
use hopline_config::{Neighbor, Route};
use hopline_control::{Control, ControlIo, Link, Routes, Source, Time, Topology};
use hopline_dataplane::{Dataplane, InterfaceId, Tables, VrfId, Worker};
use ipnet::{IpNet, Ipv4Net};

use crate::{
    DESTINATIONS, Family, Feature, Flow, PORTS, Scenario, mac_of,
    memory_port::{Frame, MemoryPort, Shared},
    router_address,
};

/// A router's control side.
pub struct Router {
    feature: Feature,
    routes: Routes,
    control: Control,
    dataplane: Arc<Dataplane<Frame>>,
}

impl Router {
    /// What [`Routes::build`] needs for a scenario.
    pub fn inputs(scenario: Scenario) -> Result<(Topology, Vec<Route>)> {
        let topology = Self::topology(scenario)?;
        let routes = topology.config().parse_routes(scenario.route_file().as_bytes())?;
        Ok((topology, routes))
    }

    fn topology<F: Family>(scenario: Scenario<F>) -> Result<Topology> {
        let config = hopline_config::parse(&scenario.interfaces())?.config;
        let link = |port| Link { mac: mac_of(router_address(port)), mtu: 1500, up: true };
        Ok(Topology::new(config, (0..PORTS).map(link).collect()))
    }

    /// A router with the scenario's routes and neighbors.
    pub fn new<F: Family>(scenario: Scenario<F>) -> Result<Self> {
        let topology = Self::topology(scenario)?;
        let routes = topology.config().parse_ip_routes(scenario.route_file().as_bytes())?;
        let (routes, writer) = Routes::build_ip(topology, routes, 1)?;
        let dataplane = Arc::new(Dataplane::new(routes.tables().clone()));
        let counters = dataplane.control_counters().clone();
        let mut control = Control::new(Time::ZERO, &routes, writer, counters);
        if scenario.feature == Feature::ConnectedHosts {
            for host in Scenario::hosts() {
                let (address, interface) = (host.address, format!("p{}", host.port));
                control.add_neighbor(&Neighbor { address, mac: mac_of(address), interface })?;
            }
        }
        while control.serve(Time::ZERO, &dataplane, &mut NoIo) {}
        Ok(Self { feature: scenario.feature, routes, control, dataplane })
    }

    /// What the worker reads.
    pub fn tables(&self) -> &Arc<Tables> {
        self.routes.tables()
    }

    /// The route that `ip route add` would make of `words`.
    pub fn route(&self, words: &str) -> Result<Route> {
        Ok(self.routes.topology().config().route(words)?.0)
    }

    /// The same for either family.
    pub fn ip_route(&self, words: &str) -> Result<Route<IpNet>> {
        Ok(self.routes.topology().config().ip_route(words)?.0)
    }

    /// Adds a route, or replaces the one for its prefix.
    pub fn announce(&mut self, route: &Route<impl Copy + Into<IpNet>>) -> Result<()> {
        let listener = &mut |change| self.control.handle_next_hop(change);
        Ok(self.routes.replace_ip(Source::Config, route, listener)?)
    }

    /// Removes a route of the default VRF.
    pub fn withdraw(&mut self, route: &Route<impl Family>) -> Result<()> {
        let listener = &mut |change| self.control.handle_next_hop(change);
        let key = (route.prefix, route.metric);
        ensure!(
            self.routes.remove_ip(Source::Config, VrfId(0), key, listener),
            "{route} is missing"
        );
        Ok(())
    }

    /// Its worker, with `flows` arriving on the ports. Fails unless each is forwarded correctly.
    pub fn forwarder<F: Family>(&self, flows: Vec<Vec<Flow<F>>>) -> Result<Forwarder<F>> {
        let shared = Rc::new(Shared::default());
        let port = |(number, flows)| MemoryPort::new(number, self.feature, flows, shared.clone());
        let ports = (0..PORTS).zip(flows).map(port).collect();
        let worker = Worker::new(0, self.dataplane.clone(), ports);
        let mut forwarder = Forwarder { worker, shared };

        forwarder.shared.checks_all.set(true);
        while forwarder.shared.received.get() < DESTINATIONS {
            forwarder.poll();
        }
        forwarder.shared.checks_all.set(false);
        forwarder.check()?;
        Ok(forwarder)
    }
}

/// Keeps the control core's own frames, such as ARP announcements, out of the traffic.
struct NoIo;

impl ControlIo for NoIo {
    type Packet = Frame;

    fn allocate(&mut self, _: &[u8]) -> Option<Frame> {
        None
    }

    fn deliver(&mut self, _: InterfaceId, _: &[u8]) -> bool {
        false
    }
}

/// A worker under endless traffic.
pub struct Forwarder<F: Family = Ipv4Net> {
    worker: Worker<MemoryPort<F>>,
    shared: Rc<Shared>,
}

impl<F: Family> Forwarder<F> {
    /// Forwards several bursts from each port. Returns how many packets that was.
    #[inline]
    pub fn poll(&mut self) -> usize {
        self.worker.poll()
    }

    /// Fails if any packet so far was lost or wrong. Returns how many there were.
    pub fn check(&mut self) -> Result<usize> {
        let (received, wrong) = (self.shared.received.get(), self.shared.wrong.get());
        let lost = received - self.shared.sent.get();
        ensure!(lost + wrong == 0, "of {received} packets {lost} were lost and {wrong} wrong");
        Ok(received)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Table, gateway};

    #[test]
    fn a_misrouted_or_lost_packet_is_noticed() {
        let table = Table::seeded(16);
        let scenario = Scenario::plain(&table);
        let mut router = Router::new(scenario).unwrap();
        let (prefix, port) = table.routes()[15];
        let route = router.route(&format!("{prefix} via {}", gateway(port ^ 1))).unwrap();
        let error = |router: &Router| router.forwarder(scenario.flows()).err().unwrap();

        router.announce(&route).unwrap();
        assert!(error(&router).to_string().contains(" 0 were lost"));
        router.announce(&router.route(&format!("blackhole {prefix}")).unwrap()).unwrap();
        assert!(error(&router).to_string().ends_with(" 0 wrong"));
    }
}
