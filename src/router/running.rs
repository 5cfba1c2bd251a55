//! Starts the router's threads, and stops them in order.

use std::{
    mem,
    path::{self, Path},
    sync::{Arc, atomic::Ordering::Relaxed},
    thread::JoinHandle,
    time::Instant,
};

use anyhow::{Context, Result};
use crossbeam_channel::{Receiver, Sender};
use hopline_config::{Loaded, Route};
use hopline_control::{Control, Routes, Source, Time, Topology};
use hopline_dataplane::{Dataplane, Worker};
use hopline_linux::{Events, Topic};
use ipnet::IpNet;

use super::{
    IdleTime, Router, addresses, control_core, import, links, spawn, twins,
    worker::{self, NewQueue},
};
use crate::{
    doorbell::Doorbell,
    host::{Host, OfferedTwin},
    ports::{Cores, OfferedPort, Ports, Queue},
};

/// What a router starts with that replaces another.
#[derive(Default)]
pub(crate) struct Inheritance {
    pub(crate) ports: Vec<OfferedPort>,
    pub(crate) twins: Vec<OfferedTwin>,
    /// Those from commands.
    pub(crate) routes: Vec<Route<IpNet>>,
}

/// A router that forwards. Dropping this stops it, and leaves the links as they were found.
pub(crate) struct Running {
    pub(super) router: Arc<Router>,
    /// The threads that touch packets, and must end before the devices close.
    threads: Vec<JoinHandle<()>>,
    /// The workers, until they have threads.
    parked: Vec<(Worker<Queue>, Receiver<NewQueue>)>,
    /// The other end of each worker's channel.
    new_queues: Vec<Sender<NewQueue>>,
    /// The threads wait until this is dropped.
    gate: Option<Sender<()>>,
    /// The router that this one is to replace still speaks for both.
    pub(super) is_guest: bool,
}

impl Running {
    /// Opens the devices, compiles the routes and starts the threads.
    pub(crate) fn start(path: &Path, loaded: Loaded) -> Result<Self> {
        let mut running = Self::prepare(path, loaded, None)?;
        running.start_threads()?;
        running.forward();
        let router = Arc::clone(&running.router);
        spawn("sessions", move || {
            let sessions = router.host.closed_sessions(router.dataplane.tables().interfaces());
            sessions.reset(|| router.routes().topology().links().to_vec());
        })?;
        running.log();
        Ok(running)
    }

    /// A router that has its tables and follows the kernel, but touches no packet yet.
    pub(crate) fn prepare(
        path: &Path,
        mut loaded: Loaded,
        inheritance: Option<Inheritance>,
    ) -> Result<Self> {
        let (routes, config, is_guest) =
            (loaded.take_routes(), loaded.config, inheritance.is_some());
        let Inheritance { ports, twins, routes: manual } = inheritance.unwrap_or_default();
        let cores = Cores::choose(&config.runtime)?;
        let (ports, queues) = Ports::open(&config, &cores, ports)?;
        let topology = Topology::new(config, links::survey(&ports, queues[0].len()));
        let topology = addresses::at_start(topology)?;
        let (routes, writer) = Routes::build_with(topology, routes, manual, cores.workers.len())
            .with_context(|| path.display().to_string())?;
        let dataplane = Arc::new(Dataplane::new(routes.tables().clone()));
        let control =
            Control::new(Time::ZERO, &routes, writer, dataplane.control_counters().clone());

        let router = Arc::new(Router {
            dataplane,
            idle: cores.workers.iter().map(|_| IdleTime::default()).collect(),
            control_bell: Doorbell::new()?,
            worker_bells: cores.workers.iter().map(|_| Doorbell::new()).collect::<Result<_>>()?,
            cores,
            host: Host::start(&routes, &ports, is_guest.then_some(twins))?,
            started: Instant::now(),
            path: path::absolute(path).with_context(|| path.display().to_string())?,
            routes: routes.into(),
            control: control.into(),
            ports: Some(ports).into(),
            reloading: <_>::default(),
            has_imported: false.into(),
            stopping: false.into(),
        });
        let worker = |(index, queues)| Worker::new(index, router.dataplane.clone(), queues);
        let (new_queues, receivers): (_, Vec<_>) =
            queues.iter().map(|_| crossbeam_channel::unbounded()).unzip();
        let parked = queues.into_iter().enumerate().map(worker).zip(receivers).collect();
        let running =
            Self { router, threads: Vec::new(), parked, new_queues, gate: None, is_guest };

        let [importer, follower, inspector, links] = [(); 4].map(|()| Arc::clone(&running.router));
        spawn("import", move || import::run(&importer))?;
        spawn("addresses", move || addresses::run(&follower))?;
        let events = Events::subscribe(Topic::Settings)?;
        spawn("twins", move || twins::run(&inspector, events))?;
        let events = Events::subscribe(Topic::Links)?;
        spawn("links", move || links::watch(&links, events))?;
        Ok(running)
    }

