//! Reading and changing the kernel's network devices.

use std::{fs, io};

use hopline_base::Mac;
use netlink_packet_route::{
    RouteNetlinkMessage,
    link::{LinkAttribute, LinkExtentMask, LinkFlags, LinkHeader, LinkLayerType, LinkMessage},
};

use crate::netlink::{Netlink, attributes, nested, number, text};

/// The index of `lo`.
pub(crate) const LOOPBACK: u32 = 1;

const LINK_HEADER: usize = 16;
const IFLA_XDP_PROG_ID: u16 = 4;
const IFLA_ALLMULTI: u16 = 61;
const IFLA_VRF_TABLE: u16 = 1;

/// What the kernel says of a device.
#[derive(Clone, Debug, Default)]
pub(crate) struct Device {
    pub(crate) index: u32,
    pub(crate) name: String,
    pub(crate) alternative_names: Vec<String>,
    /// The driver of a virtual device, such as `veth`.
    pub(crate) kind: String,
    pub(crate) ethernet: bool,
    pub(crate) flags: LinkFlags,
    pub(crate) mac: Mac,
    pub(crate) mtu: u32,
    /// Zero if the driver states none.
    pub(crate) max_mtu: u32,
    /// The bridge, bond, VRF or the like that it is a port of.
    pub(crate) controller: Option<u32>,
    /// Its routing table, if it is a VRF.
    pub(crate) vrf_table: Option<u32>,
    /// Whether anything has put it in promiscuous or all-multicast mode.
    pub(crate) takes_all_groups: bool,
    pub(crate) xdp_program: Option<u32>,
    /// The device of this namespace that it sits on.
    pub(crate) lower: Option<u32>,
    /// Whether a daemon has taken it out of service (`protodown`).
    pub(crate) is_held_down: bool,
}

impl Device {
    pub(crate) fn parse(payload: &[u8]) -> Option<Self> {
        let header = LinkHeader::parse(payload).ok()?;
        let mut device = Self {
            index: header.index,
            ethernet: header.link_layer_type == LinkLayerType::Ether,
            flags: header.flags,
            takes_all_groups: header.flags.contains(LinkFlags::Allmulti),
            ..Self::default()
        };
        for (kind, value) in attributes(payload, LINK_HEADER) {
            match kind {
                libc::IFLA_IFNAME => device.name = text(value),
                libc::IFLA_ADDRESS => device.mac = Mac(value.try_into().unwrap_or_default()),
                libc::IFLA_MTU => device.mtu = number(value)?,
                libc::IFLA_MAX_MTU => device.max_mtu = number(value)?,
                libc::IFLA_MASTER => device.controller = number(value),
                libc::IFLA_PROMISCUITY | IFLA_ALLMULTI => {
                    device.takes_all_groups |= number(value)? > 0
                }
                libc::IFLA_XDP => {
                    device.xdp_program = nested(value, IFLA_XDP_PROG_ID).and_then(number);
                }
                libc::IFLA_LINKINFO => {
                    device.kind = nested(value, libc::IFLA_INFO_KIND).map(text).unwrap_or_default();
                    let vrf = nested(value, libc::IFLA_INFO_DATA).filter(|_| device.kind == "vrf");
                    device.vrf_table = vrf.and_then(|vrf| number(nested(vrf, IFLA_VRF_TABLE)?));
                }
                libc::IFLA_LINK
                    if nested(&payload[LINK_HEADER..], libc::IFLA_LINK_NETNSID).is_none() =>
                {
                    device.lower = number(value);
                }
                libc::IFLA_PROTO_DOWN => device.is_held_down = value.first() != Some(&0),
                libc::IFLA_PROP_LIST => {
                    device.alternative_names =
                        attributes(value, 0).map(|name| text(name.1)).collect();
                }
                _ => (),
            }
        }
        Some(device)
    }

    pub(crate) fn is_veth(&self) -> bool {
        self.kind == "veth"
    }

    /// Whether `name` is its name or one of its alternative names.
    pub(crate) fn is_called(&self, name: &str) -> bool {
        self.name == name || self.alternative_names.iter().any(|other| other == name)
    }
}

/// Whether an IPv4 setting of a device, or of `all`, is other than zero.
pub(crate) fn is_set(device: &str, key: &str) -> bool {
    let value = fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{device}/{key}"));
    value.is_ok_and(|value| value.trim() != "0")
}

/// A message about the device `index`.
pub(crate) fn link_message(index: u32, attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut message = LinkMessage::default();
    message.header.index = index;
    message.attributes = attributes;
    message
}

/// Reading statistics makes some drivers query their hardware.
fn query(index: u32) -> RouteNetlinkMessage {
    let brief = LinkAttribute::ExtMask(vec![LinkExtentMask::SkipStats]);
    RouteNetlinkMessage::GetLink(link_message(index, vec![brief]))
}

impl Netlink {
    pub(crate) fn device(&mut self, index: u32) -> io::Result<Device> {
        let mut device = None;
        self.get(query(index), |reply| device = Device::parse(reply.payload))?;
        device.ok_or_else(|| io::ErrorKind::InvalidData.into())
    }

    pub(crate) fn devices(&mut self) -> io::Result<Vec<Device>> {
        self.list(&query(0), Device::parse)
    }

    pub(crate) fn set(&mut self, index: u32, attribute: LinkAttribute) -> io::Result<()> {
        self.change(RouteNetlinkMessage::SetLink(link_message(index, vec![attribute])), 0)
    }

    pub(crate) fn set_up(&mut self, index: u32, up: bool) -> io::Result<()> {
        let mut message = link_message(index, Vec::new());
        message.header.change_mask = LinkFlags::Up;
        message.header.flags.set(LinkFlags::Up, up);
        self.change(RouteNetlinkMessage::SetLink(message), 0)
    }
}

/// The argument of an ioctl about the device `name`.
#[allow(unsafe_code)]
pub(crate) fn interface_request(name: &str) -> libc::ifreq {
    // SAFETY: the structure holds only integers and raw pointers, for which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (slot, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
        *slot = libc::c_char::from_ne_bytes([byte]);
    }
    request
}
