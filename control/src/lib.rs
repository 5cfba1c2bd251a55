//! What Hopline's control core decides.
//!
//! [`Routes`] holds the routes and compiles them for the workers. [`Control`] takes the packets
//! that workers cannot finish: ARP, Neighbor Discovery, ICMP, the retry queue. The two run on
//! different threads, so that loading a million routes delays no ARP reply, and meet only in a
//! [`NextHopChange`]. Neither does I/O or reads a clock. [`Simulator`] joins them to a worker on
//! simulated time.
//!
//! [`Simulator`], [`Topology`], [`Routes`], [`Control`], [`Ping`], [`Traceroute`] and
//! [`multicast_macs`] are for outside use, with the types in their signatures. What a
//! [`NextHopChange`] holds is not: pass it on unread.

mod address;
mod arp;
mod claims;
mod context;
mod control;
mod egress;
mod follow;
mod host;
mod io;
mod ip;
mod nd;
mod neighbors;
mod probe;
mod rate_limit;
mod retry_queue;
mod routes;
mod simulator;
mod timers;
mod topology;

pub use control::{Advertised, Control, KnownNeighbor, Occupancy, WaitingPacket};
pub use follow::{HostAddress, HostDevice, HostRole};
pub use io::ControlIo;
/// The former name of [`ControlIo`].
pub use io::ControlIo as Surroundings;
pub use ip::v6::address::multicast_macs;
pub use neighbors::{NeighborEntry, NeighborError, NeighborState};
pub use probe::{
    Hop, IcmpError, Outcome, Ping, PingEvent, PingSettings, PingStatistics, ProbeAnswer,
    ProbeError, ProbeTarget, Prober, Traceroute, TracerouteSettings,
};
pub use routes::{
    JournalEntry, Listener, NextHopChange, RouteChange, RouteEntry, RouteError, Routes,
    RoutesBuilder, Source,
};
pub use simulator::{Emitted, Simulator};
pub use topology::{Link, Topology};

/// A moment, as the time since some fixed start.
pub type Time = std::time::Duration;
