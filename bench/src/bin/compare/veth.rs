//! Hopline beside the kernel's own forwarding, between two hosts on veth pairs.

use std::{fs, time::Duration};

use anyhow::{Context, Result, ensure};
use hopline_bench::{gateway, mac_of, router_address};
use tempfile::TempDir;

use crate::{
    Options,
    hosts::{Hosts, SINK},
    machine::Cpus,
    namespace::Namespace,
    process::Process,
    report::section,
    samples::{Samples, take_turns},
};

/// Long enough for an adaptive worker to fall asleep.
const QUIET: Duration = Duration::from_millis(5);

/// Two hosts and the router between them, with no link to anywhere else.
struct Lab {
    name: String,
    /// None where Linux forwards.
    hopline: Option<Process>,
    hosts: Hosts,
    router: Namespace,
    /// Round trips back to back, and after quiet.
    round_trips: [Samples; 2],
}

impl Lab {
    fn wired(id: &str, name: String) -> Result<Self> {
        let namespace = |role| Namespace::new(&format!("{id}-{role}"));
        let (near, far, router) = (namespace("near")?, namespace("far")?, namespace("router")?);
        for (port, host) in (0..).zip([&near, &far]) {
            let (ours, theirs) = (router_address(port), gateway(port));
            router.ip(&format!(
                "link add r{port} address {} type veth peer name eth0 address {} netns {}",
                mac_of(ours),
                mac_of(theirs),
                host.name
            ))?;
            router.ip(&format!("link set r{port} up"))?;
            host.ip("link set eth0 up")?;
            host.ip(&format!("address add {theirs}/24 dev eth0"))?;
            host.ip(&format!("route add default via {ours}"))?;
        }
        let (hosts, round_trips) = (Hosts { near, far }, Default::default());
        Ok(Self { name, hopline: None, hosts, router, round_trips })
    }

    fn linux() -> Result<Self> {
        let lab = Self::wired("linux", "Linux".into())?;
        for port in 0..2 {
            lab.router.ip(&format!("address add {}/24 dev r{port}", router_address(port)))?;
        }
        lab.router.ip(&format!("neighbor add {SINK} lladdr {} dev r1", mac_of(SINK)))?;
        lab.set_forwarding("1")?;
        Ok(lab)
    }

    fn hopline(options: &Options, driver: &str, idle: &str) -> Result<Self> {
        let mut lab = Self::wired(&format!("{driver}-{idle}"), format!("`{driver}`, `{idle}`"))?;
        lab.set_forwarding("0")?;
        let (folder, Cpus { other, worker }) = (TempDir::new()?, Cpus::choose()?);
        let (file, socket) = (folder.path().join("hopline.toml"), folder.path().join("socket"));
        let mut toml = format!(
            "[runtime]\ncontrol_core = {other}\nworker_cores = [{worker}]\nidle = '{idle}'\n\
             socket = {socket:?}\n[[neighbor]]\naddress = '{SINK}'\nmac = '{}'\n",
            mac_of(SINK)
        );
        for port in 0..2 {
            toml += &format!(
                "[[interface]]\nname = 'r{port}'\ndevice = 'r{port}'\ndriver = '{driver}'\n\
                 addresses = ['{}/24']\n",
                router_address(port)
            );
        }
        fs::write(&file, toml)?;
        let mut process =
            Process::spawn(lab.router.exec().arg(&options.hopline).arg("run").arg(file))?;
        process.wait_until(|| Ok(socket.exists())).context(lab.name.clone())?;
        process.pause()?;
        lab.hopline = Some(process);
        Ok(lab)
    }

    fn set_forwarding(&self, value: &str) -> Result<()> {
        self.router.run(|| Ok(fs::write("/proc/sys/net/ipv4/ip_forward", value)?))
    }

    /// Measures while this lab's router runs, and no other.
    fn turn<T>(&mut self, measure: impl FnOnce(&Hosts) -> Result<T>) -> Result<T> {
        let result = match &mut self.hopline {
            Some(process) => process.during(|_| measure(&self.hosts)),
            None => measure(&self.hosts),
        };
        result.with_context(|| self.name.clone())
    }
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let mut labs = vec![Lab::linux()?];
    for driver in ["socket", "af_packet", "af_xdp"] {
        for idle in ["poll", "adaptive"] {
            labs.push(Lab::hopline(options, driver, idle)?);
        }
    }
    let rounds = options.rounds.div_ceil(3);
    latency(rounds, &mut labs)?;
    throughput(rounds, &mut labs)
}

fn latency(rounds: u16, labs: &mut [Lab]) -> Result<()> {
    take_turns("Round trips", rounds, labs, |lab| {
        let (busy, quiet) = lab.turn(|hosts| {
            // The first ones wait for ARP.
            hosts.round_trips(10, Duration::ZERO)?;
            Ok((hosts.round_trips(1000, Duration::ZERO)?, hosts.round_trips(100, QUIET)?))
        })?;
        lab.round_trips[0].0.extend(busy);
        lab.round_trips[1].0.extend(quiet);
        Ok([])
    })?;
    let row = |lab: &mut Lab| {
        let mut row = vec![lab.name.clone()];
        for times in &lab.round_trips {
            row.extend([50, 99].map(|percent| format!("{:.0}", times.percentile(percent))));
        }
        let used = lab.hopline.as_mut().map(|process| process.during(Process::cpu_use));
        row.push(used.transpose()?.map(|percent| format!("{percent:.2}")).unwrap_or_default());
        Ok(row)
    };
    let rows = labs.iter_mut().map(row).collect::<Result<Vec<_>>>()?;
    let note = format!(
        "`scripts/bench veth`: UDP round trips in microseconds, back to back and after {QUIET:?} \
         of quiet."
    );
    let header = [
        "Router",
        "Median",
        "99th percentile",
        "Median after quiet",
        "99th after quiet",
        "Percent of a CPU with no traffic",
    ];
    section("Round trips on veth", &note, &header, &rows);
    Ok(())
}

fn throughput(rounds: u16, labs: &mut [Lab]) -> Result<()> {
    let tcp = take_turns("TCP", rounds, labs, |lab| lab.turn(Hosts::tcp_rate))?.concat();
    let packets = take_turns("64-byte packets", rounds, labs, |lab| lab.turn(Hosts::packet_rate))?;
    let mut rows = Vec::new();
    for ((lab, [offered, delivered]), gigabits) in labs.iter().zip(&packets).zip(&tcp) {
        ensure!(delivered.median() > 0.001, "{} forwards no small packets", lab.name);
        rows.push(vec![
            lab.name.clone(),
            format!("{:.2}", offered.median()),
            delivered.to_string(),
            format!("{:.2}", delivered.over(&packets[0][1]).median()),
            gigabits.to_string(),
            format!("{:.2}", gigabits.over(&tcp[0]).median()),
        ]);
    }
    let note = "`scripts/bench veth`: 64-byte packets, and one TCP connection with the hosts' \
                default offloads. Both hosts share one CPU. Linux forwards on that CPU too, while \
                Hopline's worker has another. Where all that is offered arrives, the sender is the \
                limit.";
    let header = ["Router", "Offered Mpps", "Delivered Mpps", "To Linux", "TCP Gbit/s", "To Linux"];
    section("Rates on veth", note, &header, &rows);
    Ok(())
}
