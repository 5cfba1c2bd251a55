//! How many packet buffers the ports need, and the pools that hold them.

use std::cmp::Reverse;

use anyhow::{Context, Result};
use hopline_dataplane::{BURST, limits};
use hopline_dpdk::{Buffers, Eal, Mbuf, Pool};
use hopline_linux::{Memory, Shortage};

use super::{Cores, attach::RingShape, kind::Kind, plan::Plan};

/// Mbufs that may wait in the queues to and from the control core.
const WAITING: u32 = 14_336;
/// Threads beside the workers that may keep mbufs in a cache.
const OTHER_THREADS: usize = 4;
/// Large frames that may wait for the control core, and that each worker may hold.
const LARGE_WAITING: u32 = 128;
const LARGE_PER_WORKER: u32 = 64;
/// DPDK's own structures and the devices' rings, in bytes.
const HEAP: usize = 24 << 20;
const HEAP_PER_QUEUE: usize = 256 << 10;

/// How full the pools are, in mbufs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct PoolUsage {
    pub(crate) capacity: u64,
    pub(crate) in_use: u64,
}

/// Ports share a pool when this is the same: what a worker has just freed is then still in its
/// cache for the next port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Class {
    node: Option<u16>,
    purpose: Purpose,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Purpose {
    Frames,
    Xdp,
    /// What the socket driver receives above its MTU.
    LargeFrames,
}

impl Class {
    fn of(plan: &Plan) -> Self {
        let purpose = if plan.kind == Kind::AfXdp { Purpose::Xdp } else { Purpose::Frames };
        Self { node: plan.node, purpose }
    }
}

#[derive(Clone, Copy, Debug)]
struct Need {
    class: Class,
    buffers: Buffers,
    count: u32,
}

impl Need {
    fn for_large_frames(node: Option<u16>, workers: usize) -> Self {
        let workers = u32::try_from(workers).expect("workers are limited");
        let (class, buffers) = (Class { node, purpose: Purpose::LargeFrames }, Buffers::LARGEST);
        let in_threads = workers * LARGE_PER_WORKER + (workers + 1) * buffers.cached_per_thread();
        Self { class, buffers, count: LARGE_WAITING + in_threads }
    }

    /// Beside its buffers a pool has a ring.
    fn bytes(&self) -> usize {
        self.buffers.footprint(self.count) + self.count as usize * 16
    }
}

/// The pools to be made.
pub(super) struct Budget {
    needs: Vec<Need>,
    queues: usize,
    xdp_queues: usize,
    only_own_mbufs: bool,
    has_hardware: bool,
}

impl Budget {
    pub(super) fn new(plans: &[Plan], cores: &Cores) -> Self {
        let workers = cores.workers.len();
        let in_threads = (workers + OTHER_THREADS) * Pool::CACHED_PER_THREAD as usize
            + workers * (plans.len() + 2) * BURST
            + plans.len() * 3 * limits::OWN_FRAMES;
        // An mbuf of any pool may wait in the transmit queue of any port.
        let sending: u32 = plans.iter().map(|plan| plan.mbufs_held().1).sum();
        let base = WAITING + sending + u32::try_from(in_threads).expect("workers are limited");

        let mut needs: Vec<Need> = Vec::new();
        for plan in plans {
            let (class, buffers, receiving) =
                (Class::of(plan), plan.buffers(), plan.mbufs_held().0);
            if let Some(need) = needs.iter_mut().find(|need| need.class == class) {
                need.count += receiving;
                need.buffers = std::cmp::max_by_key(need.buffers, buffers, |each| each.room());
            } else {
                needs.push(Need { class, buffers, count: base + receiving });
            }
        }
        let queues = |plan: &Plan| usize::from(plan.queues);
        needs.sort_by_key(|need| Reverse(need.buffers.room()));
        let socket = plans.iter().find(|plan| plan.kind == Kind::Socket);
        needs.extend(socket.map(|plan| Need::for_large_frames(plan.node, workers)));
        Self {
            needs,
            queues: plans.iter().map(queues).sum(),
            xdp_queues: plans.iter().filter(|plan| plan.kind == Kind::AfXdp).map(queues).sum(),
            // Some virtual devices deliver buffers of their own.
            only_own_mbufs: plans.iter().all(|plan| plan.kind.is_well_known()),
            has_hardware: plans.iter().any(|plan| plan.kind.is_hardware()),
        }
    }

    /// The memory that DPDK will take.
    pub(super) fn bytes(&self) -> usize {
        HEAP + self.queues * HEAP_PER_QUEUE + self.needs.iter().map(Need::bytes).sum::<usize>()
    }

