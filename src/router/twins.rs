//! The thread that undoes or reports what others do to the twins and the links.

use std::time::Duration;

use anyhow::Result;
use hopline_control::Routes;
use hopline_dataplane::InterfaceId;
use hopline_linux::{Events, Link};
use tracing::error;

use super::Router;
use crate::host::{Inspected, Inspector};

/// How soon the changes are noticed that the kernel does not announce: a proxy neighbor, and on some
/// kernels that a twin takes all groups.
const INTERVAL: Duration = Duration::from_secs(1);

pub(super) fn run(router: &Router, mut events: Events) {
    let ports = router.routes().topology().links().len();
    let mut inspector = Inspector::new(&router.host);
    loop {
        let changes = events.wait(INTERVAL);
        inspector.check_proxies();
        for port in 0..ports {
            if router.ports().link(port).is_some_and(|link| changes.concern(link.index())) {
                review(router, port).unwrap_or_else(|cause| error!("{cause}"));
            }
        }
        for id in inspector.due(|index| changes.concern(index)) {
            inspect(router, &mut inspector, id).unwrap_or_else(|cause| error!("{cause:#}"));
        }
        if !changes.is_empty() {
            keep_apart(router).unwrap_or_else(|cause| error!("{cause:#}"));
        }
    }
}

fn review(router: &Router, port: usize) -> Result<(), hopline_linux::Error> {
    // A reload, or a router that replaces this one, may be lowering a shield.
    let _routes = router.routes_when_alone();
    router.ports().link(port).map_or(Ok(()), Link::review)
}

fn inspect(router: &Router, inspector: &mut Inspector, id: InterfaceId) -> Result<()> {
    let routes = router.routes_when_alone();
    match inspector.inspect(id, &routes)? {
        Inspected::Present => Ok(()),
        Inspected::Gone => reinstall(router, &routes),
    }
}

fn keep_apart(router: &Router) -> Result<()> {
    // The first look holds up no route change, and the second is not fooled by a reload.
    if !router.host.has_misplaced_twins() {
        return Ok(());
    }
    let routes = router.routes_when_alone();
    if router.host.has_misplaced_twins() { reinstall(router, &routes) } else { Ok(()) }
}

fn reinstall(router: &Router, routes: &Routes) -> Result<()> {
    router.host.reinstall(routes, &router.ports())?;
    router.wake_all();
    Ok(())
}
