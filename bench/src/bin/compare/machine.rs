//! The machine: what it is, and which of its CPUs do what.

use std::{fs, path::PathBuf, process::Command, thread};

use anyhow::{Context, Result};
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};

use crate::{
    Options,
    process::{field, output_of},
    report,
};

/// The two CPUs in use.
#[derive(Clone, Copy)]
pub(crate) struct Cpus {
    /// For the control core, the hosts, or a second worker.
    pub(crate) other: usize,
    pub(crate) worker: usize,
}

impl Cpus {
    /// The first two that this process may use, which `taskset` can choose.
    pub(crate) fn choose() -> Result<Self> {
        let set = sched_getaffinity(Pid::this())?;
        let mut allowed = (0..CpuSet::count()).filter(|cpu| set.is_set(*cpu) == Ok(true));
        let (other, worker) = allowed.next().zip(allowed.next()).context("this needs two CPUs")?;
        Ok(Self { other, worker })
    }
}

/// Keeps the calling thread on `cpu`.
pub(crate) fn pin(cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)?;
    Ok(sched_setaffinity(Pid::from_raw(0), &set)?)
}

/// A thread's result.
pub(crate) fn join<T>(thread: thread::ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

pub(crate) fn describe(options: &Options) -> Result<()> {
    let cpus = Cpus::choose()?;
    let read = |path| fs::read_to_string(path).unwrap_or_default().trim().to_owned();
    let lscpu = output_of(Command::new("lscpu").env("LC_ALL", "C"))?;
    let cpu = |name| field(&lscpu, name).unwrap_or("none").to_owned();
    let dpdk = output_of(Command::new("pkg-config").args(["--modversion", "libdpdk"]))?;
    let hugepages = read("/sys/kernel/mm/transparent_hugepage/enabled");
    let table = |size: String, file: &Option<PathBuf>| {
        let name = file.as_ref().and_then(|path| path.file_name());
        let origin = name.map_or("seeded".into(), |name| format!("from `{}`", name.display()));
        format!("{size} prefixes, {origin}")
    };
    let rows = [
        ("CPU", cpu("Model name")),
        ("CPUs", format!("{}; {} and {} are used", cpu("CPU(s)"), cpus.other, cpus.worker)),
        ("Threads per core", cpu("Thread(s) per core")),
        ("Caches", format!("L2 {}, L3 {}", cpu("L2 cache"), cpu("L3 cache"))),
        ("Hypervisor", cpu("Hypervisor vendor")),
        ("Linux", read("/proc/sys/kernel/osrelease")),
        ("Transparent hugepages", hugepages.split(['[', ']']).nth(1).unwrap_or("none").into()),
        ("DPDK", dpdk.trim().into()),
        ("Full table", table(report::size(&options.full_table()?), &options.table)),
        ("Full IPv6 table", table(report::size(&options.full_table6()?), &options.table6)),
    ];
    let note = "A figure with a range is the median of all rounds, then the least and the most.";
    let rows = rows.map(|(name, value)| vec![name.into(), value]);
    report::section("Machine", note, &["Item", "Value"], &rows);
    Ok(())
}
