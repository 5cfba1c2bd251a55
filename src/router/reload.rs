//! Reload: checks everything, builds new tables beside the old ones, and swaps them in.

use std::mem;

use anyhow::{Context, Result, ensure};
use hopline_config::Loaded;
use hopline_control::{Routes, Topology};
use hopline_dataplane::NeighborWriter;
use parking_lot::MutexGuard;

use super::{
    Router, control_core, manual,
    mtu::Raised,
    rebuild::{Rebuilt, RouteChanges, rebuild},
};
use crate::host::Twins;

/// What a reload has changed, or would change.
#[derive(Debug)]
pub(crate) struct Reloaded {
    pub(crate) warnings: Vec<String>,
    /// A line for each changed setting, interface, address and neighbor.
    pub(crate) settings: Vec<String>,
    pub(crate) routes: RouteChanges,
}

impl Router {
    /// Applies the configuration file as it is now: all of it, or on an error none. Only a NIC that
    /// has taken a larger MTU keeps it, as many must stop to lower one. The error says so.
    pub(crate) fn reload(&self) -> Result<Reloaded> {
        let mut raised = Raised::default();
        let report = self.try_reload(&mut raised).with_context(|| raised.refusal())?;
        report.log();
        Ok(report)
    }

    /// Does all of a reload that needs no change to a device or a twin, and drops the result.
    pub(crate) fn dry_run_reload(&self) -> Result<Reloaded> {
        let _alone = self.reloading.lock();
        let prepared = self.prepare_reload().context("a reload would be refused");
        let (routes, tables, report) = prepared?;
        drop((routes, tables));
        Ok(report)
    }

    fn try_reload(&self, raised: &mut Raised) -> Result<Reloaded> {
        let _alone = self.reloading.lock();
        let (mut routes, tables, report) = self.prepare_reload()?;
        let twins = self.host.prepare(&tables.0)?;
        raised.raise(&self.ports(), routes.topology(), tables.0.topology())?;
        let replaced = self.install(&mut routes, tables, twins);
        // Freeing a large table takes a while, and needs no lock.
        drop((routes, replaced));
        Ok(report)
    }

    /// Reads and checks the files, and builds their tables. It locks the routes only at times, and
    /// returns with that lock.
    fn prepare_reload(
        &self,
    ) -> Result<(MutexGuard<'_, Routes>, (Routes, NeighborWriter), Reloaded)> {
        let loaded = hopline_config::load(&self.path)?;
        let old = self.routes().topology().config().clone();
        let obstacles = old.restart_needed(&loaded.config);
        ensure!(obstacles.is_empty(), "this needs a restart: {}", obstacles.join("; "));
        let settings = old.differences(&loaded.config);

        let mut routes = self.routes();
        let change =
            |now: &Topology| self.with_wanted_mtus(&now.with_config(loaded.config.clone()));
        let Rebuilt { tables, changes } = rebuild(&mut routes, Some(&loaded), change)?;
        let neighbors = self.manual_neighbors(&routes);
        manual::check_neighbors(&neighbors, &loaded.config)?;
        let Loaded { mut warnings, config, .. } = loaded;
        warnings.extend(manual::overridden(&neighbors, &config));
        Ok((routes, tables, Reloaded { warnings, settings, routes: changes }))
    }

    /// Puts new tables in force. A worker uses either the old or the new ones for a packet, and the
    /// new ones have every neighbor before any worker sees them. Returns the old routes.
    pub(super) fn install(
        &self,
        routes: &mut Routes,
        (new, writer): (Routes, NeighborWriter),
        twins: Twins,
    ) -> Routes {
        self.publish(&new, writer);
        self.host.install(twins, &new, &self.ports());
        let old = mem::replace(routes, new);
        self.wake_all();
        old
    }

    /// Puts tables in force for a `topology` that differs only in the addresses from the host.
    pub(crate) fn change_addresses(&self, routes: &mut Routes, topology: Topology) -> Result<()> {
        let writer = routes.follow(topology)?;
        self.publish(routes, writer);
        self.host.adopt_addresses(routes, &self.ports());
        self.wake_all();
        Ok(())
    }

    fn publish(&self, new: &Routes, writer: NeighborWriter) {
        self.control().adopt(new, writer);
        // What the control core has handed over leaves under the tables that it was made by.
        control_core::wait_for_output(self);
        self.dataplane.publish(new.tables());
    }

    /// `topology` with the MTUs that its devices are to be raised to, if they can carry those.
    fn with_wanted_mtus(&self, topology: &Topology) -> Result<Topology> {
        let (ports, mut links) = (self.ports(), topology.links().to_vec());
        for (device, _) in topology.config().devices() {
            let Some((port, mtu)) = topology.port(&device.name).zip(device.mtu) else { continue };
            let (name, largest) = (&device.name, ports.largest_mtu(port));
            ensure!(
                mtu <= largest,
                "this needs a restart: the mtu of {name} cannot rise above {largest}"
            );
            links[port].mtu = links[port].mtu.max(mtu);
        }
        Ok(topology.with_links(links))
    }
}

impl Reloaded {
    fn log(&self) {
        self.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        self.settings.iter().for_each(|setting| tracing::info!("{setting}"));
        let RouteChanges { added, removed, .. } = self.routes;
        tracing::info!("reloaded; routes: {added} added, {removed} removed");
    }
}
