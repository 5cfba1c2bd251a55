//! Follows some of the kernel's routing tables, in both families.
//!
//! Changes are taken from notifications. Whenever those may not be the whole story, one family's
//! part of one table is read again and compared with our copy.

mod alternatives;
mod devices;
mod displaced;
mod mirror;
mod nexthop;
mod path;
mod route;
mod subscription;
mod trust;

use std::{
    io, mem,
    os::fd::{AsFd, BorrowedFd},
    sync::Arc,
    time::Instant,
};

use netlink_packet_core::NLM_F_REPLACE;
use tracing::{debug, info, warn};

use self::{
    devices::{Devices, Event},
    mirror::Mirror,
    nexthop::{NextHops, RTM_DELNEXTHOP, RTM_NEWNEXTHOP},
    trust::Trust,
};
pub use self::{
    displaced::Displaced,
    path::{Action, Path},
    route::{Key, Route},
};
use crate::{
    Error,
    device::LOOPBACK,
    error::Doing,
    netlink::{Message, Netlink},
};

/// The tables that Linux routes by without a rule of the operator's, beside the main one.
pub const IMPLICIT_TABLES: [u32; 2] = [libc::RT_TABLE_LOCAL as u32, libc::RT_TABLE_DEFAULT as u32];

/// The most notifications that one call handles.
const BATCH: usize = 4096;

/// A route that came, went or changed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    /// The table that it is in.
    pub table: u32,
    /// Which route.
    pub key: Key,
    /// What it was before, if it existed.
    pub old: Option<Arc<Route>>,
    /// What it is now, if it exists.
    pub new: Option<Arc<Route>>,
}

/// The kernel may have changed in a way that its messages do not tell.
struct Stale;

/// Copies of kernel tables that are kept up to date. It never blocks for a change: wait for
/// [`Self::descriptor`] and [`Self::deadline`], and then ask for [`Self::changes`].
pub struct Follower {
    requests: Netlink,
    /// `None` once the kernel has dropped a notification.
    notifications: Option<Netlink>,
    copies: Copies,
    /// Reading takes at most half of the time.
    next_read: Instant,
    reads: usize,
}

#[derive(Default)]
struct Copies {
    devices: Devices,
    objects: NextHops,
    mirrors: Vec<(Mirror, Trust)>,
    /// The changes that have not been handed out.
    changes: Vec<Change>,
}

impl Follower {
    /// Reads the tables.
    pub fn open(tables: &[u32]) -> Result<Self, Error> {
        let families =
            |&table| [false, true].map(|is_ipv6| (Mirror::empty(table, is_ipv6), Trust::Stale));
        let mut this = Self {
            requests: Netlink::open().doing("read", "the kernel's routes")?,
            notifications: None,
            copies: Copies {
                mirrors: tables.iter().flat_map(families).collect(),
                ..<_>::default()
            },
            next_read: Instant::now(),
            reads: 0,
        };
        this.read_due(|_, _| {}).doing("read", "the kernel's routes")?;
        Ok(this)
    }

