//! Compares Hopline with its peers and with itself, and prints Markdown. `scripts/bench` runs it.
//!
//! A machine's speed drifts, so contenders take short turns within one run, and a ratio is the
//! median of the ratios in each round.

mod batch;
mod case;
mod chart;
mod contender;
mod criterion;
mod hosts;
mod in_process;
mod l3fwd;
mod machine;
mod namespace;
mod on_wire;
mod process;
mod report;
mod samples;
mod startup;
mod traffic_file;
mod veth;
mod watch;
mod workload;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use hopline_bench::Table;
use ipnet::Ipv6Net;

use crate::case::Case;

/// Compares Hopline with its peers. Run it through scripts/bench.
#[derive(Parser)]
struct Options {
    part: Part,
    /// The router's binary
    #[arg(long)]
    hopline: PathBuf,
    /// An earlier binary of the router, which the l3fwd part measures too
    #[arg(long)]
    baseline: Option<PathBuf>,
    /// DPDK's l3fwd
    #[arg(long)]
    l3fwd: PathBuf,
    /// The library made from c/wire.c
    #[arg(long)]
    wire: PathBuf,
    /// The folder for the chart, which also holds criterion's results
    #[arg(long)]
    output: PathBuf,
    /// A file of prefixes to use as the full table
    #[arg(long)]
    table: Option<PathBuf>,
    /// A file of prefixes to use as the full IPv6 table
    #[arg(long)]
    table6: Option<PathBuf>,
    /// A case for the l3fwd part to run; without any, it runs all
    #[arg(long = "case", value_name = "NAME", value_parser = Case::named)]
    cases: Vec<Case>,
    /// How many turns each contender gets; slow parts take fewer
    #[arg(long, default_value_t = 21, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
}

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    Machine,
    L3fwd,
    Startup,
    Workers,
    Idle,
    Lookup,
    Churn,
    Batch,
    Watch,
    Veth,
    Criterion,
}

impl Options {
    fn full_table(&self) -> Result<Table> {
        Table::full(self.table.as_deref())
    }

    fn full_table6(&self) -> Result<Table<Ipv6Net>> {
        Table::full_ip(self.table6.as_deref())
    }

    /// The full table and one of 16 routes.
    fn tables(&self) -> Result<[Table; 2]> {
        Ok([self.full_table()?, Table::seeded(16)])
    }
}

fn main() -> Result<()> {
    let options = Options::parse();
    match options.part {
        Part::Machine => machine::describe(&options),
        Part::L3fwd => l3fwd::run(&options),
        Part::Startup => startup::run(&options),
        Part::Workers => on_wire::workers(&options),
        Part::Idle => on_wire::idle(&options),
        Part::Lookup => in_process::lookup(&options),
        Part::Churn => in_process::churn(&options),
        Part::Batch => batch::run(&options),
        Part::Watch => watch::run(&options),
        Part::Veth => veth::run(&options),
        Part::Criterion => criterion::summarize(&options.output.join("criterion")),
    }
}
