//! Criterion benchmarks. Each checks its answers before it is timed.
//!
//! `HOPLINE_BENCH_TABLE` names a file of prefixes to use as the full table. The `rte_fib` cases
//! need root and hugepages, which `scripts/bench criterion` sees to.

use std::{cell::LazyCell, env, hint::black_box, net::Ipv4Addr, path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use criterion::{
    BatchSize, BenchmarkGroup, BenchmarkId, Criterion, SamplingMode, Throughput,
    measurement::WallTime,
};
use hopline_bench::{
    Changes, Feature, Forwarder, Lookup, Router, RteFib, Scenario, Sweep, Table, mac_of,
};
use hopline_control::Routes;
use hopline_dataplane::{Adjacency, InterfaceId, IpNeighbor, NeighborKey};
use ipnet::Ipv4Net;
use prefix_trie::PrefixMap;

type Group<'a> = BenchmarkGroup<'a, WallTime>;

/// How many packets the worker forwards in one iteration.
const STEP: usize = 1 << 14;

fn main() -> Result<()> {
    let file = env::var_os("HOPLINE_BENCH_TABLE").map(PathBuf::from);
    let (small, full) = (Table::seeded(16), Table::full(file.as_deref())?);
    let [medium, large, largest] = [1000, 100_000, 2_000_000].map(Table::seeded);
    let tables = [&small, &medium, &large, &full, &largest];

    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_millis(1500))
        .sample_size(20)
        .nresamples(10_000)
        .configure_from_args();
    lookup(&mut criterion.benchmark_group("Bulk lookup"), &tables);
    build(&mut criterion.benchmark_group("Table build"), &tables);
    update(&mut criterion.benchmark_group("Table update"), &tables);
    arp_cache(&mut criterion.benchmark_group("ARP cache"), &small);
    pipeline(&mut criterion.benchmark_group("Pipeline"), &tables);
    features(&mut criterion.benchmark_group("Features"), &[&small, &full]);
    criterion.final_summary();
    Ok(())
}

/// Times `step`, which handles `elements`. A case that the filter leaves out is never prepared.
fn case<S, T>(
    group: &mut Group,
    (name, size, elements): (&str, usize, usize),
    prepare: impl Fn() -> Result<S>,
    step: impl Fn(&mut S) -> T,
) -> Option<S> {
    let mut state = None;
    group.throughput(Throughput::Elements(elements as u64));
    group.bench_function(BenchmarkId::new(name, size), |bencher| {
        let state = state.get_or_insert_with(|| prepare().expect(name));
        bencher.iter(|| step(state));
    });
    state
}

struct Trie(PrefixMap<Ipv4Net, u8>);

impl Lookup for Trie {
    type Key = Ipv4Net;
    type Answer = Option<u8>;

    fn key(address: Ipv4Addr) -> Ipv4Net {
        address.into()
    }

    fn lookup(&self, keys: &[Ipv4Net], answers: &mut [Option<u8>]) {
        for (key, answer) in keys.iter().zip(answers) {
            *answer = self.0.get_lpm(key).map(|(_, port)| *port);
        }
    }

    fn is_right(&self, _: Ipv4Addr, answer: Option<u8>, port: u8) -> bool {
        answer == Some(port)
    }
}

fn lookup(group: &mut Group, tables: &[&Table]) {
    for table in tables {
        let id = |name| (name, table.routes().len(), Sweep::<Trie>::STEP);
        let ours = || Sweep::new(Router::new(Scenario::plain(table))?.tables().clone(), table);
        let trie = || Sweep::new(Trie(table.routes().iter().copied().collect()), table);
        case(group, id("Hopline"), ours, Sweep::step);
        case(group, id("rte_fib"), || RteFib::sweep(table), Sweep::step);
        case(group, id("prefix-trie"), trie, Sweep::step);
    }
}

