//! The running router: what its threads share, and the threads themselves.

mod addresses;
mod control_core;
mod enable;
mod handover;
mod idle;
mod import;
mod links;
mod manual;
mod mtu;
mod rebuild;
mod reload;
mod running;
mod threads;
mod twins;
mod worker;

use std::{
    path::PathBuf,
    sync::{Arc, atomic::AtomicBool},
    time::Instant,
};

use hopline_control::{Control, Listener, Routes};
use hopline_dataplane::Dataplane;
use parking_lot::{MappedRwLockReadGuard, Mutex, MutexGuard, RwLock, RwLockReadGuard};

pub(crate) use self::{
    idle::IdleTime,
    manual::ManualEntries,
    reload::Reloaded,
    running::{Inheritance, Running},
    threads::{abort_on_panic, spawn},
};
use crate::{
    doorbell::Doorbell,
    host::Host,
    ports::{Cores, Mbuf, Ports},
};

/// The state of a running router. The workers use only `dataplane`, and take none of the locks.
/// Everyone else takes `routes` before `control`, and those before `ports`.
pub(crate) struct Router {
    pub(crate) dataplane: Arc<Dataplane<Mbuf>>,
    pub(crate) cores: Cores,
    pub(crate) host: Host,
    /// How long each worker has had nothing to do.
    pub(crate) idle: Vec<IdleTime>,
    /// The start of the control core's clock.
    pub(crate) started: Instant,
    pub(crate) path: PathBuf,
    routes: Mutex<Routes>,
    control: Mutex<Control>,
    /// Taken away for good when the router stops.
    ports: RwLock<Option<Ports>>,
    /// Held through a reload or another rebuild, so that an older reading of the file never
    /// overtakes a newer one. It is taken before `routes`.
    reloading: Mutex<()>,
    control_bell: Doorbell,
    worker_bells: Vec<Doorbell>,
    /// Set once the router has all that it follows of the kernel's routes.
    has_imported: AtomicBool,
    /// Ends the workers and the control core.
    stopping: AtomicBool,
}

impl Router {
    /// The route table. Changes to routes and links wait meanwhile; packets and ARP do not.
    pub(crate) fn routes(&self) -> MutexGuard<'_, Routes> {
        self.routes.lock()
    }

    /// Changes the route table, and keeps the control core informed of its gateways.
    pub(crate) fn change_routes<T>(
        &self,
        change: impl FnOnce(&mut Routes, Listener<'_>) -> T,
    ) -> T {
        change(&mut self.routes(), &mut |next_hop| self.control().handle_next_hop(next_hop))
    }

    /// The control core's state. ARP waits meanwhile, so be brief. The control core looks for work
    /// afterwards.
    pub(crate) fn control(&self) -> MutexGuard<'_, Control> {
        let mut control = self.control.lock();
        control.advance(self.started.elapsed());
        self.control_bell.ring();
        control
    }

    /// Has the control core and every worker take a fresh look.
    pub(crate) fn wake_all(&self) {
        self.worker_bells.iter().chain([&self.control_bell]).for_each(Doorbell::ring);
    }

    /// The devices. Once they are closed this never returns, and the process is about to end.
    pub(crate) fn ports(&self) -> MappedRwLockReadGuard<'_, Ports> {
        let ports = self.ports.read_recursive();
        RwLockReadGuard::map(ports, |ports| ports.as_ref().expect("closing keeps the lock"))
    }
}
