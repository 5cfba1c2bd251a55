//! A whole router on one thread and simulated time, for replay, tests and fuzzing.

use std::{collections::VecDeque, sync::Arc};

use hopline_config::{Config, Route};
use hopline_dataplane::{
    Burst, Dataplane, HeapPacket, Interface, InterfaceId, NeighborWriter, Packet, Port, Worker,
};

use crate::{Control, ControlIo, HostDevice, Listener, RouteError, Routes, Time, Topology};

/// A frame that left the simulated router.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Emitted {
    /// When.
    pub at: Time,
    /// The device, or for a frame to the host the interface whose twin got it.
    pub interface: InterfaceId,
    /// The port of that interface.
    pub port: usize,
    /// True if it went to the host and not to a link.
    pub to_host: bool,
    /// The frame.
    pub frame: Vec<u8>,
}

#[derive(Default)]
struct MemoryPort {
    arriving: VecDeque<HeapPacket>,
    sent: Vec<HeapPacket>,
}

impl Port for MemoryPort {
    type Packet = HeapPacket;

    fn receive(&mut self, burst: &mut Burst<HeapPacket>) {
        burst.extend(self.arriving.drain(..burst.remaining_capacity().min(self.arriving.len())));
    }

    fn transmit(&mut self, burst: &mut Burst<HeapPacket>) {
        self.sent.extend(burst.drain(..));
    }
}

/// Keeps the frames that leave.
struct Recorder {
    now: Time,
    dataplane: Arc<Dataplane<HeapPacket>>,
    emitted: Vec<Emitted>,
}

impl Recorder {
    fn record(&mut self, interface: &Interface, to_host: bool, frame: &[u8]) {
        let (at, port, frame) = (self.now, interface.port, frame.to_vec());
        self.emitted.push(Emitted { at, interface: interface.id, port, to_host, frame });
    }
}

impl ControlIo for Recorder {
    type Packet = HeapPacket;

    fn allocate(&mut self, frame: &[u8]) -> Option<HeapPacket> {
        Some(HeapPacket::new(frame))
    }

    fn deliver(&mut self, twin: InterfaceId, frame: &[u8]) -> bool {
        let tables = self.dataplane.tables();
        let Some(interface) = tables.interfaces().get(twin) else { return false };
        self.record(interface, true, frame);
        true
    }
}

/// The real worker, route table and control core, with memory for ports. Work takes no time, and
/// the same input always gives the same output.
pub struct Simulator {
    routes: Routes,
    control: Control,
    dataplane: Arc<Dataplane<HeapPacket>>,
    worker: Worker<MemoryPort>,
    recorder: Recorder,
}

impl Simulator {
    /// Starts a router at `now`. It has announced its addresses once when this returns.
    pub fn new(now: Time, topology: Topology, routes: Vec<Route>) -> Result<Self, RouteError> {
        Self::new_ip(now, topology, routes)
    }

    /// Like [`Self::new`], with routes of either family.
    pub fn new_ip(
        now: Time,
        topology: Topology,
        routes: impl IntoIterator<Item: Into<Route<ipnet::IpNet>>>,
    ) -> Result<Self, RouteError> {
        let ports = topology.links().iter().map(|_| MemoryPort::default()).collect();
        let (routes, writer) = Routes::build_ip(topology, routes, 1)?;
        let dataplane = Arc::new(Dataplane::new(routes.tables().clone()));
        let control = Control::new(now, &routes, writer, dataplane.control_counters().clone());
        let worker = Worker::new(0, dataplane.clone(), ports);
        let recorder = Recorder { now, dataplane: dataplane.clone(), emitted: Vec::new() };
        let mut simulator = Self { routes, control, dataplane, worker, recorder };
        simulator.run_until_idle();
        Ok(simulator)
    }

