//! An Ethernet device from its probe to its close.

use std::{
    ffi::{CStr, CString, c_int},
    ops::AddAssign,
    sync::Arc,
};

use parking_lot::Mutex;

use crate::{
    Capabilities, Eal, Fault, Pool, Setup,
    close::{self, Unused},
    error::{Error, check},
    fault, setup, sys,
};

/// Held around every call that adds or removes a port: DPDK's table of ports has no lock.
static PORT_TABLE: Mutex<()> = Mutex::new(());

/// A handle on a device. It stops and closes once its queues and all of its handles are dropped,
/// and this process or another can then probe it again.
#[derive(Clone, Debug)]
pub struct Device(Arc<Port>);

#[derive(Debug)]
struct Port {
    id: u16,
    driver: String,
    on_bus: *mut sys::rte_device,
    /// Apart from receive and transmit, DPDK allows one call at a time on a port.
    phase: Mutex<Phase>,
}

// SAFETY: `on_bus` is used only in `drop`, and DPDK ties it to no thread.
unsafe impl Send for Port {}
// SAFETY: as for `Send`.
unsafe impl Sync for Port {}

#[derive(Clone, Copy, Debug)]
enum Phase {
    Probed,
    Configured(Setup, Pool),
    Started { setup: Setup, pool: Pool, has_queues: bool },
}

/// Arriving frames that were lost before any worker saw them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Losses {
    /// A receive queue was full.
    pub missed: u64,
    /// The frame was damaged or too long.
    pub errors: u64,
    /// The pool was empty.
    pub no_buffer: u64,
}

impl AddAssign for Losses {
    fn add_assign(&mut self, more: Self) {
        self.missed += more.missed;
        self.errors += more.errors;
        self.no_buffer += more.no_buffer;
    }
}

impl Device {
    /// Attaches a PCI address or a virtual device, with any `,key=value` arguments. It gets the
    /// lowest free port id. Of a device with several ports, this is the first.
    pub fn probe(_: Eal, arguments: &str) -> Result<Self, Error> {
        const ACTION: &str = "attach the device";
        let arguments = c_string(ACTION, arguments)?;
        // SAFETY: any id may be asked about.
        let exists = |&id: &u16| unsafe { sys::rte_eth_dev_is_valid_port(id) } == 1;

        let table = PORT_TABLE.lock();
        let ids = (0..=u16::MAX).take(sys::RTE_MAX_ETHPORTS as usize);
        let free: Vec<u16> = ids.filter(|id| !exists(id)).collect();
        free.iter().copied().for_each(fault::clear);
        // SAFETY: the EAL is initialised, and DPDK copies the string.
        check(ACTION, || unsafe { sys::rte_dev_probe(arguments.as_ptr()) })?;
        let id = free.into_iter().find(exists);
        drop(table);
        Self::own(id.ok_or(Error::new("find the device's Ethernet port", libc::ENODEV))?)
    }

    /// Takes the device of this name that DPDK has attached at its own start. A bus without
    /// hot-plugging, such as Hyper-V's, offers no other way. Each can be taken once.
    pub fn attached(_: Eal, name: &str) -> Result<Self, Error> {
        const ACTION: &str = "find the device";
        static TAKEN: Mutex<Vec<CString>> = Mutex::new(Vec::new());
        let (name, mut taken) = (c_string(ACTION, name)?, TAKEN.lock());
        let id = fault::port_named(&name).filter(|_| !taken.contains(&name));
        let id = id.ok_or(Error::new(ACTION, libc::ENODEV))?;
        taken.push(name);
        Self::own(id)
    }

    fn own(id: u16) -> Result<Self, Error> {
        let info = info(id)?;
        // SAFETY: `rte_eth_dev_info_get` sets the name to the driver's static C string.
        let driver = unsafe { CStr::from_ptr(info.driver_name) }.to_string_lossy().into_owned();
        Ok(Self(Arc::new(Port { id, driver, on_bus: info.device, phase: Phase::Probed.into() })))
    }

    /// DPDK's port id.
    pub fn id(&self) -> u16 {
        self.0.id
    }

    /// Makes one call on the port, with no other under way.
    pub(crate) fn call(
        &self,
        action: &'static str,
        call: impl FnOnce(u16) -> c_int,
    ) -> Result<(), Error> {
        let _alone = self.0.phase.lock();
        check(action, || call(self.id())).map(drop)
    }

    /// What the device can do.
    pub fn capabilities(&self) -> Result<Capabilities, Error> {
        let _alone = self.0.phase.lock();
        Ok(Capabilities::new(&info(self.id())?, &self.0.driver))
    }

    /// Sets up the queues of a device that does not run, which is to receive into `pool`.
    pub fn configure(&self, setup: &Setup, pool: Pool) -> Result<(), Error> {
        let mut phase = self.0.phase.lock();
        if matches!(*phase, Phase::Started { .. }) {
            return Err(Error::new("configure the device", libc::EBUSY));
        }
        *phase = Phase::Probed;
        // SAFETY: we hold the port's lock, and it has handed out no queue.
        unsafe { setup::configure(self.id(), &info(self.id())?, setup, pool) }?;
        *phase = Phase::Configured(*setup, pool);
        Ok(())
    }