    pub(crate) fn router(&self) -> &Arc<Router> {
        &self.router
    }

    /// Puts the workers and the control core on their CPUs, where they wait for [`Self::forward`].
    pub(crate) fn start_threads(&mut self) -> Result<()> {
        let router = Arc::clone(&self.router);
        let idle = router.routes().topology().config().runtime.idle;
        let (gate, opened) = crossbeam_channel::bounded(0);
        self.gate = Some(gate);
        for (index, (worker, new_queues)) in mem::take(&mut self.parked).into_iter().enumerate() {
            let work = move |router: &Router| worker::run(router, index, worker, &new_queues, idle);
            self.start_pinned(
                &format!("worker-{index}"),
                router.cores.workers[index],
                &opened,
                work,
            )?;
        }
        self.start_pinned("control", router.cores.control, &opened, control_core::run)
    }

    pub(crate) fn forward(&mut self) {
        self.gate = None;
    }

    /// Fires when [`Self::recover_devices`] is next due. A failed handover can change that.
    pub(crate) fn recovery_timer(&self) -> Receiver<Instant> {
        match self.router.ports().may_need_recovery() {
            true => crossbeam_channel::after(links::INTERVAL),
            false => crossbeam_channel::never(),
        }
    }

    /// Closes the devices that have failed, and opens them again. The others forward meanwhile.
    pub(crate) fn recover_devices(&self) {
        self.router.ports().recover(|port, queues| self.exchange(port, queues));
    }

    /// Gives each worker its new queue on a port. Its old one comes back through the channel.
    pub(super) fn hand_out(&self, port: usize, queues: Vec<Queue>) -> Receiver<Queue> {
        let (old, returned) = crossbeam_channel::unbounded();
        for (worker, queue) in self.new_queues.iter().zip(queues) {
            let _ = worker.send(NewQueue { port, queue, old: old.clone() });
        }
        self.router.wake_all();
        returned
    }

    /// Like [`Self::hand_out`], and returns when the old queues are gone. The workers must run.
    pub(super) fn exchange(&self, port: usize, queues: Vec<Queue>) {
        self.hand_out(port, queues).into_iter().for_each(drop);
    }

    /// Ends the threads that touch packets, and with them every queue.
    fn stop_threads(&mut self) {
        self.router.stopping.store(true, Relaxed);
        self.gate = None;
        self.router.wake_all();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
        self.parked.clear();
        self.new_queues.clear();
    }

    /// Returns once the thread is on its CPU.
    fn start_pinned(
        &mut self,
        name: &str,
        cpu: usize,
        gate: &Receiver<()>,
        work: impl FnOnce(&Router) + Send + 'static,
    ) -> Result<()> {
        let (router, gate) = (Arc::clone(&self.router), gate.clone());
        let (report, outcome) = crossbeam_channel::bounded(1);
        self.threads.push(spawn(name, move || {
            let entered = router.ports().enter_thread(cpu);
            let _registered = match entered {
                Ok(registered) => registered,
                Err(error) => {
                    let _ = report.send(Err(error));
                    return;
                }
            };
            let _ = report.send(Ok(()));
            let _ = gate.recv();
            work(&router);
        })?);
        outcome.recv()?.with_context(|| format!("cannot start the {name} thread"))
    }

    pub(crate) fn log(&self) {
        let routes = self.router.routes();
        for interface in routes.tables().interfaces().iter() {
            let state = if routes.topology().is_up(interface) { "up" } else { "down" };
            let (name, mac, mtu) = (&interface.name, interface.mac, interface.mtu);
            let addresses: Vec<_> = interface.ip_addresses().collect();
            tracing::info!("{name} is {state}: MAC {mac}, MTU {mtu}, {addresses:?}");
        }
        let Cores { control, workers } = &self.router.cores;
        let count: usize = Source::LISTED.into_iter().map(|source| routes.count(source)).sum();
        tracing::info!("forwarding: {count} routes, control core {control}, workers {workers:?}");
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if !self.is_guest && self.gate.is_none() && !self.threads.is_empty() {
            self.router.host.reset_bound_connections(self.router.dataplane.tables().interfaces());
            control_core::shut_down(&self.router);
        }
        self.stop_threads();
        // Other threads may be in the middle of a reload or a command. The exit does not wait for
        // them, and the lock that is never released keeps them off the closed devices.
        let mut ports = self.router.ports.write();
        drop(ports.take());
        mem::forget(ports);
    }
}
