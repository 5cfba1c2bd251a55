//! A Linux interface, prepared for one of the drivers.

mod bpf;
mod checksum;
mod driver;
mod ethtool;
mod fanout;
mod filter;
mod interpose;
mod journal;
mod leak;
mod membership;
mod prepare;
mod ring;
mod setup;
mod sharing;
mod shield;
mod shielding;
pub(crate) mod socket;
mod sockets;
pub(crate) mod sockopt;
mod state;
mod switch;
mod xdp;

use std::os::{fd::OwnedFd, unix::net::UnixDatagram};

pub use checksum::finish_checksum;
use hopline_base::Mac;
use hopline_config::Driver;
use netlink_packet_route::link::LinkFlags;
use parking_lot::Mutex;
pub(crate) use prepare::conflicts;

pub use self::{
    membership::Frames,
    sharing::LinkHandles,
    shield::Shield,
    switch::{Receivers, Switch},
};
use self::{membership::Membership, sockets::Sockets, state::State};
use crate::{Error, device::Device, error::Doing};

/// What the router wants of a link.
#[derive(Clone, Copy, Debug, Default)]
pub struct LinkPlan {
    /// The driver that will use it.
    pub driver: Driver,
    /// A MAC to receive for, beside the link's own.
    pub mac: Option<Mac>,
    /// The least MTU that it must have.
    pub mtu: Option<u16>,
    /// Whether to hide its IP and ARP traffic from the host's stack.
    pub shield: bool,
    /// Whether the router speaks IPv6 on it untagged, so that the host must not.
    pub ipv6: bool,
}

/// A link as the kernel sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkStatus {
    /// The link's own MAC, whatever the plan's.
    pub mac: Mac,
    /// The link's own MTU, which may be above the plan's.
    pub mtu: u16,
    /// Whether it exists, is enabled and has a carrier.
    pub up: bool,
}

/// The sole use of a Linux interface. Drop it after the port, and the interface is as it was.
pub struct Link {
    // Dropped in this order: what needs the link up, then the journal's changes, then the claim.
    // Whoever holds two of the locks takes `state` first.
    sockets: Mutex<Sockets>,
    membership: Mutex<Membership>,
    pass_all: Mutex<Option<OwnedFd>>,
    state: Mutex<State>,
    /// The name in the configuration, which the kernel may no longer use.
    name: String,
    rx_queues: u16,
    original_mtu: u16,
    was_promiscuous: bool,
    claim: Mutex<UnixDatagram>,
}

impl Link {
    /// True once the interface has been deleted, or moved to another namespace.
    pub fn is_gone(&self) -> bool {
        !self.membership.lock().has_device()
    }

    /// Asks the kernel. Call it several times a second: it also gets the driver's sockets going
    /// again after the link was down or stalled.
    pub fn status(&self) -> LinkStatus {
        let mut state = self.state.lock();
        let (is_found, is_gone) = (state.refresh().is_ok(), self.is_gone());
        if is_gone {
            // These programs would follow the link into another namespace.
            state.shields.clear();
            self.pass_all.lock().take();
        }
        let Device { mac, mtu, flags, .. } = state.device;
        let up = is_found && !is_gone && flags.contains(LinkFlags::Up | LinkFlags::LowerUp);
        if up {
            self.sockets.lock().flush(state.device.is_veth());
        }
        LinkStatus { mac, mtu: u16::try_from(mtu).unwrap_or(u16::MAX), up }
    }

    /// How many receive queues the device spreads frames over.
    pub fn rx_queues(&self) -> u16 {
        self.rx_queues
    }

    /// The link's MTU before the router raised it.
    pub fn original_mtu(&self) -> u16 {
        self.original_mtu
    }

    /// Whether the host had put the link in promiscuous mode.
    pub fn was_promiscuous(&self) -> bool {
        self.was_promiscuous
    }

    /// The kernel's number for the interface.
    pub fn index(&self) -> u32 {
        self.state.lock().device.index
    }

    /// Raises the link's MTU to `mtu` if it is lower.
    pub fn set_mtu(&self, mtu: u16) -> Result<(), Error> {
        let mut state = self.state.lock();
        let (netlink, device) = state.refresh()?;
        prepare::raise_mtu(netlink, device, mtu)?;
        state.plan.mtu = Some(mtu);
        Ok(())
    }

    /// Lets `frames` through the device's receive filter.
    pub fn receive(&self, frames: Frames) -> Result<(), Error> {
        self.membership.lock().receive(frames).doing("set the filter of", &self.name)
    }

    /// Takes back one call of [`Self::receive`].
    pub fn stop_receiving(&self, frames: Frames) -> Result<(), Error> {
        self.membership.lock().stop_receiving(frames).doing("set the filter of", &self.name)
    }
}
