//! Hopline's configuration and route files.
//!
//! [`load`] reads a TOML file (`file`) and the route files that it names (`route_file`, `syntax`).
//! However a route is written, it becomes a `Draft`, which `resolve` matches to the interfaces.

mod change;
mod device;
mod error;
mod file;
mod input;
mod load;
mod model;
mod resolve;
mod route;
mod route_file;
mod route_list;
mod selector;
mod syntax;
mod word;
mod write;

pub use error::Error;
pub use load::{Loaded, load, parse};
pub use model::{
    Arp, Attachment, Config, DEFAULT_SOCKET, DEFAULT_VRF, Device, Driver, Icmp, Idle, Interface,
    Kernel, Neighbor, Runtime,
};
pub use route::{Action, Path, Route, Target};
pub use selector::Selector;
pub use word::{parse_duration, parse_prefix};
