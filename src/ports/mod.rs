//! The configured devices as running ports, with a queue on each for every worker.

mod adapted;
mod attach;
mod carrier;
mod cores;
mod distribute;
mod eal;
mod ethdev;
mod filter;
mod kind;
mod memory;
mod offload;
mod plan;
mod port;
mod queue;
mod shared;
mod sharing;
mod socket;
mod upkeep;
mod waker;

use std::time::Instant;

use anyhow::{Context, Result};
use hopline_config::Config;
use hopline_dataplane::{Interfaces, Mac, wire::ipv6::MIN_MTU};
use hopline_dpdk::Eal;
pub(crate) use hopline_dpdk::{Losses, Mbuf, ThreadGuard};
use hopline_linux::Link;

pub(crate) use self::{
    cores::Cores,
    ethdev::Health,
    memory::PoolUsage,
    queue::{Queue, Waking},
    sharing::OfferedPort,
    upkeep::Renewal,
};
use self::{
    filter::Wanted,
    kind::Kind,
    memory::{Budget, Pools},
    plan::Plan,
    port::Port,
};

/// The interfaces that have a device, numbered in the file's order.
///
/// Drop it after the queues: the devices then close, and Linux links are left as they were found.
pub(crate) struct Ports {
    eal: Eal,
    pools: Pools,
    ports: Vec<Port>,
    workers: usize,
}

/// A device as it is now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Status {
    /// The router's address on it.
    pub(crate) mac: Mac,
    /// The most that it carries, which may be above the configured MTU.
    pub(crate) mtu: u16,
    pub(crate) up: bool,
}

impl Ports {
    /// Starts DPDK and every device, and returns the queues by worker, then by port. The calling
    /// thread is left pinned to the control core. Works once in a process. An `offered`
    /// device that cannot be shared stays [released](Self::released).
    pub(crate) fn open(
        config: &Config,
        cores: &Cores,
        offered: Vec<OfferedPort>,
    ) -> Result<(Self, Vec<Vec<Queue>>)> {
        let plans = Plan::all(config, cores, offered)?;
        let budget = Budget::new(&plans, cores);
        // The threads that DPDK starts inherit this, and so stay off the workers' cores.
        cores::pin(cores.control)?;
        let eal = eal::start(&config.runtime, cores, &plans, &budget)?;
        let pools = budget.allocate(eal)?;
        let workers = cores.workers.len();
        let (ports, queues) = port::start_all(eal, plans, &pools, workers)?;
        Ok((Self { eal, pools, ports, workers }, queues))
    }

    /// Opens a device that is closed, and returns a queue for each worker.
    fn reopen(&self, number: usize) -> Result<Vec<Queue>> {
        let port = &self.ports[number];
        let opened = port.plan.prepare_again().and_then(|()| {
            let device = port.attach(self.eal, number)?;
            port.open(self.eal, number, device, &self.pools, self.workers)
        });
        opened.inspect_err(|_| port.close()).with_context(|| port.plan.to_string())
    }

    /// Runs the drivers' watchdogs, and takes the next step for each device that has failed. Call it
    /// ten times a second on the thread that [opened](Self::open) the ports. `exchange` is to give
    /// each worker its new queue on a port, and to return when the old ones are gone.
    pub(crate) fn recover(&self, exchange: impl Fn(usize, Vec<Queue>)) {
        self.eal.run_timers();
        for (number, port) in self.ports.iter().enumerate() {
            let close = || {
                exchange(number, self.no_queues());
                port.close();
            };
            let open = || self.reopen(number).map(|queues| exchange(number, queues));
            port.ethdev.recover(&port.plan, Instant::now, close, open);
        }
    }

    /// False if [`Self::recover`] has nothing to do. A port of the socket driver goes out of service
    /// only by [`Self::give_up`].
    pub(crate) fn may_need_recovery(&self) -> bool {
        let has_failed = |port| self.health(port).fault().is_some();
        !self.are_all_sockets() || (0..self.ports.len()).any(has_failed)
    }

    /// What the workers have on a port while it is closed.
    pub(crate) fn no_queues(&self) -> Vec<Queue> {
        (0..self.workers).map(|_| Queue::closed()).collect()
    }

    pub(crate) fn health(&self, port: usize) -> Health {
        let port = &self.ports[port];
        port.ethdev.health(&port.plan, Instant::now())
    }

    /// Cheap enough to call ten times a second, and a Linux link needs that to recover from a stall.
    pub(crate) fn status(&self, port: usize) -> Status {
        self.ports[port].status()
    }

    /// Moves a port to its Linux link if that has been made again, or logs why it cannot.
    pub(crate) fn keep_up(&self, port: usize) -> Option<Renewal> {
        let port = &self.ports[port];
        port.upkeep.lock().run(port)
    }

    /// True if the kernel announces every change of every port.
    pub(crate) fn are_all_sockets(&self) -> bool {
        self.ports.iter().all(|port| port.plan.kind == Kind::Socket)
    }

    /// The most that the device and its buffers allow without a restart.
    pub(crate) fn largest_mtu(&self, port: usize) -> u16 {
        self.ports[port].largest_mtu()
    }

    /// Makes the device carry at least `mtu`.
    pub(crate) fn set_mtu(&self, port: usize, mtu: u16) -> Result<()> {
        let port = &self.ports[port];
        port.set_mtu(mtu).with_context(|| port.plan.to_string())
    }

    /// The Linux interface behind a port, if it has one.
    pub(crate) fn link(&self, port: usize) -> Option<&Link> {
        self.ports[port].plan.link.as_ref()
    }

    /// Fits each device to its interfaces. What a device cannot do is a warning. Linux links are
    /// left as they are while they are `shared` with another router.
    pub(crate) fn fit(&self, all: &Interfaces, shared: bool) {
        let mut by_port = vec![Vec::new(); self.ports.len()];
        all.iter().for_each(|interface| by_port[interface.port].push(interface));
        for (port, interfaces) in self.ports.iter().zip(by_port) {
            match &port.plan.link {
                Some(_) if shared => {}
                Some(link) => port.fit_link(link, &interfaces, all),
                None => port.ethdev.set_filter(&port.plan, Wanted::of_device(&interfaces, all)),
            }
            let too_small = interfaces.iter().find(|it| it.has_ipv6() && it.mtu < MIN_MTU);
            if let Some(interface) = too_small.filter(|_| !shared) {
                tracing::warn!(
                    "IPv6 needs an MTU of at least {MIN_MTU}, and the device of {} has {}, so \
                     larger packets are lost; set `mtu` to {MIN_MTU} or more",
                    interface.name,
                    interface.mtu
                );
            }
        }
    }

    pub(crate) fn losses(&self, port: usize) -> Losses {
        self.ports[port].losses()
    }

    pub(crate) fn pool_usage(&self) -> PoolUsage {
        self.pools.usage()
    }

    /// A new mbuf that any port can send. `None` if the pool is empty or the frame does not fit.
    pub(crate) fn copy(&self, frame: &[u8]) -> Option<Mbuf> {
        self.pools.copy(frame)
    }

    /// Pins the calling thread to `cpu`, and gives it a cache in every pool.
    pub(crate) fn enter_thread(&self, cpu: usize) -> Result<ThreadGuard> {
        cores::pin(cpu)?;
        Ok(self.eal.register_thread()?)
    }
}

impl Drop for Ports {
    fn drop(&mut self) {
        port::close_all(std::mem::take(&mut self.ports));
    }
}
