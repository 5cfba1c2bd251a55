//! Criterion's results as Markdown tables.

use std::{collections::BTreeSet, fs, path::Path};

use anyhow::{Context, Result};
use serde_json::Value;

use crate::report::{grouped, section};

struct Estimate {
    group: String,
    name: String,
    size: usize,
    /// For one element: a lookup, a route or a packet.
    nanoseconds: f64,
}

/// Collects the cases below `folder`, each with the time when it ran.
fn collect(folder: &Path, cases: &mut Vec<(std::time::SystemTime, Estimate)>) -> Result<()> {
    let latest = folder.join("new");
    if latest.is_dir() {
        let case = read(&latest).with_context(|| format!("cannot read {}", latest.display()))?;
        cases.push((latest.metadata()?.modified()?, case));
        return Ok(());
    }
    for entry in
        fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?
    {
        let path = entry?.path();
        if path.is_dir() {
            collect(&path, cases)?;
        }
    }
    Ok(())
}

fn read(folder: &Path) -> Option<Estimate> {
    let json = |name| serde_json::from_slice::<Value>(&fs::read(folder.join(name)).ok()?).ok();
    let (id, estimates) = (json("benchmark.json")?, json("estimates.json")?);
    Some(Estimate {
        group: id["group_id"].as_str()?.into(),
        name: id["function_id"].as_str()?.into(),
        size: id["value_str"].as_str()?.parse().ok()?,
        nanoseconds: estimates["median"]["point_estimate"].as_f64()?
            / id["throughput"]["Elements"].as_f64()?,
    })
}

/// A table for each group, with a row for each name and a column for each size.
pub(crate) fn summarize(folder: &Path) -> Result<()> {
    let mut cases = Vec::new();
    collect(folder, &mut cases)?;
    cases.sort_by_key(|(time, _)| *time);
    let cases: Vec<_> = cases.into_iter().map(|(_, case)| case).collect();
    for group in cases.chunk_by(|a, b| a.group == b.group) {
        let sizes: BTreeSet<_> = group.iter().map(|case| case.size).collect();
        let mut seen = BTreeSet::new();
        let names = group.iter().map(|case| &case.name).filter(|name| seen.insert(*name));
        let row = |name: &String| {
            let cells = sizes.iter().map(|size| {
                let case = group.iter().find(|case| (&case.name, case.size) == (name, *size));
                case.map(|case| format!("{:.2}", case.nanoseconds)).unwrap_or_default()
            });
            [name.clone()].into_iter().chain(cells).collect()
        };
        let rows: Vec<_> = names.map(row).collect();
        let sizes: Vec<_> = sizes.iter().copied().map(grouped).collect();
        let header: Vec<_> = ["Case"].into_iter().chain(sizes.iter().map(String::as_str)).collect();
        let note = "`scripts/bench criterion`: median nanoseconds for one, by the table's size.";
        section(&group[0].group, note, &header, &rows);
    }
    Ok(())
}
