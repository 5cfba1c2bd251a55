//! What has been set in the host's stack that would change a Linux router, and does not change this
//! one. Each line has its cause, and a cure where there is one.

use std::collections::{HashMap, HashSet};

use hopline_config::{self as config, DEFAULT_VRF};
use hopline_control::{HostRole, Topology};
use hopline_dataplane::{Interface, Interfaces, wire::is_link_local};
use hopline_linux::{
    Table,
    stack::{Address, Device, Rule},
};
use ipnet::IpNet;

use super::survey::Survey;

impl Survey<'_> {
    /// The lines about addresses, devices and policies. The router's `links` have their own.
    pub(crate) fn warnings(
        &self,
        topology: &Topology,
        interfaces: &Interfaces,
        links: &[u32],
    ) -> Vec<String> {
        let imports = topology.vrfs().iter().any(|vrf| self.config.import_table(vrf).is_some());
        let mut lines = self.linux_vrfs();
        for (configured, twin) in self.twinned() {
            let interface = topology.id(&configured.name).and_then(|id| interfaces.get(id));
            lines.extend(interface.into_iter().flat_map(|interface| losses(twin, interface)));
        }
        let with_qdiscs: HashSet<_> = self.stack.with_qdiscs.iter().collect();
        for device in &self.stack.devices {
            if self.stands_for_interface(device) {
                lines.extend(duplicates(device));
                lines.extend(host_only_settings(device, with_qdiscs.contains(&device.index)));
            } else if self.role(device).is_none() && !links.contains(&device.index) {
                let lone = || lone_address(device).filter(|_| imports);
                lines.extend(self.misplaced_address(device).or_else(lone));
            }
        }
        if imports {
            lines.extend(self.stack.rules.iter().map(describe_rule));
        }
        lines.extend(self.stack.has_transit_ipsec.then(|| {
            "not following `ip xfrm policy` for transit traffic: Hopline has no IPsec, and forwards \
             those packets by its routes, unencrypted"
                .into()
        }));
        lines
    }

    /// The lines about the neighbors on twins, macvlans and `links`. Those of the devices in
    /// `edited` have just been changed by a program.
    pub(crate) fn neighbor_warnings(&self, links: &[u32], edited: &HashSet<u32>) -> Vec<String> {
        let is_ours = |it: &&Device| self.stands_for_interface(it) || links.contains(&it.index);
        let ours = self.stack.devices.iter().filter(is_ours);
        let names: HashMap<_, _> = ours.map(|device| (device.index, &device.name)).collect();
        let entered = self.stack.static_neighbors.iter().filter_map(|(device, neighbor)| {
            Some(format!(
                "not following the neighbor entry {neighbor} on {}: it holds only for the host; \
                 use `hopline neighbor add`, or `proxy_arp`",
                names.get(device)?
            ))
        });
        let edited = edited.iter().filter_map(|device| names.get(device)).map(|name| {
            format!(
                "not following a change to the neighbors on {name}: it holds only for the host; \
                 use `hopline neighbor`"
            )
        });
        entered.chain(edited).collect()
    }

    fn twinned(&self) -> impl Iterator<Item = (&config::Interface, &Device)> {
        let by_name: HashMap<_, _> = self.twins.values().map(|twin| (&twin.name, *twin)).collect();
        let interfaces = self.config.interfaces.iter();
        interfaces.filter_map(move |it| Some((it, *by_name.get(it.host_interface.as_ref()?)?)))
    }

    fn stands_for_interface(&self, device: &Device) -> bool {
        matches!(self.role(device), Some(HostRole::Twin | HostRole::Macvlan(..)))
    }

    fn misplaced_address(&self, device: &Device) -> Option<String> {
        let mut addresses = device.addresses.iter().map(Address::subnet);
        let address = addresses.find(|it| !is_link_local(it.addr()))?;
        let cause = match device.kind.as_str() {
            _ if self.twin_below(device).is_some() => "above a twin, only a macvlan is followed",
            "dummy" => "put a loopback address on lo",
            _ => return None,
        };
        Some(format!("not following {address} on {}: {cause}", device.name))
    }

    /// A line for each twin that is in a Linux VRF of the operator's, unless that stands for the
    /// whole VRF of its interface.
    fn linux_vrfs(&self) -> Vec<String> {
        let mut tables = HashMap::new();
        let is_split = |(interface, twin): &(&'_ config::Interface, &Device)| {
            *tables.entry(interface.vrf.clone()).or_insert(twin.table) != twin.table
        };
        let split: HashSet<_> = self.twinned().filter(is_split).map(|(it, _)| &it.vrf).collect();
        let line = |(interface, twin): (&config::Interface, &Device)| {
            let (Table::Foreign(table), vrf) = (twin.table, &interface.vrf) else { return None };
            let is_named = vrf != DEFAULT_VRF || self.config.import_table(vrf) == Some(table);
            (!is_named || split.contains(vrf)).then(|| {
                format!(
                    "not following {} into the Linux VRF of table {table}: {} stays in VRF {vrf}; \
                     change `vrf` in the file",
                    twin.name, interface.name
                )
            })
        };
        self.twinned().filter_map(line).collect()
    }
}

