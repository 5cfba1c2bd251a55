//! `show`.

use std::{io::Write, mem, time::Duration};

use anyhow::Result;
use hopline_base::AddressFamily;
use hopline_control::Source;
use hopline_dataplane::DropReason;
use serde::{Serialize, de::DeserializeOwned};

use super::{Session, command::Show, table::Table, warn};
use crate::manage::{
    protocol::Request,
    report::{
        Counters, Counts, Interface, ListedRoute, Neighbor, Origin, RunningConfig, Stage, Status,
        Worker,
    },
};

impl Session {
    pub(super) fn show(&mut self, what: Show) -> Result<()> {
        let status = || self.ask::<Status>(&Request::Status);
        let all = |words| self.options.with_family(words);
        match what {
            Show::Interfaces => {
                let wanted = of_family(status()?.interfaces, self.options.family());
                self.print(wanted, |all| interfaces(&all))
            }
            Show::Counters => self.print(status()?.counters, |all| counters(&all)),
            Show::Pipeline => self.print(status()?.pipeline, |all| pipeline(&all)),
            Show::Workers => {
                let Status { workers: all, counters, .. } = status()?;
                self.print(all, |all| workers(&all, counters.uptime_seconds))
            }
            Show::Routes(it) => self.show_routes(&Request::Routes { words: all(it.words) }),
            Show::Neighbors(it) => {
                self.show_neighbors(&Request::Neighbors { words: all(it.words) })
            }
            Show::Config => self.show_config(),
        }
    }

    fn show_routes(&mut self, request: &Request) -> Result<()> {
        if self.options.json {
            return self.stream_json::<ListedRoute>(request);
        }
        let mut answer = self.connect(request)?;
        let mut taken = None;
        while let Some(ListedRoute { route, source, usable, shadowed, .. }) = answer.next()? {
            // Two routes in one place would not load again, unless one is a connected route.
            let place = Some((route.vrf.clone(), route.prefix, route.metric));
            let is_connected = source == Source::Connected.name();
            let clashes = !is_connected && place == taken;
            if !is_connected {
                taken = place;
            }
            let route = hopline_config::Route::from(route);
            match (clashes, usable, shadowed) {
                (true, ..) => writeln!(self.out, "# {route} ({source}, shadowed)")?,
                (false, false, _) => writeln!(self.out, "{route} # link down")?,
                (false, true, true) => writeln!(self.out, "{route} # shadowed")?,
                (false, true, false) => writeln!(self.out, "{route}")?,
            }
        }
        Ok(())
    }

    fn show_neighbors(&mut self, request: &Request) -> Result<()> {
        if self.options.json {
            return self.stream_json::<Neighbor>(request);
        }
        let mut answer = self.connect(request)?;
        let mut table =
            Table::new(&["ADDRESS", "MAC", "INTERFACE", "VRF", "STATE", ">AGE", ">WAITING"]);
        while let Some(neighbor) = answer.next()? {
            let Neighbor { address, mac, interface, vrf, state, age_seconds, waiting } = neighbor;
            let (mac, age) = (mac.unwrap_or("-".into()), format!("{age_seconds:.0}s"));
            table.row(&[&address, &mac, &interface, &vrf, &state, &age, &waiting]);
        }
        Ok(self.out.write_all(table.finish().as_bytes())?)
    }

    fn show_config(&mut self) -> Result<()> {
        let RunningConfig { toml, warnings } = self.ask(&Request::Config)?;
        warn(&warnings);
        self.print(toml.parse::<toml::Table>()?, |_| toml.clone())
    }

    /// Prints an array as it comes, an element to a line.
    fn stream_json<T: Serialize + DeserializeOwned>(&mut self, request: &Request) -> Result<()> {
        let mut answer = self.connect(request)?;
        let mut is_first = true;
        while let Some(item) = answer.next::<T>()? {
            let before = if mem::take(&mut is_first) { "[" } else { "," };
            write!(self.out, "{before}\n  {}", serde_json::to_string(&item)?)?;
        }
        Ok(writeln!(self.out, "{}", if is_first { "[]" } else { "\n]" })?)
    }
}

/// As `ip -4` and `ip -6` do, it keeps one family's addresses and the interfaces that have any.
fn of_family(mut all: Vec<Interface>, family: Option<AddressFamily>) -> Vec<Interface> {
    let Some(family) = family else { return all };
    for each in &mut all {
        match family {
            AddressFamily::Ipv4 => each.addresses6.clear(),
            AddressFamily::Ipv6 => each.addresses.clear(),
        }
        each.origins.retain(|it| AddressFamily::of(it.address.addr()) == family);
    }
    all.retain(|each| each.addresses.len() + each.addresses6.len() + each.origins.len() > 0);
    all
}

