//! Passes a new router's connection to the main thread, and refuses changes while it takes over.

use std::{
    os::fd::OwnedFd,
    process::Child,
    sync::{Arc, atomic::AtomicBool},
    thread,
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use crossbeam_channel::{Receiver, Sender};
use nix::{
    sys::socket::{getsockopt, sockopt::PeerCredentials},
    unistd::geteuid,
};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::{
    hello::{Hello, Place},
    program::Program,
    report::Upgraded,
};
use crate::router::Router;

/// A router that may take this one's place.
pub(crate) struct Successor {
    pub(crate) socket: OwnedFd,
    /// Zero if it is in a process namespace that we cannot see.
    pub(crate) pid: i32,
    pub(crate) hello: Hello,
}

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
    /// The format in which this router hands over.
    format: u32,
}

impl Succession {
    /// The main thread must take the successors from the receiver.
    pub(crate) fn new(program: Program, format: u32) -> (Arc<Self>, Receiver<Successor>) {
        let (successors, receiver) = crossbeam_channel::bounded(1);
        let (stopping, is_handing_over, last) = <_>::default();
        (Arc::new(Self { stopping, is_handing_over, successors, last, program, format }), receiver)
    }

    /// Hold the result through a change of routes, neighbors or the configuration.
    pub(crate) fn allow_change(&self) -> Result<RwLockReadGuard<'_, bool>> {
        let is_handing_over = self.is_handing_over.read();
        ensure!(!*is_handing_over, "a new router is taking over; try again in a moment");
        Ok(is_handing_over)
    }

    /// Waits for the changes that are under way, and refuses those that follow.
    pub(crate) fn begin_handover(&self) {
        *self.is_handing_over.write() = true;
    }

    pub(crate) fn note_success(&self, pid: i32) {
        *self.last.lock() = Some((pid, None));
    }

    /// Changes are allowed again.
    pub(crate) fn note_failure(&self, pid: i32, cause: &anyhow::Error) {
        *self.last.lock() = Some((pid, Some(format!("{cause:#}"))));
        *self.is_handing_over.write() = false;
    }

    /// Passes a new router's connection to the main thread, if it may replace this one.
    pub(super) fn apply(&self, socket: OwnedFd, hello: Hello) -> Result<()> {
        let successor = self
            .admit(socket, hello)
            .inspect_err(|error| tracing::warn!("refused to be replaced: {error:#}"))?;
        let _serving = self.allow_change()?;
        if self.successors.try_send(successor).is_err() {
            bail!("another new router has asked first; try again in a moment");
        }
        Ok(())
    }

    fn admit(&self, socket: OwnedFd, hello: Hello) -> Result<Successor> {
        let peer = getsockopt(&socket, PeerCredentials)?;
        // Whoever else may use the socket is not trusted with the devices themselves.
        ensure!(
            peer.uid() == geteuid().as_raw(),
            "only the router's own user may replace it, and that is not user {}",
            peer.uid()
        );
        hello.check(self.format, &Place::here())?;
        Ok(Successor { socket, pid: peer.pid(), hello })
    }

    /// Starts a new router, and returns once it has taken over.
    pub(super) fn upgrade(&self, router: &Router) -> Result<Upgraded> {
        let upgrade = || {
            drop(self.allow_change()?);
            self.wait_for(self.program.replace(router)?)
        };
        upgrade().context("upgrade failed, and the running router goes on")
    }

    fn wait_for(&self, mut child: Child) -> Result<Upgraded> {
        let pid = child.id();
        loop {
            let (status, is_over) = (child.try_wait()?, !*self.is_handing_over.read());
            let outcome = self.last.lock().take_if(|(last, _)| last.cast_unsigned() == pid);
            match (outcome, status) {
                (Some((_, None)), _) => return Ok(Upgraded { pid }),
                (Some((_, Some(cause))), _) => bail!("{cause} ({})", child.wait()?),
                (None, Some(status)) if is_over => {
                    bail!("the new router has ended with {status}; see the log")
                }
                (None, _) => thread::sleep(Duration::from_millis(5)),
            }
        }
    }
}
