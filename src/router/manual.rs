//! What commands have added. It stays through a reload and a replacement, so the new file must have
//! a place for it.

use std::{fmt::Display, net::IpAddr, sync::Arc};

use anyhow::{Context, Result};
use hashbrown::{HashMap, HashSet};
use hopline_config::{Config, Neighbor, Route};
use hopline_control::{NeighborState, Routes, Source};
use ipnet::IpNet;

use super::Router;

/// The routes and neighbors from commands.
pub(crate) struct ManualEntries {
    pub(crate) routes: Vec<Route<IpNet>>,
    pub(crate) neighbors: Vec<Neighbor<IpAddr>>,
}

impl Router {
    pub(crate) fn manual_entries(&self, routes: &Routes) -> ManualEntries {
        let manual = routes.iter_ip().filter(|entry| entry.source == Source::Manual);
        let manual = manual.take(routes.count(Source::Manual)).map(|it| it.route).collect();
        ManualEntries { routes: manual, neighbors: self.manual_neighbors(routes) }
    }

    pub(super) fn manual_neighbors(&self, routes: &Routes) -> Vec<Neighbor<IpAddr>> {
        (self.control().ip_neighbors())
            .filter(|entry| entry.state == NeighborState::Manual)
            .filter_map(|entry| {
                let interface = routes.tables().interfaces().get(entry.interface)?.name.clone();
                Some(Neighbor { address: entry.key.address, mac: entry.mac?, interface })
            })
            .collect()
    }
}

impl ManualEntries {
    /// Those of another router, whose routes are `lines` of a route file. All fit `config`.
    pub(crate) fn parse(
        lines: &[String],
        neighbors: Vec<Neighbor<IpAddr>>,
        config: &Config,
    ) -> Result<Self> {
        // A target takes more memory than its route, and a large table has few distinct ones.
        let mut targets = HashSet::new();
        let parse = |line: &String| {
            let (route, _) = config.ip_route(line).with_context(|| route_misfit(line))?;
            Ok(Route { target: Arc::clone(targets.get_or_insert(route.target)), ..route })
        };
        let routes = lines.iter().map(parse).collect::<Result<_>>()?;
        check_neighbors(&neighbors, config).map(|()| Self { routes, neighbors })
    }
}

pub(super) fn check_route(route: &Route<IpNet>, config: &Config) -> Result<()> {
    config.check_route(route).with_context(|| route_misfit(route))
}

/// The error names the first that does not fit `config`.
pub(super) fn check_neighbors(neighbors: &[Neighbor<IpAddr>], config: &Config) -> Result<()> {
    neighbors.iter().try_for_each(|neighbor| {
        config.check_neighbor(neighbor).with_context(|| misfit("neighbor", neighbor.address))
    })
}

/// A warning for each of the file's neighbors that stays out of force, because a command has given
/// it another MAC.
pub(super) fn overridden(neighbors: &[Neighbor<IpAddr>], config: &Config) -> Vec<String> {
    let macs: HashMap<_, _> =
        neighbors.iter().map(|it| ((it.address, it.interface.as_str()), it.mac)).collect();
    let warning = |Neighbor { address, mac, interface }: Neighbor<IpAddr>| {
        let manual = *macs.get(&(address, interface.as_str())).filter(|manual| **manual != mac)?;
        Some(format!(
            "neighbor {address} on {interface} keeps {manual} from a command; for the file's \
             {mac}, use `hopline neighbor del` and reload"
        ))
    };
    config.all_neighbors().filter_map(warning).collect()
}

fn route_misfit(route: impl Display) -> String {
    misfit("route", format_args!("`{route}`"))
}

fn misfit(kind: &str, entry: impl Display) -> String {
    format!("the {kind} {entry} would not fit; remove it first with `hopline {kind} del`")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn routes_with_equal_targets_share_one() -> Result<()> {
        let interface = "[[interface]]\nname = 'a'\ndevice = 'a'\naddresses = '192.0.2.1/24'";
        let config = hopline_config::parse(interface)?.config;
        let lines = ["10/8 via 192.0.2.8", "11/8 via 192.0.2.9", "12/8 via 192.0.2.8"];
        let routes = ManualEntries::parse(&lines.map(Into::into), Vec::new(), &config)?.routes;
        let shared = routes.iter().map(|route| Arc::ptr_eq(&route.target, &routes[0].target));
        assert_eq!(shared.collect::<Vec<_>>(), [true, false, true]);
        Ok(())
    }
}
