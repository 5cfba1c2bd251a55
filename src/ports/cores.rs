//! Which CPU each thread runs on.

use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use hopline_config::Runtime;
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The CPU of the control core, and that of each worker.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Cores {
    pub(crate) control: usize,
    pub(crate) workers: Vec<usize>,
}

impl Cores {
    /// Fills in the defaults from the calling thread's CPUs, so call it before pinning.
    pub(crate) fn choose(runtime: &Runtime) -> Result<Self> {
        Self::among(runtime, &allowed()?, &usable()?)
    }

    fn among(runtime: &Runtime, allowed: &[usize], usable: &[usize]) -> Result<Self> {
        let named = runtime.worker_cores.as_deref().unwrap_or_default();
        let control = runtime.control_core.iter().map(|core| ("control_core", core));
        for (key, core) in control.chain(named.iter().map(|core| ("worker_cores", core))) {
            ensure!(
                usable.contains(core),
                "runtime.{key}: CPU {core} does not exist or is not open to this process; choose \
                 from {}",
                ranges(usable)
            );
        }

        let first = *allowed.first().context("this process may run on no CPU")?;
        let spare = allowed.iter().copied().find(|cpu| !named.contains(cpu));
        let control = runtime.control_core.or(spare).unwrap_or(first);
        let next = allowed.iter().copied().find(|&cpu| cpu > control).unwrap_or(first);
        Ok(Self { control, workers: if named.is_empty() { vec![next] } else { named.into() } })
    }
}

/// Keeps the calling thread on `cpu`.
pub(super) fn pin(cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)
        .and_then(|()| sched_setaffinity(THIS_THREAD, &set))
        .with_context(|| format!("cannot run on CPU {cpu}; choose another in [runtime]"))
}

/// The NUMA node of `cpu`, if the kernel has nodes.
pub(super) fn node_of(cpu: usize) -> Option<u16> {
    let entries = fs::read_dir(format!("/sys/devices/system/cpu/cpu{cpu}")).ok()?;
    entries
        .flatten()
        .find_map(|entry| entry.file_name().to_str()?.strip_prefix("node")?.parse().ok())
}

fn allowed() -> Result<Vec<usize>> {
    let set = sched_getaffinity(THIS_THREAD).context("cannot read the CPU affinity")?;
    Ok((0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true)).collect())
}

/// The CPUs that a thread can move to. Those kept free by `isolcpus` are in no inherited affinity,
/// and are the very ones to give to workers.
fn usable() -> Result<Vec<usize>> {
    let widen = || {
        let mut all = CpuSet::new();
        (0..CpuSet::count()).try_for_each(|cpu| all.set(cpu))?;
        sched_setaffinity(THIS_THREAD, &all).context("cannot set the CPU affinity")?;
        allowed()
    };
    thread::spawn(widen).join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Sorted CPUs as Linux lists them: `0-3,8`.
fn ranges(cpus: &[usize]) -> String {
    let runs = cpus.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn choose(control: Option<usize>, workers: &[usize], allowed: &[usize]) -> Result<Cores> {
        let worker_cores = (!workers.is_empty()).then(|| workers.to_vec());
        let runtime = Runtime { control_core: control, worker_cores, ..Runtime::default() };
        Cores::among(&runtime, allowed, &[0, 1, 2, 3, 8])
    }

    fn cores(control: usize, workers: &[usize]) -> Cores {
        Cores { control, workers: workers.into() }
    }

    #[test]
    fn defaults_are_the_first_allowed_cpu_and_the_next() {
        assert_eq!(choose(None, &[], &[1, 3, 8]).unwrap(), cores(1, &[3]));
        assert_eq!(choose(Some(8), &[], &[1, 3, 8]).unwrap(), cores(8, &[1]));
    }

    #[test]
    fn one_cpu_is_shared() {
        assert_eq!(choose(None, &[], &[2]).unwrap(), cores(2, &[2]));
    }

    #[test]
    fn the_control_core_avoids_the_workers_where_it_can() {
        assert_eq!(choose(None, &[0], &[0, 1]).unwrap(), cores(1, &[0]));
        assert_eq!(choose(None, &[0, 1], &[0, 1]).unwrap(), cores(0, &[0, 1]));
    }

    #[test]
    fn an_isolated_cpu_can_be_named() {
        assert_eq!(choose(None, &[8], &[0, 1]).unwrap(), cores(0, &[8]));
    }

    #[test]
    fn a_missing_cpu_is_refused_with_those_that_exist() {
        let error = choose(None, &[1, 5], &[0, 1]).unwrap_err().to_string();
        assert!(error.contains("worker_cores: CPU 5") && error.ends_with("0-3,8"), "{error}");
    }
}
