//! Our copy of one family's routes in a kernel table.

use std::{
    collections::{BTreeMap, HashMap},
    io, slice,
    sync::Arc,
};

use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage,
    route::{RouteAttribute, RouteMessage},
};

use super::{
    Change, Stale,
    alternatives::{self, Alternatives},
    devices::{Devices, Event},
    nexthop::NextHops,
    route::{self, Key, Route},
};
use crate::{
    address::Address,
    device::LOOPBACK,
    netlink::{Message, Netlink},
};

pub(super) struct Mirror {
    pub(super) table: u32,
    pub(super) is_ipv6: bool,
    /// The route in use for each key.
    pub(super) routes: BTreeMap<Key, Arc<Route>>,
    /// The keys with several routes.
    with_alternatives: HashMap<Key, Alternatives>,
    /// A million routes are only a few distinct ones under many keys. Each has its count.
    distinct: HashMap<Arc<Route>, usize>,
}

impl Mirror {
    pub(super) fn empty(table: u32, is_ipv6: bool) -> Self {
        let (routes, with_alternatives, distinct) = <_>::default();
        Self { table, is_ipv6, routes, with_alternatives, distinct }
    }

    /// A new copy of the same table. The flag is false if that was seen to change meanwhile.
    pub(super) fn read_again(
        &self,
        netlink: &mut Netlink,
        devices: &Devices,
        objects: &NextHops,
    ) -> io::Result<(Self, bool)> {
        let family = if self.is_ipv6 { AddressFamily::Inet6 } else { AddressFamily::Inet };
        let mut request = RouteMessage::default();
        request.header.address_family = family;
        request.attributes.push(RouteAttribute::Table(self.table));
        let (mut next, mut lacks_object) = (Self::empty(self.table, self.is_ipv6), false);
        // The routes of a key come one after another, and are stored together.
        let mut run: Option<(Key, Alternatives)> = None;
        let dumped = netlink.dump(RouteNetlinkMessage::GetRoute(request), |reply| {
            // A kernel that lacks the family answers with all others.
            let parsed =
                route::parse(reply.payload, objects).filter(|it| self.holds(it.table, it.key));
            let Some(parsed) = parsed.filter(|it| !it.is_for_address) else { return };
            let Some(route) = parsed.route else {
                lacks_object = true;
                return;
            };
            if let Some((key, alternatives)) = run.take_if(|(key, _)| *key != parsed.key) {
                next.set(key, alternatives, devices);
            }
            let start = || (parsed.key, next.alternatives(parsed.key).to_vec());
            run.get_or_insert_with(start).1.push(route.into());
        });
        if let Some((key, alternatives)) = run {
            next.set(key, alternatives, devices);
        }
        match dumped {
            // A table comes into being with its first route.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok((next, true)),
            is_consistent => Ok((next, is_consistent? && !lacks_object)),
        }
    }

    pub(super) fn distinct(&self) -> impl Iterator<Item = &Arc<Route>> {
        self.distinct.keys()
    }

    /// Whether a route belongs here.
    pub(super) fn holds(&self, table: u32, key: Key) -> bool {
        (table, key.prefix.addr().is_ipv6()) == (self.table, self.is_ipv6)
    }

    /// Follows the notification of a route. Returns true if it may not be the whole story.
    pub(super) fn apply_route(
        &mut self,
        message: &Message,
        (key, route): (Key, Option<Route>),
        devices: &Devices,
        changes: &mut Vec<Change>,
    ) -> Result<bool, Stale> {
        let mut alternatives = self.alternatives(key).to_vec();
        // Each path of an IPv6 route is a route of its own to the kernel, and a dump leaves out any
        // other route of that key that stands between them.
        let mut is_doubtful = self.is_ipv6 && alternatives.iter().any(|route| route.is_multipath());
        if message.kind == libc::RTM_NEWROUTE {
            is_doubtful |=
                alternatives::add(&mut alternatives, route.ok_or(Stale)?, message.flags)?;
        } else if !alternatives.is_empty() {
            alternatives::delete(&mut alternatives, &route.ok_or(Stale)?, devices)?;
        }
        changes.extend(self.set(key, alternatives, devices));
        Ok(is_doubtful)
    }

    /// Follows what the kernel does to its routes without notice.
    pub(super) fn apply_event(
        &mut self,
        event: Event,
        devices: &Devices,
        changes: &mut Vec<Change>,
    ) -> Result<(), Stale> {
        match event {
            // Routes that drop packets can depend on it without naming it.
            Event::Down(LOOPBACK) => Err(Stale),
            Event::Down(device) => self.remove_routes_over(device, devices, changes),
            Event::Carrier(device) => {
                self.expect_none(|route| route.uses(device) && route.sole_device().is_none())?;
                let keys: Vec<_> = self.with_alternatives.keys().copied().collect();
                changes.extend(
                    keys.into_iter()
                        .filter_map(|key| self.set(key, self.alternatives(key).to_vec(), devices)),
                );
                Ok(())
            }
            Event::FirstAddress(address) | Event::AddressGone { address, .. }
                if address.local.addr().is_ipv6() != self.is_ipv6 =>
            {
                Ok(())
            }
            Event::FirstAddress(Address { device, .. }) => self.expect_none(|route| {
                route.paths().iter().any(|path| path.dead && path.device == device)
            }),
            // This may be all that shows that IPv6 has been turned off there.
            Event::AddressGone { address: Address { device, .. }, was_last } if self.is_ipv6 => {
                self.expect_none(|route| was_last && route.uses(device) && !route.is_connected())
            }
            Event::AddressGone { address, was_last } => {
                if was_last {
                    self.remove_routes_over(address.device, devices, changes)?;
                }
                self.check_source(&address, devices)
            }
        }
    }

