//! Raises a link's shields, and keeps them up whatever others do to the link.

use tracing::warn;

use super::{Frames, Link, LinkPlan, Shield, state::State};
use crate::{Error, error::Doing};

impl Link {
    /// Keeps the host's stack away from some of the link's traffic, or lets it back.
    pub fn set_shield(&self, shield: Shield, raised: bool) -> Result<(), Error> {
        let mut state = self.state.lock();
        match shield {
            Shield::Ip => state.plan.shield = raised,
            Shield::Ipv6 => state.plan.ipv6 = raised,
        }
        if !raised {
            state.lower(shield);
            return Ok(());
        }
        if state.has_shield(shield) {
            return Ok(());
        }
        let (netlink, device) = state.refresh()?;
        if shield == Shield::Ip {
            // The groups that the host joins on a twin are unknown to the link.
            let widened = self.membership.lock().keep_receiving(Frames::Multicast);
            widened.doing("set the filter of", &device.name)?;
        }
        match shield.raise(netlink, device).doing("add a tc filter to", &device.name) {
            Ok(raised) => state.shields.push(raised),
            Err(error) => {
                state.lower(shield);
                return Err(error);
            }
        }
        Ok(())
    }

    /// Puts back a shield that somebody has removed or overtaken, and logs each new way in which
    /// the host's stack and the router get in each other's way.
    pub fn review(&self) -> Result<(), Error> {
        // A link that is gone is prepared anew when it returns.
        if self.state.lock().refresh().is_err() {
            return Ok(());
        }
        let restored = self.raise_lost_shields().and_then(|()| self.move_shields_ahead());
        let mut state = self.state.lock();
        let (shield, ipv6) = (state.has_shield(Shield::Ip), state.has_shield(Shield::Ipv6));
        let in_force = LinkPlan { shield, ipv6, ..state.plan };
        state.warn_of_conflicts(&in_force);
        restored
    }

    fn raise_lost_shields(&self) -> Result<(), Error> {
        let mut state = self.state.lock();
        let State { netlink, device, shields, .. } = &mut *state;
        let lost = shields.iter().filter(|raised| raised.is_lost(netlink, device));
        let lost: Vec<_> = lost.map(|raised| raised.shield).collect();
        drop(state);
        lost.into_iter().try_for_each(|shield| {
            warn!(
                "the tc filter that keeps the host off {} was removed, and is put back",
                self.name
            );
            self.set_shield(shield, false).and_then(|()| self.set_shield(shield, true))
        })
    }

    fn move_shields_ahead(&self) -> Result<(), Error> {
        let mut state = self.state.lock();
        let State { netlink, device, shields, .. } = &mut *state;
        let mut has_moved = false;
        for raised in shields {
            has_moved |=
                raised.move_ahead(netlink, device).doing("move a tc filter on", &self.name)?;
        }
        if has_moved {
            warn!(
                "a new tc filter on {} ran before the one that keeps the host off it, and now \
                 runs after it",
                self.name
            );
        }
        Ok(())
    }
}
