//! What a running router does at each step of a handover, on either side of it.

use std::{
    collections::HashSet,
    sync::atomic::Ordering::Relaxed,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use hopline_control::Routes;
use hopline_linux::{Link, Switch};
use parking_lot::MutexGuard;

use super::{Router, Running, control_core};

/// How long the kernel may need to take a device from a process that has ended.
const DEVICE_WAIT: Duration = Duration::from_secs(10);
/// How long the first reading of the kernel's routes may take.
const IMPORT_WAIT: Duration = Duration::from_secs(60);

impl Router {
    /// Like [`Self::routes`], but waits until no other router shares the twins.
    pub(crate) fn routes_when_alone(&self) -> MutexGuard<'_, Routes> {
        loop {
            if let Some(routes) = Some(self.routes()).filter(|_| !self.host.is_shared()) {
                return routes;
            }
            thread::sleep(Duration::from_millis(10));
        }
    }
}

/// The new router's steps.
impl Running {
    pub(crate) fn wait_for_import(&self) -> Result<()> {
        let deadline = Instant::now() + IMPORT_WAIT;
        while !self.router.has_imported.load(Relaxed) {
            ensure!(Instant::now() < deadline, "cannot read the kernel's routes");
            thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }

    /// Opens the devices that the other router has closed.
    pub(crate) fn open_devices(&self) -> Result<()> {
        let ports = self.router.ports();
        for port in ports.released() {
            self.hand_out(port, ports.take_over(port)?);
        }
        Ok(())
    }

    /// Makes the links and twins this router's alone, and fits them to its configuration.
    pub(crate) fn take_charge(&mut self) -> Result<()> {
        self.is_guest = false;
        let (routes, ports) = (self.router.routes(), self.router.ports());
        ports.take_charge();
        self.router.host.take_charge(&routes, &ports)
    }
}

/// The old router's steps.
impl Running {
    /// Leaves the twins and the links of these `ports` as they are from now on.
    pub(crate) fn share(&self, ports: &[usize]) {
        let (_routes, all) = (self.router.routes(), self.router.ports());
        self.router.host.share();
        ports.iter().filter_map(|port| all.link(*port)).for_each(|link| link.share());
    }

    /// Closes these devices, and goes on forwarding between the others.
    pub(crate) fn release(&self, ports: &[usize]) {
        self.router.host.pause_reading(true);
        control_core::drain(&self.router, || true);
        let all = self.router.ports();
        ports.iter().for_each(|port| self.exchange(*port, all.no_queues()));
        ports.iter().for_each(|port| all.release(*port));
    }

    /// Leaves the frames of the links and of the host to the new router, and finishes its own.
    pub(crate) fn give_way(&self, switch: &mut Switch) -> Result<()> {
        switch.flip()?;
        self.router.host.pause_reading(true);
        control_core::drain(&self.router, || switch.is_drained());
        Ok(())
    }

    /// Forgets what the new router has taken, so that stopping concerns only the rest.
    pub(crate) fn leave(&self, ports: &[usize], twins: &HashSet<String>) -> Result<()> {
        ports.iter().for_each(|port| self.router.control().stop_advertising(*port));
        control_core::drain(&self.router, || true);
        self.router.host.leave(|name| twins.contains(name))
    }

    /// Undoes all of the above. A device that stays away is taken out of service.
    pub(crate) fn take_back(&mut self) {
        let deadline = Instant::now() + DEVICE_WAIT;
        for port in self.router.ports().released() {
            self.take_back_device(port, deadline);
        }
        self.router.host.pause_reading(false);
        self.router.wake_all();
        self.take_charge().unwrap_or_else(|error| tracing::error!("{error:#}"));
    }

    fn take_back_device(&self, port: usize, deadline: Instant) {
        let ports = self.router.ports();
        // No wait helps then, since a link that is made again is taken up only after the handover.
        let is_gone = || ports.link(port).is_some_and(Link::is_gone);
        loop {
            match ports.take_over(port) {
                Ok(queues) => return self.exchange(port, queues),
                Err(_) if is_gone() || Instant::now() > deadline => return ports.give_up(port),
                Err(_) => thread::sleep(Duration::from_millis(100)),
            }
        }
    }
}
