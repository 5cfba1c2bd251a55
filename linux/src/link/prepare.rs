//! The steps that make a Linux interface fit for a router.

use std::{
    fs, io,
    os::{
        fd::OwnedFd,
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
};

use hopline_base::wire::is_link_local;
use hopline_config::Driver;
use ipnet::IpNet;
use netlink_packet_route::{
    AddressFamily,
    link::{LinkAttribute, LinkFlags},
};
use tracing::warn;

use super::{
    LinkPlan,
    ethtool::Ethtool,
    journal::Change,
    membership::{Frames, Membership},
    xdp,
};
use crate::{
    Error,
    device::{Device, is_set},
    error::Doing,
    netlink::Netlink,
};

/// Offloads that join frames into one larger than the MTU.
const JOINING: &[&str] = &["rx-gro", "rx-gro-hw", "rx-lro"];
/// Unlike the others, this one forgets how long the frames were, so they cannot be cut again.
const LOSSY_JOINING: &[&str] = &["rx-lro"];
/// XDP sockets never learn of a tag that the device has removed.
const UNTAGGING: &[&str] = &["rx-vlan-hw-parse"];
/// Kinds of device that pass on what others have received, whatever their own offloads are.
const STACKED: &[&str] = &[
    "bond", "bridge", "geneve", "gretap", "ipvlan", "macvlan", "macvtap", "team", "vlan", "vxlan",
];

pub(super) fn find(netlink: &mut Netlink, name: &str) -> Result<Device, Error> {
    let devices = netlink.devices().doing("look up", name)?;
    match devices.iter().find(|device| device.is_called(name)) {
        Some(device) if device.ethernet => Ok(device.clone()),
        Some(_) => Err(Error::NotEthernet { name: name.into() }),
        None => {
            let existing = devices.into_iter().map(|device| device.name).collect();
            Err(Error::Missing { name: name.into(), existing })
        }
    }
}

/// Keeps other routers off the device. An abstract socket's name belongs to the network namespace,
/// as the index does, and is free again however the process ends.
pub(super) fn claim(device: &Device) -> Result<UnixDatagram, Error> {
    let address = SocketAddr::from_abstract_name(format!("hopline/link/{}", device.index));
    match address.and_then(|address| UnixDatagram::bind_addr(&address)) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
            Err(Error::InUse { name: device.name.clone() })
        }
        other => other.doing("claim", &device.name),
    }
}

pub(super) fn raise_mtu(netlink: &mut Netlink, device: &Device, mtu: u16) -> Result<(), Error> {
    if u32::from(mtu) <= device.mtu {
        return Ok(());
    }
    if (1..u32::from(mtu)).contains(&device.max_mtu) {
        return Err(Error::Mtu { name: device.name.clone(), mtu, max: device.max_mtu });
    }
    if !Change::is_on(device, |change| matches!(change, Change::Mtu(_))) {
        Change::Mtu(device.mtu).record(netlink, device).doing("configure", &device.name)?;
    }
    netlink
        .set(device.index, LinkAttribute::Mtu(mtu.into()))
        .doing("raise the MTU of", &device.name)
}

pub(super) fn bring_up(netlink: &mut Netlink, device: &Device) -> io::Result<()> {
    if device.flags.contains(LinkFlags::Up) {
        return Ok(());
    }
    Change::Up.record(netlink, device)?;
    netlink.set_up(device.index, true)
}

pub(super) fn harmful_offloads(driver: Driver) -> impl Iterator<Item = &'static &'static str> {
    let lists = match driver {
        Driver::Socket => [LOSSY_JOINING, &[]],
        Driver::AfPacket => [JOINING, &[]],
        Driver::AfXdp => [JOINING, UNTAGGING],
    };
    lists.into_iter().flatten()
}

pub(super) fn turn_offloads_off(
    netlink: &mut Netlink,
    device: &Device,
    driver: Driver,
) -> io::Result<()> {
    let (name, ethtool) = (&device.name, Ethtool::open(&device.name)?);
    for offload in harmful_offloads(driver) {
        if !ethtool.is_on(offload)? {
            continue;
        }
        Change::Offload((*offload).into()).record(netlink, device)?;
        ethtool.set(offload, false)?;
        if ethtool.is_on(offload)? {
            warn!("{name} cannot turn {offload} off, so the frames that it alters will be lost");
        }
    }
    Ok(())
}

/// Before Linux 6.2 a virtio-net header has no word for UDP segments.
pub(super) fn warn_of_old_kernel(name: &str) {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    if is_older(&release, [6, 2]) {
        warn!(
            "before Linux 6.2, large UDP frames such as QUIC's are lost on {name}; if any come, run \
             `ethtool -K PEER tx-udp-segmentation off` on a veth's peer, or use driver = \"af_packet\""
        );
    }
}

