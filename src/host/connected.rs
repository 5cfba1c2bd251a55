//! Tells the operator of the connected routes that Linux no longer uses, and the router still does.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use hopline_linux::table::{Displaced, Follower};
use tracing::warn;

use super::translate::Translator;

/// The time from a change to the next look. A route counts as displaced if two looks in a row find
/// it so, which they do not while an address or a link merely comes or goes.
const SETTLE: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(crate) struct ConnectedRoutes {
    next_look: Option<Instant>,
    /// What the last look found.
    found: BTreeSet<Displaced>,
    logged: BTreeSet<Displaced>,
}

impl ConnectedRoutes {
    /// Call it after any change, and at [`Self::deadline`].
    pub(crate) fn review(&mut self, follower: &Follower, translator: &Translator) {
        let now = Instant::now();
        if *self.next_look.get_or_insert(now + SETTLE) > now {
            return;
        }
        self.next_look = Some(now + SETTLE);
        let Some(displaced) = follower.displaced() else { return };
        let mut found = BTreeSet::new();
        for route in displaced {
            let Some(interface) = translator.connected(route.device, route.prefix) else {
                continue;
            };
            if self.found.contains(&route) && self.logged.insert(route) {
                let change = if route.is_deleted { "deletion" } else { "replacement" };
                warn!(
                    "not following the {change} of the connected route {}: {interface} keeps it \
                     for as long as it has the address",
                    route.prefix
                );
            }
            found.insert(route);
        }
        self.logged.retain(|route| found.contains(route));
        if found == self.logged {
            self.next_look = None;
        }
        self.found = found;
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.next_look
    }
}
