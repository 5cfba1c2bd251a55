//! Hopline's configuration and route files.
//!
//! [`load`] reads a TOML file (`file`) and the route files that it names (`route_file`, `syntax`).
//! However a route is written, it becomes a `Draft`, which `resolve` matches to the interfaces.
//!
//! The crate works on `IpNet` and `IpAddr`: `Route<IpNet>` and `Neighbor<IpAddr>` are of either
//! family. Only the stored lists are kept apart (`routes` and `routes6`), since an IPv4 route takes
//! less room by itself. A function with `ip` in its name takes both families; its twin without
//! refuses IPv6.

mod address;
mod advertise;
mod change;
mod device;
mod error;
mod file;
mod hosts;
mod input;
mod load;
mod model;
mod names;
mod neighbor;
mod resolve;
mod resolve_neighbor;
mod route;
mod route_file;
mod route_list;
mod selector;
mod syntax;
mod toml_size;
mod word;
mod write;

pub use address::{parse_ip_address, parse_ip_prefix, parse_prefix};
pub use advertise::Advertise;
pub use error::Error;
pub use load::{Loaded, load, parse};
pub use model::{
    Arp, ArpAnswer, Attachment, Config, DEFAULT_SOCKET, DEFAULT_VRF, Device, Driver, Icmp, Idle,
    Interface, Kernel, Runtime, VrfTable,
};
pub use neighbor::Neighbor;
pub use route::{Action, Path, Route, Target};
pub use route_file::{BatchLines, BatchParser, RouteCommand};
pub use selector::Selector;
pub use word::parse_duration;
