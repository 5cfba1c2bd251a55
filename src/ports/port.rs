//! One port, whatever its driver, from its start to its close.

use std::{
    mem,
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::Instant,
};

use anyhow::{Context, Result, ensure};
use hopline_dataplane::{Interface, Interfaces, limits::MAX_MTU};
use hopline_dpdk::{Device, Eal, Losses, RxQueue};
use hopline_linux::{Link, Shield};
use parking_lot::Mutex;
use tracing::{debug, warn};

use super::{
    Status,
    adapted::RxFixup,
    attach,
    carrier::Carrier,
    distribute::DeviceQueues,
    ethdev::{Dpdk, EthdevPort, Started},
    filter::{Filter, Wanted},
    kind::Kind,
    memory::Pools,
    plan::Plan,
    queue::{Backend, Queue},
    shared::Shared,
    socket::Sockets,
    upkeep::Upkeep,
    waker::Waker,
};

/// The fields drop in this order, so the devices close before a Linux link is restored.
pub(super) struct Port {
    /// Never opened for the socket driver.
    pub(super) ethdev: EthdevPort<Dpdk>,
    /// The other devices that af_xdp needs on some links.
    further: Mutex<Vec<Device>>,
    pub(super) sockets: Mutex<Option<Sockets>>,
    pub(super) plan: Plan,
    shared: Arc<Shared>,
    link_filter: Mutex<Filter>,
    pub(super) upkeep: Mutex<Upkeep>,
    pub(super) carrier: Mutex<Carrier>,
}

/// Returns the ports, and their queues by worker, then by port.
pub(super) fn start_all(
    eal: Eal,
    plans: Vec<Plan>,
    pools: &Pools,
    workers: usize,
) -> Result<(Vec<Port>, Vec<Vec<Queue>>)> {
    // On failure the queues and devices go before the ports, which hold the links.
    let ports: Vec<Port> = plans.into_iter().map(Port::new).collect();
    let mut queues: Vec<Vec<Queue>> = (0..workers).map(|_| Vec::new()).collect();
    let attach = |(index, port): (usize, &Port)| match port.carrier.lock().is_closed() {
        true => Ok(None),
        false => port.attach(eal, index).with_context(|| port.plan.to_string()),
    };
    let devices = ports.iter().enumerate().map(attach).collect::<Result<Vec<_>>>()?;

    for (index, (port, device)) in ports.iter().zip(devices).enumerate() {
        let is_closed = port.carrier.lock().is_closed();
        let of_port = match is_closed {
            true => Ok((0..workers).map(|_| Queue::closed()).collect()),
            false => port.open(eal, index, device, pools, workers),
        };
        let of_port = of_port.with_context(|| port.plan.to_string())?;
        queues.iter_mut().zip(of_port).for_each(|(of_worker, queue)| of_worker.push(queue));
    }
    Ok((ports, queues))
}

/// Restoring a link waits for several of the kernel's grace periods, so all wait together.
pub(super) fn close_all(ports: Vec<Port>) {
    thread::scope(|scope| {
        for port in ports {
            // Without a thread the closure is dropped here, which closes the port too.
            let _ = thread::Builder::new().spawn_scoped(scope, move || drop(port));
        }
    });
}

impl Port {
    fn new(plan: Plan) -> Self {
        let closed = plan.origin.filter(|origin| origin.needs_release);
        Self {
            ethdev: EthdevPort::new(&plan),
            further: Mutex::default(),
            sockets: Mutex::default(),
            shared: Arc::new(Shared { mtu: plan.mtu.into(), ..Shared::default() }),
            plan,
            link_filter: Mutex::default(),
            upkeep: Mutex::default(),
            carrier: closed.map_or(Carrier::Reported, |origin| Carrier::Closed(origin.up)).into(),
        }
    }

    /// Its device, unless the driver is our own.
    pub(super) fn attach(&self, eal: Eal, index: usize) -> Result<Option<Device>> {
        attach::first(eal, &self.plan, index).transpose()
    }

    /// Returns a queue for each worker.
    pub(super) fn open(
        &self,
        eal: Eal,
        index: usize,
        device: Option<Device>,
        pools: &Pools,
        workers: usize,
    ) -> Result<Vec<Queue>> {
        match device {
            Some(device) => Ok(self.start(eal, index, device, pools)?.distribute(workers, index)),
            None => self.open_sockets(pools, workers),
        }
    }

    /// Leaves only the Linux link, if there is one. The port's queues must be gone.
    #[allow(unsafe_code)]
    pub(super) fn close(&self) {
        let (own, further) = (self.ethdev.close(), mem::take(&mut *self.further.lock()));
        let mut is_closed = true;
        for device in own.map(|own| own.device).into_iter().chain(further) {
            is_closed &= device.close();
        }
        let sockets = self.sockets.lock().take();
        drop(sockets);
        if let Some(link) = self.plan.link.as_ref().filter(|_| is_closed) {
            // SAFETY: the devices are closed, so their queues are gone, which held the sockets.
            unsafe { link.detach_driver() };
        }
    }

    fn open_sockets(&self, pools: &Pools, workers: usize) -> Result<Vec<Queue>> {
        let (link, allocator) = (self.plan.link.as_ref().zip(pools.allocator(&self.plan)))
            .expect("the socket driver has a link, and a pool for large frames");
        let (sockets, queues) = Sockets::open(link, workers, allocator, &self.shared)?;
        *self.sockets.lock() = Some(sockets);
        let queue = |queue| Queue::new(Backend::Socket(Box::new(queue)), Some(Vec::new()));
        Ok(queues.into_iter().map(queue).collect())
    }

