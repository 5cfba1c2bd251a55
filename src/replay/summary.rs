//! The counters at the end of a replay.

use std::{collections::BTreeMap, fmt, path::Path};

use hopline_control::Simulator;
use hopline_dataplane::{DropReason, Interface};
use serde::Serialize;

use super::output;

/// `received + originated == sent + consumed + dropped`
#[derive(Serialize)]
pub(super) struct Summary {
    interfaces: Vec<Row>,
    received: u64,
    originated: u64,
    sent: u64,
    consumed: u64,
    dropped: u64,
    /// Only the reasons that occurred.
    drops: BTreeMap<&'static str, u64>,
}

#[derive(Serialize)]
struct Row {
    name: String,
    mac: String,
    received: u64,
    sent: u64,
    file: String,
}

impl Summary {
    pub(super) fn of(simulator: &Simulator, folder: &Path) -> Self {
        let (tables, totals) = (simulator.dataplane().tables(), simulator.dataplane().totals());
        let row = |interface: &Interface| Row {
            name: interface.name.clone(),
            mac: interface.mac.to_string(),
            received: totals.sum(|counters| &counters.interface(interface.id).received.packets),
            sent: totals.sum(|counters| &counters.interface(interface.id).sent.packets),
            file: output::path(folder, interface, false).display().to_string(),
        };
        let drops = (DropReason::ALL.iter())
            .map(|&reason| (reason.name(), totals.sum(|counters| counters.dropped(reason))));
        Self {
            interfaces: tables.interfaces().iter().map(row).collect(),
            received: totals.sum(|counters| &counters.received),
            originated: totals.sum(|counters| &counters.originated),
            sent: totals.sum(|counters| &counters.sent),
            consumed: totals.sum(|counters| &counters.consumed),
            dropped: totals.dropped(),
            drops: drops.filter(|(_, count)| *count > 0).collect(),
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = self.interfaces.iter().map(|row| row.name.len()).fold(9, usize::max);
        writeln!(
            out,
            "{:width$}  {:17}  {:>9}  {:>9}  FILE",
            "INTERFACE", "MAC", "RECEIVED", "SENT"
        )?;
        for Row { name, mac, received, sent, file } in &self.interfaces {
            writeln!(out, "{name:width$}  {mac}  {received:9}  {sent:9}  {file}")?;
        }
        let Self { received, originated, sent, consumed, dropped, .. } = self;
        write!(out, "\n{received} received, {originated} originated; ")?;
        write!(out, "{sent} sent, {consumed} consumed, {dropped} dropped")?;
        for reason in DropReason::ALL {
            if let Some(count) = self.drops.get(reason.name()) {
                write!(out, "\n{count:9}  {:19}  {}", reason.name(), reason.meaning())?;
            }
        }
        Ok(())
    }
}