    /// Whether the free hugepages hold all that, and each pool on one node.
    pub(super) fn check_hugepages(&self, memory: &Memory) -> Result<(), Shortage> {
        let pools: Vec<_> = self.needs.iter().map(|need| (need.class.node, need.bytes())).collect();
        memory.check_hugepages(self.bytes()).and_then(|()| memory.check_pools(&pools))
    }

    /// The memory that the kernel will lock for a port and the others of its kind.
    pub(super) fn locked_for(&self, plan: &Plan) -> usize {
        match (&plan.nic, plan.kind) {
            (Some(nic), _) if nic.pins_memory => self.bytes(),
            // Every queue of every such port pins its whole pool.
            (_, Kind::AfXdp) => {
                let need = self.needs.iter().find(|need| need.class == Class::of(plan));
                self.xdp_queues * need.map_or(0, |need| need.buffers.footprint(need.count))
            }
            (_, Kind::AfPacket) if plan.link.is_some() => RingShape::of(plan).mapped_bytes(),
            _ => 0,
        }
    }

    pub(super) fn allocate(&self, eal: Eal) -> Result<Pools> {
        let allocate = |&need: &Need| {
            let Need { class, buffers, count } = need;
            // Without hugepages all of DPDK's memory counts as the first node's.
            let pool = Pool::new(eal, buffers, count, class.node).or_else(|error| {
                tracing::debug!(node = class.node, "{error}; trying any NUMA node");
                Pool::new(eal, buffers, count, None).inspect(|_| self.warn_of_far_pool(class))
            });
            pool.map(|pool| (need, pool)).with_context(|| {
                let megabytes = self.bytes().div_ceil(1 << 20);
                format!("DPDK needs {megabytes} MiB; reserve more hugepages (vm.nr_hugepages)")
            })
        };
        let pools = self.needs.iter().map(allocate).collect::<Result<_>>()?;
        Ok(Pools { pools, only_own_mbufs: self.only_own_mbufs })
    }

    fn warn_of_far_pool(&self, class: Class) {
        if let Some(node) = class.node.filter(|_| self.has_hardware) {
            tracing::warn!(
                "NUMA node {node} has too few hugepages, so its devices use another node's, which is \
                 slower; reserve more in /sys/devices/system/node/node{node}/hugepages"
            );
        }
    }
}

/// The pools, that with the largest buffers first, but that for large frames last.
pub(super) struct Pools {
    pools: Vec<(Need, Pool)>,
    only_own_mbufs: bool,
}

impl Pools {
    /// Where the port receives, and the shape of the buffers there.
    pub(super) fn of(&self, plan: &Plan) -> (Pool, Buffers) {
        let found = self.pools.iter().find(|(need, _)| need.class == Class::of(plan));
        let &(need, pool) = found.expect("the budget was made from the same plans");
        (pool, need.buffers)
    }

    /// Where the port gets the buffers that no driver gets for it. `None` if no port takes large
    /// frames, and so no packet has an offload.
    pub(super) fn allocator(&self, plan: &Plan) -> Option<Allocator> {
        let large =
            self.pools.last().filter(|(need, _)| need.class.purpose == Purpose::LargeFrames);
        let (small, buffers) = self.of(plan);
        large.map(|&(_, large)| Allocator { small, room: buffers.room() as usize, large })
    }

    /// Whether every mbuf comes from one pool.
    pub(super) fn is_single(&self) -> bool {
        self.pools.len() == 1 && self.only_own_mbufs
    }

    pub(super) fn copy(&self, frame: &[u8]) -> Option<Mbuf> {
        self.pools.iter().find_map(|(_, pool)| pool.copy(frame))
    }

    pub(super) fn usage(&self) -> PoolUsage {
        let sum = |count: fn(Pool) -> u32| {
            self.pools.iter().map(|&(_, pool)| u64::from(count(pool))).sum()
        };
        PoolUsage { capacity: sum(Pool::capacity), in_use: sum(Pool::in_use) }
    }
}

/// A port's own pool, and behind it the pool for large frames.
#[derive(Clone, Copy)]
pub(super) struct Allocator {
    small: Pool,
    room: usize,
    large: Pool,
}

impl Allocator {
    /// True if a frame of this length needs a large buffer.
    #[inline]
    pub(super) fn is_large(self, length: usize) -> bool {
        length > self.room
    }

    /// `None` if the pool is empty or no buffer is long enough.
    #[inline]
    pub(super) fn allocate(self, length: usize) -> Option<Mbuf> {
        if self.is_large(length) { self.large } else { self.small }.allocate(length)
    }
}