    fn start(&self, eal: Eal, index: usize, first: Device, pools: &Pools) -> Result<DeviceQueues> {
        let (plan, ethdev) =
            (&self.plan, |device: &Device| Dpdk::new(device.clone(), &self.plan, pools));
        let further = attach::further(eal, plan, index, &first)?;
        let started = plan.adopting_sockets(|| self.ethdev.open(plan, ethdev(&first)))?;
        let (mut rx, mut tx) = first.take_queues()?;
        for device in further {
            plan.adopting_sockets(|| self.ethdev.start_another(plan, &ethdev(&device)))?;
            let (more_rx, more_tx) = device.take_queues()?;
            self.further.lock().push(device);
            rx.extend(more_rx);
            tx.extend(more_tx);
        }
        ensure!(!tx.is_empty(), "the device cannot send; give it a transmit queue");
        self.share_mtu();

        let sockets = plan.link.as_ref().map(Link::vdev_sockets).transpose()?;
        let mut sockets = sockets.into_iter().flatten().map(Waker::Socket);
        let with_waker = |mut queue| {
            let waker = sockets.next().or_else(|| self.interrupt(&mut queue, &started));
            (queue, waker)
        };
        let rx: Vec<_> = rx.into_iter().map(with_waker).collect();
        let wakes = rx.iter().all(|(_, waker)| waker.is_some());
        debug!(mac = %self.ethdev.mac(), queues = rx.len(), wakes, "{plan} started");
        let (allocator, shared) = (pools.allocator(plan), self.shared.clone());
        Ok(DeviceQueues { rx, tx, fixup: self.rx_fixup(&started), allocator, shared })
    }

    fn interrupt(&self, queue: &mut RxQueue, started: &Started) -> Option<Waker> {
        let interrupt = started.setup.interrupts.then(|| queue.interrupt())?;
        interrupt.inspect_err(|error| debug!("{}: {error}", self.plan)).ok().map(Waker::Interrupt)
    }

    fn rx_fixup(&self, started: &Started) -> RxFixup {
        if self.plan.kind.is_linux() {
            RxFixup::FinishChecksums
        } else if !self.plan.kind.is_well_known() || started.chains_mbufs {
            RxFixup::Linearize
        } else {
            RxFixup::None
        }
    }

    pub(super) fn status(&self) -> Status {
        let is_in_service = self.ethdev.health(&self.plan, Instant::now()).fault().is_none();
        let Some(link) = &self.plan.link else {
            let up = is_in_service && self.is_up(self.ethdev.is_up());
            return Status { mac: self.ethdev.mac(), mtu: self.share_mtu(), up };
        };
        let link = link.status();
        let mtu = self.shared.set_mtu(link.mtu.min(self.largest_mtu()));
        let up = is_in_service && self.is_up(link.up);
        Status { mac: self.plan.mac.unwrap_or(link.mac), mtu, up }
    }

    /// Tells the queues the MTU of a device that has no Linux link, and returns theirs.
    fn share_mtu(&self) -> u16 {
        match self.plan.link {
            Some(_) => self.shared.mtu.load(Relaxed),
            None => self.shared.set_mtu(self.ethdev.mtu()),
        }
    }

    fn is_up(&self, reported: bool) -> bool {
        self.carrier.lock().is_up(reported, Instant::now)
    }

    pub(super) fn largest_mtu(&self) -> u16 {
        if self.plan.kind == Kind::Socket { MAX_MTU } else { self.ethdev.largest_mtu() }
    }

    pub(super) fn set_mtu(&self, mtu: u16) -> Result<()> {
        let Some(link) = &self.plan.link else {
            self.ethdev.raise_mtu(&self.plan, mtu)?;
            self.share_mtu();
            return Ok(());
        };
        let largest = self.largest_mtu();
        ensure!(mtu <= largest, "an MTU above {largest} needs a restart");
        link.set_mtu(mtu)?;
        self.shared.mtu.fetch_max(mtu, Relaxed);
        Ok(())
    }

    /// Fits a Linux link to the port's `interfaces`: its filter, and no second IPv6 stack.
    pub(super) fn fit_link(&self, link: &Link, interfaces: &[&Interface], all: &Interfaces) {
        let plan = &self.plan;
        let has_untagged_ipv6 = interfaces.iter().any(|it| it.vlan.is_none() && it.has_ipv6());
        if let Err(error) = link.set_shield(Shield::Ipv6, has_untagged_ipv6) {
            warn!(
                "{plan}: Linux may speak IPv6 beside the router until you set the link's sysctl \
                 disable_ipv6 to 1: {error}"
            );
        }
        let lost = self.link_filter.lock().set(link, Wanted::of_link(interfaces, all));
        lost.iter().for_each(|lost| warn!("{plan} may filter out {lost}"));
    }

    pub(super) fn losses(&self) -> Losses {
        let mut total = self.sockets.lock().as_ref().map(Sockets::losses).unwrap_or_default();
        total += self.ethdev.losses();
        total.errors += self.shared.errors.load(Relaxed);
        total.no_buffer += self.shared.no_buffer.load(Relaxed);
        if let Some(link) = &self.plan.link {
            total.missed = self.plan.kind.missed(total.missed, || link.overflows());
        }
        total
    }
}
