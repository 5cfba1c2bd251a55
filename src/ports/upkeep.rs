//! Keeps a port on its Linux link, whatever becomes of the link.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use hopline_linux::Link;
use tracing::{info, warn};

use super::{kind::Kind, port::Port, socket::Sockets};
use crate::backoff::Backoff;

/// The pause after a new link could not be prepared. A try changes the link, which would otherwise
/// prompt the next.
const PAUSE: Duration = Duration::from_secs(1);

/// What has been done to a port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Renewal {
    /// The workers have new sockets to take up.
    Sockets,
    /// The workers have new sockets, on a new link with the old name.
    Link,
}

pub(super) struct Upkeep {
    /// The port's sockets are of no more use, and could not be replaced yet.
    due: Option<Renewal>,
    backoff: Backoff,
    /// What stands in the way, so that it is logged once.
    obstacle: Option<String>,
}

impl Default for Upkeep {
    fn default() -> Self {
        Self { due: None, backoff: Backoff::new(PAUSE, PAUSE), obstacle: None }
    }
}

impl Upkeep {
    pub(super) fn run(&mut self, port: &Port) -> Option<Renewal> {
        let link = port.plan.link.as_ref()?;
        if !self.backoff.is_due(Instant::now()) {
            return None;
        }
        let outcome = match port.plan.kind {
            Kind::Socket => self.renew(port, link, port.sockets.lock().as_mut()),
            _ => check_vdev(link).map(|()| None),
        };
        let renewal = outcome.as_ref().ok().copied().flatten();
        let obstacle =
            outcome.and_then(|_| check_mtu(port, link)).err().map(|it| format!("{it:#}"));
        if let Some(obstacle) = obstacle.as_ref().filter(|_| obstacle != self.obstacle) {
            warn!("{}: {obstacle}", port.plan);
        }
        self.obstacle = obstacle;
        renewal
    }

    /// A port that is out of service has no `sockets`. Its recovery opens them once it has a link.
    fn renew(
        &mut self,
        port: &Port,
        link: &Link,
        mut sockets: Option<&mut Sockets>,
    ) -> Result<Option<Renewal>> {
        if sockets.as_deref_mut().is_some_and(Sockets::inspect) {
            warn!(
                "{}: a large frame that the kernel cannot hand over has stopped its receive \
                 ring; going on without rings, which is slower",
                port.plan
            );
            self.due.get_or_insert(Renewal::Sockets);
        }
        if link.is_gone() {
            let is_back = link.reattach();
            if is_back.is_err() {
                self.backoff.fail(Instant::now());
            }
            ensure!(is_back?, "the link is gone; waiting for another with its name");
            info!("{}: the link is back", port.plan);
            self.due = Some(Renewal::Link);
        }
        if let Some((sockets, due)) = sockets.zip(self.due) {
            sockets.has_rings |= due == Renewal::Link;
            sockets.replace(link)?;
        }
        Ok(self.due.take())
    }
}

fn check_vdev(link: &Link) -> Result<()> {
    if link.is_gone() {
        bail!(
            "the link is gone, and this driver cannot take up another; restart Hopline once it is \
             back, or remove `driver`"
        );
    }
    Ok(())
}

fn check_mtu(port: &Port, link: &Link) -> Result<()> {
    if port.plan.kind == Kind::Socket {
        return Ok(());
    }
    let (mtu, largest) = (link.status().mtu, port.largest_mtu());
    ensure!(
        mtu <= largest.max(link.original_mtu()),
        "the link's MTU has risen to {mtu}, and frames above {largest} are lost; restart Hopline, \
         or remove `driver`"
    );
    Ok(())
}
