//! DPDK programs on the software wire of `c/wire.c`.

use std::{
    fs::{self, File},
    io::Write,
    path::{Path, PathBuf},
    process::Command,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use hopline_bench::{Family, Table, gateway, mac_of};
use tempfile::{NamedTempFile, TempDir};

use crate::{
    Options,
    case::{Case, Wire},
    machine::Cpus,
    process::Process,
    samples::{Samples, take_turns},
    workload::Workload,
};

const TURN: Duration = Duration::from_millis(150);
/// `QUEUES` and the size of `struct counts`.
const QUEUES: usize = 8;
const COUNTS_BYTES: usize = 128;
/// How far apart the counts of received and sent packets may be without any being lost.
const IN_FLIGHT: u64 = 4096;
/// testpmd gets enough buffers to fill the rings of the cold wire twice.
const BUFFERS_PER_PORT: usize = 2048;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Program {
    Hopline {
        workers: usize,
        idle: &'static str,
    },
    /// The earlier binary of `--baseline`, set up as [`Program::HOPLINE`] is.
    Baseline,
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
            Self::Baseline => "Baseline".into(),
            Self::L3fwd { lookup } => format!("l3fwd ({lookup})"),
            Self::BareWire => "Bare wire".into(),
        }
    }
}

/// What a program did in each round.
pub(crate) struct Outcome {
    pub(crate) program: Program,
    /// In Mpps.
    pub(crate) rate: Samples,
    /// The mean number of packets in a call to transmit.
    pub(crate) burst: Samples,
}

/// A workload, in the files that the programs and the wire read.
pub(crate) struct Testbed<'a> {
    options: &'a Options,
    case: Case,
    folder: TempDir,
    interfaces: String,
    pub(crate) has_traffic: bool,
}

impl<'a> Testbed<'a> {
    pub(crate) fn new(options: &'a Options, workload: &Workload) -> Result<Self> {
        let (case, folder, interfaces) = (workload.case, TempDir::new()?, workload.interfaces());
        let testbed = Self { options, case, folder, interfaces, has_traffic: true };
        fs::write(testbed.file("routes"), &workload.routes)?;
        // l3fwd does not start without a rule of each family.
        fs::write(testbed.file("rules4"), "R192.0.2.0/24 0\n")?;
        fs::write(testbed.file("rules6"), "R2001:db8:0:0:0:0:0:0/48 0\n")?;
        for (version, rules) in &workload.rules {
            fs::write(testbed.file(&format!("rules{version}")), rules)?;
        }
        fs::write(testbed.file("traffic"), workload.traffic.bytes())?;
        fs::write(testbed.file("peer-traffic"), workload.peer_traffic.bytes())?;
        Ok(testbed)
    }

    /// Plain traffic through `table`, on the hot wire.
    pub(crate) fn plain(options: &'a Options, table: &Table<impl Family>) -> Result<Self> {
        let mut workload = Workload::new(Case::HOT);
        workload.add_table(table, 100)?;
        Self::new(options, &workload)
    }

    /// Starts the programs, and lets them take turns.
    pub(crate) fn compare(&self, label: &str, programs: &[Program]) -> Result<Vec<Outcome>> {
        let mut contenders =
            programs.iter().map(|each| self.start(*each)).collect::<Result<Vec<_>>>()?;
        let figures = take_turns(label, self.options.rounds, &mut contenders, Contender::turn)?;
        let outcome =
            |(&program, [rate, burst]): (&Program, [Samples; 2])| Outcome { program, rate, burst };
        Ok(programs.iter().zip(figures).map(outcome).collect())
    }

    /// Adds to Hopline's configuration.
    pub(crate) fn configure(&mut self, toml: &str) {
        self.interfaces += toml;
    }

    /// Adds lines to Hopline's route file.
    pub(crate) fn add_routes(&mut self, lines: &str) -> Result<()> {
        Ok(File::options().append(true).open(self.file("routes"))?.write_all(lines.as_bytes())?)
    }

    fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Starts a program, and pauses it once it forwards.
    pub(crate) fn start(&self, program: Program) -> Result<Contender> {
        let counts = NamedTempFile::new()?;
        counts.as_file().set_len((QUEUES * COUNTS_BYTES) as u64)?;
        let socket = socket_beside(&counts);
        let mut command = self.command(program, &socket)?;
        command.env("LD_PRELOAD", &self.options.wire).env("WIRE_COUNTS", counts.path());
        if self.has_traffic {
            let is_peer = matches!(program, Program::L3fwd { .. } | Program::BareWire);
            command
                .env("WIRE_TRAFFIC", self.file(if is_peer { "peer-traffic" } else { "traffic" }));
        }
        if self.case.wire == Wire::Cold {
            command.env("WIRE_COLD", "1");
        }
        let mut process = Process::spawn(&mut command)?;
        let ready = || Ok(Counts::read(&counts)?.sent > 0 || !self.has_traffic && socket.exists());
        let startup = process.wait_until(ready).with_context(|| program.name())?;
        process.pause()?;
        Ok(Contender { program, process, startup, counts })
    }

