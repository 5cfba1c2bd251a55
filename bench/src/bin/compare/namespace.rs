//! Network namespaces, for programs and for threads of this process.

use std::{fs::File, process::Command, thread};

use anyhow::Result;
use nix::sched::{CloneFlags, setns};

use crate::{
    machine::{Cpus, join, pin},
    process::output_of,
};

/// A namespace, which is deleted when this is dropped.
pub(crate) struct Namespace {
    pub(crate) name: String,
}

impl Namespace {
    pub(crate) fn new(name: &str) -> Result<Self> {
        let name = format!("bench{}-{name}", std::process::id());
        output_of(Command::new("ip").args(["netns", "add", &name]))?;
        Ok(Self { name })
    }

    /// A command whose next argument is a program to run here.
    pub(crate) fn exec(&self) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.name]);
        command
    }

    pub(crate) fn ip(&self, words: &str) -> Result<()> {
        output_of(Command::new("ip").args(["-n", &self.name]).args(words.split(' '))).map(drop)
    }

    /// Runs `work` here, on the CPU that no worker uses. Sockets stay in the namespace, and threads
    /// that it starts stay there and on that CPU.
    pub(crate) fn run<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        thread::scope(|scope| {
            join(scope.spawn(|| {
                setns(File::open(format!("/run/netns/{}", self.name))?, CloneFlags::CLONE_NEWNET)?;
                pin(Cpus::choose()?.other)?;
                work()
            }))
        })
    }
}

impl Drop for Namespace {
    fn drop(&mut self) {
        if let Err(error) = output_of(Command::new("ip").args(["netns", "delete", &self.name])) {
            eprintln!("{error:#}");
        }
    }
}
