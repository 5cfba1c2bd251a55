//! How much memory this process can have in hugepages, and locked.

use std::{fs, path::Path};

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

const CAP_IPC_LOCK: u64 = 1 << 14;

/// The kinds of memory that packet buffers need, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Memory {
    /// The most that hugepages of one size offer: a pool cannot span sizes.
    pub hugepages: usize,
    /// The most that can be locked; `None` for no limit.
    pub lockable: Option<usize>,
}

/// Too little memory of a kind, with the cure. Sizes are in MiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Shortage {
    #[error(
        "it needs {needed} MiB of hugepages, and {free} MiB are free; reserve {} more with `sysctl \
         vm.nr_hugepages=N`, and in a container raise its hugetlb limit",
        (needed - free).div_ceil(2)
    )]
    Hugepages { needed: usize, free: usize },
    #[error(
        "it needs {needed} MiB of locked memory, above the memlock limit of {limit_kib} KiB; run \
         `ulimit -l unlimited` first (LimitMEMLOCK=infinity for systemd), or grant CAP_IPC_LOCK"
    )]
    Locked { needed: usize, limit_kib: usize },
}

impl Memory {
    /// As it is now.
    pub fn available() -> Self {
        Self { hugepages: hugepages(Path::new("/")), lockable: lockable() }
    }

    /// Whether `bytes` of hugepages are free.
    pub fn check_hugepages(self, bytes: usize) -> Result<(), Shortage> {
        let (needed, free) = (bytes.div_ceil(1 << 20), self.hugepages >> 20);
        if needed <= free { Ok(()) } else { Err(Shortage::Hugepages { needed, free }) }
    }

    /// Whether `bytes` can be locked.
    pub fn check_lockable(self, bytes: usize) -> Result<(), Shortage> {
        match self.lockable {
            Some(limit) if limit < bytes => {
                Err(Shortage::Locked { needed: bytes.div_ceil(1 << 20), limit_kib: limit >> 10 })
            }
            _ => Ok(()),
        }
    }
}

fn number(path: &Path) -> Option<usize> {
    fs::read_to_string(path).ok()?.trim().parse().ok()
}

fn hugepages(root: &Path) -> usize {
    let free = |size: fs::DirEntry| {
        let name = size.file_name().into_string().ok()?;
        let kib: usize = name.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        let count = |file| number(&size.path().join(file));
        let bytes = count("free_hugepages")?.saturating_sub(count("resv_hugepages")?) * kib * 1024;
        Some(cgroup_allowance(root, kib).map_or(bytes, |allowed| bytes.min(allowed)))
    };
    let sizes = fs::read_dir(root.join("sys/kernel/mm/hugepages"));
    sizes.into_iter().flatten().flatten().filter_map(free).max().unwrap_or(0)
}

/// A container sees the machine's free hugepages even if it may use none of them.
fn cgroup_allowance(root: &Path, kib: usize) -> Option<usize> {
    let size = if kib >= 1 << 20 { format!("{}GB", kib >> 20) } else { format!("{}MB", kib >> 10) };
    let groups = fs::read_to_string(root.join("proc/self/cgroup")).ok()?;
    let own = Path::new(groups.lines().find_map(|line| line.strip_prefix("0::/"))?);
    let left = |group: &Path| {
        let folder = root.join("sys/fs/cgroup").join(group);
        let bytes = |file| number(&folder.join(format!("hugetlb.{size}.{file}")));
        Some(bytes("max")?.saturating_sub(bytes("current")?))
    };
    own.ancestors().filter_map(left).min()
}

fn lockable() -> Option<usize> {
    let (limit, _) = getrlimit(Resource::RLIMIT_MEMLOCK).ok()?;
    let limited = limit != RLIM_INFINITY && may_exceed_limit() != Some(true);
    usize::try_from(limit).ok().filter(|_| limited)
}

/// The capability counts only in the first user namespace, which maps every id.
fn may_exceed_limit() -> Option<bool> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"))?;
    let capable = u64::from_str_radix(effective.trim(), 16).ok()? & CAP_IPC_LOCK != 0;
    let ids = fs::read_to_string("/proc/self/uid_map");
    Some(capable && ids.map_or(true, |ids| ids.contains("4294967295")))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hugepages_with(files: &[(&str, &str)]) -> usize {
        let root = tempfile::tempdir().unwrap();
        let machine = [
            ("sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages", "100\n"),
            ("sys/kernel/mm/hugepages/hugepages-2048kB/resv_hugepages", "10\n"),
            ("proc/self/cgroup", "0::/pod/router\n"),
        ];
        for (path, text) in machine.iter().chain(files) {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        hugepages(root.path())
    }

    #[test]
    fn pages_promised_to_others_are_not_free() {
        assert_eq!(hugepages_with(&[]), 180 << 20);
    }

    #[test]
    fn a_limit_on_any_enclosing_cgroup_counts() {
        let limits = [
            ("sys/fs/cgroup/pod/router/hugetlb.2MB.max", "max\n"),
            ("sys/fs/cgroup/pod/hugetlb.2MB.max", "8388608\n"),
            ("sys/fs/cgroup/pod/hugetlb.2MB.current", "2097152\n"),
        ];
        assert_eq!(hugepages_with(&limits), 6 << 20);
    }

    #[test]
    fn a_shortage_names_its_cure() {
        let memory = Memory { hugepages: 20 << 20, lockable: Some(8 << 20) };
        assert!(memory.check_hugepages(20 << 20).and(memory.check_lockable(8 << 20)).is_ok());
        assert!(
            memory.check_hugepages(99 << 20).unwrap_err().to_string().contains("reserve 40 more")
        );
        assert!(memory.check_lockable(9 << 20).unwrap_err().to_string().contains("ulimit -l"));
    }
}
