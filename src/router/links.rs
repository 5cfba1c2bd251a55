//! Follows what the devices report: carrier, MTU and MAC.

use std::{thread, time::Duration};

use anyhow::Result;
use hopline_control::{Link, Routes};

use super::Router;
use crate::ports::Ports;

const INTERVAL: Duration = Duration::from_millis(100);

/// What each of `count` ports reports now.
pub(super) fn survey(ports: &Ports, count: usize) -> Vec<Link> {
    let link = |port| {
        let status = ports.status(port);
        Link { mac: status.mac, mtu: status.mtu.min(ports.largest_mtu(port)), up: status.up }
    };
    (0..count).map(link).collect()
}

pub(super) fn watch(router: &Router) {
    loop {
        thread::sleep(INTERVAL);
        follow(router);
    }
}

fn follow(router: &Router) {
    let mut routes = router.routes();
    let known = routes.topology().links().to_vec();
    let links = survey(&router.ports(), known.len());
    let mut interfaces_changed = false;
    for (port, (old, new)) in known.iter().zip(&links).enumerate().filter(|(_, (a, b))| a != b) {
        let tables = routes.tables().clone();
        let name = tables.interfaces().on_port(port, None).map_or("?", |device| &device.name);
        if old.up != new.up {
            tracing::info!("{name} is {}", if new.up { "up" } else { "down" });
            router.control().set_link(port, new.up);
            routes.set_link(port, new.up);
            router.host.set_link(port, new.up);
        }
        if (old.mac, old.mtu) != (new.mac, new.mtu) {
            tracing::info!("the device of {name} now has MAC {} and MTU {}", new.mac, new.mtu);
            interfaces_changed = true;
        }
    }
    if interfaces_changed {
        rebuild(router, &mut routes, links)
            .unwrap_or_else(|error| tracing::error!("cannot follow the devices: {error:#}"));
    }
}

fn rebuild(router: &Router, routes: &mut Routes, links: Vec<Link>) -> Result<()> {
    let built = routes.rebuild(routes.topology().with_links(links), None)?;
    let twins = router.host.prepare(&built.0, &router.ports())?;
    router.install(routes, built, twins);
    Ok(())
}