/// From parsed routes to the route table and the workers' tables.
fn build(group: &mut Group, tables: &[&Table]) {
    group.sample_size(10).sampling_mode(SamplingMode::Flat);
    for table in tables {
        let build = |(topology, routes)| Routes::build(topology, routes, 1).expect("a valid table");
        let inputs = LazyCell::new(|| {
            let inputs = Router::inputs(Scenario::plain(table)).expect("a valid table");
            Sweep::new(build(inputs.clone()).0.tables().clone(), table).expect("right answers");
            inputs
        });
        let size = table.routes().len();
        group.throughput(Throughput::Elements(size as u64));
        group.bench_function(BenchmarkId::new("routes", size), |bencher| {
            let inputs = &*inputs;
            bencher.iter_batched(|| inputs.clone(), build, BatchSize::PerIteration);
        });
    }
}

fn update(group: &mut Group, tables: &[&Table]) {
    for table in tables {
        let prepare = || {
            let mut router = Router::new(Scenario::plain(table))?;
            let mut changes = Changes::new(&mut router, table)?;
            changes.step(&mut router)?;
            changes.finish(&mut router)?;
            Sweep::new(router.tables().clone(), table)?;
            Ok((changes, router))
        };
        case(group, ("changes", table.routes().len(), 1), prepare, |(changes, router)| {
            changes.step(router).expect("a valid change");
        });
    }
}

fn arp_cache(group: &mut Group, table: &Table) {
    let entry = |host: hopline_bench::Destination| {
        let (address, interface) = (host.address, InterfaceId(host.port.into()));
        (
            NeighborKey { scope: interface, address }.into_ip(),
            Adjacency { mac: mac_of(address), interface },
        )
    };
    let mut hosts: Vec<_> = Scenario::hosts().map(entry).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut hosts);
    for size in [16, 1000, hosts.len()] {
        let known = &hosts[..size];
        let stranger = |(key, _): &(IpNeighbor, _)| IpNeighbor { scope: InterfaceId(9), ..*key };
        let unknown: Vec<_> = known.iter().map(stranger).collect();
        let prepare = || {
            let (topology, routes) = Router::inputs(Scenario::plain(table))?;
            let (_, mut writer) = Routes::build(topology, routes, 1)?;
            assert!(known.iter().all(|&(key, adjacency)| writer.publish(key, adjacency)));
            let tables = writer.tables();
            assert!(known.iter().all(|&(key, adjacency)| tables.neighbor(key) == Some(adjacency)));
            assert!(unknown.iter().all(|key| tables.neighbor(*key).is_none()));
            Ok(writer)
        };
        case(group, ("hit", size, size), prepare, |writer| {
            for (key, _) in known {
                black_box(writer.tables().neighbor(*key));
            }
        });
        case(group, ("miss", size, size), prepare, |writer| {
            for key in &unknown {
                black_box(writer.tables().neighbor(*key));
            }
        });
        case(group, ("update", size, size), prepare, |writer| {
            known.iter().all(|&(key, adjacency)| writer.publish(key, adjacency))
        });
    }
}

/// The time includes what the ports take to write and check the frames.
fn forward(group: &mut Group, name: &str, size: usize, scenario: Scenario) {
    let prepare = || {
        let mut forwarder = Router::new(scenario)?.forwarder(scenario.flows())?;
        ensure!(STEP.is_multiple_of(forwarder.poll()), "a step is not a whole number of polls");
        Ok(forwarder)
    };
    let step = |forwarder: &mut Forwarder| {
        let mut packets = 0;
        while packets < STEP {
            packets += forwarder.poll();
        }
    };
    if let Some(mut forwarder) = case(group, (name, size, STEP), prepare, step) {
        forwarder.check().expect(name);
    }
}

fn pipeline(group: &mut Group, tables: &[&Table]) {
    for table in tables {
        forward(group, "routes", table.routes().len(), Scenario::plain(table));
    }
    let scenario = Scenario { table: tables[0], feature: Feature::ConnectedHosts };
    forward(group, "connected hosts", Scenario::hosts().count(), scenario);
}

fn features(group: &mut Group, tables: &[&Table]) {
    for table in tables {
        for (feature, name) in Feature::ROUTED {
            forward(group, name, table.routes().len(), Scenario { table, feature });
        }
    }
}