    /// Checks that no route has gone with its `src`. The kernel does announce the end of the
    /// address's own connected route, and another device that has the address keeps its one.
    fn check_source(&self, gone: &Address, devices: &Devices) -> Result<(), Stale> {
        let source = gone.local.addr();
        let is_at_risk = |route: &Route| {
            let keeps_it = |device| route.is_connected() && devices.has_address(device, source);
            route.source == Some(source) && !route.attached_to().is_some_and(keeps_it)
        };
        let at_risk = self.distinct.iter().filter(|(route, _)| is_at_risk(route));
        let has_own = gone.route().is_some_and(|(prefix, metric)| {
            let alternatives = self.alternatives(Key::plain(prefix, metric));
            alternatives.iter().any(|route| route.is_connected() && is_at_risk(route))
        });
        let count: usize = at_risk.map(|(_, count)| count).sum();
        if count > has_own.into() { Err(Stale) } else { Ok(()) }
    }

    /// Checks that the routes agree with the object `id`, which has changed or gone.
    pub(super) fn check_object(&self, id: u32, objects: &NextHops) -> Result<(), Stale> {
        self.expect_none(|route| {
            let object = route.object.filter(|own| objects.involves(*own, id));
            object.is_some_and(|own| route.action.is_none() || objects.action(own) != route.action)
        })
    }

    fn expect_none(&self, is_affected: impl Fn(&Route) -> bool) -> Result<(), Stale> {
        if self.distinct.keys().any(|route| is_affected(route)) { Err(Stale) } else { Ok(()) }
    }

    fn remove_routes_over(
        &mut self,
        device: u32,
        devices: &Devices,
        changes: &mut Vec<Change>,
    ) -> Result<(), Stale> {
        if self.expect_none(|route| route.uses(device)).is_ok() {
            return Ok(());
        }
        self.expect_none(|route| route.uses(device) && route.sole_device().is_none())?;
        let over = self.routes.iter().filter(|(_, route)| route.uses(device)).map(|(key, _)| key);
        let keys: Vec<_> = over.chain(self.with_alternatives.keys()).copied().collect();
        for key in keys {
            let mut alternatives = self.alternatives(key).to_vec();
            alternatives.retain(|route| !route.uses(device));
            changes.extend(self.set(key, alternatives, devices));
        }
        Ok(())
    }

    /// All routes with this key, in the kernel's order.
    pub(super) fn alternatives(&self, key: Key) -> &[Arc<Route>] {
        let several = self.with_alternatives.get(&key).map(Vec::as_slice);
        several.or_else(|| self.routes.get(&key).map(slice::from_ref)).unwrap_or_default()
    }

    /// Makes these the routes of `key`, in a time that grows with their number. Linux sets no limit
    /// to that, but it too goes through them all for each change.
    fn set(
        &mut self,
        key: Key,
        mut alternatives: Alternatives,
        devices: &Devices,
    ) -> Option<Change> {
        alternatives.iter_mut().for_each(|route| self.share(route));
        let new = alternatives::in_use(&alternatives, devices).cloned();
        let old = match &new {
            Some(new) => self.routes.insert(key, new.clone()),
            None => self.routes.remove(&key),
        };
        let several = match alternatives.len() {
            0 | 1 => self.with_alternatives.remove(&key),
            _ => self.with_alternatives.insert(key, alternatives),
        };
        several.as_deref().unwrap_or(old.as_slice()).iter().for_each(|route| self.release(route));
        (old != new).then_some(Change { table: self.table, key, old, new })
    }

    fn share(&mut self, route: &mut Arc<Route>) {
        let entry = self.distinct.entry(route.clone());
        *route = entry.key().clone();
        *entry.or_default() += 1;
    }

    fn release(&mut self, route: &Arc<Route>) {
        match self.distinct.get_mut(route) {
            Some(count @ 2..) => *count -= 1,
            _ => drop(self.distinct.remove(route)),
        }
    }

    /// What turns this copy into `next`: new routes first, so that nothing is ever left unrouted.
    pub(super) fn changes_to<'a>(&'a self, next: &'a Self) -> impl Iterator<Item = Change> {
        let table = self.table;
        let present = next.routes.iter().filter_map(move |(&key, new)| {
            let old = self.routes.get(&key);
            (old != Some(new)).then(|| Change {
                table,
                key,
                old: old.cloned(),
                new: Some(new.clone()),
            })
        });
        let gone = self.routes.iter().filter(|(key, _)| !next.routes.contains_key(key));
        present.chain(gone.map(move |(&key, old)| Change {
            table,
            key,
            old: Some(old.clone()),
            new: None,
        }))
    }
}
