//! What Hopline knows of a link, and what it has to undo there.

use tracing::warn;

use super::{
    LinkPlan, Shield,
    journal::{self, Change},
    prepare,
    shield::Raised,
};
use crate::{Error, device::Device, error::Doing, netlink::Netlink};

pub(super) struct State {
    pub(super) netlink: Netlink,
    /// As last seen.
    pub(super) device: Device,
    pub(super) plan: LinkPlan,
    pub(super) shields: Vec<Raised>,
    /// Another router uses the link too, so none of the journal's changes is ours to undo.
    pub(super) is_shared: bool,
    /// That router gets the frames, so new packet sockets must not.
    pub(super) is_standby: bool,
    /// The conflicts with the host that were last logged.
    conflicts: Vec<String>,
}

impl State {
    pub(super) fn new(netlink: Netlink, device: Device, plan: LinkPlan, is_shared: bool) -> Self {
        let (shields, conflicts) = <_>::default();
        Self { netlink, device, plan, shields, is_shared, is_standby: false, conflicts }
    }

    pub(super) fn refresh(&mut self) -> Result<(&mut Netlink, &Device), Error> {
        self.device = self.netlink.device(self.device.index).doing("look up", &self.device.name)?;
        Ok((&mut self.netlink, &self.device))
    }

    pub(super) fn undo(&mut self, wanted: impl Fn(&Change) -> bool) {
        // A link that is gone needs no undoing.
        if let Ok((netlink, device)) = self.refresh() {
            journal::undo(netlink, device, wanted);
        }
    }

    /// Logs the ways in which the host's stack and the router get in each other's way, but for
    /// those that the last call found.
    pub(super) fn warn_of_conflicts(&mut self, plan: &LinkPlan) {
        let Self { netlink, device, shields, .. } = self;
        let mut found = prepare::conflicts(netlink, device, plan);
        found.extend(shields.iter().find_map(|raised| raised.conflict(netlink, device)));
        found.iter().filter(|new| !self.conflicts.contains(new)).for_each(|new| warn!("{new}"));
        self.conflicts = found;
    }

    pub(super) fn has_shield(&self, shield: Shield) -> bool {
        self.shields.iter().any(|raised| raised.shield == shield)
    }

    /// The qdisc goes with the last shield.
    pub(super) fn lower(&mut self, shield: Shield) {
        self.shields.retain(|raised| raised.shield != shield);
        if self.is_shared {
            return;
        }
        self.undo(|change| *change == Change::Shield(shield));
        let is_shield = |change: &Change| matches!(change, Change::Shield(_));
        if self.refresh().is_ok_and(|(_, device)| !Change::is_on(device, is_shield)) {
            self.undo(|change| *change == Change::Qdisc);
        }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        if !self.is_shared {
            self.undo(|_| true);
        }
    }
}