    /// Readable when there may be changes.
    pub fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.notifications.as_ref().map(AsFd::as_fd)
    }

    /// When [`Self::changes`] has work even if the kernel says nothing.
    pub fn deadline(&self) -> Option<Instant> {
        let due = |(_, trust): &(_, Trust)| match trust {
            Trust::Fresh => Some(Instant::now()),
            _ => trust.due(self.next_read),
        };
        self.copies.mirrors.iter().filter_map(due).min()
    }

    /// The next changes, in order. After an error none is lost, and a later call tries again.
    pub fn changes(&mut self) -> Result<Vec<Change>, Error> {
        // A new copy must not meet notifications that are older than it is.
        if self.follow() {
            let mut found = Vec::new();
            let read = self.read_due(|old, new| found.extend(old.changes_to(new)));
            self.copies.changes.append(&mut found);
            read.doing("read", "the kernel's routes")?;
        }
        Ok(mem::take(&mut self.copies.changes))
    }

    /// Each route in use with its table, after all changes so far.
    pub fn routes(&self) -> impl Iterator<Item = (u32, Key, &Arc<Route>)> {
        self.copies.mirrors.iter().flat_map(|(mirror, _)| {
            mirror.routes.iter().map(|(key, route)| (mirror.table, *key, route))
        })
    }

    /// Each value that [`Self::routes`] shares among its keys, with its table.
    pub fn distinct_routes(&self) -> impl Iterator<Item = (u32, &Arc<Route>)> {
        let mirrors = self.copies.mirrors.iter();
        mirrors.flat_map(|(mirror, _)| mirror.distinct().map(|route| (mirror.table, route)))
    }

    /// How often it has read one family's part of a table.
    pub fn reads(&self) -> usize {
        self.reads
    }

    /// Handles a batch of notifications. True if none is left.
    fn follow(&mut self) -> bool {
        let Some(notifications) = &mut self.notifications else { return true };
        let mut end = None;
        for _ in 0..BATCH {
            match notifications.receive(libc::MSG_DONTWAIT) {
                Ok(messages) => messages.for_each(|message| self.copies.apply(&message)),
                Err(error) => {
                    end = Some(error);
                    break;
                }
            }
        }
        let Some(end) = end else { return false };
        let trusts = self.copies.mirrors.iter_mut().map(|(_, trust)| trust);
        if end.kind() == io::ErrorKind::WouldBlock {
            trusts.filter(|trust| **trust == Trust::Fresh).for_each(|trust| *trust = Trust::Whole);
        } else {
            info!("missed changes to the kernel's routes ({end}); reading them again");
            trusts.for_each(|trust| *trust = Trust::Stale);
            self.notifications = None;
        }
        true
    }

    /// Reads the copies that are due, and shows `compare` each one before and after.
    fn read_due(&mut self, mut compare: impl FnMut(&Mirror, &Mirror)) -> io::Result<()> {
        let (start, earliest) = (Instant::now(), self.next_read);
        let is_due = |trust: Trust| trust.due(earliest).is_some_and(|due| due <= start);
        let Copies { devices, objects, mirrors, .. } = &mut self.copies;
        if !mirrors.iter().any(|(_, trust)| is_due(*trust)) {
            return Ok(());
        }
        if self.notifications.is_none() {
            let tables = mirrors.iter().filter(|(it, _)| it.is_ipv6).map(|(it, _)| it.table);
            let notifications = subscription::subscribe(tables)?;
            *devices = Devices::read(&mut self.requests)?;
            self.notifications = Some(notifications);
        }
        // The kernel announces a loss before it removes the routes that go with it. Unlike a dump,
        // this request waits for the lock that it holds in between.
        self.requests.device(LOOPBACK)?;
        *objects = NextHops::read(&mut self.requests)?;
        for (mirror, trust) in mirrors.iter_mut().filter(|(_, trust)| is_due(*trust)) {
            let family = if mirror.is_ipv6 { "IPv6" } else { "IPv4" };
            debug!("reading the {family} routes of kernel table {}", mirror.table);
            let (next, is_consistent) = mirror.read_again(&mut self.requests, devices, objects)?;
            compare(mirror, &next);
            (*mirror, *trust) =
                (next, if is_consistent { Trust::Fresh } else { Trust::doubtful() });
            self.reads += 1;
        }
        self.next_read = Instant::now() + start.elapsed();
        Ok(())
    }
}

impl Copies {
    /// Follows one notification.
    fn apply(&mut self, message: &Message) {
        let object = match message.kind {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => return self.apply_route(message),
            RTM_NEWNEXTHOP => self.objects.insert(message.payload),
            RTM_DELNEXTHOP => self.objects.remove(message.payload),
            _ => {
                return self.devices.apply(message).into_iter().for_each(|it| self.apply_event(it));
            }
        };
        for (mirror, trust) in &mut self.mirrors {
            if object.is_some_and(|id| mirror.check_object(id, &self.objects).is_err()) {
                *trust = Trust::Stale;
            }
        }
    }

    fn apply_route(&mut self, message: &Message) {
        let Some(route::Parsed { table, key, route, is_for_address }) =
            route::parse(message.payload, &self.objects)
        else {
            return;
        };
        let found = self.mirrors.iter_mut().find(|(mirror, _)| mirror.holds(table, key));
        let Some((mirror, trust)) = found.filter(|(_, trust)| *trust != Trust::Stale) else {
            return;
        };
        if is_for_address {
            if message.kind == libc::RTM_DELROUTE && message.is_requested {
                warn!(
                    "not following the deletion of {} from table {table}: that route belongs to an \
                     address, and goes with `ip address del`",
                    key.prefix
                );
            }
            // It is not copied, but may have replaced a route that is.
            if message.flags & NLM_F_REPLACE != 0 && mirror.routes.contains_key(&key) {
                *trust = Trust::Stale;
            }
            return;
        }
        match mirror.apply_route(message, (key, route), &self.devices, &mut self.changes) {
            Ok(is_doubtful) => trust.note_change(is_doubtful),
            Err(Stale) => *trust = Trust::Stale,
        }
    }

    fn apply_event(&mut self, event: Event) {
        if let Event::Down(device) | Event::Carrier(device) = event
            && !self.devices.has_carrier(device)
        {
            self.objects.forget_device(device);
        }
        for (mirror, trust) in self.mirrors.iter_mut().filter(|(_, it)| *it != Trust::Stale) {
            let before = self.changes.len();
            match mirror.apply_event(event, &self.devices, &mut self.changes) {
                Ok(()) if self.changes.len() == before => {}
                Ok(()) => trust.note_change(false),
                Err(Stale) => *trust = Trust::Stale,
            }
        }
    }
}
