//! Hopline beside itself, set up in two ways, on the hot wire.

use anyhow::Result;
use hopline_bench::Table;

use crate::{
    Options,
    contender::{Program, Testbed},
    report::{section, size},
    samples::take_turns,
};

/// A row for each table: the rates of two set-ups, and the second's ratio to the first.
fn pairs(options: &Options, programs: [Program; 2]) -> Result<Vec<Vec<String>>> {
    let row = |table: &Table| {
        let results = Testbed::plain(options, table)?
            .compare(&format!("{} routes", size(table)), &programs)?;
        let (first, second) = (&results[0].rate, &results[1].rate);
        let ratio = second.over(first).to_string();
        Ok(vec![size(table), format!("{first:.1}"), format!("{second:.1}"), ratio])
    };
    options.tables()?.iter().map(row).collect()
}

pub(crate) fn workers(options: &Options) -> Result<()> {
    let rows = pairs(options, [1, 2].map(|workers| Program::Hopline { workers, idle: "poll" }))?;
    let note = "`scripts/bench workers`, on the hot wire. The second worker shares its CPU \
                with the control core.";
    section("Two workers", note, &["Routes", "One, Mpps", "Two, Mpps", "Ratio"], &rows);
    Ok(())
}

pub(crate) fn idle(options: &Options) -> Result<()> {
    let programs = ["poll", "adaptive"].map(|idle| Program::Hopline { workers: 1, idle });
    let mut rows = pairs(options, programs)?;
    rows.iter_mut().for_each(|row| row[0] = format!("Mpps with {} routes", row[0]));

    let mut testbed = Testbed::plain(options, &options.full_table()?)?;
    testbed.has_traffic = false;
    let mut contenders = [testbed.start(programs[0])?, testbed.start(programs[1])?];
    let used = take_turns("No traffic", options.rounds.div_ceil(7), &mut contenders, |each| {
        each.process.during(|process| Ok([process.cpu_use()?]))
    })?;
    let mut row = vec!["Percent of a CPU with no traffic".into()];
    row.extend(used.iter().map(|[used]| format!("{used:.1}")).chain([String::new()]));
    rows.push(row);

    let note = "`scripts/bench idle`, on the hot wire. CPU use is that of all threads.";
    section("Idling", note, &["Figure", "`poll`", "`adaptive`", "Ratio"], &rows);
    Ok(())
}
