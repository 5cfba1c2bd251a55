//! The thread that undoes or reports what others do to the twins and the links.

use std::{collections::HashMap, net::IpAddr, sync::atomic::Ordering::Relaxed, time::Duration};

use anyhow::Result;
use hopline_control::Routes;
use hopline_dataplane::{Interface, InterfaceId, wire::ipv6};
use hopline_linux::{Events, Link, Twin, TwinState, stack};
use tracing::{error, info, warn};

use crate::router::Router;

/// How soon the changes are noticed that the kernel does not announce: a proxy neighbor, and on some
/// kernels that a twin takes all groups.
const INTERVAL: Duration = Duration::from_secs(1);

/// A twin as it was last found.
struct Found {
    state: TwinState,
    /// True if that could not be undone. Trying again would only repeat the error.
    is_stuck: bool,
}

type Seen = HashMap<InterfaceId, Found>;

pub(crate) fn run(router: &Router, mut events: Events) {
    let (mut seen, ports) = (Seen::new(), router.routes().topology().links().len());
    let mut proxies = Vec::new();
    loop {
        let changes = events.wait(INTERVAL);
        check_proxies(router, &mut proxies);
        let to_recheck = router.host.groups.lock().take_to_recheck();
        for port in 0..ports {
            if router.ports().link(port).is_some_and(|link| changes.concern(link.index())) {
                review(router, port).unwrap_or_else(|cause| error!("{cause}"));
            }
        }
        let is_due =
            |twin: &Twin| to_recheck.contains(&twin.index()) || changes.concern(twin.index());
        let due = router.host.twins.load().find(is_due);
        for id in due {
            inspect(router, id, &mut seen).unwrap_or_else(|cause| error!("{cause:#}"));
        }
        if !changes.is_empty() {
            keep_apart(router).unwrap_or_else(|cause| error!("{cause:#}"));
        }
    }
}

/// Has the stack surveyed again if its proxy neighbors are not those that are `known`.
fn check_proxies(router: &Router, known: &mut Vec<(u32, IpAddr)>) {
    let host = &router.host;
    if host.twins.load().pairs.is_empty() {
        return;
    }
    // The survey logs a failure to read them.
    let now = stack::proxy_neighbors().unwrap_or_default();
    if now != *known {
        *known = now;
        host.has_unannounced_change.store(true, Relaxed);
        host.address_bell.ring();
    }
}

fn review(router: &Router, port: usize) -> Result<(), hopline_linux::Error> {
    // A reload, or a router that replaces this one, may be lowering a shield.
    let _routes = router.routes_when_alone();
    router.ports().link(port).map_or(Ok(()), Link::review)
}

fn keep_apart(router: &Router) -> Result<()> {
    // The first look holds up no route change, and the second is not fooled by a reload.
    let are_misplaced = || router.host.twins.load_full().are_misplaced();
    if !are_misplaced() {
        return Ok(());
    }
    let routes = router.routes_when_alone();
    if are_misplaced() { reinstall(router, &routes) } else { Ok(()) }
}

/// Sets the twins up as a reload does.
fn reinstall(router: &Router, routes: &Routes) -> Result<()> {
    let (host, ports) = (&router.host, router.ports());
    host.install(host.prepare(routes)?, routes, &ports);
    router.wake_all();
    Ok(())
}

fn inspect(router: &Router, id: InterfaceId, seen: &mut Seen) -> Result<()> {
    let (routes, host) = (router.routes_when_alone(), &router.host);
    let twins = host.twins.load_full();
    let Some((interface, twin)) = twins.pair(id) else {
        return Ok(());
    };
    let Some(state) = twin.state()? else {
        warn!("{} is gone, and is made again; remove host_interface to be rid of it", twin.name());
        seen.remove(&id);
        twins.stop_reading(twin);
        return reinstall(router, &routes);
    };
    host.groups.lock().set_takes_all(twin.index(), state.takes_all_groups);
    let before = seen.get(&id);
    if before.is_some_and(|before| before.is_stuck && before.state == state) {
        return Ok(());
    }
    report(interface, twin, before.map(|before| &before.state), &state);
    let (is_closed, is_up) = (twins.is_closed(id), routes.topology().is_up(interface));
    let outcome = restore(interface, twin, &state, is_closed)
        .and_then(|()| restore_carrier(interface, twin, &state, is_up && !is_closed));
    seen.insert(id, Found { state, is_stuck: outcome.is_err() });
    outcome
}

/// Logs what is the administrator's to decide, but cuts the host off.
fn report(interface: &Interface, twin: &Twin, before: Option<&TwinState>, now: &TwinState) {
    let (name, link) = (twin.name(), &interface.name);
    match (before.is_none_or(|before| before.enabled), now.enabled) {
        (true, false) => warn!("{name} was set down, so the host cannot be reached on {link}"),
        (false, true) => info!("{name} was set up"),
        _ => {}
    }
    if now.is_bridged && !before.is_some_and(|before| before.is_bridged) {
        warn!(
            "{name} is a port of a bridge or bond, but carries only the host's own traffic; give \
             that device to {link} instead"
        );
    }
}

fn restore(interface: &Interface, twin: &Twin, state: &TwinState, is_closed: bool) -> Result<()> {
    let (name, link) = (twin.name(), &interface.name);
    if state.name != name {
        warn!("{} gets its name {name} back; change `host_interface` instead", state.name);
        twin.restore_name()?;
    }
    if state.has_strict_rp_filter {
        warn!("{name} is exempt from a strict rp_filter; use `source_check` in the file instead");
        twin.restore_settings()?;
    }
    if state.mac != interface.mac {
        warn!("{name} gets the MAC of {link} back; change `mac` in the file instead");
        twin.set_mac(interface.mac)?;
    }
    if state.mtu != u32::from(interface.mtu) {
        warn!("{name} gets the MTU of {link} back; change `mtu` in the file instead");
        twin.set_mtu(interface.mtu)?;
    }
    // Linux removes it from a device that goes down, or whose MTU is too small for a moment.
    let link_local = interface.addresses6.first().filter(|_| interface.mtu >= ipv6::MIN_MTU);
    let lost = link_local.filter(|address| !state.addresses6.contains(&(**address).into()));
    if let Some(address) = lost.filter(|_| state.enabled && !is_closed) {
        info!("{name} has lost {address}, and gets it back");
        twin.set_ipv6(&interface.as_configured().addresses6)?;
    }
    Ok(())
}

fn restore_carrier(interface: &Interface, twin: &Twin, state: &TwinState, up: bool) -> Result<()> {
    if state.enabled && state.has_carrier != up {
        let (name, link) = (twin.name(), &interface.name);
        warn!("{name} gets the carrier of {link} back; use `hopline interface down` instead");
        twin.set_carrier(up)?;
    }
    Ok(())
}
