//! DPDK's command line, worked out from the configuration and the machine.

use std::{fs, path::Path};

use anyhow::{Context, Result, ensure};
use hopline_config::Runtime;
use hopline_dpdk::Eal;

use super::{Cores, kind::Kind, plan::Plan};

const MEGABYTE: usize = 1 << 20;

/// Starts DPDK with `bytes` of memory and no device: they are attached one by one afterwards, so
/// that port ids follow the file's order and a failure names its interface.
pub(super) fn start(runtime: &Runtime, cores: &Cores, plans: &[Plan], bytes: usize) -> Result<Eal> {
    let has_nic = plans.iter().any(|plan| plan.kind == Kind::Nic);
    let free = free_hugepage_bytes(Path::new("/sys/kernel/mm/hugepages"));
    let arguments = arguments(&runtime.eal_args, cores.control, has_nic, bytes, free)?;
    tracing::debug!("DPDK's arguments: {}", arguments.join(" "));
    Eal::init(&arguments).with_context(|| match runtime.eal_args.as_slice() {
        [] => "DPDK does not start".into(),
        _ => format!("DPDK does not start with `{}`; check runtime.eal_args", arguments.join(" ")),
    })
}

fn arguments(
    extra: &[String],
    control: usize,
    has_nic: bool,
    bytes: usize,
    free_hugepage_bytes: usize,
) -> Result<Vec<String>> {
    let given = |options: &[&str]| {
        extra.iter().any(|word| options.iter().any(|option| word.starts_with(option)))
    };
    let megabytes = bytes.div_ceil(2 * MEGABYTE) * 2;
    let enough = free_hugepage_bytes >= megabytes * MEGABYTE;
    ensure!(
        enough || !has_nic || given(&["--no-huge"]),
        "a PCI NIC needs hugepages: {megabytes} MiB, and {} MiB are free; reserve {} more pages \
         of 2 MiB with `sysctl vm.nr_hugepages`",
        free_hugepage_bytes / MEGABYTE,
        (megabytes - free_hugepage_bytes / MEGABYTE).div_ceil(2),
    );

    // Nothing is shared with other DPDK processes, and nothing is left behind.
    let mut words = vec![format!("--lcores=0@{control}"), "--no-telemetry".into()];
    if enough && !given(&["--no-huge"]) {
        words.push(if given(&["--legacy-mem"]) { "--no-shconf" } else { "--in-memory" }.into());
    } else {
        words.extend(["--no-huge".into(), "--no-shconf".into(), format!("-m{megabytes}")]);
    }
    if !given(&["-a", "--allow", "-b", "--block", "--no-pci"]) {
        // An allow list keeps DPDK from taking every NIC. This address is the host bridge.
        words.push(if has_nic { "--allow=0000:00:00.0" } else { "--no-pci" }.into());
        if !has_nic {
            words.push("--iova-mode=va".into());
        }
    }
    // Of an option that is given twice, DPDK takes the last.
    words.extend_from_slice(extra);
    Ok(words)
}

/// The most that pages of one size offer: a pool cannot span sizes.
fn free_hugepage_bytes(sizes: &Path) -> usize {
    let free = |size: fs::DirEntry| {
        let name = size.file_name().into_string().ok()?;
        let kilobytes: usize = name.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        let read = |file| fs::read_to_string(size.path().join(file)).ok()?.trim().parse().ok();
        let (free, promised): (usize, usize) = (read("free_hugepages")?, read("resv_hugepages")?);
        Some(free.saturating_sub(promised) * kilobytes * 1024)
    };
    fs::read_dir(sizes).into_iter().flatten().flatten().filter_map(free).max().unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(extra: &[&str], has_nic: bool, free_megabytes: usize) -> Result<String> {
        let extra: Vec<_> = extra.iter().map(ToString::to_string).collect();
        Ok(arguments(&extra, 3, has_nic, 99 * MEGABYTE, free_megabytes * MEGABYTE)?.join(" "))
    }

    #[test]
    fn virtual_devices_take_hugepages_only_when_enough_are_free() {
        assert!(line(&[], false, 100).unwrap().contains("--in-memory"));
        assert!(line(&[], false, 98).unwrap().contains("--no-huge --no-shconf -m100"));
        assert!(!line(&["--no-huge"], false, 4096).unwrap().contains("--in-memory"));
    }

    #[test]
    fn a_nic_without_hugepages_is_told_how_many_to_reserve() {
        let error = line(&[], true, 20).unwrap_err().to_string();
        assert!(error.contains("reserve 40 more pages"), "{error}");
    }

    #[test]
    fn pci_stays_on_for_devices_in_the_extra_arguments() {
        assert!(line(&[], false, 0).unwrap().contains("--no-pci"));
        assert!(!line(&["-a", "0000:03:00.0"], false, 4096).unwrap().contains("--no-pci"));
    }
}