    /// Lets frames arrive on a port together, and does all the work that they cause.
    pub fn receive<'f>(&mut self, port: usize, frames: impl IntoIterator<Item = &'f [u8]>) {
        self.receive_packets(port, frames.into_iter().map(HeapPacket::new));
    }

    /// [`Self::receive`] for frames that may have an offload.
    pub fn receive_packets(&mut self, port: usize, packets: impl IntoIterator<Item = HeapPacket>) {
        self.worker.port(port).arriving.extend(packets);
        self.run_until_idle();
    }

    /// Moves the clock forward to `time`, running each timer at its own moment.
    pub fn advance_to(&mut self, time: Time) {
        while let Some(deadline) = self.control.next_deadline().filter(|due| *due < time) {
            self.recorder.now = self.recorder.now.max(deadline);
            self.run_until_idle();
        }
        self.recorder.now = self.recorder.now.max(time);
        self.run_until_idle();
    }

    /// The simulated time.
    pub fn now(&self) -> Time {
        self.recorder.now
    }

    /// The frames that have left since the last call.
    pub fn take_emitted(&mut self) -> Vec<Emitted> {
        std::mem::take(&mut self.recorder.emitted)
    }

    /// The tables and the counters.
    pub fn dataplane(&self) -> &Dataplane<HeapPacket> {
        &self.dataplane
    }

    /// The route table.
    pub fn routes(&self) -> &Routes {
        &self.routes
    }

    /// The control core.
    pub fn control(&self) -> &Control {
        &self.control
    }

    /// Gives a command to the control core.
    pub fn command<T>(&mut self, command: impl FnOnce(&mut Control) -> T) -> T {
        let result = command(&mut self.control);
        self.run_until_idle();
        result
    }

    /// Changes the route table.
    pub fn change_routes<T>(&mut self, change: impl FnOnce(&mut Routes, Listener<'_>) -> T) -> T {
        let result = change(&mut self.routes, &mut |change| self.control.handle_next_hop(change));
        self.run_until_idle();
        result
    }

    /// Takes a port's link down or brings it up.
    pub fn set_link(&mut self, port: usize, up: bool) {
        self.routes.set_link(port, up);
        self.command(|control| control.set_link(port, up));
    }

    /// Takes an interface out of service, or puts it back.
    pub fn set_enabled(
        &mut self,
        interface: &hopline_config::Interface,
        enabled: bool,
    ) -> Result<(), RouteError> {
        let topology = self.routes.topology().with_enabled(interface, enabled);
        let (routes, writer) = self.routes.rebuild(topology, None)?;
        self.routes = routes;
        self.install(writer);
        Ok(())
    }

    /// Applies a configuration that has the same devices.
    pub fn reload(&mut self, config: Config, routes: Vec<Route>) -> Result<(), RouteError> {
        self.reload_ip(config, routes)
    }

    /// Like [`Self::reload`], with routes of either family.
    pub fn reload_ip(
        &mut self,
        config: Config,
        routes: impl IntoIterator<Item: Into<Route<ipnet::IpNet>>>,
    ) -> Result<(), RouteError> {
        let topology = self.routes.topology().with_config(config);
        let (routes, writer) = self.routes.rebuild_ip(topology, Some(routes))?;
        self.routes = routes;
        self.install(writer);
        Ok(())
    }

    /// Makes these the host's devices. Returns why some of their addresses are not followed.
    pub fn follow(&mut self, devices: &[HostDevice]) -> Result<Vec<String>, RouteError> {
        let (topology, refusals) = self.routes.topology().with_host_devices(devices);
        let writer = self.routes.follow(topology)?;
        self.install(writer);
        Ok(refusals)
    }

    fn install(&mut self, writer: NeighborWriter) {
        self.control.adopt(&self.routes, writer);
        self.dataplane.publish(self.routes.tables());
        self.run_until_idle();
    }

    /// Lets the worker and the control core take turns until neither has anything to do.
    fn run_until_idle(&mut self) {
        loop {
            let polled = self.worker.poll();
            let interfaces = self.routes.tables().interfaces();
            for device in (0..).map_while(|port| interfaces.on_port(port, None)) {
                for packet in self.worker.port(device.port).sent.drain(..) {
                    self.recorder.record(device, false, packet.frame());
                }
            }
            let busy = self.control.serve(self.recorder.now, &self.dataplane, &mut self.recorder);
            if polled == 0 && !busy && self.dataplane.injected_waiting() == 0 {
                return;
            }
        }
    }
}
