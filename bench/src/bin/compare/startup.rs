//! The time from start to forwarding, and the memory that is then in use.

use std::net::Ipv6Addr;

use anyhow::{Result, ensure};
use fastrand::Rng;
use hopline_bench::{Family, PORTS, Table};
use ipnet::Ipv6Net;

use crate::{
    Options,
    contender::{Program, Testbed},
    report::{describe, grouped, section},
    samples::{Samples, take_turns},
};

const VRFS: u8 = 64;
const ROUTES_PER_VRF: u8 = 100;
const HOST_ROUTES: usize = 100_000;

/// Seconds to the first packet; then resident, peak and hugepage memory in MB.
fn start_once(testbed: &Testbed, program: Program) -> Result<[f64; 4]> {
    let mut contender = testbed.start(program)?;
    contender.turn()?;
    let size = |name| contender.process.megabytes(name);
    // The wire's files are the only shared memory.
    let (wire, hugepages) = (size("RssShmem")?, size("HugetlbPages")?);
    ensure!(hugepages > 0.0, "{}'s packet pool is not in hugepages", program.name());
    let resident = size("VmRSS")? - wire;
    // The peak may come before the wire's files are mapped, so they stay in.
    Ok([contender.startup.as_secs_f64(), resident, size("VmHWM")?, hugepages])
}

fn row(label: &str, program: Program, [seconds, memory @ ..]: &[Samples; 4]) -> Vec<String> {
    let memory = memory.iter().map(|megabytes| format!("{:.0}", megabytes.median()));
    [label.into(), program.name(), seconds.to_string()].into_iter().chain(memory).collect()
}

/// Each VRF has a VLAN and, for each family, a default route and prefixes that lie far apart, which
/// is their worst case.
fn small_vrfs(dual_stack: bool) -> String {
    let mut toml = String::new();
    let ipv6_address = if dual_stack { ", '2001:2:0:ff::1/64'" } else { "" };
    for vrf in 1..=VRFS {
        toml += &format!(
            "[[interface]]\nname = 't{vrf}'\nparent = 'p0'\nvlan = {vrf}\nvrf = 'v{vrf}'\n\
             addresses = ['198.19.0.1/24'{ipv6_address}]\n"
        );
        let mut add_routes = |via: &str, prefix: &dyn Fn(u8) -> String| {
            for prefix in (1..ROUTES_PER_VRF).map(prefix).chain(["default".into()]) {
                toml += &format!("[[route]]\nprefix = '{prefix}'\nvia = '{via}'\nvrf = 'v{vrf}'\n");
            }
        };
        add_routes("198.19.0.2", &|number| format!("{number}.{vrf}.0.0/24"));
        if dual_stack {
            add_routes("2001:2:0:ff::2", &|number| format!("2a{number:02x}:{vrf:x}::/48"));
        }
    }
    toml
}

/// Hosts with random interface identifiers in 256 subnets that no seeded table covers.
fn ipv6_host_routes() -> String {
    let (mut rng, via) = (Rng::with_seed(7), Ipv6Net::subnet(0, PORTS).nth(2));
    let route = |_| {
        let subnet = Ipv6Addr::new(0x3fff, 0, 0, rng.u16(..256), 0, 0, 0, 0);
        format!("{}/128 via {via}\n", Ipv6Net::holding(subnet, 64).nth(rng.u128(..)))
    };
    (0..HOST_ROUTES).map(route).collect()
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let rounds = options.rounds.div_ceil(7);
    let measure = |label: &str, testbed: &Testbed, programs: &mut [Program]| {
        take_turns(label, rounds, programs, |program| start_once(testbed, *program))
    };

    let full = options.full_table()?;
    let (label, mut both) =
        (format!("{} (full table)", describe(&full)), [Program::HOPLINE, Program::L3FWD]);
    let figures = measure(&label, &Testbed::plain(options, &full)?, &mut both)?;
    let ratio = figures[0][0].over(&figures[1][0]);
    let mut rows: Vec<_> =
        both.iter().zip(&figures).map(|(p, each)| row(&label, *p, each)).collect();

    let mut alone = |label: String, testbed: Testbed| -> Result<()> {
        let figures = measure(&label, &testbed, &mut [Program::HOPLINE])?;
        rows.push(row(&label, Program::HOPLINE, &figures[0]));
        Ok(())
    };
    for count in [16, 250_000, 500_000, 1_000_000, 2_000_000] {
        let table = Table::seeded(count);
        alone(describe(&table), Testbed::plain(options, &table)?)?;
    }
    let full = options.full_table6()?;
    alone(format!("{} (full table)", describe(&full)), Testbed::plain(options, &full)?)?;
    for count in [16, 250_000, 500_000, 1_000_000] {
        let table = Table::<Ipv6Net>::seeded_ip(count);
        alone(describe(&table), Testbed::plain(options, &table)?)?;
    }
    let mut testbed = Testbed::plain(options, &Table::<Ipv6Net>::seeded_ip(16))?;
    testbed.add_routes(&ipv6_host_routes())?;
    alone(format!("16 IPv6, and {} host routes", grouped(HOST_ROUTES)), testbed)?;
    for (dual_stack, families) in [(false, "IPv4"), (true, "of each family")] {
        let mut testbed = Testbed::plain(options, &Table::seeded(16))?;
        testbed.configure(&small_vrfs(dual_stack));
        alone(format!("16 IPv4, and {VRFS} VRFs with {ROUTES_PER_VRF} {families}"), testbed)?;
    }

    let note = format!(
        "`scripts/bench startup`: from `exec` to the first forwarded packet. With the full IPv4 table \
         Hopline takes {ratio} of l3fwd's time. Reserved hugepages hold the packet pool, and \
         l3fwd's tables too; they are not part of the resident memory. The peak includes the \
         wire's 17 MB of traffic."
    );
    let header = ["Routes", "Program", "Seconds", "Resident MB", "Peak MB", "Hugepages MB"];
    section("Start and memory", &note, &header, &rows);
    Ok(())
}
