//! What Hopline needs from Linux.
//!
//! Nothing here is for outside use: it serves the `hopline` executable.

mod address;
mod cbpf;
mod connection;
pub mod descriptors;
mod device;
mod error;
mod events;
mod link;
mod memory;
mod netlink;
mod pci;
pub mod stack;
mod survey;
pub mod table;
mod twin;
mod vrf;

pub use connection::Connection;
pub use error::Error;
pub use events::{Changes, Events, Topic};
pub use link::{
    Frames, Link, LinkHandles, LinkPlan, LinkStatus, Receivers, Shield, Switch, finish_checksum,
    socket::{Losses, Received, Receiver, RxSocket, Sender},
};
pub use memory::{Memory, Shortage};
pub use pci::{Nic, Obstacle, PciBus};
pub use survey::{Candidate, candidates};
pub use twin::{Twin, TwinState, joined_groups};
pub use vrf::Table;
