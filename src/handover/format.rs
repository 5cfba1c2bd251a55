//! What the two routers say to each other. They may be different releases.
//!
//! Unknown fields are ignored, so a field with `#[serde(default)]` can be added at any time. Any
//! other change needs a new [`FORMAT`]. A port's number is always that of the old router.

use std::{
    collections::HashMap,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use ipnet::{IpNet, Ipv6Net};
use serde::{Deserialize, Serialize};

pub(crate) const FORMAT: u32 = 1;

/// The longest answer to a `Hello`.
pub(super) const LINE_BYTES: usize = 4096;
/// The most JSON in one message.
pub(super) const MESSAGE_BYTES: usize = 256 << 20;
/// The most descriptors with one message.
pub(super) const MESSAGE_DESCRIPTORS: usize = 16_384;

/// The place of a descriptor among those that came with its message.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Descriptor(pub(super) usize);

/// The answer to a `Hello`, and the last line of the management protocol.
#[derive(Serialize, Deserialize)]
pub(super) struct Welcome {
    pub(super) format: u32,
    pub(super) release: String,
}

/// The old router's messages, in their order.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum FromOld {
    Offer(Offer),
    Learned(Learned),
    /// The devices that cannot be shared are closed.
    Released,
    /// The frames go to the new router now. These packets still wait for their next hops.
    Go(Vec<Packet>),
    /// The new router may change the links and twins.
    Yours,
    /// At any time: the old router goes on, or stops, for this reason.
    Refused(String),
}

/// The new router's messages, in their order.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum FromNew {
    /// Its tables are complete.
    Prepared(Claim),
    /// It has the neighbors, and lacks only the devices that cannot be shared.
    Release,
    Ready,
    Forwarding,
    /// The old router may exit.
    Done,
    /// At any time: it gives up for this reason.
    Failed(String),
}

/// What the old router has. Commands change none of it until the end.
#[derive(Serialize, Deserialize)]
pub(super) struct Offer {
    /// The listener of the management socket.
    pub(super) socket: Descriptor,
    /// `runtime.metrics`, and its listener.
    pub(super) metrics: Option<(SocketAddr, Descriptor)>,
    pub(super) ports: Vec<Port>,
    pub(super) twins: Vec<Twin>,
    /// The routes from commands, as lines of a route file.
    pub(super) routes: Vec<String>,
    /// The static neighbors from commands.
    pub(super) neighbors: Vec<StaticNeighbor>,
    /// The interfaces that commands have enabled or disabled against the file, by name.
    #[serde(default)]
    pub(super) enabled: HashMap<String, bool>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Port {
    /// The `device` key without its arguments.
    pub(super) device: String,
    pub(super) mac: [u8; 6],
    pub(super) up: bool,
    /// Whether it must be closed before another process can receive on it.
    pub(super) is_exclusive: bool,
    pub(super) link: Option<Link>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Link {
    pub(super) index: u32,
    /// The socket whose name keeps other routers off the link.
    pub(super) claim: Descriptor,
    /// What keeps the XDP program attached that passes everything.
    pub(super) pass_all: Option<Descriptor>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Twin {
    pub(super) name: String,
    pub(super) index: u32,
    pub(super) tap: Descriptor,
    pub(super) mac: [u8; 6],
    /// The addresses that the old router has put on it.
    pub(super) addresses: Vec<IpNet>,
    /// It must carry nothing, because the host cannot keep its VRF apart.
    pub(super) is_closed: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct StaticNeighbor {
    pub(super) address: IpAddr,
    pub(super) mac: [u8; 6],
    pub(super) interface: String,
}

/// What the new router takes. The old one closes the rest when it exits.
#[derive(Serialize, Deserialize)]
pub(super) struct Claim {
    pub(super) ports: Vec<ClaimedPort>,
    /// By name, each with the addresses that the new router will put on it.
    pub(super) twins: HashMap<String, Vec<IpNet>>,
    pub(super) socket: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct ClaimedPort {
    pub(super) port: usize,
    /// Whether the old router must close it.
    pub(super) release: bool,
    /// If not, the packet sockets that are to get its frames.
    pub(super) receivers: Vec<Descriptor>,
}

/// What the old router knows of its links, and has told them.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Learned {
    pub(super) interfaces: Vec<Interface>,
    pub(super) neighbors: Vec<Neighbor>,
    pub(super) advertised: Vec<Advertised>,
    /// The ports on which the host's DHCP client waits for an answer, each with the time left.
    #[serde(default)]
    pub(super) awaited_leases: Vec<(usize, Duration)>,
}

/// An interface of the new router is the same if all but `id` is. Its name may differ.
#[derive(Serialize, Deserialize)]
pub(super) struct Interface {
    pub(super) id: u16,
    pub(super) port: usize,
    pub(super) vlan: Option<u16>,
    pub(super) vrf: String,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Neighbor {
    pub(super) interface: u16,
    pub(super) address: IpAddr,
    /// Missing for a gateway that has stopped answering.
    pub(super) mac: Option<[u8; 6]>,
    pub(super) age: Duration,
}

/// What hosts keep of a router advertisement until they are told otherwise.
#[derive(Serialize, Deserialize)]
pub(super) struct Advertised {
    pub(super) port: usize,
    pub(super) vlan: Option<u16>,
    pub(super) source: Ipv6Addr,
    pub(super) prefixes: Vec<Ipv6Net>,
    pub(super) autonomous: bool,
    pub(super) dns: Vec<Ipv6Addr>,
    pub(super) search: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Packet {
    /// Where it arrived, or the packet that it answers.
    pub(super) interface: u16,
    pub(super) is_own: bool,
    /// From its IP header on.
    pub(super) bytes: Vec<u8>,
}