fn is_older(release: &str, than: [u32; 2]) -> bool {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|it| it.parse().ok());
    let mut next = || numbers.next().flatten();
    next().zip(next()).is_some_and(|(major, minor)| [major, minor] < than)
}

/// Makes room for af_xdp's program, or attaches ours where af_packet needs it.
pub(super) fn set_up_xdp(
    netlink: &mut Netlink,
    device: &Device,
    driver: Driver,
) -> Result<Option<OwnedFd>, Error> {
    let name = &device.name;
    match (driver, device.xdp_program) {
        (Driver::Socket, _) => Ok(None),
        (Driver::AfXdp, Some(_)) => Err(Error::ForeignXdp { name: name.clone() }),
        (Driver::AfXdp, None) => {
            Change::Xdp.record(netlink, device).doing("configure", name).map(|()| None)
        }
        (Driver::AfPacket, _) if !device.is_veth() => Ok(None),
        (Driver::AfPacket, _) => Ok(xdp::attach_pass_all(device)
            .doing("attach an XDP program to", name)
            .inspect_err(|error| {
                warn!("{error}. TCP may crawl until you run `ethtool -K PEER tso off` on its peer");
            })
            .ok()),
    }
}

pub(super) fn widen_filter(
    membership: &mut Membership,
    device: &Device,
    plan: &LinkPlan,
) -> io::Result<()> {
    if let Some(mac) = plan.mac.filter(|mac| *mac != device.mac) {
        membership.keep_receiving(Frames::For(mac))?;
    }
    // Such a device drops the tags of all VLANs that the kernel does not know.
    if Ethtool::open(&device.name)?.is_on("rx-vlan-filter")? {
        membership.keep_receiving(Frames::All)?;
    }
    Ok(())
}

/// The ways in which the host's own stack will get in the router's way, each with its cure.
pub(crate) fn conflicts(netlink: &mut Netlink, device: &Device, plan: &LinkPlan) -> Vec<String> {
    let name = &device.name;
    let host_receives = plan.driver != Driver::AfXdp && !plan.shield;
    let mut found = Vec::new();
    if let Some(address) =
        netlink.addresses(device.index, AddressFamily::Inet).unwrap_or_default().first()
    {
        let effect = if host_receives { "also answers there" } else { "no longer receives there" };
        found.push(format!(
            "Linux has the address {address} on {name} and {effect}; remove it with \
             `ip address flush dev {name}`, and use host_interface to reach the host"
        ));
    }
    let addresses6 = netlink.addresses(device.index, AddressFamily::Inet6).unwrap_or_default();
    let is_routable = |net: &&IpNet| !is_link_local(net.addr());
    if let Some(address) = addresses6.iter().find(is_routable).filter(|_| plan.ipv6 || plan.shield)
    {
        found.push(format!(
            "Linux has the address {address} on {name} and no longer receives there; remove it \
             with `ip address del {address} dev {name}`, and use host_interface to reach the host"
        ));
    }
    if plan.shield {
        let is_above = |it: &Device| it.lower == Some(device.index) && !it.is_veth();
        for Device { name: upper, .. } in netlink.devices().into_iter().flatten().filter(is_above) {
            found.push(format!(
                "Linux carries no IP on {upper}, which sits on {name}; a macvlan belongs on a \
                 host_interface, and a VLAN needs an interface with its own"
            ));
        }
    }
    if host_receives && is_set(name, "forwarding") {
        found.push(format!(
            "Linux also forwards what arrives on {name}, which duplicates packets; stop it with \
             `sysctl net/ipv4/conf/{name}/forwarding=0`"
        ));
    }
    if plan.driver != Driver::Socket && STACKED.contains(&device.kind.as_str()) {
        found.push(format!(
            "{name} is a {} device, whose lower devices pass large TCP frames that this driver \
             cannot take, so TCP will crawl; remove `driver`",
            device.kind
        ));
    }
    if device.controller.is_some() {
        let effect = if host_receives { "also handles its frames" } else { "gets no IP from it" };
        found.push(format!(
            "{name} is a port of a bridge or bond, which {effect}; name that device instead, or \
             run `ip link set dev {name} nomaster`"
        ));
    }
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kernel_releases_compare_by_their_numbers() {
        let releases = ["5.15.0-91-generic", "6.1.0-18-amd64\n", "6.2-rc1", "6.10.3", "7.0", ""];
        assert_eq!(
            releases.map(|it| is_older(it, [6, 2])),
            [true, true, false, false, false, false]
        );
    }
}