/// A line for each configured address that has been taken from a twin. Its link-local one comes
/// back by itself, and a twin that is kept without carrier is meant to have none.
fn losses(twin: &Device, interface: &Interface) -> Vec<String> {
    let present: HashSet<_> = twin.addresses.iter().map(Address::subnet).collect();
    let is_lost =
        |it: &IpNet| twin.has_carrier && !is_link_local(it.addr()) && !present.contains(it);
    let line = |address| {
        format!(
            "{} has lost {address}, which {} keeps because it is configured; `hopline reload` puts \
             it back",
            twin.name, interface.name
        )
    };
    interface.as_configured().ip_addresses().filter(is_lost).map(line).collect()
}

/// The import reports the subnets of other devices. This is for an address without one.
fn lone_address(device: &Device) -> Option<String> {
    let is_lone = |it: &&Address| it.route().is_none() && it.subnet() == it.subnet().addr().into();
    let address = device.addresses.iter().find(is_lone)?.subnet();
    Some(format!("not following {address} on {}: put a loopback address on lo", device.name))
}

fn duplicates(device: &Device) -> impl Iterator<Item = String> {
    device.addresses.iter().filter(|address| address.is_duplicate()).map(|address| {
        format!("not following {} on {}: another node has it", address.subnet(), device.name)
    })
}

fn host_only_settings(device: &Device, has_qdisc: bool) -> impl Iterator<Item = String> {
    // An ipvlan in a layer 3 mode has no ARP by its nature.
    let is_arp_off = device.has_no_arp && device.kind != "ipvlan";
    let all =
        [(is_arp_off, "`arp off`"), (device.has_xdp, "the XDP program"), (has_qdisc, "the qdisc")];
    all.into_iter().filter(|(is_set, _)| *is_set).map(|(_, setting)| {
        format!("not following {setting} on {}: it holds only for the host's traffic", device.name)
    })
}

fn describe_rule(&Rule { is_ipv6, priority, is_deleted }: &Rule) -> String {
    let change = if is_deleted { "the deletion of " } else { "" };
    let flag = if is_ipv6 { " -6" } else { "" };
    format!(
        "not following {change}rule {priority} of `ip{flag} rule`: Hopline has no policy routing"
    )
}

#[cfg(test)]
mod tests {
    use hopline_linux::stack::Stack;

    use super::*;

    /// The twins that are warned of, if two of one VRF are in these tables.
    fn warned(vrf: &str, rest: &str, tables: [Table; 2]) -> Vec<String> {
        let interface = |n| {
            format!(
                "[[interface]]\nname = 'p{n}'\ndevice = 'eth{n}'\nhost_interface = 'twin{n}'\n\
                 addresses = ['10.{n}.0.1/24']\nvrf = '{vrf}'\n"
            )
        };
        let config = hopline_config::parse(&(interface(0) + &interface(1) + rest)).unwrap().config;
        let twin = |(index, table)| Device {
            index,
            name: format!("twin{index}"),
            table,
            ..<_>::default()
        };
        let stack = Stack { devices: (0..).zip(tables).map(twin).collect(), ..<_>::default() };
        let lines = Survey::new(&stack, &config).linux_vrfs();
        lines.iter().map(|line| line.split(' ').nth(2).unwrap().into()).collect()
    }

    #[test]
    fn a_linux_vrf_that_the_file_does_not_have_is_warned_of() {
        let (main, own, foreign) = (Table::Main, Table::Own, Table::Foreign(10));
        assert_eq!(warned("default", "", [main, foreign]), ["twin1"]);
        assert_eq!(warned("default", "", [foreign; 2]), ["twin0", "twin1"]);
        assert_eq!(warned("red", "", [foreign, main]), ["twin0"]);
        assert_eq!(warned("default", "[kernel]\nimport_table = 10", [foreign; 2]), [""; 0]);
        assert_eq!(warned("red", "", [foreign; 2]), [""; 0]);
        assert_eq!(warned("red", "", [own; 2]), [""; 0]);
    }
}
