//! The host's stack beside the router: twins for its daemons, and the addresses and routes that
//! they install.

pub(crate) mod addresses;
mod connected;
mod groups;
mod ignored;
pub(crate) mod import;
mod omissions;
pub(crate) mod sessions;
mod sharing;
mod survey;
mod translate;
mod twins;
mod vrfs;
pub(crate) mod watch;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Result;
use arc_swap::{ArcSwap, ArcSwapOption};
use hopline_control::{Control, Routes};
use hopline_dataplane::{InterfaceId, Mac};
use hopline_linux::Twin;
use nix::sys::epoll::Epoll;
use parking_lot::Mutex;

use self::{groups::Groups, translate::Translator};
pub(crate) use self::{sharing::OfferedTwin, twins::Twins};
use crate::{ports::Ports, router::Doorbell};

/// How long a thread sleeps that only its doorbell or the kernel can give work.
const LONGEST_SLEEP: Duration = Duration::from_hours(24);

/// What the control core and the import see of the host. Whoever holds the routes changes it.
pub(crate) struct Host {
    twins: ArcSwap<Twins>,
    translator: ArcSwap<Translator>,
    groups: Mutex<Groups>,
    /// While another router shares the devices: the twins that they were last fitted to.
    last_configured: ArcSwapOption<Twins>,
    is_reading_paused: AtomicBool,
    has_imported: AtomicBool,
    /// The stack has changed in a way that the kernel does not announce.
    has_unannounced_change: AtomicBool,
    /// These two tell their threads of new tables.
    import_bell: Doorbell,
    address_bell: Doorbell,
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
            has_imported: false.into(),
            has_unannounced_change: false.into(),
            import_bell: Doorbell::new()?,
            address_bell: Doorbell::new()?,
        };
        host.install(host.prepare(routes)?, routes, ports);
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

    /// True once the router has all that it follows of the kernel.
    pub(crate) fn has_imported(&self) -> bool {
        self.has_imported.load(Relaxed)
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
