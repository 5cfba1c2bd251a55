//! Packet rates of the real binary on the software wire.

use std::fs;

use anyhow::Result;
use hopline_bench::Table;

use crate::{
    Options, chart,
    contender::{Contender, Course, Program},
    report::{section, size},
    samples::{Samples, take_turns},
};

/// l3fwd gives `rte_lpm` room for this many rules.
const LPM_RULES: usize = 1024;

/// Each program's rates, in Mpps.
fn race(options: &Options, table: &Table, programs: &[Program]) -> Result<Vec<Samples>> {
    let course = Course::new(options, table)?;
    let mut field = programs.iter().map(|each| course.start(*each)).collect::<Result<Vec<_>>>()?;
    let label = format!("{} routes", size(table));
    Ok(take_turns(&label, options.rounds, &mut field, Contender::turn)?.concat())
}

pub(crate) fn l3fwd(options: &Options) -> Result<()> {
    let (mut rows, mut groups) = (Vec::new(), Vec::new());
    for table in options.tables()? {
        let mut programs = vec![Program::HOPLINE, Program::L3FWD];
        if table.routes().len() < LPM_RULES {
            programs.push(Program::L3fwd { lookup: "lpm" });
        }
        programs.push(Program::BareWire);
        let rates = race(options, &table, &programs)?;

        let mut bars = Vec::new();
        for (program, rate) in programs.iter().zip(&rates) {
            let ours = *program == Program::HOPLINE;
            let ratio = if ours { String::new() } else { rates[0].over(rate).to_string() };
            rows.push(vec![size(&table), program.name(), format!("{rate:.1}"), ratio]);
            if *program != Program::BareWire {
                bars.push(chart::Bar { name: program.name(), value: rate.median(), ours });
            }
        }
        groups.push((format!("{} routes", size(&table)), bars));
    }
    let note = "`scripts/bench l3fwd`: one core, four ports, 64-byte packets, on a software wire \
                and not on a NIC. The bare wire is testpmd, which touches no packet.";
    section("Beside l3fwd", note, &["Routes", "Program", "Mpps", "Hopline's ratio to it"], &rows);
    Ok(fs::write(options.output.join("performance.svg"), chart::draw(&groups))?)
}

/// A row for each table: the rates of two set-ups, and the second's ratio to the first.
fn pairs(options: &Options, programs: [Program; 2]) -> Result<Vec<Vec<String>>> {
    let row = |table: &Table| {
        let rates = race(options, table, &programs)?;
        let (first, second) = (&rates[0], &rates[1]);
        let ratio = second.over(first).to_string();
        Ok(vec![size(table), format!("{first:.1}"), format!("{second:.1}"), ratio])
    };
    options.tables()?.iter().map(row).collect()
}

pub(crate) fn workers(options: &Options) -> Result<()> {
    let rows = pairs(options, [1, 2].map(|workers| Program::Hopline { workers, idle: "poll" }))?;
    let note = "`scripts/bench workers`, on the software wire. The second worker shares its CPU \
                with the control core.";
    section("Two workers", note, &["Routes", "One, Mpps", "Two, Mpps", "Ratio"], &rows);
    Ok(())
}

pub(crate) fn idle(options: &Options) -> Result<()> {
    let programs = ["poll", "adaptive"].map(|idle| Program::Hopline { workers: 1, idle });
    let mut rows = pairs(options, programs)?;
    rows.iter_mut().for_each(|row| row[0] = format!("Mpps with {} routes", row[0]));

    let mut course = Course::new(options, &options.full_table()?)?;
    course.has_traffic = false;
    let mut field = [course.start(programs[0])?, course.start(programs[1])?];
    let used = take_turns("No traffic", options.rounds.div_ceil(7), &mut field, |each| {
        each.process.during(|process| Ok([process.cpu_use()?]))
    })?;
    let mut row = vec!["Percent of a CPU with no traffic".into()];
    row.extend(used.iter().map(|[used]| format!("{used:.1}")).chain([String::new()]));
    rows.push(row);

    let note = "`scripts/bench idle`, on the software wire. CPU use is that of all threads.";
    section("Idling", note, &["Figure", "`poll`", "`adaptive`", "Ratio"], &rows);
    Ok(())
}
