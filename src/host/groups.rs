//! Tells the control core which multicast the host wants.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use hopline_dataplane::Mac;

/// How late a join and a leave may be noticed.
const JOIN_DELAY: Duration = Duration::from_millis(1);
const LEAVE_DELAY: Duration = Duration::from_millis(100);
/// After a read comes a pause of so many times its length, up to a limit.
const PAUSE_FACTOR: u32 = 20;
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// A copy of the kernel's list. The kernel announces no change to it, so it is read on demand.
#[derive(Default)]
pub(super) struct Groups {
    joined: HashSet<(u32, Mac)>,
    /// The devices that take every group.
    take_all: HashSet<u32>,
    /// The devices that may have begun to, which the kernel does not always announce.
    to_recheck: HashSet<u32>,
    read_at: Option<Instant>,
    pause: Duration,
    is_unreadable: bool,
}

impl Groups {
    /// Whether `group` is joined on the device `index`. True if nobody can tell.
    pub(super) fn contains(&mut self, index: u32, group: Mac) -> bool {
        let delay = if self.joined.contains(&(index, group)) { LEAVE_DELAY } else { JOIN_DELAY };
        if self.read_at.is_none_or(|time| time.elapsed() >= delay.max(self.pause)) {
            self.read();
        }
        let is_joined = self.is_unreadable || self.joined.contains(&(index, group));
        if !is_joined {
            self.to_recheck.insert(index);
        }
        is_joined || self.take_all.contains(&index)
    }

    /// The devices that have been sent a group beyond their list since the last call.
    pub(super) fn take_to_recheck(&mut self) -> HashSet<u32> {
        std::mem::take(&mut self.to_recheck)
    }

    pub(super) fn set_takes_all(&mut self, index: u32, takes_all: bool) {
        if takes_all {
            self.take_all.insert(index);
        } else {
            self.take_all.remove(&index);
        }
    }

    fn read(&mut self) {
        let start = Instant::now();
        let joined = hopline_linux::joined_groups();
        if let Some(error) = joined.as_ref().err().filter(|_| !self.is_unreadable) {
            tracing::warn!("the host gets all multicast: {error}");
        }
        self.is_unreadable = joined.is_err();
        self.joined = joined.unwrap_or_default();
        self.pause = (start.elapsed() * PAUSE_FACTOR).min(LONGEST_PAUSE);
        self.read_at = Some(start);
    }
}
