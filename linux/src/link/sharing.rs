//! A link that two routers use while one replaces the other.
//!
//! Meanwhile each only adds to what the other has done to the link. The one that stays then undoes
//! what it has no need of, and the journal is its own again.

use std::{
    mem,
    os::fd::{AsFd, OwnedFd},
};

use hopline_config::Driver;
use netlink_packet_route::link::LinkAttribute;

use super::{Link, LinkPlan, filter, journal::Change, leak, prepare};
use crate::{Error, cbpf, error::Doing};

/// What ties a link to the process that holds it.
pub struct LinkHandles {
    /// Keeps other routers off it.
    pub claim: OwnedFd,
    /// Keeps the XDP program attached that af_packet needs on a veth.
    pub pass_all: Option<OwnedFd>,
}

impl Link {
    /// Copies for the router that is to replace this one.
    pub fn handles(&self) -> Result<LinkHandles, Error> {
        let pass_all = self.pass_all.lock().as_ref().map(OwnedFd::try_clone).transpose();
        let claim = self.claim.lock().as_fd().try_clone_to_owned();
        let handles = claim.and_then(|claim| Ok(LinkHandles { claim, pass_all: pass_all? }));
        handles.doing("hand over", &self.name)
    }

    /// Prepares an interface that another router uses. If the two drivers can run `side_by_side`,
    /// the sockets of this one receive nothing until a [`Switch`](super::Switch) is flipped. If not,
    /// call [`Self::attach_driver`] once the other has gone.
    pub fn join(
        name: &str,
        plan: &LinkPlan,
        handles: LinkHandles,
        side_by_side: bool,
    ) -> Result<Self, Error> {
        let link = Self::new(name, plan, Some(handles.claim))?;
        link.state.lock().is_standby = side_by_side;
        *link.pass_all.lock() =
            handles.pass_all.filter(|_| side_by_side && plan.driver == Driver::AfPacket);
        link.prepare(side_by_side)?;
        Ok(link)
    }

    /// From now on this router undoes nothing on the link, even when it stops.
    pub fn share(&self) {
        self.state.lock().is_shared = true;
    }

    /// Makes way for another router's driver.
    ///
    /// # Safety
    ///
    /// DPDK's devices on the link are closed, and all of [`Self::vdev_sockets`] are dropped.
    #[allow(unsafe_code)]
    pub unsafe fn detach_driver(&self) {
        for socket in mem::take(&mut *self.sockets.lock()).into_xdp() {
            // SAFETY: the caller says that only what the driver has forgotten is left.
            if let Err(error) = unsafe { leak::close_everywhere(socket) } {
                tracing::warn!("cannot close an XDP socket on {}: {error}", self.name);
            }
        }
        *self.pass_all.lock() = None;
        self.state.lock().undo(|change| *change == Change::Xdp);
    }

    /// Prepares the link for our driver, after another's, which may have died there.
    pub fn attach_driver(&self) -> Result<(), Error> {
        let mut state = self.state.lock();
        state.undo(|change| *change == Change::Xdp);
        let driver = state.plan.driver;
        let (netlink, device) = state.refresh()?;
        self.fit_driver(netlink, device, driver)
    }

    /// Ends the sharing: the other router is gone, or is about to go. `receivers` are the driver's
    /// packet sockets, which get their usual filter.
    pub fn take_charge(&self, receivers: &[OwnedFd]) -> Result<(), Error> {
        let mut state = self.state.lock();
        let driver = state.plan.driver;
        (state.is_shared, state.is_standby) = (false, false);
        let listen = |socket| match driver {
            Driver::Socket => cbpf::attach(socket, &filter::arrivals()),
            Driver::AfPacket => cbpf::attach(socket, &filter::arrivals_on(state.device.index)),
            Driver::AfXdp => Ok(()),
        };
        let listening = receivers.iter().try_for_each(listen);
        let is_harmless = |name: &str| prepare::harmful_offloads(driver).all(|it| *it != name);
        state.undo(|change| matches!(change, Change::Offload(name) if is_harmless(name)));
        listening.doing("set the socket filter on", &self.name)
    }

    /// Lowers the MTU to `mtu` again, if a router that has failed to replace this one has raised it.
    pub fn restore_mtu(&self, mtu: u16) -> Result<(), Error> {
        let mut state = self.state.lock();
        let Ok((netlink, device)) = state.refresh() else { return Ok(()) };
        let (original, mtu) = (Change::original_mtu(device), u32::from(mtu));
        if original == mtu {
            state.undo(|change| matches!(change, Change::Mtu(_)));
        } else if original < mtu && mtu < device.mtu {
            netlink
                .set(device.index, LinkAttribute::Mtu(mtu))
                .doing("set the MTU of", &self.name)?;
        }
        Ok(())
    }
}
