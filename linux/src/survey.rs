//! The Linux interfaces that a router could use.

use std::fs;

use hopline_base::Mac;
use netlink_packet_route::link::LinkFlags;

use crate::{Error, LinkPlan, error::Doing, link::conflicts, netlink::Netlink};

/// An Ethernet interface of this network namespace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Candidate {
    /// Its name in the kernel.
    pub name: String,
    /// Its kernel driver.
    pub driver: Option<String>,
    /// The NUMA node of its hardware.
    pub node: Option<u16>,
    /// Its address.
    pub mac: Mac,
    /// Its MTU.
    pub mtu: u32,
    /// Whether it is enabled and has a carrier.
    pub up: bool,
    /// How the host's own stack would get in a router's way, each with its cure.
    pub rivalries: Vec<String>,
}

/// Needs no privilege, and changes nothing.
pub fn candidates() -> Result<Vec<Candidate>, Error> {
    let mut netlink = Netlink::open().doing("list", "the interfaces")?;
    let devices = netlink.devices().doing("list", "the interfaces")?;
    let ethernet = devices.into_iter().filter(|device| device.ethernet);
    let candidates = ethernet.map(|device| {
        let hardware = format!("/sys/class/net/{}/device", device.name);
        let driver = fs::read_link(format!("{hardware}/driver")).ok();
        let driver = driver.and_then(|path| Some(path.file_name()?.to_str()?.to_owned()));
        let node = fs::read_to_string(format!("{hardware}/numa_node")).ok();
        Candidate {
            rivalries: conflicts(&mut netlink, &device, &LinkPlan::default()),
            driver: Some(device.kind).filter(|kind| !kind.is_empty()).or(driver),
            node: node.and_then(|node| node.trim().parse().ok()),
            mac: device.mac,
            mtu: device.mtu,
            up: device.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
            name: device.name,
        }
    });
    Ok(candidates.collect())
}
