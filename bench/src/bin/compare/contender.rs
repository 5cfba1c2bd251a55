//! DPDK programs on the software wire of `c/wire.c`.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use hopline_bench::{PORTS, Scenario, Table, gateway, mac_of};
use tempfile::{NamedTempFile, TempDir};

use crate::{Options, machine::Cpus, process::Process};

const TURN: Duration = Duration::from_millis(150);
/// `QUEUES` and the size of `struct counts`.
const QUEUES: usize = 8;
const COUNTS_BYTES: usize = 128;
/// How far apart the counts of received and sent packets may be without any being lost.
const IN_FLIGHT: u64 = 4096;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Program {
    Hopline {
        workers: usize,
        idle: &'static str,
    },
    L3fwd {
        lookup: &'static str,
    },
    /// testpmd, which passes packets on untouched.
    BareWire,
}

impl Program {
    pub(crate) const HOPLINE: Self = Self::Hopline { workers: 1, idle: "poll" };
    pub(crate) const L3FWD: Self = Self::L3fwd { lookup: "fib" };

    pub(crate) fn name(self) -> String {
        match self {
            Self::Hopline { .. } => "Hopline".into(),
            Self::L3fwd { lookup } => format!("l3fwd ({lookup})"),
            Self::BareWire => "Bare wire".into(),
        }
    }
}

/// A table and its traffic, in the files that the programs and the wire read.
pub(crate) struct Course<'a> {
    options: &'a Options,
    folder: TempDir,
    interfaces: String,
    pub(crate) has_traffic: bool,
}

impl<'a> Course<'a> {
    pub(crate) fn new(options: &'a Options, table: &Table) -> Result<Self> {
        let (scenario, folder) = (Scenario::plain(table), TempDir::new()?);
        let course = Self { options, folder, interfaces: scenario.interfaces(), has_traffic: true };
        let rules = table.routes().iter().map(|(prefix, port)| format!("R{prefix} {port}\n"));
        fs::write(course.file("routes"), scenario.route_file())?;
        fs::write(course.file("rules4"), rules.collect::<String>())?;
        fs::write(course.file("rules6"), "R2001:db8:0:0:0:0:0:0/48 0\n")?;
        fs::write(course.file("flows"), bytemuck::cast_slice(&scenario.flows().concat()))?;
        Ok(course)
    }

    /// Adds to Hopline's configuration.
    pub(crate) fn configure(&mut self, toml: &str) {
        self.interfaces += toml;
    }

    fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Starts a program, and pauses it once it forwards.
    pub(crate) fn start(&self, program: Program) -> Result<Contender> {
        let counts = NamedTempFile::new()?;
        counts.as_file().set_len((QUEUES * COUNTS_BYTES) as u64)?;
        let socket = counts.path().with_extension("sock");
        let mut command = self.command(program, &socket)?;
        command.env("LD_PRELOAD", &self.options.wire).env("WIRE_COUNTS", counts.path());
        if self.has_traffic {
            command.env("WIRE_FLOWS", self.file("flows"));
        }
        let mut process = Process::spawn(&mut command)?;
        let ready = || Ok(Counts::read(&counts)?.sent > 0 || !self.has_traffic && socket.exists());
        let startup = process.wait_until(ready).with_context(|| program.name())?;
        process.pause()?;
        Ok(Contender { program, process, startup, counts })
    }

    fn command(&self, program: Program, socket: &Path) -> Result<Command> {
        let Cpus { other, worker } = Cpus::choose()?;
        let dpdk = |path: &Path, lcores: String| {
            let mut command = Command::new(path);
            command.args([&lcores, "--in-memory", "--no-pci", "--no-telemetry"]);
            command.args((0..PORTS).map(|port| format!("--vdev=net_null{port}"))).arg("--");
            command
        };
        let mut command;
        match program {
            Program::Hopline { workers, idle } => {
                let cores = &[other, worker][2 - workers..];
                let runtime = format!(
                    "route_files = ['routes']\n[runtime]\ncontrol_core = {other}\n\
                     worker_cores = {cores:?}\nidle = '{idle}'\nsocket = {socket:?}\n"
                );
                fs::write(self.file("hopline.toml"), runtime + &self.interfaces)?;
                command = Command::new(&self.options.hopline);
                command.arg("run").arg(self.file("hopline.toml"));
            }
            Program::L3fwd { lookup } => {
                let queues: Vec<_> = (0..PORTS).map(|port| format!("({port},0,0)")).collect();
                let next_hop = |port| format!("--eth-dest={port},{}", mac_of(gateway(port)));
                command = dpdk(&self.options.l3fwd, format!("--lcores=0@{worker}"));
                command.args(["-P", "-p", &format!("{:x}", (1 << PORTS) - 1), "--lookup", lookup]);
                command.args(["--config", &queues.join(",")]).args((0..PORTS).map(next_hop));
                command.arg("--rule_ipv4").arg(self.file("rules4"));
                command.arg("--rule_ipv6").arg(self.file("rules6"));
            }
            Program::BareWire => {
                command = dpdk("dpdk-testpmd".as_ref(), format!("--lcores=0@{other},1@{worker}"));
                command.args(["--forward-mode=io", "--no-flush-rx", "--total-num-mbufs=16384"]);
            }
        }
        Ok(command)
    }
}

/// The wire's counts, summed over the queues.
#[derive(Clone, Copy, Default)]
struct Counts {
    received: u64,
    sent: u64,
    checked: u64,
    wrong: u64,
    /// How many queue numbers have sent.
    queues: usize,
}

impl Counts {
    fn read(file: &NamedTempFile) -> Result<Self> {
        let mut sum = Self::default();
        for queue in fs::read(file)?.chunks(COUNTS_BYTES) {
            let [received, sent, checked, wrong]: [u64; 4] =
                bytemuck::pod_read_unaligned(&queue[..32]);
            sum.received += received;
            sum.sent += sent;
            sum.checked += checked;
            sum.wrong += wrong;
            sum.queues += usize::from(sent > 0);
        }
        Ok(sum)
    }
}

/// A program that is paused between its turns.
pub(crate) struct Contender {
    pub(crate) program: Program,
    pub(crate) process: Process,
    /// From its start to the first forwarded packet.
    pub(crate) startup: Duration,
    counts: NamedTempFile,
}

impl Contender {
    /// Its rate over one turn, in Mpps. Fails if it has forwarded wrongly or lost packets.
    pub(crate) fn turn(&mut self) -> Result<[f64; 1]> {
        let rate = self.process.during(|_| {
            let (before, began) = (Counts::read(&self.counts)?, Instant::now());
            thread::sleep(TURN);
            let sent = Counts::read(&self.counts)?.sent - before.sent;
            Ok([sent as f64 / began.elapsed().as_secs_f64() / 1e6])
        });
        rate.and_then(|rate| self.check().map(|()| rate)).with_context(|| self.program.name())
    }

    fn check(&self) -> Result<()> {
        let Counts { received, sent, checked, wrong, queues } = Counts::read(&self.counts)?;
        if self.program == Program::BareWire {
            ensure!(wrong > 0, "the wire takes packets that were not routed for right");
        } else {
            ensure!(wrong == 0, "{wrong} of {checked} checked packets were wrong");
        }
        let lost = received.saturating_sub(sent + IN_FLIGHT);
        ensure!(lost <= received / 10_000, "{lost} of {received} packets were lost");
        if let Program::Hopline { workers, .. } = self.program {
            ensure!(queues == workers, "{queues} of {workers} workers forward");
        }
        Ok(())
    }
}
