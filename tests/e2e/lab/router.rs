//! A running `hopline`.

use std::{
    ops::{Deref, DerefMut},
    os::unix::{net::UnixStream, process::ExitStatusExt},
    thread,
};

use serde_json::Value;

use super::{Namespace, Process, Run, Signal, TIMEOUT, holds_within, number};

/// The binary under test.
pub(crate) const HOPLINE: &str = env!("CARGO_BIN_EXE_hopline");

const CONFIG: &str = "hopline.toml";

/// The default socket, as seen from outside the machine.
pub(crate) const SOCKET: &str = "run/hopline/hopline.sock";

/// A router on the default socket, which is private to its machine. It is a [`Process`] too.
pub(crate) struct Router {
    machine: Namespace,
    process: Process,
}

impl Router {
    /// Writes `hopline.toml` in the machine's folder, runs it, and waits until it forwards.
    #[track_caller]
    pub(crate) fn start(machine: &Namespace, config: &str) -> Self {
        machine.write(CONFIG, config);
        Self::adopt(machine, Process::spawn(machine.command(HOPLINE).args(["run", CONFIG])))
    }

    /// Waits until a router that was started in some other way forwards.
    #[track_caller]
    pub(crate) fn adopt(machine: &Namespace, mut process: Process) -> Self {
        // The file alone would not do: a killed router leaves its own behind.
        // In an emulated guest, loading DPDK's drivers takes far longer than anything else.
        let listens = holds_within(6 * TIMEOUT, || {
            assert!(process.is_running(), "the router did not start");
            UnixStream::connect(machine.path(SOCKET)).is_ok()
        });
        assert!(listens, "gave up waiting until the router listens on its socket");
        Self { machine: machine.clone(), process }
    }

    /// The text of the configuration file.
    pub(crate) fn config(&self) -> String {
        self.machine.read(CONFIG)
    }

    /// Replaces the configuration file. SIGHUP or `reload` applies it.
    pub(crate) fn rewrite(&self, config: &str) {
        self.machine.write(CONFIG, config);
    }

    /// Runs `hopline ARGUMENTS` in a shell on the router's machine; it may fail.
    pub(crate) fn try_ask(&self, arguments: &str) -> Run {
        self.machine.try_run(&format!("'{HOPLINE}' {arguments}"))
    }

    /// The output of `hopline ARGUMENTS`, which must succeed.
    #[track_caller]
    pub(crate) fn ask(&self, arguments: &str) -> String {
        self.try_ask(arguments).success()
    }

    /// The output of `hopline ARGUMENTS --json`.
    #[track_caller]
    pub(crate) fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.ask(&format!("{arguments} --json"))).unwrap()
    }

    /// The counter at a JSON pointer, such as `/drops/no_route`.
    #[track_caller]
    pub(crate) fn counter(&self, pointer: &str) -> u64 {
        number(&self.json("show counters"), pointer)
    }

    /// Its warnings, except the one about an old kernel.
    pub(crate) fn warnings(&self) -> String {
        let is_warning = |line: &&str| line.contains("WARN") && !line.contains("before Linux");
        self.log().lines().filter(is_warning).collect()
    }

    /// Sends SIGTERM and expects a clean exit.
    #[track_caller]
    pub(crate) fn stop(&mut self) {
        self.signal(Signal::SIGTERM);
        let status = self.wait();
        assert!(status.success(), "the router ended with {status}");
    }

    /// Ends it as `kill -9` does.
    pub(crate) fn kill(&mut self) {
        self.signal(Signal::SIGKILL);
        self.wait();
    }
}

/// So every test also checks that the router neither crashed nor hung.
impl Drop for Router {
    fn drop(&mut self) {
        if thread::panicking() {
            return;
        }
        if self.is_running() {
            self.stop();
        }
        // Only tests send SIGKILL.
        let status = self.wait();
        let was_killed = status.signal() == Some(Signal::SIGKILL as i32);
        assert!(status.success() || was_killed, "the router ended with {status}");
        assert!(!self.log().contains("panicked"), "the router panicked");
    }
}

impl Deref for Router {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Router {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
