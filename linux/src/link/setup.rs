//! Claims a link and prepares it, at the start and when it has been made again.

use std::os::fd::OwnedFd;

use netlink_packet_route::link::LinkFlags;
use parking_lot::Mutex;

use super::{
    Link, LinkPlan, Shield, ethtool::Ethtool, journal::Change, membership::Membership, prepare,
    state::State,
};
use crate::{Error, error::Doing, netlink::Netlink};

impl Link {
    /// Claims and prepares the interface `name`. After an error it is as it was.
    pub fn open(name: &str, plan: &LinkPlan) -> Result<Self, Error> {
        let link = Self::new(name, plan, None)?;
        link.prepare(true)?;
        Ok(link)
    }

    /// With the `claim` of another router, the link is shared with that one.
    pub(super) fn new(name: &str, plan: &LinkPlan, claim: Option<OwnedFd>) -> Result<Self, Error> {
        let mut netlink = Netlink::open().doing("look up", name)?;
        let (device, is_shared) = (prepare::find(&mut netlink, name)?, claim.is_some());
        Ok(Self {
            membership: Membership::open(device.index)
                .doing("open a packet socket on", name)?
                .into(),
            claim: claim.map_or_else(|| prepare::claim(&device), |it| Ok(it.into()))?.into(),
            rx_queues: Ethtool::open(&device.name).doing("look up", name)?.rx_queues(),
            name: name.into(),
            original_mtu: u16::try_from(Change::original_mtu(&device)).unwrap_or(u16::MAX),
            was_promiscuous: device.flags.contains(LinkFlags::Promisc),
            pass_all: Mutex::default(),
            sockets: Mutex::default(),
            state: State::new(netlink, device, *plan, is_shared).into(),
        })
    }

    pub(super) fn prepare(&self, with_driver: bool) -> Result<(), Error> {
        let mut state = self.state.lock();
        let plan = state.plan;
        // What a crashed run left is undone first, except that the link need not flap.
        if !state.is_shared {
            state.undo(|change| *change != Change::Up);
        }
        let (netlink, device) = state.refresh()?;
        let name = &device.name;
        prepare::raise_mtu(netlink, device, plan.mtu.unwrap_or(0))?;
        if with_driver {
            self.fit_driver(netlink, device, plan.driver)?;
        }
        prepare::widen_filter(&mut self.membership.lock(), device, &plan)
            .doing("set the filter of", name)?;
        drop(state);
        self.set_shield(Shield::Ip, plan.shield)?;
        // The host starts to speak IPv6 as soon as the link is up. The router asks for this shield
        // again once it runs, and warns then if it cannot have it.
        let _ = self.set_shield(Shield::Ipv6, plan.ipv6);
        let mut state = self.state.lock();
        state.warn_of_conflicts(&plan);
        let (netlink, device) = state.refresh()?;
        prepare::bring_up(netlink, device).doing("bring up", &device.name)
    }

    /// Claims and prepares the interface that has the name of one that [is gone](Self::is_gone).
    /// False if there is none. All sockets must then be opened anew.
    pub fn reattach(&self) -> Result<bool, Error> {
        let mut state = self.state.lock();
        let device = match prepare::find(&mut state.netlink, &self.name) {
            Err(Error::Missing { .. }) => return Ok(false),
            found => found?,
        };
        if device.index != state.device.index {
            *self.claim.lock() = prepare::claim(&device)?;
        }
        let index = device.index;
        state.device = device;
        state.shields.clear();
        drop(state);
        self.prepare(true)?;
        let mut membership = self.membership.lock();
        *membership = membership.repeat_on(index).doing("set the filter of", &self.name)?;
        Ok(true)
    }
}
