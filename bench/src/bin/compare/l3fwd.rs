//! Hopline beside DPDK's l3fwd and the bare wire, for each kind of traffic.

use std::fs;

use anyhow::{Context, Result};
use hopline_bench::{Family, PORTS, Table};
use ipnet::{Ipv4Net, Ipv6Net};

use crate::{
    Options,
    case::{CASES, Case, Destinations},
    chart,
    contender::{Outcome, Program, Testbed},
    report::section,
    samples::Samples,
    workload::Workload,
};

/// l3fwd gives `rte_lpm` room for this many rules.
const LPM_RULES: usize = 1024;

/// The Internet's table of each family.
struct FullTables {
    ipv4: Table,
    ipv6: Table<Ipv6Net>,
}

/// What the programs did in one case.
struct Comparison {
    case: Case,
    hopline: Outcome,
    /// The faster of its lookups.
    l3fwd: Outcome,
    bare_wire: Outcome,
    baseline: Option<Outcome>,
}

impl Comparison {
    fn run(options: &Options, case: Case, full: &FullTables) -> Result<Self> {
        let workload = workload(case, full)?;
        let mut programs = vec![Program::HOPLINE, Program::L3FWD, Program::BareWire];
        if workload.rules.iter().all(|(_, rules)| rules.lines().nth(LPM_RULES - 1).is_none()) {
            programs.push(Program::L3fwd { lookup: "lpm" });
        }
        if options.baseline.is_some() {
            programs.push(Program::Baseline);
        }
        let mut outcomes = Testbed::new(options, &workload)?.compare(case.name, &programs)?;

        outcomes.sort_by(|one, other| other.rate.median().total_cmp(&one.rate.median()));
        let mut fastest = |is_wanted: fn(Program) -> bool| {
            let found = outcomes.iter().position(|each| is_wanted(each.program));
            found.map(|at| outcomes.remove(at)).context("a program did not run")
        };
        Ok(Self {
            case,
            hopline: fastest(|program| program == Program::HOPLINE)?,
            l3fwd: fastest(|program| matches!(program, Program::L3fwd { .. }))?,
            bare_wire: fastest(|program| program == Program::BareWire)?,
            baseline: fastest(|program| program == Program::Baseline).ok(),
        })
    }

    /// Hopline's rate over another's.
    fn ratio(&self, other: &Outcome) -> Samples {
        self.hopline.rate.over(&other.rate)
    }

    fn row(&self, figures: impl IntoIterator<Item = String>) -> Vec<String> {
        [self.case.title.into(), self.case.wire.to_string()].into_iter().chain(figures).collect()
    }

    fn rates(&self) -> Vec<String> {
        let mpps = |outcome: &Outcome| format!("{:.1}", outcome.rate.median());
        let figures = [
            format!("{:.1}", self.hopline.rate),
            format!("{} by {}", mpps(&self.l3fwd), self.l3fwd.program.name()),
            mpps(&self.bare_wire),
            self.ratio(&self.l3fwd).to_string(),
            format!("{:.2}", self.ratio(&self.bare_wire).median()),
        ];
        let to_baseline = self.baseline.iter().map(|each| self.ratio(each).to_string());
        self.row(figures.into_iter().chain(to_baseline))
    }

    fn bursts(&self) -> Vec<String> {
        let all = [&self.hopline, &self.l3fwd, &self.bare_wire].into_iter().chain(&self.baseline);
        self.row(all.map(|each| format!("{:.1}", each.burst.median())))
    }

    fn bar(&self) -> chart::Bar {
        chart::Bar {
            name: self.case.title.into(),
            wire: self.case.wire,
            ratio: self.ratio(&self.l3fwd).median(),
            mpps: self.hopline.rate.median(),
        }
    }
}

fn workload(case: Case, full: &FullTables) -> Result<Workload> {
    let mut workload = Workload::new(case);
    for &(destinations, percent) in case.families {
        match destinations {
            Destinations::FullTable => add_table(&mut workload, &full.ipv4, percent),
            Destinations::FullIpv6Table => add_table(&mut workload, &full.ipv6, percent),
            Destinations::Routes(count) => add_table(&mut workload, &Table::seeded(count), percent),
            Destinations::Hosts(count) => workload.add_hosts::<Ipv4Net>(count, percent),
        }?;
    }
    Ok(workload)
}

/// Most cases take the table as it is, and so share the work of finding its destinations.
fn add_table<F: Family>(workload: &mut Workload, table: &Table<F>, percent: usize) -> Result<()> {
    match (workload.case.ports, workload.case.long_percent) {
        (PORTS, 0) => workload.add_table(table, percent),
        (ports, long_percent) => workload.add_table(&table.reshaped(ports, long_percent), percent),
    }
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let full = FullTables { ipv4: options.full_table()?, ipv6: options.full_table6()? };
    let cases = if options.cases.is_empty() { CASES } else { &options.cases };
    let compare = |case: &Case| {
        Comparison::run(options, *case, &full).with_context(|| format!("case {}", case.name))
    };
    let comparisons = cases.iter().map(compare).collect::<Result<Vec<_>>>()?;

    let note = "`scripts/bench l3fwd`: one core, on a software wire and not on a NIC. l3fwd gets \
                the same destinations untagged and with one path, and its faster lookup counts. \
                The bare wire is testpmd, which touches no packet.";
    let mut header = vec!["Traffic", "Wire", "Hopline, Mpps", "Best l3fwd", "Bare wire"];
    header.extend(["Ratio to l3fwd", "To the bare wire"]);
    header.extend(options.baseline.iter().map(|_| "To the baseline"));
    let rows: Vec<_> = comparisons.iter().map(Comparison::rates).collect();
    section("Beside l3fwd", note, &header, &rows);

    let note = "`scripts/bench l3fwd`: the mean number of packets in a call to transmit. Each call \
                costs a NIC a doorbell write, and the software wire next to nothing.";
    let mut header = vec!["Traffic", "Wire", "Hopline", "l3fwd", "Bare wire"];
    header.extend(options.baseline.iter().map(|_| "Baseline"));
    let rows: Vec<_> = comparisons.iter().map(Comparison::bursts).collect();
    section("Transmit bursts", note, &header, &rows);

    let bars: Vec<_> = comparisons.iter().map(Comparison::bar).collect();
    Ok(fs::write(options.output.join("performance.svg"), chart::draw(&bars))?)
}
