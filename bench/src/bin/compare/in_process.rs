//! Comparisons within this process: lookups, and forwarding while routes change.

use std::{
    hint,
    sync::Barrier,
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use hopline_bench::{Changes, Family, Router, RteFamily, RteFib, Scenario, Sweep, Table};

use crate::{
    Options,
    machine::{Cpus, join, pin},
    report::{describe, grouped, section},
    samples::{Samples, take_turns},
};

const WARM_UP: Duration = Duration::from_millis(50);
const TURN: Duration = Duration::from_millis(200);

/// Repeats `step`, which returns how much it did. Gives millions a second.
fn rate(mut step: impl FnMut() -> usize) -> f64 {
    let mut run = |time| {
        let (began, mut done) = (Instant::now(), 0);
        while began.elapsed() < time {
            done += (0..16).map(|_| step()).sum::<usize>();
        }
        done as f64 / began.elapsed().as_secs_f64() / 1e6
    };
    run(WARM_UP);
    run(TURN)
}

pub(crate) fn lookup(options: &Options) -> Result<()> {
    pin(Cpus::choose()?.worker)?;
    let mut rows = Vec::new();
    for table in options.tables()? {
        rows.push(lookup_row(options, &table)?);
    }
    for table in [options.full_table6()?, Table::seeded_ip(16)] {
        rows.push(lookup_row(options, &table)?);
    }
    let note = "`scripts/bench lookup`: millions of lookups a second, by the burst. `rte_fib` and \
                `rte_fib6` have the narrowest next hops that fit, hugepages, and the fastest of \
                their lookup functions.";
    let header = ["Routes", "Hopline", "DPDK", "Ratio", "Its function"];
    section("Lookup beside rte_fib", note, &header, &rows);
    Ok(())
}

fn lookup_row<F: RteFamily>(options: &Options, table: &Table<F>) -> Result<Vec<String>> {
    let mut ours = Sweep::new(Router::new(Scenario::plain(table))?.tables().clone(), table)?;
    let mut theirs = RteFib::sweep(table)?;
    let function = theirs.function().into();
    let mut contenders: [&mut dyn FnMut() -> usize; 2] =
        [&mut || ours.step(), &mut || theirs.step()];
    let label = describe(table);
    let rates =
        take_turns(&label, options.rounds, &mut contenders, |step| Ok([rate(step)]))?.concat();
    let (ours, theirs, ratio) = (&rates[0], &rates[1], rates[0].over(&rates[1]).to_string());
    Ok(vec![label, format!("{ours:.0}"), format!("{theirs:.0}"), ratio, function])
}

/// Makes changes for as long as [`rate`] measures, no faster than one in each `interval`. Returns
/// how many it made a second.
fn change_routes(
    changes: &mut Changes<impl Family>,
    router: &mut Router,
    interval: Duration,
) -> Result<f64> {
    let (began, mut made) = (Instant::now(), 0);
    while began.elapsed() < WARM_UP + TURN {
        for _ in 0..50 {
            changes.step(router)?;
            made += 1;
        }
        while began.elapsed() < interval * made {
            hint::spin_loop();
        }
    }
    Ok(f64::from(made) / began.elapsed().as_secs_f64())
}

pub(crate) fn churn(options: &Options) -> Result<()> {
    let cpus = Cpus::choose()?;
    let (mut rows, ipv4) = churn_rows(options, &cpus, &options.full_table()?, 500_000)?;
    let (more, ipv6) = churn_rows(options, &cpus, &options.full_table6()?, 100_000)?;
    rows.extend(more);
    let note = format!(
        "`scripts/bench churn`: a worker on ports in memory, while another core withdraws, \
         announces and moves random routes. None of {} packets was lost or left by a port that \
         its routes never led to.",
        grouped(ipv4 + ipv6)
    );
    let header =
        ["Routes", "Changes asked for, a second", "Made, millions a second", "Mpps", "Rate kept"];
    section("Forwarding while routes change", &note, &header, &rows);
    Ok(())
}

/// Measures with no changes, with `pace` a second, and with all that can be made. Returns a row for
/// each, and how many packets were forwarded.
fn churn_rows<F: Family>(
    options: &Options,
    cpus: &Cpus,
    table: &Table<F>,
    pace: u32,
) -> Result<(Vec<Vec<String>>, usize)> {
    let scenario = Scenario::plain(table);
    let mut router = Router::new(scenario)?;
    let mut changes = Changes::new(&mut router, table)?;
    let mut flows = scenario.flows();
    changes.allow_for(table, &mut flows);
    let mut forwarder = router.forwarder(flows)?;

    pin(cpus.worker)?;
    let mut paces = [
        ("None".into(), None),
        (grouped(pace as usize), Some(Duration::from_secs(1) / pace)),
        ("As many as possible".into(), Some(Duration::ZERO)),
    ];
    let results = take_turns("Route changes", options.rounds, &mut paces, |(_, interval)| {
        let start = Barrier::new(2);
        thread::scope(|scope| {
            let writer = scope.spawn(|| {
                let pinned = pin(cpus.other);
                start.wait();
                pinned?;
                interval.map_or(Ok(0.0), |each| change_routes(&mut changes, &mut router, each))
            });
            start.wait();
            Ok([rate(|| forwarder.poll()), join(writer)? / 1e6])
        })
    })?;
    let packets = forwarder.check()?;
    changes.finish(&mut router)?;
    Sweep::new(router.tables().clone(), table)?;

    let row = |((name, _), [rate, made]): (&(String, _), &[Samples; 2])| {
        let kept = rate.over(&results[0][0]);
        vec![
            describe(table),
            name.clone(),
            made.to_string(),
            format!("{rate:.1}"),
            kept.to_string(),
        ]
    };
    Ok((paces.iter().zip(&results).map(row).collect(), packets))
}