    fn command(&self, program: Program, socket: &Path) -> Result<Command> {
        let Cpus { other, worker } = Cpus::choose()?;
        let ports = self.case.ports;
        let dpdk = |path: &Path, lcores: String| {
            let mut command = Command::new(path);
            command.args([&lcores, "--in-memory", "--no-pci", "--no-telemetry"]);
            command.args((0..ports).map(|port| format!("--vdev=net_null{port}"))).arg("--");
            command
        };
        let hopline = |path: &Path, workers: usize, idle: &str| -> Result<Command> {
            let cores = &[other, worker][2 - workers..];
            let runtime = format!(
                "route_files = ['routes']\n[runtime]\ncontrol_core = {other}\n\
                 worker_cores = {cores:?}\nidle = '{idle}'\nsocket = {socket:?}\n"
            );
            fs::write(self.file("hopline.toml"), runtime + &self.interfaces)?;
            let mut command = Command::new(path);
            command.arg("run").arg(self.file("hopline.toml"));
            Ok(command)
        };
        let mut command;
        match program {
            Program::Hopline { workers, idle } => {
                command = hopline(&self.options.hopline, workers, idle)?;
            }
            Program::Baseline => {
                let path = self.options.baseline.as_ref().context("no --baseline was given")?;
                command = hopline(path, 1, "poll")?;
            }
            Program::L3fwd { lookup } => {
                let queues: Vec<_> = (0..ports).map(|port| format!("({port},0,0)")).collect();
                let next_hop = |port| format!("--eth-dest={port},{}", mac_of(gateway(port)));
                command = dpdk(&self.options.l3fwd, format!("--lcores=0@{worker}"));
                command.args([
                    "-P",
                    "-p",
                    &format!("{:x}", (1_u32 << ports) - 1),
                    "--lookup",
                    lookup,
                ]);
                command.args(["--config", &queues.join(",")]).args((0..ports).map(next_hop));
                command.arg("--rule_ipv4").arg(self.file("rules4"));
                command.arg("--rule_ipv6").arg(self.file("rules6"));
            }
            Program::BareWire => {
                command = dpdk("dpdk-testpmd".as_ref(), format!("--lcores=0@{other},1@{worker}"));
                command.args(["--forward-mode=io", "--no-flush-rx"]);
                command.arg(format!("--total-num-mbufs={}", usize::from(ports) * BUFFERS_PER_PORT));
            }
        }
        Ok(command)
    }
}

fn socket_beside(counts: &NamedTempFile) -> PathBuf {
    counts.path().with_extension("sock")
}

/// The wire's counts, summed over the queues.
#[derive(Clone, Copy, Default)]
struct Counts {
    received: u64,
    sent: u64,
    /// The calls to transmit, each of which has its first packet checked.
    bursts: u64,
    wrong: u64,
    /// How many queue numbers have sent.
    queues: usize,
}

impl Counts {
    fn read(file: &NamedTempFile) -> Result<Self> {
        let mut sum = Self::default();
        for queue in fs::read(file)?.chunks(COUNTS_BYTES) {
            let [received, sent, bursts, wrong]: [u64; 4] =
                bytemuck::pod_read_unaligned(&queue[..32]);
            sum.received += received;
            sum.sent += sent;
            sum.bursts += bursts;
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
    /// Hopline's management socket.
    pub(crate) fn socket(&self) -> PathBuf {
        socket_beside(&self.counts)
    }

    /// Its rate over one turn in Mpps, and the mean size of the bursts that it transmits. Fails if
    /// it has forwarded wrongly or lost packets.
    pub(crate) fn turn(&mut self) -> Result<[f64; 2]> {
        let figures = self.process.during(|_| {
            let (before, began) = (Counts::read(&self.counts)?, Instant::now());
            thread::sleep(TURN);
            let (after, elapsed) = (Counts::read(&self.counts)?, began.elapsed());
            let (sent, bursts) = ((after.sent - before.sent) as f64, after.bursts - before.bursts);
            ensure!(bursts > 0, "it sent nothing for a whole turn");
            Ok([sent / elapsed.as_secs_f64() / 1e6, sent / bursts as f64])
        });
        figures
            .and_then(|figures| self.check().map(|()| figures))
            .with_context(|| self.program.name())
    }

    fn check(&self) -> Result<()> {
        let Counts { received, sent, bursts, wrong, queues } = Counts::read(&self.counts)?;
        if self.program == Program::BareWire {
            // testpmd routes nothing, so this shows that the check can fail.
            ensure!(wrong > 0, "the wire's check passes packets that were not routed");
        } else {
            ensure!(wrong == 0, "{wrong} of {bursts} checked packets were wrong");
        }
        let lost = received.saturating_sub(sent + IN_FLIGHT);
        ensure!(lost <= received / 10_000, "{lost} of {received} packets were lost");
        if let Program::Hopline { workers, .. } = self.program {
            ensure!(queues == workers, "{queues} of {workers} workers forward");
        }
        Ok(())
    }
}