    /// Starts a configured device. If that fails, it can be configured anew.
    pub fn start(&self) -> Result<(), Error> {
        const ACTION: &str = "start the device";
        let mut phase = self.0.phase.lock();
        let Phase::Configured(setup, pool) = *phase else {
            return Err(Error::new(ACTION, libc::EINVAL));
        };
        // SAFETY: we hold the port's lock.
        check(ACTION, || unsafe { sys::rte_eth_dev_start(self.id()) })?;
        *phase = Phase::Started { setup, pool, has_queues: true };
        Ok(())
    }

    /// How many receive and transmit queues a started device has. Only one caller is told, and may
    /// use them.
    pub(crate) fn claim_queues(&self) -> Result<(u16, u16), Error> {
        let Phase::Started { has_queues: has_queues @ true, .. } = &mut *self.0.phase.lock() else {
            return Err(Error::new("take the device's queues", libc::EBUSY));
        };
        let info = info(self.id())?;
        *has_queues = false;
        Ok((info.nb_rx_queues, info.nb_tx_queues))
    }

    /// Drops this handle. True if the device has closed, because no queue or handle was left.
    pub fn close(self) -> bool {
        Arc::into_inner(self.0).is_some()
    }

    /// The worst that the device has reported. Asking does not touch the device.
    pub fn fault(&self) -> Option<Fault> {
        fault::of(self.id())
    }

    /// Whether the link is up. Does not wait for negotiation.
    pub fn is_up(&self) -> bool {
        let _alone = self.0.phase.lock();
        // SAFETY: the port is open, and we hold its lock.
        unsafe { sys::hopline_link_is_up(self.id()) }
    }

    /// Whether the driver may deliver a frame in several mbufs, if it tells. Some do so for any
    /// jumbo MTU, unasked and however large the buffers are.
    pub fn chains_mbufs(&self) -> Option<bool> {
        let mut queue = sys::rte_eth_rxq_info::default();
        // SAFETY: the port is open, and `queue` is writable.
        let call = |id| unsafe { sys::rte_eth_rx_queue_info_get(id, 0, &raw mut queue) };
        self.call("query a receive queue", call).ok().map(|()| queue.scattered_rx != 0)
    }

    /// Changes the MTU of a configured device. Many drivers refuse while they run.
    pub fn set_mtu(&self, mtu: u16) -> Result<(), Error> {
        const ACTION: &str = "set the MTU";
        // These would restart the device, and so free the rings under the workers.
        const RESTARTING: [&str; 4] = ["net_vmxnet3", "net_qede", "net_sfc", "net_netvsc"];
        let phase = self.0.phase.lock();
        let restarts = RESTARTING.iter().any(|driver| self.0.driver.starts_with(driver));
        if restarts && matches!(*phase, Phase::Started { .. }) {
            return Err(Error::new(ACTION, libc::EBUSY));
        }
        // SAFETY: we hold the port's lock, and its queues stay as they are.
        check(ACTION, || unsafe { sys::rte_eth_dev_set_mtu(self.id(), mtu) }).map(drop)
    }

    /// The device's own counts since it started.
    pub fn losses(&self) -> Result<Losses, Error> {
        // The af_xdp driver writes a counter for each of its queues, past the 16 that the structure
        // has room for. This is enough for the most queues that a port can have.
        let mut stats = [sys::rte_eth_stats::default(); 16];
        // SAFETY: the port is open, and `stats` is writable.
        let call = |id| unsafe { sys::rte_eth_stats_get(id, stats.as_mut_ptr()) };
        self.call("read the device's counters", call)?;
        let [stats, ..] = stats;
        Ok(Losses { missed: stats.imissed, errors: stats.ierrors, no_buffer: stats.rx_nombuf })
    }
}

fn c_string(action: &'static str, text: &str) -> Result<CString, Error> {
    CString::new(text).map_err(|_| Error::new(action, libc::EINVAL))
}

fn info(id: u16) -> Result<sys::rte_eth_dev_info, Error> {
    let mut info = sys::rte_eth_dev_info::default();
    // SAFETY: DPDK checks the id, and `info` is writable.
    check("query the device", || unsafe { sys::rte_eth_dev_info_get(id, &raw mut info) })?;
    Ok(info)
}

impl Drop for Port {
    fn drop(&mut self) {
        if !close::wait_for_driver(self.id) {
            return tracing::warn!(
                port = self.id,
                "the device stays open while its driver recovers it"
            );
        }
        let started = match *self.phase.get_mut() {
            Phase::Started { setup, pool, .. } => Some((setup, pool)),
            _ => None,
        };
        let _table = PORT_TABLE.lock();
        // SAFETY: the port is ours, and no queue is left to use it: each keeps it alive.
        unsafe {
            close::close(Unused {
                id: self.id,
                driver: &self.driver,
                on_bus: self.on_bus,
                started,
            });
        }
    }
}