fn interfaces(all: &[Interface]) -> String {
    let mut links =
        Table::new(&["INTERFACE", "STATE", "DEVICE", "VRF", "MAC", ">MTU", "ADDRESSES"]);
    let mut traffic = Table::new(&[
        "INTERFACE",
        ">RX-PACKETS",
        ">RX-BYTES",
        ">TX-PACKETS",
        ">TX-BYTES",
        ">DROPPED",
        ">MISSED",
        ">ERRORS",
    ]);
    for each in all {
        let device = match (&each.parent, each.vlan) {
            (Some(parent), Some(vlan)) => format!("{parent}.{vlan}"),
            _ => each.device.clone().unwrap_or_default(),
        };
        let ipv6 = each.addresses6.iter().map(ToString::to_string);
        let addresses: Vec<_> =
            each.addresses.iter().map(ToString::to_string).chain(ipv6).collect();
        let (state, addresses) = (each.state(), addresses.join(" "));
        links.row(&[&each.name, &state, &device, &each.vrf, &each.mac, &each.mtu, &addresses]);
        traffic.row(&[
            &each.name,
            &each.rx_packets,
            &each.rx_bytes,
            &each.tx_packets,
            &each.tx_bytes,
            &each.rx_dropped,
            &(each.rx_missed + each.rx_no_buffer),
            &each.rx_errors,
        ]);
    }
    links.finish() + "\n" + &origins(all) + &faults(all) + &traffic.finish()
}

/// Left out while no device has ever failed.
fn faults(all: &[Interface]) -> String {
    if all.iter().all(|each| each.faults == 0) {
        return String::new();
    }
    let mut table = Table::new(&["INTERFACE", ">FAULTS", ">RECOVERIES", "NOW"]);
    for each in all.iter().filter(|each| each.faults > 0) {
        let now = each.fault.as_deref().unwrap_or("working");
        table.row(&[&each.name, &each.faults, &each.recoveries, &now]);
    }
    table.finish() + "\n"
}

/// Left out while every address is the file's own.
fn origins(all: &[Interface]) -> String {
    let all = all.iter().flat_map(|each| each.origins.iter().map(move |origin| (each, origin)));
    if all.clone().all(|(_, origin)| origin.device.is_none()) {
        return String::new();
    }
    let mut table = Table::new(&["ADDRESS", "INTERFACE", "VRF", "MAC", "ORIGIN"]);
    for (each, Origin { address, origin, device, mac }) in all {
        let (name, mac) = mac.as_deref().map_or(("-", "-"), |mac| (&each.name, mac));
        let origin = device.as_ref().map_or(origin.clone(), |device| format!("{origin} {device}"));
        table.row(&[address, &name, &each.vrf, &mac, &origin]);
    }
    table.finish() + "\n"
}

fn counters(all: &Counters) -> String {
    let mut totals = Table::new(&["COUNTER", ">VALUE", "OF WHICH"]);
    totals.row(&[&"received", &all.received]);
    totals.row(&[&"originated", &all.originated]);
    totals.row(&[&"sent", &all.sent]);
    totals.row(&[&"consumed", &all.consumed]);
    totals.row(&[&"dropped", &all.dropped]);
    totals.row(&[&"queued", &all.queued, &parts(&all.queues)]);
    totals.row(&[&"buffers", &all.buffers.capacity, &format!("in use {}", all.buffers.in_use)]);
    let mut tables = |suffix: &str, routes: &Counts, neighbors: &Counts| {
        for (name, counts) in [("routes", routes), ("neighbors", neighbors)] {
            totals.row(&[
                &format!("{name}{suffix}"),
                &counts.values().sum::<u64>(),
                &parts(counts),
            ]);
        }
    };
    tables("", &all.routes, &all.neighbors);
    for (family, counts) in &all.families {
        tables(&format!("-{family}"), &counts.routes, &counts.neighbors);
    }
    totals.row(&[&"watchers", &all.watchers]);
    totals.row(&[&"uptime", &uptime(all.uptime_seconds)]);
    if all.dropped == 0 {
        return totals.finish();
    }
    let mut drops = Table::new(&["DROP REASON", ">PACKETS", "MEANING"]);
    for (reason, count) in all.drops.iter().filter(|(_, count)| **count > 0) {
        drops.row(&[reason, count, &meaning(reason)]);
    }
    totals.finish() + "\n" + &drops.finish()
}

fn pipeline(all: &[Stage]) -> String {
    let mut table = Table::new(&["STAGE", ">PACKETS", ">PUNTED", ">DROPPED", "REASONS"]);
    for Stage { stage, packets, punted, dropped, drops } in all {
        table.row(&[stage, packets, punted, dropped, &parts(drops)]);
    }
    table.finish()
}

fn workers(all: &[Worker], uptime_seconds: f64) -> String {
    let mut table =
        Table::new(&["WORKER", ">CPU", ">RECEIVED", ">SENT", ">PUNTED", ">DROPPED", ">MEAN-LOAD"]);
    for Worker { worker, cpu, received, sent, punted, dropped, idle_seconds } in all {
        let load = format!("{:.1}%", 100.0 * load(*idle_seconds, uptime_seconds));
        table.row(&[worker, cpu, received, sent, punted, dropped, &load]);
    }
    table.finish()
}

/// The share of some seconds in which a worker had packets.
pub(super) fn load(idle_seconds: f64, seconds: f64) -> f64 {
    if seconds > 0.0 { (1.0 - idle_seconds / seconds).clamp(0.0, 1.0) } else { 0.0 }
}

pub(super) fn uptime(seconds: f64) -> String {
    let whole = Duration::try_from_secs_f64(seconds.floor()).unwrap_or_default();
    humantime::format_duration(whole).to_string()
}

pub(super) fn meaning(reason: &str) -> &'static str {
    DropReason::ALL.iter().find(|known| known.name() == reason).map_or("", |known| known.meaning())
}

/// The counts that are not zero, on one line.
fn parts(counts: &Counts) -> String {
    let some = counts.iter().filter(|(_, count)| **count > 0);
    some.map(|(name, count)| format!("{name} {count}")).collect::<Vec<_>>().join(", ")
}
