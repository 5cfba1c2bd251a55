//! The thread that keeps the router's addresses equal to the host's.

use std::{
    collections::{BTreeSet, HashSet},
    mem,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Result;
use hopline_config::Config;
use hopline_control::{HostDevice, Topology};
use hopline_linux::{Events, Topic, stack::Stack};
use tracing::{error, info, warn};

use super::Router;
use crate::{
    backoff::Backoff,
    doorbell::NO_DEADLINE,
    host::{Survey, Translator},
};

/// The pauses before a failed try is repeated.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// A topology with the addresses that the host has already, so that the first tables have them.
pub(super) fn at_start(topology: Topology) -> Result<Topology> {
    if !concerns_host(topology.config()) {
        return Ok(topology);
    }
    let stack = Stack::read()?;
    Ok(topology.with_host_devices(&Survey::new(&stack, topology.config()).host_devices()).0)
}

fn concerns_host(config: &Config) -> bool {
    let mut interfaces = config.interfaces.iter();
    interfaces.any(|each| each.host_interface.is_some() || config.import_table(&each.vrf).is_some())
}

/// Follows the host for as long as the process runs.
pub(super) fn run(router: &Router) {
    let (mut watcher, mut backoff) = (Watcher::default(), Backoff::new(FIRST_PAUSE, LONGEST_PAUSE));
    loop {
        let pause = match watcher.follow(router) {
            Ok(()) => {
                backoff.reset();
                None
            }
            Err(cause) => {
                if backoff.is_fresh() {
                    error!("cannot follow the host's addresses, and will try again: {cause:#}");
                }
                Some(backoff.fail(Instant::now()))
            }
        };
        watcher.wait(router, pause);
    }
}

#[derive(Default)]
struct Watcher {
    /// `None` while the configuration has nothing to do with the host.
    events: Option<Events>,
    /// The devices whose neighbors a program has changed since the last look.
    edited_neighbors: HashSet<u32>,
    /// The translator in force at the last comparison with the host.
    translator: Arc<Translator>,
    /// What the log says of the present: each followed address with its device, and the warnings.
    followed: BTreeSet<String>,
    warnings: BTreeSet<String>,
}

impl Watcher {
    /// Sleeps until the host or the tables have changed, or for `pause`.
    fn wait(&mut self, router: &Router, pause: Option<Duration>) {
        loop {
            let descriptors = self.events.iter().flat_map(Events::descriptors);
            router.host.address_bell.wait(descriptors, pause.unwrap_or(NO_DEADLINE));
            let changes = self.events.as_mut().map(Events::take).unwrap_or_default();
            self.edited_neighbors.extend(&changes.edited_neighbors);
            let has_changed = router.host.take_unannounced_change();
            if has_changed || !changes.is_empty() || pause.is_some() || !self.is_current(router) {
                return;
            }
        }
    }

    fn is_current(&self, router: &Router) -> bool {
        Arc::ptr_eq(&self.translator, &router.host.translator())
    }

    fn follow(&mut self, router: &Router) -> Result<()> {
        // With the routes in hand, no reload is between its tables and its twins.
        let routes = router.routes();
        let config = routes.topology().config().clone();
        self.translator = router.host.translator();
        drop(routes);
        if !concerns_host(&config) {
            self.events = None;
            self.log(&[], Vec::new());
            return Ok(());
        }
        if self.events.is_none() {
            self.events = Some(Events::subscribe(Topic::Stack)?);
        }
        let stack = Stack::read()?;
        let survey = Survey::new(&stack, &config);
        let mut routes = router.routes();
        if !self.is_current(router) {
            return Ok(());
        }
        let (topology, mut warnings) = routes.topology().with_host_devices(&survey.host_devices());
        if topology.followed() != routes.topology().followed() {
            router.change_addresses(&mut routes, topology.clone())?;
            self.translator = router.host.translator();
        }
        // The twins may still have the addresses of another router's file.
        if router.host.is_shared() {
            return Ok(());
        }
        let tables = routes.tables().clone();
        drop(routes);
        let link = |port| Some(router.ports().link(port)?.index());
        let links: Vec<_> = (0..topology.links().len()).filter_map(link).collect();
        warnings.extend(survey.warnings(&topology, tables.interfaces(), &links));
        warnings.extend(survey.neighbor_warnings(&links, &mem::take(&mut self.edited_neighbors)));
        self.log(topology.followed(), warnings);
        Ok(())
    }

    fn log(&mut self, devices: &[(String, HostDevice)], warnings: Vec<String>) {
        let followed = devices.iter().flat_map(|(_, device)| {
            device.addresses.iter().map(|each| format!("{} on {}", each.address, device.name))
        });
        let (followed, warnings) = (BTreeSet::from_iter(followed), BTreeSet::from_iter(warnings));
        self.followed.difference(&followed).for_each(|gone| info!("no longer following {gone}"));
        followed.difference(&self.followed).for_each(|new| info!("following {new}"));
        warnings.difference(&self.warnings).for_each(|new| warn!("{new}"));
        (self.followed, self.warnings) = (followed, warnings);
    }
}
