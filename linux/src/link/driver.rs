//! What a driver needs of a link: its offloads, and sockets.

use std::os::fd::OwnedFd;

use hopline_config::Driver;

use super::{
    Link, interpose, prepare,
    socket::{Receiver, Sender},
    sockets::Adoption,
};
use crate::{Error, device::Device, error::Doing, netlink::Netlink};

impl Link {
    pub(super) fn fit_driver(
        &self,
        netlink: &mut Netlink,
        device: &Device,
        driver: Driver,
    ) -> Result<(), Error> {
        prepare::turn_offloads_off(netlink, device, driver)
            .doing("set the offloads of", &device.name)?;
        if driver == Driver::Socket {
            prepare::warn_of_old_kernel(&device.name);
        }
        let mut pass_all = self.pass_all.lock();
        if pass_all.is_none() {
            *pass_all = prepare::set_up_xdp(netlink, device, driver)?;
        }
        Ok(())
    }

    /// For the socket driver: `count` receive queues, over which the kernel spreads the flows.
    pub fn receivers(&self, count: usize, rings: bool) -> Result<Vec<Receiver>, Error> {
        let is_standby = self.state.lock().is_standby;
        Receiver::open(self.index(), count, rings, is_standby)
            .doing("open a packet socket on", &self.name)
    }

    /// For the socket driver: one transmit queue.
    pub fn sender(&self) -> Result<Sender, Error> {
        Sender::open(self.index()).doing("open a packet socket on", &self.name)
    }

    /// For each receive queue of DPDK's driver, a descriptor that is readable when a frame waits.
    pub fn vdev_sockets(&self) -> Result<Vec<OwnedFd>, Error> {
        self.sockets.lock().duplicate().doing("watch the sockets on", &self.name)
    }

    /// Runs `probe`, in which the driver opens its sockets on this thread, and takes charge of
    /// them. af_packet opens them when it is probed, af_xdp when its receive queues are set up.
    pub fn adopt_sockets<T>(&self, probe: impl FnOnce() -> T) -> T {
        let is_standby = self.state.lock().is_standby;
        let (result, adoption) = interpose::watch(Adoption::new(self.index(), is_standby), probe);
        if let Some(adoption) = adoption {
            self.sockets.lock().keep(adoption);
        }
        result
    }

    /// How many frames the kernel has dropped because a receive ring was full.
    pub fn overflows(&self) -> u64 {
        self.sockets.lock().overflows()
    }
}
