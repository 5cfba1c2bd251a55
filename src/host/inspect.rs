//! Undoes or reports what others do to the twins.

use std::{collections::HashMap, net::IpAddr, sync::atomic::Ordering::Relaxed};

use anyhow::Result;
use hopline_control::Routes;
use hopline_dataplane::{Interface, InterfaceId, wire::ipv6};
use hopline_linux::{Twin, TwinState, stack};
use tracing::{info, warn};

use super::Host;

/// A twin as it was last found.
struct Found {
    state: TwinState,
    /// True if that could not be undone. Trying again would only repeat the error.
    is_stuck: bool,
}

pub(crate) enum Inspected {
    Present,
    /// Somebody has deleted the twin, and [`Host::reinstall`] must make it again.
    Gone,
}

/// Remembers how it last found the twins.
pub(crate) struct Inspector<'a> {
    host: &'a Host,
    seen: HashMap<InterfaceId, Found>,
    proxies: Vec<(u32, IpAddr)>,
}

impl<'a> Inspector<'a> {
    pub(crate) fn new(host: &'a Host) -> Self {
        Self { host, seen: HashMap::new(), proxies: Vec::new() }
    }

    /// Has the stack surveyed again if its proxy neighbors have changed.
    pub(crate) fn check_proxies(&mut self) {
        if self.host.twins.load().pairs.is_empty() {
            return;
        }
        // The survey logs a failure to read them.
        let now = stack::proxy_neighbors().unwrap_or_default();
        if now != self.proxies {
            self.proxies = now;
            self.host.has_unannounced_change.store(true, Relaxed);
            self.host.address_bell.ring();
        }
    }

    /// The interfaces whose twin `has_changed`, by its index, or may have begun to take all groups.
    pub(crate) fn due(&self, has_changed: impl Fn(u32) -> bool) -> Vec<InterfaceId> {
        let to_recheck = self.host.groups.lock().take_to_recheck();
        let is_due = |twin: &Twin| to_recheck.contains(&twin.index()) || has_changed(twin.index());
        self.host.twins.load().find(is_due)
    }

    /// Puts the twin of an interface back as `routes` has it.
    pub(crate) fn inspect(&mut self, id: InterfaceId, routes: &Routes) -> Result<Inspected> {
        let twins = self.host.twins.load_full();
        let Some((interface, twin)) = twins.pair(id) else {
            return Ok(Inspected::Present);
        };
        let Some(state) = twin.state()? else {
            let name = twin.name();
            warn!("{name} is gone, and is made again; remove host_interface to be rid of it");
            self.seen.remove(&id);
            twins.stop_reading(twin);
            return Ok(Inspected::Gone);
        };
        self.host.groups.lock().set_takes_all(twin.index(), state.takes_all_groups);
        let before = self.seen.get(&id);
        if before.is_some_and(|before| before.is_stuck && before.state == state) {
            return Ok(Inspected::Present);
        }
        report(interface, twin, before.map(|before| &before.state), &state);
        let (is_closed, is_up) = (twins.is_closed(id), routes.topology().is_up(interface));
        let outcome = restore(interface, twin, &state, is_closed)
            .and_then(|()| restore_carrier(interface, twin, &state, is_up && !is_closed));
        self.seen.insert(id, Found { state, is_stuck: outcome.is_err() });
        outcome.map(|()| Inspected::Present)
    }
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
