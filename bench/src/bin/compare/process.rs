//! The programs that are run and measured.

use std::{
    fs,
    process::{Child, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tempfile::NamedTempFile;

const LONGEST_START: Duration = Duration::from_secs(120);

/// Runs a command to its end.
pub(crate) fn output_of(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    ensure!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

/// The value on the first `name: value` line of a text such as /proc/meminfo.
pub(crate) fn field<'t>(text: &'t str, name: &str) -> Option<&'t str> {
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    fields.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim())
}

/// A running program, which is killed when this is dropped.
pub(crate) struct Process {
    child: Child,
    log: NamedTempFile,
    began: Instant,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Result<Self> {
        let log = NamedTempFile::new()?;
        Self::spawn_logged(command.stdout(log.as_file().try_clone()?), log)
    }

    pub(crate) fn spawn_without_stdout(command: &mut Command) -> Result<Self> {
        Self::spawn_logged(command.stdout(Stdio::null()), NamedTempFile::new()?)
    }

    fn spawn_logged(command: &mut Command, log: NamedTempFile) -> Result<Self> {
        // testpmd ends when its input does.
        command.stdin(Stdio::piped()).stderr(log.as_file().try_clone()?);
        let began = Instant::now();
        let child = command.spawn().with_context(|| format!("cannot run {command:?}"))?;
        Ok(Self { child, log, began })
    }

    /// Returns the time since the start.
    pub(crate) fn wait_until(&mut self, ready: impl Fn() -> Result<bool>) -> Result<Duration> {
        while !ready()? {
            self.check_alive()?;
            ensure!(self.began.elapsed() < LONGEST_START, "it is not ready:\n{}", self.log());
            thread::sleep(Duration::from_millis(2));
        }
        Ok(self.began.elapsed())
    }

    pub(crate) fn wait_for_output(&mut self) -> Result<()> {
        let log = self.log.as_file().try_clone()?;
        self.wait_until(|| Ok(log.metadata()?.len() > 0)).map(drop)
    }

    pub(crate) fn check_alive(&mut self) -> Result<()> {
        let Some(status) = self.child.try_wait()? else { return Ok(()) };
        bail!("it ended with {status}:\n{}", self.log())
    }

    /// The last lines that it printed.
    fn log(&self) -> String {
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(10)..].join("\n")
    }

    /// Frees its CPUs for the next contender.
    pub(crate) fn pause(&mut self) -> Result<()> {
        self.signal(Signal::SIGSTOP)
    }

    /// Lets it run while `measure` does, and a little before to refill the caches.
    pub(crate) fn during<T>(&mut self, measure: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        self.signal(Signal::SIGCONT)?;
        thread::sleep(Duration::from_millis(60));
        let result = measure(self);
        self.pause()?;
        result
    }

    fn signal(&mut self, signal: Signal) -> Result<()> {
        self.check_alive()?;
        Ok(kill(Pid::from_raw(self.child.id().try_into()?), signal)?)
    }

    /// A size in /proc/PID/status, in MB.
    pub(crate) fn megabytes(&self, name: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let size = field(&status, name).with_context(|| format!("the kernel gives no {name}"))?;
        Ok(size.trim_end_matches(" kB").parse::<f64>()? * 1024.0 / 1e6)
    }

    /// What all its threads use together over the next two seconds, in percent of one CPU.
    pub(crate) fn cpu_use(&self) -> Result<f64> {
        let clock = nix::time::clock_getcpuclockid(Pid::from_raw(self.child.id().try_into()?))?;
        let (before, began) = (clock.now()?, Instant::now());
        thread::sleep(Duration::from_secs(2));
        Ok(Duration::from(clock.now()? - before).div_duration_f64(began.elapsed()) * 100.0)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // These fail only if it has ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
