//! Hopline's configuration and route files.

mod model;
mod route;

pub use model::{
    Arp, Attachment, Config, DEFAULT_SOCKET, DEFAULT_VRF, Device, Driver, Icmp, Idle, Interface,
    Kernel, Neighbor, Runtime,
};
pub use route::{Action, Path, Route, Target};
