//! The MTU that a device is told, and the one that it ends up with.

use anyhow::{Context, Result, ensure};
use hopline_dataplane::limits::DEFAULT_MTU;
use hopline_dpdk::{Buffers, Capabilities, Error};
use tracing::warn;

use super::{Ethdev, quirks::Quirks};
use crate::ports::{
    kind::Kind,
    plan::{Plan, mtu_within},
};

const VLAN_TAG: u16 = 4;

#[derive(Clone, Copy, Debug)]
pub(super) struct Mtu {
    /// The longest packet that the device carries.
    pub(super) carried: u16,
    /// The most that it and its buffers allow without a restart.
    pub(super) largest: u16,
    /// The most that it can be told.
    most: u16,
    tag: Tag,
}

/// Room for a VLAN tag on a packet of the full MTU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Tag {
    /// The driver allows for it, or has refused to.
    Settled,
    /// The first VLAN will need it.
    Missing,
    /// The device is told four bytes more.
    Added,
}

impl Mtu {
    /// The MTU of a device that has not been opened yet.
    pub(super) fn assumed(mtu: u16) -> Self {
        Self { carried: mtu, largest: mtu, most: mtu, tag: Tag::Settled }
    }

    pub(super) fn new(
        plan: &Plan,
        wanted: u16,
        device: &Capabilities,
        pool: Buffers,
    ) -> Result<Self> {
        let buffers = if Quirks::of(device).fixed_buffers { plan.buffers() } else { pool };
        let most = if plan.kind.ignores_mtu() { u16::MAX } else { device.max_mtu };
        // A NIC on Google Cloud has 1460, and needs no `mtu` for that.
        let carried = if wanted == plan.default_mtu { wanted.min(most) } else { wanted };
        ensure!(carried <= most, "the device carries an MTU of at most {most}; lower `mtu`");
        let tag = match plan.kind == Kind::Nic && !device.room_for_tag {
            true if plan.has_vlans => Tag::Added,
            true => Tag::Missing,
            false => Tag::Settled,
        };
        Ok(Self { carried, largest: mtu_within(buffers).min(most), most, tag })
    }

    /// What the device is configured with, unless that is its default.
    pub(super) fn configured(self, plan: &Plan) -> Option<u16> {
        Some(self.told()).filter(|mtu| *mtu != DEFAULT_MTU && !plan.kind.ignores_mtu())
    }

    fn told(self) -> u16 {
        (self.carried + if self.tag == Tag::Added { VLAN_TAG } else { 0 }).min(self.most)
    }

    /// Tells a configured NIC before it starts. Some drivers pass the MTU on in no other way, and
    /// only here does a virtual function say that its host allows less.
    pub(super) fn negotiate(self, device: &impl Ethdev) -> (Self, Option<Error>) {
        let refusal = match device.set_mtu(self.told()) {
            Err(refusal) if !refusal.is_unsupported() => refusal,
            _ => return (self, None),
        };
        let untagged = Self { tag: Tag::Settled, ..self };
        let standard = Self { carried: self.carried.min(DEFAULT_MTU), ..untagged };
        let mut lower = [untagged, standard].into_iter().filter(|it| it.told() < self.told());
        // A driver that takes no MTU at all this way has the configured one.
        lower
            .find(|it| device.set_mtu(it.told()).is_ok())
            .map_or((self, None), |it| (it, Some(refusal)))
    }

    /// Says what is lost, now that the device has `self` in place of what was `wanted`.
    pub(super) fn warn_of(self, wanted: Self, refusal: &Error, plan: &Plan) {
        let (told, carried) = (wanted.told(), self.carried);
        if carried < wanted.carried {
            warn!(
                "{plan} refuses an MTU of {told}, and runs with {carried}; for a virtual function, \
                 raise the MTU of the host's port: {refusal}"
            );
        } else {
            warn!(
                "{plan} refuses an MTU of {told}, and may drop tagged packets of the full {carried} \
                 bytes; if it does, set `mtu = {}` on its VLANs: {refusal}",
                carried - VLAN_TAG
            );
        }
    }

    /// Never lowers it: many NICs would have to stop for that, and nothing is gained.
    pub(super) fn raise(&mut self, device: &impl Ethdev, plan: &Plan, mtu: u16) -> Result<()> {
        let raised = Self { carried: mtu.max(self.carried), ..*self };
        if !plan.kind.ignores_mtu() {
            self.change(device, raised).context("this device needs a restart for a larger MTU")?;
        }
        *self = raised;
        Ok(())
    }

    /// For the first VLAN of a running device.
    pub(super) fn make_room_for_tag(&mut self, device: &impl Ethdev, plan: &Plan) {
        if self.tag != Tag::Missing {
            return;
        }
        let wanted = Self { tag: Tag::Added, ..*self };
        match self.change(device, wanted) {
            Ok(()) => *self = wanted,
            Err(refusal) => {
                self.tag = Tag::Settled;
                self.warn_of(wanted, &refusal, plan);
            }
        }
    }

    /// An ixgbe virtual function that has asked for too much receives nothing until it asks again.
    fn change(self, device: &impl Ethdev, new: Self) -> Result<(), Error> {
        if new.told() == self.told() {
            return Ok(());
        }
        let outcome = device.set_mtu(new.told());
        if outcome.is_err() {
            let _ = device.set_mtu(self.told());
        }
        outcome
    }
}
