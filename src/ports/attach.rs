//! Hands a device to DPDK's driver.

use anyhow::{Result, anyhow};
use hopline_config::{Device as Configured, Driver};
use hopline_dpdk::{Device, Eal};
use hopline_linux::Memory;

use super::{kind::Kind, plan::Plan};

/// The shape of both rings of an af_packet socket.
pub(super) struct RingShape {
    slot: usize,
    blocks: usize,
}

impl RingShape {
    const BYTES: usize = 4 << 20;
    /// The driver takes the slots to be back to back, so they must fill their block of whole pages.
    const SLOTS_PER_BLOCK: usize = 32;

    /// Smaller than usual where the memlock limit asks for that.
    pub(super) fn of(plan: &Plan) -> Self {
        // A slot is as large as a buffer, because the driver copies without checking.
        let slot = plan.buffers().room() as usize;
        let bytes = Self::BYTES.min(Memory::available().lockable.unwrap_or(usize::MAX) / 2);
        Self { slot, blocks: (bytes / (slot * Self::SLOTS_PER_BLOCK)).max(1) }
    }

    pub(super) fn mapped_bytes(&self) -> usize {
        2 * self.slot * Self::SLOTS_PER_BLOCK * self.blocks
    }

    fn arguments(&self) -> String {
        let Self { slot, blocks } = self;
        let (block, slots) = (slot * Self::SLOTS_PER_BLOCK, blocks * Self::SLOTS_PER_BLOCK);
        format!("framesz={slot},blocksz={block},framecnt={slots}")
    }
}

/// The device of port number `port`, unless the driver is our own.
pub(super) fn first(eal: Eal, plan: &Plan, port: usize) -> Option<Result<Device>> {
    Some(match &plan.device {
        Configured::Linux { driver: Driver::Socket, .. } => return None,
        _ if plan.kind == Kind::Netvsc => {
            Device::attached(eal, plan.device.identity()).map_err(|error| explain(plan, error))
        }
        Configured::Pci(arguments) | Configured::Vdev(arguments) => probe(eal, plan, arguments),
        Configured::Linux { name, driver: Driver::AfPacket } => {
            let (queues, rings) = (plan.queues, RingShape::of(plan).arguments());
            probe(eal, plan, &format!("net_af_packet_{port},iface={name},qpairs={queues},{rings}"))
        }
        Configured::Linux { name, driver: Driver::AfXdp } => {
            let all = probe(eal, plan, &xdp(name, port, 0, plan.queues));
            all.or_else(|error| match plan.queues {
                1 => Err(error),
                _ => probe(eal, plan, &xdp(name, port, 0, 1)),
            })
        }
    })
}

/// The af_xdp driver sees one queue on a link without combined channels, such as a veth. Each
/// further queue of the kernel's then needs a device of its own.
pub(super) fn further(eal: Eal, plan: &Plan, port: usize, first: &Device) -> Result<Vec<Device>> {
    let Configured::Linux { name, driver: Driver::AfXdp } = &plan.device else {
        return Ok(Vec::new());
    };
    let missing = first.capabilities()?.rx_queues..plan.queues;
    missing.map(|queue| probe(eal, plan, &xdp(name, port, queue, 1))).collect()
}

fn xdp(name: &str, port: usize, start: u16, count: u16) -> String {
    // Without a budget for busy polling the driver may sleep a second in each receive.
    let queues = format!("start_queue={start},queue_count={count},busy_budget=64");
    format!("net_af_xdp_{port}_{start}_{count},iface={name},{queues}")
}

fn probe(eal: Eal, plan: &Plan, arguments: &str) -> Result<Device> {
    plan.adopting_sockets(|| Device::probe(eal, arguments)).map_err(|error| explain(plan, error))
}

/// Adds the likely cure to a driver's refusal.
pub(super) fn explain(plan: &Plan, error: hopline_dpdk::Error) -> anyhow::Error {
    let text = error.to_string();
    anyhow!("{text}\n  {}", cure(plan.kind, &text))
}

/// Drivers return -1 or `EINVAL` for nearly anything, so only their words tell the cause.
fn cure(kind: Kind, complaints: &str) -> &'static str {
    let says = |words| complaints.contains(words);
    match kind {
        _ if says("failed to parse device") => {
            "check the name, and install its driver (Debian's librte-net-* packages)"
        }
        Kind::AfXdp if says("not permitted") => {
            "run as root, or with CAP_SYS_ADMIN, CAP_NET_ADMIN, CAP_NET_RAW and CAP_IPC_LOCK"
        }
        _ if says("not permitted") || says("Permission denied") => {
            "run as root, or with CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF and CAP_IPC_LOCK"
        }
        _ if says("resource busy") => {
            "another process has the device; stop that one, or choose another device"
        }
        Kind::Nic => {
            "check that its driver is installed (Debian's librte-net-* packages), and see `dmesg`"
        }
        Kind::Netvsc => {
            "bind it with `driverctl -b vmbus set-override UUID uio_hv_generic`, and install \
             librte-net-netvsc"
        }
        Kind::AfXdp => {
            "af_xdp needs root, and a kernel driver with native XDP at this MTU; use driver = \
             \"socket\" or \"af_packet\" on other links"
        }
        Kind::AfPacket => "af_packet needs root, or CAP_NET_ADMIN, CAP_NET_RAW and CAP_IPC_LOCK",
        _ => "check the device's arguments",
    }
}
