//! `hopline check`: everything that `run` would refuse before it looks at a device.

use std::{
    io::{self, Write},
    path::Path,
};

use anyhow::{Context, Result};
use hopline_config::{Attachment, Loaded};
use hopline_control::{Link, Routes, Topology};
use hopline_dataplane::{Mac, limits};

pub(crate) fn check(path: &Path) -> Result<()> {
    let Loaded { config, routes, warnings } = hopline_config::load(path)?;
    for warning in warnings {
        writeln!(io::stderr(), "{warning}")?;
    }
    let summary = format!(
        "{}, {} and {}",
        count(config.interfaces.len(), "interface"),
        count(routes.len(), "route"),
        count(config.neighbors.len(), "static neighbor"),
    );

    // Only compiling shows whether the routes fit the tables.
    let devices =
        config.interfaces.iter().filter(|i| matches!(i.attachment, Attachment::Device(_)));
    let link = Link { mac: Mac::default(), mtu: limits::MAX_MTU, up: true };
    let links = vec![link; devices.count()];
    Routes::build(Topology::new(config, links), routes, 0).context(path.display().to_string())?;

    Ok(writeln!(io::stdout(), "{} is valid: {summary}", path.display())?)
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
