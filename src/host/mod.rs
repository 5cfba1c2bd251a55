//! The host's stack beside the router: twins for its daemons, and the addresses and routes that
//! they install.

mod connected;
mod groups;
mod ignored;
mod inspect;
mod omissions;
mod sessions;
mod sharing;
mod survey;
mod translate;
mod twins;
mod vrfs;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use anyhow::Result;
use arc_swap::{ArcSwap, ArcSwapOption};
use hopline_control::{Control, Routes};
use hopline_dataplane::{InterfaceId, Mac};
use hopline_linux::Twin;
use nix::sys::epoll::Epoll;
use parking_lot::Mutex;

use self::groups::Groups;
pub(crate) use self::{
    connected::ConnectedRoutes,
    inspect::{Inspected, Inspector},
    omissions::Omissions,
    sharing::OfferedTwin,
    survey::Survey,
    translate::{Translation, Translator},
    twins::Twins,
};
use crate::{doorbell::Doorbell, ports::Ports};

/// What the control core and the import see of the host. Whoever holds the routes changes it.
pub(crate) struct Host {
    twins: ArcSwap<Twins>,
    translator: ArcSwap<Translator>,
    groups: Mutex<Groups>,
    /// While another router shares the devices: the twins that they were last fitted to.
    last_configured: ArcSwapOption<Twins>,
    is_reading_paused: AtomicBool,
    has_unannounced_change: AtomicBool,
    /// These two tell their threads of new tables.
    pub(crate) import_bell: Doorbell,
    pub(crate) address_bell: Doorbell,
}

impl Host {
    /// Creates the twins. A router that replaces another shares those that it is `offered`.
    pub(crate) fn start(
        routes: &Routes,
        ports: &Ports,
        offered: Option<Vec<OfferedTwin>>,
    ) -> Result<Self> {
        let is_shared = offered.is_some();
        let twins = Arc::new(Twins::inherit(offered.unwrap_or_default(), routes)?);
        let host = Self {
            last_configured: is_shared.then(|| twins.clone()).into(),
            twins: twins.into(),
            translator: <_>::default(),
            groups: <_>::default(),
            is_reading_paused: false.into(),
            has_unannounced_change: false.into(),
            import_bell: Doorbell::new()?,
            address_bell: Doorbell::new()?,
        };
        host.reinstall(routes, ports)?;
        Ok(host)
    }

    /// The twins that `routes` needs. Nothing in force changes, and the new ones go when dropped.
    pub(crate) fn prepare(&self, routes: &Routes) -> Result<Twins> {
        self.twins.load().successor(routes)
    }

    /// Fits the devices to `routes` and puts prepared twins in force, once `routes` is.
    pub(crate) fn install(&self, twins: Twins, routes: &Routes, ports: &Ports) {
        self.install_over(&self.twins.load(), twins, routes, ports);
    }

    /// [`Self::prepare`] and [`Self::install`] for the `routes` that are in force.
    pub(crate) fn reinstall(&self, routes: &Routes, ports: &Ports) -> Result<()> {
        self.install(self.prepare(routes)?, routes, ports);
        Ok(())
    }

    fn install_over(&self, before: &Twins, mut twins: Twins, routes: &Routes, ports: &Ports) {
        if !self.is_shared() {
            twins.configure(before, routes, ports);
        }
        self.twins.store(twins.into());
        self.adopt_addresses(routes, ports);
    }

    /// Fits the devices and the import to the addresses of `routes`.
    pub(crate) fn adopt_addresses(&self, routes: &Routes, ports: &Ports) {
        ports.fit(routes.tables().interfaces(), self.is_shared());
        self.translator.store(Translator::new(routes, &self.twins.load(), ports).into());
        self.import_bell.ring();
        self.address_bell.ring();
    }

    /// Tells the twins on a port that its link went up or down.
    pub(crate) fn set_link(&self, port: usize, up: bool) {
        if !self.is_shared() {
            self.twins.load().set_link(port, up);
        }
    }

    /// Any change of the tables or the twins ends with a new one.
    pub(crate) fn translator(&self) -> Arc<Translator> {
        self.translator.load_full()
    }

    /// True if the stack has changed since the last call, in a way that the kernel does not announce.
    pub(crate) fn take_unannounced_change(&self) -> bool {
        self.has_unannounced_change.swap(false, Relaxed)
    }

    /// True if a twin is not in the VRF device that it belongs in.
    pub(crate) fn has_misplaced_twins(&self) -> bool {
        self.twins.load_full().are_misplaced()
    }

    /// Gives a frame to the twin of `interface`. False if it was not taken.
    pub(crate) fn deliver(&self, interface: InterfaceId, frame: &[u8]) -> bool {
        self.twins.load().deliver(interface, frame)
    }

    /// Whether the host wants the frames for `group` on the twin of `interface`.
    pub(crate) fn has_joined(&self, interface: InterfaceId, group: Mac) -> bool {
        let index = self.twins.load().get(interface).map(Twin::index);
        index.is_some_and(|index| self.groups.lock().contains(index, group))
    }

    /// Readable when the host has sent something. Holding it keeps no twin alive.
    pub(crate) fn readable(&self) -> Arc<Epoll> {
        self.twins.load().readable.clone()
    }

    /// Passes on a burst of what the host has sent. False if there was nothing.
    pub(crate) fn collect(&self, control: &mut Control, buffer: &mut [u8]) -> bool {
        !self.is_reading_paused.load(Relaxed) && self.twins.load().collect(control, buffer)
    }
}
