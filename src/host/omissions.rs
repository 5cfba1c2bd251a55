//! Tells the operator what the router leaves out of the kernel's routes.

use std::{
    collections::{BTreeMap, HashMap},
    mem,
};

use hopline_linux::table::Key;
use tracing::{info, warn};

/// Why a route is skipped, or what it is imported without.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Omission {
    Device,
    Ipv6,
    Vrf,
    Tunnel,
    Kind,
    Tos,
    Source,
    Table,
    Martian,
    Paths,
    Mtu,
}

impl Omission {
    fn cause(self) -> &'static str {
        match self {
            Self::Device => "it is not over a twin, a macvlan above one, or a link of Hopline's",
            Self::Ipv6 => "it needs IPv6, which its interface does not have",
            Self::Vrf => "its interface is in a VRF that does not follow this table",
            Self::Tunnel => "it has an `encap` or leads into a tunnel",
            Self::Kind => "its type, such as `throw` or `local`, exists only in Linux",
            Self::Tos => "it has a `tos`, and Hopline routes by the destination alone",
            Self::Source => "it has a `from`, and Hopline routes by the destination alone",
            Self::Table => {
                "that table is not imported; in place of a `local` route, put the address on lo"
            }
            Self::Martian => "Hopline forwards nothing to that reserved range",
            Self::Paths => {
                "it is imported without some paths; ECMP takes up to 32, each with a gateway, over \
                 Hopline's interfaces in one VRF"
            }
            Self::Mtu => "it is imported without its `mtu`, so that of the interface applies",
        }
    }
}

#[derive(Default)]
struct Tally {
    routes: usize,
    /// Those that have come since the last line of the log, by table and key, with their turns.
    news: HashMap<(u32, Key), u64>,
    turns: u64,
}

/// How many routes have each omission.
#[derive(Default)]
pub(crate) struct Omissions(BTreeMap<Omission, Tally>);

impl Omissions {
    pub(crate) fn add(&mut self, omission: Omission, route: (u32, Key)) {
        let tally = self.0.entry(omission).or_default();
        tally.routes += 1;
        tally.turns += 1;
        tally.news.insert(route, tally.turns);
    }

    pub(crate) fn remove(&mut self, omission: Omission, route: (u32, Key)) {
        let Some(tally) = self.0.get_mut(&omission) else { return };
        tally.routes = tally.routes.saturating_sub(1);
        tally.news.remove(&route);
    }

    pub(crate) fn has_news(&self) -> bool {
        self.0.values().any(|tally| !tally.news.is_empty())
    }

    /// Writes a line for each omission that has got a route.
    pub(crate) fn log(&mut self) {
        for (omission, Tally { routes, news, .. }) in &mut self.0 {
            let latest = mem::take(news).into_iter().max_by_key(|(_, turn)| *turn);
            let Some(((table, Key { prefix, .. }), _)) = latest else { continue };
            let is_skipped = !matches!(omission, Omission::Paths | Omission::Mtu);
            let (verb, cause) =
                (if is_skipped { "skipping" } else { "changing" }, omission.cause());
            let line = format!(
                "{verb} {routes} of the kernel's routes, the latest {prefix} in table {table}: {cause}"
            );
            // Any host with a management port has these.
            if *omission == Omission::Device { info!("{line}") } else { warn!("{line}") }
        }
    }
}
