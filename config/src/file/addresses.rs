//! The addresses of an interface, and whether it has IPv6.

use std::net::IpAddr;

use hopline_base::wire::is_link_local;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::value::{Table, Value};
use crate::{
    Interface,
    address::{is_host, reserved_as},
    error::Fault,
};

/// The addresses of one interface, of both families together.
const ADDRESSES: usize = 256;
/// The smallest MTU of a link with IPv6 (RFC 8200, section 5).
const IPV6_MTU: u16 = 1280;

/// Each address with its place.
pub(super) fn written<'a>(table: &Table<'a>) -> Result<Vec<(IpNet, Value<'a>)>, Fault> {
    let items = table.list("addresses", ADDRESSES)?.into_iter();
    items.map(|item| Ok((item.word()?.subnet()?, item))).collect()
}

pub(super) fn read(table: &Table) -> Result<(Vec<Ipv4Net>, Vec<Ipv6Net>), Fault> {
    let (mut ipv4, mut ipv6, mut earlier) = (Vec::new(), Vec::new(), Vec::new());
    for (subnet, item) in written(table)? {
        if let Some(cause) = why_unusable(subnet, &earlier) {
            return Err(item.fault(format!("{} {cause}", subnet.addr())));
        }
        earlier.push(subnet.addr());
        match subnet {
            IpNet::V4(subnet) => ipv4.push(subnet),
            IpNet::V6(subnet) => ipv6.push(subnet),
        }
    }
    Ok((ipv4, ipv6))
}

/// Why an interface that has the `earlier` addresses cannot have this one.
fn why_unusable(subnet: IpNet, earlier: &[IpAddr]) -> Option<String> {
    let address = subnet.addr();
    let cause = if !is_host(address) {
        "is not the address of a host"
    } else if subnet.prefix_len() == 0 {
        "cannot have a subnet of length 0"
    } else if let Some(role) = reserved_as(address, subnet) {
        return Some(format!("is the subnet's {role}; give the router's address on it"));
    } else if address.is_ipv4() && subnet.prefix_len() < 31 && address == subnet.network() {
        "is the subnet's own address; give the router's address on it"
    } else if earlier.contains(&address) {
        "is on this interface twice"
    } else if is_link_local(address) && earlier.iter().copied().any(is_link_local) {
        "is a second link-local address; an interface has one"
    } else {
        return None;
    };
    Some(cause.to_owned())
}

/// The `ipv6` key, which an IPv6 address and `advertise` imply.
pub(super) fn has_ipv6(table: &Table, is_implied: bool) -> Result<bool, Fault> {
    match table.read("ipv6", Value::boolean)? {
        Some(false) if is_implied => Err(table
            .fault_at("ipv6", "`ipv6` is false on an interface with an IPv6 address or `advertise`")
            .help("remove the one or the other")),
        stated => Ok(stated.unwrap_or(is_implied)),
    }
}

/// Refuses what does not fit IPv6's smallest MTU. `mtu` is the interface's own or its parent's.
pub(super) fn check_sizes(
    interface: &Interface,
    table: &Table,
    mtu: Option<u16>,
) -> Result<(), Fault> {
    if let Some(mtu) = mtu.filter(|&mtu| interface.ipv6 && mtu < IPV6_MTU) {
        let name = &interface.name;
        let cause = format!("IPv6 needs an MTU of at least {IPV6_MTU}, and {name} has {mtu}");
        return Err(table.fault_at("mtu", cause));
    }
    let Some(advertise) = &interface.advertise else { return Ok(()) };
    let bytes = advertise.packet_bytes(interface.advertised_prefixes().len());
    if bytes > usize::from(IPV6_MTU) {
        let cause =
            format!("the advertisement would be {bytes} bytes, and {IPV6_MTU} is the limit");
        return Err(table.fault_at("advertise", cause).help("use fewer /64s, servers or domains"));
    }
    Ok(())
}
