//! The rate of `hopline route batch`, from the file to the workers' tables.

use std::{fs, process::Command, time::Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use hopline_bench::{Family, Table};
use tempfile::NamedTempFile;

use crate::{
    Options,
    contender::{Program, Testbed},
    process::output_of,
    report::{describe, section},
    samples::take_turns,
};

const VERBS: [&str; 3] = ["add", "replace", "del"];

/// A line for each prefix of `table` in random order. `replace` moves each route to another port.
fn batch<F: Family>(table: &Table<F>, verb: &str) -> Result<NamedTempFile> {
    let line = |(prefix, port): &(F, u8)| {
        let via = F::station(port ^ u8::from(verb != "add"), 2).0;
        format!("route {verb} {prefix} via {via} metric 20\n")
    };
    let mut lines: Vec<_> = table.routes().iter().map(line).collect();
    Rng::with_seed(11).shuffle(&mut lines);
    let file = NamedTempFile::new()?;
    fs::write(&file, lines.concat())?;
    Ok(file)
}

fn row<F: Family>(options: &Options, table: &Table<F>) -> Result<Vec<String>> {
    let files = VERBS.iter().map(|verb| batch(table, verb)).collect::<Result<Vec<_>>>()?;
    let mut testbed = Testbed::plain(options, &Table::<F>::seeded_ip(16))?;
    testbed.has_traffic = false;
    let (label, lines) = (describe(table), table.routes().len());
    let rounds = options.rounds.div_ceil(7);
    let rates = take_turns(&label, rounds, &mut [()], |()| {
        let mut router = testbed.start(Program::HOPLINE)?;
        let (socket, mut rates) = (router.socket(), [0.0; VERBS.len()]);
        for (file, rate) in files.iter().zip(&mut rates) {
            let mut client = Command::new(&options.hopline);
            client.arg("--socket").arg(&socket).args(["route", "batch"]).arg(file.path());
            *rate = router.process.during(|_| {
                let (began, said) = (Instant::now(), output_of(&mut client)?);
                ensure!(said == format!("{lines} lines took effect\n"), "it said: {said}");
                Ok(lines as f64 / began.elapsed().as_secs_f64() / 1e3)
            })?;
        }
        Ok(rates)
    })?;
    Ok([label].into_iter().chain(rates[0].iter().map(|rate| format!("{rate:.0}"))).collect())
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let rows = [row(options, &options.full_table()?)?, row(options, &options.full_table6()?)?];
    let note = "`scripts/bench batch`: thousands of lines a second, from the command's start to its \
                end. A batch adds, moves or deletes a whole table in random order, while a worker polls.";
    section("Route batch", note, &["Routes", "`add`", "`replace`", "`del`"], &rows);
    Ok(())
}
