//! `hopline upgrade`: the router starts its own successor, which so has its service, privileges and
//! log.

use std::{
    env,
    os::unix::ffi::OsStrExt,
    path::{self, Path, PathBuf},
    process::{Child, Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use hopline_linux::descriptors;
use nix::{
    sched::{CpuSet, sched_getaffinity, sched_setaffinity},
    unistd::Pid,
};
use tracing::Level;

use crate::router::Router;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// How this process was started.
pub(crate) struct Program {
    path: PathBuf,
    log: Level,
    cpus: CpuSet,
}

impl Program {
    /// Call it before any thread is pinned.
    pub(crate) fn this(log: Level) -> Result<Self> {
        // A symbolic link stays unresolved, so that it can be pointed at another release. A bare
        // name is looked up in PATH again.
        let name = PathBuf::from(env::args_os().next().unwrap_or_else(|| "hopline".into()));
        let has_folder = name.as_os_str().as_bytes().contains(&b'/');
        let path = if has_folder { path::absolute(name)? } else { name };
        let cpus = sched_getaffinity(THIS_THREAD).context("cannot read the CPU affinity")?;
        Ok(Self { path, log, cpus })
    }

    fn command(&self) -> Command {
        let mut command = Command::new(&self.path);
        descriptors::withhold(&mut command).args(["--log", self.log.as_str()]).stdin(Stdio::null());
        command
    }

    /// Only in this way does the cause of a bad file reach the client, and not just the log.
    fn check(&self, config: &Path) -> Result<()> {
        let checked = self.command().arg("check").arg(config).output();
        let checked = checked.with_context(|| format!("cannot run {}", self.path.display()))?;
        let cause = String::from_utf8_lossy(&checked.stderr);
        let cause = cause.trim().trim_start_matches("hopline: ");
        ensure!(checked.status.success(), "`hopline check` ends with {}: {cause}", checked.status);
        Ok(())
    }

    /// Starts a router that is to replace `router`. The calling thread loses its pinning.
    pub(super) fn replace(&self, router: &Router) -> Result<Child> {
        // The new process chooses its cores among those that it inherits.
        sched_setaffinity(THIS_THREAD, &self.cpus)?;
        self.check(&router.path)?;
        let socket = router.routes().topology().config().runtime.socket.clone();
        let mut command = self.command();
        command.args(["run", "--replace", "--socket"]).args([&socket, &router.path]);
        command.spawn().context("cannot start the new router")
    }
}
