//! Follows what the devices report: carrier, MTU and MAC.

use std::time::{Duration, Instant};

use anyhow::Result;
use hopline_control::{Link, Routes};
use hopline_dataplane::Mac;
use hopline_linux::Events;
use parking_lot::MutexGuard;

use super::{Router, rebuild::rebuild};
use crate::{
    backoff::Backoff,
    ports::{Ports, Renewal},
};

/// How often DPDK's devices are asked. The kernel announces the changes of its own links.
pub(super) const INTERVAL: Duration = Duration::from_millis(100);
/// How often the socket driver's rings are inspected.
const SOCKET_INTERVAL: Duration = Duration::from_millis(500);
/// The longest pause before a rebuild that has failed is tried again.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// What each of `count` ports reports now.
pub(super) fn survey(ports: &Ports, count: usize) -> Vec<Link> {
    let link = |port| {
        let status = ports.status(port);
        Link { mac: status.mac, mtu: status.mtu.min(ports.largest_mtu(port)), up: status.up }
    };
    (0..count).map(link).collect()
}

pub(super) fn watch(router: &Router, mut events: Events) {
    let interval = if router.ports().are_all_sockets() { SOCKET_INTERVAL } else { INTERVAL };
    let mut retry = Retry::default();
    loop {
        let mut routes = router.routes();
        if !router.host.is_shared() {
            keep_up(router, &mut routes);
        }
        follow(router, &mut routes, &mut retry);
        drop(routes);
        events.wait(interval);
    }
}

/// Takes up the links that have been made again.
fn keep_up(router: &Router, routes: &mut Routes) {
    for port in 0..routes.topology().links().len() {
        let Some(renewal) = router.ports().keep_up(port) else { continue };
        if renewal == Renewal::Link {
            // The neighbors of the old link are forgotten, however soon the new one has come.
            set_link(router, routes, port, false);
            if let Err(error) = router.host.reinstall(routes, &router.ports()) {
                tracing::error!("{error:#}");
            }
        }
        router.wake_all();
    }
}

fn set_link(router: &Router, routes: &mut Routes, port: usize, up: bool) {
    if routes.topology().links()[port].up != up {
        tracing::info!("{} is {}", name(routes, port), if up { "up" } else { "down" });
        router.control().set_link(port, up);
        routes.set_link(port, up);
        router.host.set_link(port, up);
    }
}

fn name(routes: &Routes, port: usize) -> &str {
    routes.tables().interfaces().on_port(port, None).map_or("?", |device| &device.name)
}

fn follow(router: &Router, routes: &mut MutexGuard<'_, Routes>, retry: &mut Retry) {
    let known = routes.topology().links().to_vec();
    let links = survey(&router.ports(), known.len());
    links.iter().enumerate().for_each(|(port, link)| set_link(router, routes, port, link.up));

    let pairs = known.iter().zip(&links).enumerate();
    let changed = pairs.filter(|(_, (old, new))| (old.mac, old.mtu) != (new.mac, new.mtu));
    let changes: Vec<_> = changed.map(|(port, (_, new))| (port, new.mac, new.mtu)).collect();
    // A reload may be raising an MTU, and whatever is left is seen after it.
    let Some(_alone) = router.reloading.try_lock() else { return };
    let outcome = retry.run(Instant::now, &changes, || apply(router, routes, &changes));
    match outcome {
        Some(Ok(())) => changes.into_iter().for_each(|(port, mac, mtu)| {
            tracing::info!("the device of {} now has MAC {mac} and MTU {mtu}", name(routes, port));
        }),
        Some(Err(error)) => {
            tracing::error!("cannot follow the devices, and will try again: {error:#}")
        }
        None => {}
    }
}

/// A port with its new MAC and MTU.
type DeviceChange = (usize, Mac, u16);

/// Spaces out the tries of a rebuild that fails, since each compiles every route.
struct Retry {
    /// The changes that the last try failed to follow.
    failed: Vec<DeviceChange>,
    backoff: Backoff,
}

impl Default for Retry {
    fn default() -> Self {
        Self { failed: Vec::new(), backoff: Backoff::new(2 * INTERVAL, LONGEST_PAUSE) }
    }
}

impl Retry {
    /// Calls `rebuild` if there are new `changes`, or if the pause after a failure is over. Returns
    /// the outcome if it is news: a success, or the first failure.
    fn run(
        &mut self,
        now: impl Fn() -> Instant,
        changes: &[DeviceChange],
        rebuild: impl FnOnce() -> Result<()>,
    ) -> Option<Result<()>> {
        if changes != self.failed {
            *self = Self::default();
        }
        if changes.is_empty() || !self.backoff.is_due(now()) {
            return None;
        }
        let (outcome, is_first) = (rebuild(), self.backoff.is_fresh());
        if outcome.is_ok() {
            *self = Self::default();
            return Some(outcome);
        }
        self.failed = changes.to_vec();
        self.backoff.fail(now());
        is_first.then_some(outcome)
    }
}

fn apply(
    router: &Router,
    routes: &mut MutexGuard<'_, Routes>,
    changes: &[DeviceChange],
) -> Result<()> {
    let rebuilt = rebuild(routes, None, |now| {
        let mut links = now.links().to_vec();
        for &(port, mac, mtu) in changes {
            links[port] = Link { mac, mtu, ..links[port] };
        }
        Ok(now.with_links(links))
    })?;
    let twins = router.host.prepare(&rebuilt.tables.0)?;
    router.install(routes, rebuilt.tables, twins);
    Ok(())
}

#[cfg(test)]
mod tests {
    use anyhow::ensure;

    use super::*;

    #[test]
    fn a_failing_rebuild_is_tried_ever_less_often_and_reported_once() {
        let (mut retry, mut now) = (Retry::default(), Instant::now());
        // Returns how often the rebuild was tried, and whether each report was of a success.
        let mut watch = |seconds: u32, mtu, works: bool| {
            let (mut changes, mut tries, mut reports) = (vec![(0, Mac::default(), mtu)], 0, vec![]);
            for _ in 0..seconds * 10 {
                now += INTERVAL;
                let rebuild = || {
                    tries += 1;
                    ensure!(works, "no twin");
                    Ok(())
                };
                reports.extend(retry.run(|| now, &changes, rebuild).map(|outcome| outcome.is_ok()));
                changes.retain(|_| !reports.contains(&true));
            }
            (tries, reports)
        };
        assert_eq!(watch(600, 1400, false), (18, vec![false]));
        assert_eq!(watch(1, 1300, false), (3, vec![false]), "another change does not wait");
        assert_eq!(watch(60, 1300, true), (1, vec![true]));
    }
}
