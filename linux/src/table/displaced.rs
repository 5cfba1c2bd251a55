//! Finds the subnets of addresses that the kernel no longer sends to their own link.

use hopline_base::wire::is_link_local;
use ipnet::IpNet;

use super::{Follower, Key, Route, mirror::Mirror, trust::Trust};
use crate::device::LOOPBACK;

/// The connected route of an address, which somebody has deleted or put another route before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Displaced {
    /// The index of the device that has the address.
    pub device: u32,
    /// The subnet.
    pub prefix: IpNet,
    /// False if another route has its place.
    pub is_deleted: bool,
}

impl Follower {
    /// Those of working devices in the followed tables, or `None` while a copy is out of date. The
    /// kernel changes an address and its route one after the other, so one may be here for a moment.
    pub fn displaced(&self) -> Option<Vec<Displaced>> {
        let (devices, mirrors) = (&self.copies.devices, &self.copies.mirrors);
        let routed = devices.addresses().filter(|address| {
            address.device != LOOPBACK
                && devices.has_carrier(address.device)
                && !address.is_tentative()
                && !is_link_local(address.local.addr())
        });
        let displaced = routed.filter_map(|address| {
            let (prefix, metric) = address.route()?;
            let (key, table) = (Key::plain(prefix, metric), devices.table(address.device));
            let (mirror, _) = mirrors.iter().find(|(mirror, _)| mirror.holds(table, key))?;
            mirror.displaced(key, address.device)
        });
        mirrors.iter().all(|(_, trust)| *trust != Trust::Stale).then(|| displaced.collect())
    }
}

impl Mirror {
    /// `own` has the metric that the address was given. Most have none, and IPv6's route then has
    /// 256, so a lower one displaces it.
    fn displaced(&self, own: Key, device: u32) -> Option<Displaced> {
        let all = Key::plain(own.prefix, 0)..=Key::plain(own.prefix, u32::MAX);
        let all = self.routes.range(all).filter(|(key, _)| (key.tos, key.source_length) == (0, 0));
        let is_own = |route: &Route| route.attached_to() == Some(device);
        let is_there =
            all.clone().any(|(key, _)| self.alternatives(*key).iter().any(|it| is_own(it)));
        // Where several devices have the subnet, the route of any of them may come first.
        let mut from_own = all.filter(|(key, _)| key.metric >= own.metric);
        let is_overruled = from_own.next().is_some_and(|(_, it)| !is_own(it) && !it.is_connected());
        let displaced = Displaced { device, prefix: own.prefix, is_deleted: !is_overruled };
        (!is_there || is_overruled).then_some(displaced)
    }
}
