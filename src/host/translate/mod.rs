//! Turns the kernel's routes into the router's.

mod ecmp;
mod exits;
mod subnets;

use std::{
    net::{Ipv4Addr, Ipv6Addr},
    sync::Arc,
};

use hopline_base::AddressFamily;
use hopline_config::{Action, Target};
use hopline_control::Routes;
use hopline_dataplane::Interface;
use hopline_linux::table::{self as kernel, IMPLICIT_TABLES};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use self::{exits::Exits, subnets::Subnets};
use super::{Twins, omissions::Omission};
use crate::ports::Ports;

/// Linux forwards to these, and Hopline does not.
const MARTIANS: [IpNet; 2] = [
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::UNSPECIFIED, 8)),
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::new(0, 0, 0, 0, 0, 0xffff, 0, 0), 96)),
];

/// All that the import needs of a configuration. When this changes, every route may.
#[derive(Default)]
pub(crate) struct Translator {
    /// The tables to import, each with the VRF of its routes without a device.
    tables: Vec<(u32, String)>,
    exits: Exits,
    subnets: Subnets,
    /// Whether any interface has IPv6.
    has_ipv6: bool,
}

/// What the router makes of a kernel route.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Translation {
    pub(crate) target: Option<Arc<Target>>,
    /// Why there is no target, or what that lacks.
    pub(crate) omissions: [Option<Omission>; 2],
}

impl From<Omission> for Translation {
    fn from(cause: Omission) -> Self {
        Self { target: None, omissions: [Some(cause), None] }
    }
}

impl Translator {
    pub(super) fn new(routes: &Routes, twins: &Twins, ports: &Ports) -> Self {
        let config = routes.topology().config();
        let of_host = config.kernel.import_table.map(|it| (it, config.host_vrf().into()));
        let of_vrfs = config.vrf_tables.iter().map(|it| (it.import_table, it.name.clone()));
        Self {
            tables: of_host.into_iter().chain(of_vrfs).collect(),
            exits: Exits::new(routes, twins, ports),
            subnets: Subnets::new(routes, twins),
            has_ipv6: routes.tables().interfaces().iter().any(Interface::has_ipv6),
        }
    }

    /// The tables to import.
    pub(crate) fn tables(&self) -> Vec<u32> {
        self.tables.iter().map(|(table, _)| *table).collect()
    }

    /// The tables to import, and the others that would change a Linux router's forwarding.
    pub(crate) fn watched_tables(&self) -> Vec<u32> {
        let others = IMPLICIT_TABLES.into_iter().filter(|table| self.vrf_of(*table).is_none());
        self.tables().into_iter().chain(others).collect()
    }

    /// The table that the routes of a VRF come from.
    pub(crate) fn table_of(&self, vrf: &str) -> u32 {
        let own = self.tables.iter().find(|(_, known)| known == vrf);
        own.or(self.tables.first()).map_or(0, |(table, _)| *table)
    }

    fn vrf_of(&self, table: u32) -> Option<&String> {
        self.tables.iter().find(|(known, _)| *known == table).map(|(_, vrf)| vrf)
    }

    /// The name of the interface, if an address of `device` gives it a connected route for `prefix`.
    pub(super) fn connected(&self, device: u32, prefix: IpNet) -> Option<&str> {
        self.exits.interface(device).filter(|_| self.subnets.has(device, prefix) == Some(true))
    }

    /// The translation of a route whose key decides it. That of any other depends only on its
    /// table and the route.
    pub(crate) fn by_key(
        &self,
        table: u32,
        key: kernel::Key,
        route: &kernel::Route,
    ) -> Option<Translation> {
        let is_martian = || MARTIANS.iter().any(|range| range.contains(&key.prefix));
        match key {
            _ if self.vrf_of(table).is_none() => Some(Omission::Table.into()),
            _ if key.tos != 0 => Some(Omission::Tos.into()),
            _ if key.source_length != 0 => Some(Omission::Source.into()),
            _ if !route.paths().is_empty() && is_martian() => Some(Omission::Martian.into()),
            _ if self.is_of_address(key.prefix, route) => Some(Translation {
                target: None,
                omissions: [None, route.mtu.map(|_| Omission::Mtu)],
            }),
            _ => None,
        }
    }

    /// True for a connected route that comes and goes with an address, and so needs no import. Not
    /// so one for an address with `noprefixroute`, or for the prefix of a router advertisement. An
    /// address on a link of Hopline's has a warning of its own.
    fn is_of_address(&self, prefix: IpNet, route: &kernel::Route) -> bool {
        route.attached_to().filter(|_| route.is_connected()).is_some_and(|device| {
            self.subnets.has(device, prefix).unwrap_or(self.exits.interface(device).is_some())
        })
    }

    /// True if [`Self::by_key`] is the same for both.
    pub(crate) fn has_subnets_of(&self, other: &Self) -> bool {
        self.subnets == other.subnets
    }

    pub(crate) fn translate(&self, table: u32, route: &kernel::Route) -> Translation {
        let family = if route.is_ipv6 { AddressFamily::Ipv6 } else { AddressFamily::Ipv4 };
        let Some(action) = &route.action else { return Omission::Kind.into() };
        let mut translation = self.action(table, family, action);
        translation.omissions[1] =
            (translation.target.is_some() && route.mtu.is_some()).then_some(Omission::Mtu);
        translation
    }

    fn action(&self, table: u32, family: AddressFamily, action: &kernel::Action) -> Translation {
        let action = match action {
            Action::Forward(paths) => return self.exits.forward(table, family, paths),
            _ if family == AddressFamily::Ipv6 && !self.has_ipv6 => return Omission::Ipv6.into(),
            Action::Blackhole => Action::Blackhole,
            Action::Unreachable => Action::Unreachable,
            Action::Prohibit => Action::Prohibit,
        };
        let vrf = self.vrf_of(table).cloned();
        Translation { target: vrf.map(|vrf| Target { vrf, action }.into()), ..<_>::default() }
    }
}

#[cfg(test)]
mod tests {
    use hopline_config::DEFAULT_VRF;

    use super::*;

    #[test]
    fn an_ipv6_route_that_drops_packets_needs_an_interface_with_ipv6() {
        let blackhole = |has_ipv6| {
            let tables = vec![(254, DEFAULT_VRF.into())];
            let translator = Translator { tables, has_ipv6, ..Translator::default() };
            translator.action(254, AddressFamily::Ipv6, &kernel::Action::Blackhole)
        };
        assert!(blackhole(true).target.is_some());
        assert_eq!(blackhole(false), Omission::Ipv6.into());
    }
}
