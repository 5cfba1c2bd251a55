//! What the operator and the daemons have set up in the host's stack, but for its routes.

pub(crate) mod ipsec;
pub(crate) mod neighbor;
mod rule;

use std::{collections::HashMap, io, net::IpAddr};

use hopline_base::Mac;
use netlink_packet_route::{
    RouteNetlinkMessage,
    link::LinkFlags,
    tc::{TcHandle, TcHeader},
};

pub use self::{neighbor::proxy_neighbors, rule::Rule};
pub use crate::address::Address;
use crate::{Error, Table, device::LOOPBACK, error::Doing, netlink::Netlink};

/// The host's stack at one moment.
#[derive(Debug, Default)]
pub struct Stack {
    /// All devices, by rising index.
    pub devices: Vec<Device>,
    /// The permanent neighbors, and those that the host is a proxy for, each with its device.
    pub static_neighbors: Vec<(u32, IpAddr)>,
    /// The devices that somebody has given a qdisc.
    pub with_qdiscs: Vec<u32>,
    /// How the policy rules differ from those that Linux has by itself.
    pub rules: Vec<Rule>,
    /// Whether an IPsec policy applies to what the host would forward.
    pub has_transit_ipsec: bool,
}

/// A device of the host.
#[derive(Clone, Debug, Default)]
pub struct Device {
    /// The kernel's number for it.
    pub index: u32,
    /// Its name.
    pub name: String,
    /// The driver of a virtual device, such as `macvlan`; `loopback` for `lo`.
    pub kind: String,
    /// The device that it sits on.
    pub lower: Option<u32>,
    /// The bridge, bond or VRF that it is a port of.
    pub controller: Option<u32>,
    /// Where its connected routes are.
    pub table: Table,
    /// Its MAC.
    pub mac: Mac,
    /// Whether it is up.
    pub is_enabled: bool,
    /// Whether a daemon has taken it out of service (`protodown`).
    pub is_held_down: bool,
    /// Whether it has a carrier.
    pub has_carrier: bool,
    /// True after `arp off`.
    pub has_no_arp: bool,
    /// Whether it has an XDP program.
    pub has_xdp: bool,
    /// Its addresses.
    pub addresses: Vec<Address>,
}

impl Stack {
    /// Asks the kernel.
    pub fn read() -> Result<Self, Error> {
        let devices = devices()?;
        let stack = Netlink::open().and_then(|mut netlink| {
            Ok(Self {
                devices,
                static_neighbors: neighbor::all_static(&mut netlink)?,
                with_qdiscs: unless_unsupported(with_qdiscs(&mut netlink))?,
                rules: unless_unsupported(rule::read(&mut netlink))?,
                has_transit_ipsec: ipsec::has_transit_policy(),
            })
        });
        stack.doing("read", "the host's settings")
    }
}

/// Asks the kernel for [`Stack::devices`] alone.
pub fn devices() -> Result<Vec<Device>, Error> {
    let listed = Netlink::open().and_then(|mut it| Ok((it.devices()?, it.all_addresses()?)));
    let (devices, addresses) = listed.doing("read", "the host's addresses")?;
    let vrfs: HashMap<_, _> =
        devices.iter().filter_map(|it| Some((it.index, it.vrf_table?))).collect();
    let mut by_device = HashMap::<_, Vec<_>>::new();
    addresses.into_iter().for_each(|it| by_device.entry(it.device).or_default().push(it));
    let describe = |device: crate::device::Device| Device {
        index: device.index,
        kind: if device.index == LOOPBACK { "loopback".into() } else { device.kind },
        name: device.name,
        lower: device.lower,
        controller: device.controller,
        table: Table::of(device.controller.and_then(|it| vrfs.get(&it).copied())),
        mac: device.mac,
        is_enabled: device.flags.contains(LinkFlags::Up),
        is_held_down: device.is_held_down,
        has_carrier: device.flags.contains(LinkFlags::LowerUp),
        has_no_arp: device.flags.contains(LinkFlags::Noarp),
        has_xdp: device.xdp_program.is_some(),
        addresses: by_device.remove(&device.index).unwrap_or_default(),
    };
    let mut devices: Vec<_> = devices.into_iter().map(describe).collect();
    devices.sort_by_key(|device| device.index);
    Ok(devices)
}

/// A qdisc that Linux has made by itself has no handle.
fn with_qdiscs(netlink: &mut Netlink) -> io::Result<Vec<u32>> {
    netlink.list(&RouteNetlinkMessage::GetQueueDiscipline(<_>::default()), |payload| {
        let qdisc = TcHeader::parse(payload).ok().filter(|it| it.handle != TcHandle::UNSPEC)?;
        Some(qdisc.index.cast_unsigned())
    })
}

/// A kernel that lacks a feature has none of its objects.
fn unless_unsupported<T>(listed: io::Result<Vec<T>>) -> io::Result<Vec<T>> {
    match listed {
        Err(error) if error.kind() == io::ErrorKind::Unsupported => Ok(Vec::new()),
        other => other,
    }
}
