//! DPDK's command line, worked out from the configuration and the machine.

use anyhow::{Context, Result};
use hopline_config::Runtime;
use hopline_dpdk::Eal;
use hopline_linux::Memory;

use super::{Cores, memory::Budget, plan::Plan};

/// What decides the arguments.
#[derive(Clone, Copy, Debug, Default)]
struct Facts {
    control_core: usize,
    bytes: usize,
    hugepages: bool,
    has_nic: bool,
    physical_addresses: bool,
}

/// Starts DPDK with no device: they are attached one by one afterwards, so that port ids follow
/// the file's order and a failure names its interface.
pub(super) fn start(
    runtime: &Runtime,
    cores: &Cores,
    plans: &[Plan],
    budget: &Budget,
) -> Result<Eal> {
    let (memory, bytes) = (Memory::available(), budget.bytes());
    let declined = runtime.eal_args.iter().any(|word| word == "--no-huge");
    let check = |plan: &Plan| {
        if plan.nic.is_some() && !declined {
            memory.check_hugepages(bytes)?;
        }
        memory.check_lockable(budget.locked_for(plan))
    };
    for plan in plans {
        check(plan).with_context(|| plan.to_string())?;
    }

    let mut nics = plans.iter().filter_map(|plan| plan.nic.as_ref()).peekable();
    let facts = Facts {
        control_core: cores.control,
        bytes,
        hugepages: !declined && memory.check_hugepages(bytes).is_ok(),
        has_nic: nics.peek().is_some(),
        physical_addresses: nics.any(|nic| nic.physical_addresses),
    };
    let arguments = arguments(&runtime.eal_args, facts);
    tracing::debug!("DPDK's arguments: {}", arguments.join(" "));
    Eal::init(&arguments).with_context(|| match runtime.eal_args.as_slice() {
        [] => "DPDK does not start".into(),
        _ => format!("DPDK does not start with `{}`; check runtime.eal_args", arguments.join(" ")),
    })
}

fn arguments(extra: &[String], facts: Facts) -> Vec<String> {
    let given = |options: &[&str]| {
        extra.iter().any(|word| options.iter().any(|option| word.starts_with(option)))
    };

    // Nothing is shared with other DPDK processes, and nothing is left behind.
    let mut words = vec![format!("--lcores=0@{}", facts.control_core), "--no-telemetry".into()];
    if facts.hugepages {
        words.push(if given(&["--legacy-mem"]) { "--no-shconf" } else { "--in-memory" }.into());
    } else {
        let megabytes = facts.bytes.div_ceil(1 << 20);
        words.extend(["--no-huge".into(), "--no-shconf".into(), format!("-m{megabytes}")]);
    }
    if !given(&["-a", "--allow", "-b", "--block"]) {
        // An allow list keeps DPDK from taking every NIC. This address is the host bridge.
        words.push(if facts.has_nic { "--allow=0000:00:00.0" } else { "--no-pci" }.into());
        // DPDK would choose by the devices that it has at this point, which is none.
        words.push(format!("--iova-mode={}", if facts.physical_addresses { "pa" } else { "va" }));
    }
    // Of an option that is given twice, DPDK takes the last.
    words.extend_from_slice(extra);
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line(extra: &[&str], facts: Facts) -> String {
        arguments(&extra.iter().map(ToString::to_string).collect::<Vec<_>>(), facts).join(" ")
    }

    #[test]
    fn without_hugepages_dpdk_is_told_how_much_memory_to_take() {
        let facts = Facts { bytes: (99 << 20) + 1, ..Facts::default() };
        assert!(line(&[], facts).contains("--no-huge --no-shconf -m100 "));
        assert!(!line(&[], Facts { hugepages: true, ..facts }).contains("--no-huge"));
    }

    #[test]
    fn a_nic_without_an_iommu_selects_physical_addresses() {
        let facts = Facts { has_nic: true, ..Facts::default() };
        assert!(line(&[], facts).ends_with("--iova-mode=va"));
        assert!(line(&[], Facts { physical_addresses: true, ..facts }).ends_with("--iova-mode=pa"));
    }

    #[test]
    fn pci_stays_on_for_devices_in_the_extra_arguments() {
        assert!(line(&[], Facts::default()).contains("--no-pci"));
        assert!(!line(&["-a", "0000:03:00.0"], Facts::default()).contains("--no-pci"));
    }
}
