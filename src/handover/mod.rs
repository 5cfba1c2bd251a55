//! How one running router replaces another, over the old one's management socket.
//!
//! ```text
//!  new.rs                                   old.rs
//!  Hello ---------------------------------> refuses changes from now on
//!        <--------------------------- Offer links, twins, listeners, routes from commands
//!  builds its tables, opens standby sockets
//!  Prepared ------------------------------> leaves the devices' settings alone
//!        <------------------------- Learned neighbors
//!  Release -------------------------------> closes what cannot be shared (only if there is any)
//!  opens it <---------------------- Released
//!  Ready ---------------------------------> flips the switch, finishes its own packets
//!  forwards <---------------------------- Go
//!  Forwarding ----------------------------> closes its sockets' filters
//!  fits links and twins <------------- Yours
//!  Done ----------------------------------> tells systemd, and exits
//! ```
//!
//! Until it has read `Done`, the old router can undo every step, and does so when the connection
//! ends or falls silent. It alone moves the frames, so a new router that hangs can do it no harm.

mod channel;
mod format;
mod new;
mod old;
mod state;
mod upgrade;

use std::{
    fs,
    os::{fd::OwnedFd, unix::fs::MetadataExt},
    sync::{Arc, atomic::AtomicBool},
};

use anyhow::{Result, bail, ensure};
use crossbeam_channel::{Receiver, Sender};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use self::format::Place;
pub(crate) use self::{
    format::Hello,
    new::find,
    old::{Outcome, Successor},
    upgrade::Program,
};
use crate::systemd;

const RELEASE: &str = env!("CARGO_PKG_VERSION");

pub(crate) const TOO_OLD: &str = "the running router is of a release that cannot hand over, and goes \
    on; stop it and start this one (`systemctl restart hopline`), which interrupts traffic";

/// What the threads of a router share about its replacement.
pub(crate) struct Succession {
    /// Set by SIGINT and SIGTERM.
    pub(crate) stopping: Arc<AtomicBool>,
    /// Held for reading through each change, so that a handover waits for it.
    is_handing_over: RwLock<bool>,
    successors: Sender<Successor>,
    /// The process id of the last successor, and why it has failed unless it has not.
    last: Mutex<Option<(i32, Option<String>)>>,
    program: Program,
}

impl Succession {
    /// The main thread must take the successors from the receiver.
    pub(crate) fn new(program: Program) -> (Arc<Self>, Receiver<Successor>) {
        let (successors, receiver) = crossbeam_channel::bounded(1);
        let (stopping, is_handing_over, last) = <_>::default();
        (Arc::new(Self { stopping, is_handing_over, successors, last, program }), receiver)
    }

    /// Hold the result through a change of routes, neighbors or the configuration.
    pub(crate) fn allow_change(&self) -> Result<RwLockReadGuard<'_, bool>> {
        let is_handing_over = self.is_handing_over.read();
        ensure!(!*is_handing_over, "a new router is taking over; try again in a moment");
        Ok(is_handing_over)
    }

    /// Passes a new router's connection to the main thread, if it may replace this one.
    pub(crate) fn apply(&self, socket: OwnedFd, hello: Hello) -> Result<()> {
        let successor = Successor::admit(socket, hello, self.stopping.clone())
            .inspect_err(|error| tracing::warn!("refused to be replaced: {error:#}"))?;
        let _serving = self.allow_change()?;
        if self.successors.try_send(successor).is_err() {
            bail!("another new router has asked first; try again in a moment");
        }
        Ok(())
    }
}

impl Place {
    fn here() -> Self {
        Self {
            network: fs::metadata("/proc/self/ns/net").map(|namespace| namespace.ino()).ok(),
            cgroup: fs::read_to_string("/proc/self/cgroup").ok(),
            is_service: systemd::is_service(),
        }
    }
}
