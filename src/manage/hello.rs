//! A new router's request to take this one's place, and whether it may.

use std::{fs, os::unix::fs::MetadataExt};

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use crate::systemd;

pub(crate) const RELEASE: &str = env!("CARGO_PKG_VERSION");

/// It is the same in every format of the handover.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Hello {
    /// The formats that it knows.
    formats: Vec<u32>,
    pub(crate) release: String,
    #[serde(default)]
    place: Place,
}

/// Where a process runs.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Place {
    /// The inode of its network namespace.
    network: Option<u64>,
    cgroup: Option<String>,
    /// Whether it reports to systemd.
    is_service: bool,
}

impl Hello {
    /// That of this process, which hands over in `format`.
    pub(crate) fn new(format: u32) -> Self {
        Self { formats: vec![format], release: RELEASE.into(), place: Place::here() }
    }

    pub(crate) fn is_from_this_cgroup(&self) -> bool {
        self.place.cgroup == Place::here().cgroup
    }

    /// Fails unless its sender can replace a router that runs `here` and hands over in `format`.
    pub(super) fn check(&self, format: u32, here: &Place) -> Result<()> {
        let Self { formats, release, place } = self;
        ensure!(
            formats.contains(&format),
            "the running router is Hopline {RELEASE} and hands over in format {format}, which \
             Hopline {} does not know; stop it and start the new one, which interrupts traffic",
            release.escape_debug()
        );
        ensure!(
            place.network.zip(here.network).is_none_or(|(new, old)| new == old),
            "the running router is in another network namespace; start the new one there"
        );
        ensure!(
            !here.is_service || place.is_service || place.cgroup == here.cgroup,
            "the running router is a systemd service, which would end with it; use `hopline upgrade`"
        );
        Ok(())
    }
}

impl Place {
    pub(super) fn here() -> Self {
        Self {
            network: fs::metadata("/proc/self/ns/net").map(|namespace| namespace.ino()).ok(),
            cgroup: fs::read_to_string("/proc/self/cgroup").ok(),
            is_service: systemd::is_service(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORMAT: u32 = 1;

    #[test]
    fn a_successor_must_know_the_format_and_run_in_the_same_place() {
        let place = |network, cgroup: &str, is_service| Place {
            network: Some(network),
            cgroup: Some(cgroup.into()),
            is_service,
        };
        let verdict = |formats: &[u32], place, here| {
            let hello = Hello { formats: formats.into(), release: "9.0".into(), place };
            hello.check(FORMAT, &here).map_or_else(|error| error.to_string(), |()| "yes".into())
        };
        let (shell, unit) = (|| place(1, "shell", false), || place(1, "unit", true));
        for (found, expected) in [
            (verdict(&[FORMAT + 1, FORMAT], shell(), shell()), "yes"),
            (verdict(&[FORMAT + 1], shell(), shell()), "Hopline 9.0 does not know"),
            (verdict(&[FORMAT], place(2, "shell", false), shell()), "network namespace"),
            (verdict(&[FORMAT], shell(), unit()), "hopline upgrade"),
            (verdict(&[FORMAT], unit(), unit()), "yes"),
            (verdict(&[FORMAT], unit(), shell()), "yes"),
        ] {
            assert!(found.contains(expected), "{found}");
        }
    }
}
