//! Programs that a test runs, to their end or in the background.

use std::{
    fs,
    process::{Child, Command, ExitStatus},
    thread,
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tempfile::NamedTempFile;

use super::wait_until;

/// A program that has ended.
#[derive(Debug)]
pub(crate) struct Run {
    command: String,
    pub(crate) status: ExitStatus,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Run {
    pub(crate) fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        Self {
            command: format!("{command:?}"),
            status: output.status,
            stdout: String::from_utf8_lossy(&output.stdout).into(),
            stderr: String::from_utf8_lossy(&output.stderr).into(),
        }
    }

    /// The standard output of a program that must have succeeded.
    #[track_caller]
    pub(crate) fn success(self) -> String {
        let Self { command, status, stdout, stderr } = self;
        assert!(status.success(), "{command}: {status}\n{stdout}{stderr}");
        stdout
    }

    /// The error output of a program that must have refused: no success, panic, signal or timeout.
    #[track_caller]
    pub(crate) fn failure(self) -> String {
        let Self { command, status, stdout, stderr } = self;
        assert!(matches!(status.code(), Some(1..=100)), "{command}: {status}\n{stdout}{stderr}");
        stderr
    }
}

/// A program in the background. It is killed on drop, and a failing test prints its log.
pub(crate) struct Process {
    command: String,
    child: Child,
    log: NamedTempFile,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let log = NamedTempFile::with_prefix("hopline-log-").unwrap();
        let output = || log.as_file().try_clone().unwrap();
        let child = command.stdout(output()).stderr(output()).spawn();
        let child = child.unwrap_or_else(|error| panic!("{command:?}: {error}"));
        Self { command: format!("{command:?}"), child, log }
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    /// All that it has written to standard output and standard error.
    pub(crate) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into()
    }

    #[track_caller]
    pub(crate) fn wait_for_log(&self, text: &str) {
        wait_until(&format!("the log says {text:?}"), || self.log().contains(text));
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id().cast_signed()), signal).unwrap();
    }

    #[track_caller]
    pub(crate) fn wait(&mut self) -> ExitStatus {
        wait_until("the process ends", || !self.is_running());
        self.child.wait().unwrap()
    }

    /// Its resident memory in bytes.
    pub(crate) fn resident_memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let kib = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
        kib.trim_end_matches("kB").trim().parse::<u64>().unwrap() * 1024
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if thread::panicking() {
            let status = self.child.try_wait();
            eprintln!("--- {} (exit: {status:?})\n{}", self.command, self.log());
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
