//! Gathers the routes of all files, and settles those that are given twice.

use std::{fmt::Display, sync::Arc};

use hashbrown::HashSet;
use hopline_base::limits;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::{
    Config, Error, Route, Target,
    error::{Fault, Warnings},
    word::Word,
};

/// The paths of all distinct targets. It bounds memory, and is far more than the tables can use.
const PATHS: usize = 1_000_000;

/// The routes of both families in the order read.
#[derive(Default)]
pub(crate) struct RouteList {
    pub(crate) warnings: Warnings,
    pub(crate) targets: Targets,
    ipv4: Routes<Ipv4Net>,
    ipv6: Routes<Ipv6Net>,
}

/// One copy of each target.
#[derive(Default)]
pub(crate) struct Targets {
    known: HashSet<Arc<Target>>,
    paths: usize,
}

impl Targets {
    pub(crate) fn share(&mut self, target: Target) -> Result<Arc<Target>, Fault> {
        if let Some(known) = self.known.get(&target) {
            return Ok(Arc::clone(known));
        }
        self.paths += target.paths().len();
        if self.paths > PATHS {
            return Err(Fault::past_limit(PATHS, "paths in routes whose next hops differ"));
        }
        Ok(Arc::clone(self.known.get_or_insert(Arc::new(target))))
    }
}

/// The routes without repeats, and the warnings.
pub(crate) struct Settled {
    pub(crate) routes: Vec<Route>,
    pub(crate) routes6: Vec<Route<Ipv6Net>>,
    pub(crate) warnings: Vec<String>,
}

impl RouteList {
    pub(crate) fn begin_file(&mut self, name: &str) {
        self.ipv4.begin_file(name);
        self.ipv6.begin_file(name);
    }

    #[inline]
    pub(crate) fn push(
        &mut self,
        route: Route<IpNet>,
        line: usize,
        place: Word,
    ) -> Result<(), Fault> {
        if self.ipv4.routes.len() + self.ipv6.routes.len() == limits::ROUTES {
            return Err(Fault::past_limit(limits::ROUTES, "routes").at(place.start..place.end));
        }
        match route.prefix {
            IpNet::V4(prefix) => self.ipv4.push(route.with_prefix(prefix), line),
            IpNet::V6(prefix) => self.ipv6.push(route.with_prefix(prefix), line),
        }
        Ok(())
    }

    /// The prefixes of the latest file's routes.
    pub(crate) fn prefixes_of_file(&self) -> impl Iterator<Item = IpNet> {
        self.ipv4.prefixes_of_file().chain(self.ipv6.prefixes_of_file())
    }

    /// Takes back the routes of the latest file, IPv4's first, each with its line.
    pub(crate) fn take_file(&mut self) -> impl Iterator<Item = (Route<IpNet>, usize)> + use<> {
        let ipv4 = self.ipv4.take_file().map(|(route, line)| (route.into(), line as usize));
        ipv4.chain(self.ipv6.take_file().map(|(route, line)| (route.into(), line as usize)))
    }

    pub(crate) fn finish(mut self, config: &Config) -> Result<Settled, Error> {
        let routes = self.ipv4.finish(config, &mut self.warnings)?;
        let routes6 = self.ipv6.finish(config, &mut self.warnings)?;
        Ok(Settled { routes, routes6, warnings: self.warnings.finish() })
    }
}

/// The error for two routes, each with its place, that have one prefix, metric and VRF.
pub(crate) fn conflict<P: Display>(routes: [(String, &Route<P>); 2]) -> Error {
    let Route { prefix, metric, .. } = routes[0].1;
    let [earlier, later] = routes.map(|(place, route)| format!(" --> {place}: {route}"));
    Error(format!(
        "two different routes for {prefix} have the same metric, {metric}\n{earlier}\n{later}\n  \
         = help: raise the metric of one to make it a backup, or join them for ECMP"
    ))
}

/// Whether Linux could prefer a route with this metric to a connected one, whose metric for IPv6 is
/// 256.
pub(crate) fn rivals_subnet(prefix: IpNet, metric: u32) -> bool {
    metric == 0 || prefix.addr().is_ipv6() && metric < 256
}

/// The warning for such a route.
pub(crate) fn hidden_by(subnet: IpNet, interface: &str) -> String {
    format!("{subnet} is a subnet of {interface}, which wins while it is up")
}

/// The prefix of one family.
trait Prefix: Copy + Eq + Display + Into<IpNet> {
    /// What the prefix is sorted by.
    type Bits: Copy + Ord;

    fn bits(self) -> Self::Bits;

    fn of_family(prefix: IpNet) -> Option<Self>;
}

impl Prefix for Ipv4Net {
    type Bits = u64;

    fn bits(self) -> u64 {
        u64::from(self.addr().to_bits()) << 8 | u64::from(self.prefix_len())
    }

    fn of_family(prefix: IpNet) -> Option<Self> {
        if let IpNet::V4(prefix) = prefix { Some(prefix) } else { None }
    }
}

impl Prefix for Ipv6Net {
    /// A `u128` would pad each key by half.
    type Bits = Self;

    fn bits(self) -> Self {
        self
    }

    fn of_family(prefix: IpNet) -> Option<Self> {
        if let IpNet::V6(prefix) = prefix { Some(prefix) } else { None }
    }
}

/// The routes of one family, with where each came from.
#[derive(Default)]
struct Routes<P> {
    routes: Vec<Route<P>>,
    lines: Vec<u32>,
    /// Each file's name, after the index of its first route.
    files: Vec<(usize, String)>,
}

/// Sorting these brings rival routes together. It beats a hash table, more so as most large
/// tables come sorted.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key<B> {
    prefix: B,
    metric: u32,
    index: u32,
}

impl<P: Prefix> Routes<P> {
    fn begin_file(&mut self, name: &str) {
        self.files.push((self.routes.len(), name.to_owned()));
    }

    fn push(&mut self, route: Route<P>, line: usize) {
        self.routes.push(route);
        self.lines.push(u32::try_from(line).unwrap_or(u32::MAX));
    }

    fn start_of_file(&self) -> usize {
        self.files.last().map_or(0, |(first, _)| *first)
    }

    fn prefixes_of_file(&self) -> impl Iterator<Item = IpNet> {
        self.routes[self.start_of_file()..].iter().map(|route| route.prefix.into())
    }

    fn take_file(&mut self) -> impl Iterator<Item = (Route<P>, u32)> + use<P> {
        let first = self.start_of_file();
        let taken = self.routes.split_off(first).into_iter().zip(self.lines.split_off(first));
        self.routes.shrink_to_fit();
        taken
    }

    fn finish(mut self, config: &Config, warnings: &mut Warnings) -> Result<Vec<Route<P>>, Error> {
        let key = |(route, index): (&Route<P>, u32)| Key {
            prefix: route.prefix.bits(),
            metric: route.metric,
            index,
        };
        let mut keys: Vec<_> = self.routes.iter().zip(0..).map(key).collect();
        keys.sort_unstable();
        self.warn_of_hidden(config, &keys, warnings);
        let mut repeated = self.repeats(&mut keys)?.into_iter();
        self.routes.retain(|_| repeated.next() == Some(false));
        self.routes.shrink_to_fit();
        Ok(self.routes)
    }

    /// Marks each route that equals an earlier one, and refuses one that contradicts it.
    fn repeats(&self, keys: &mut [Key<P::Bits>]) -> Result<Vec<bool>, Error> {
        let route = |key: &Key<P::Bits>| &self.routes[key.index as usize];
        let mut repeated = vec![false; keys.len()];
        for rivals in keys.chunk_by_mut(|a, b| (a.prefix, a.metric) == (b.prefix, b.metric)) {
            rivals.sort_by_key(|key| &route(key).target.vrf);
            for pair in rivals.windows(2) {
                let (earlier, later) = (route(&pair[0]), route(&pair[1]));
                if earlier == later {
                    repeated[pair[1].index as usize] = true;
                } else if earlier.target.vrf == later.target.vrf {
                    return Err(self.conflict(pair[0].index as usize, pair[1].index as usize));
                }
            }
        }
        Ok(repeated)
    }

    fn conflict(&self, earlier: usize, later: usize) -> Error {
        conflict([earlier, later].map(|index| (self.place(index), &self.routes[index])))
    }

    /// Warns of routes that were meant to be used, by their metric, but lose to a subnet.
    fn warn_of_hidden(&self, config: &Config, keys: &[Key<P::Bits>], warnings: &mut Warnings) {
        for (interface, subnet) in config.subnets() {
            let (either, name) = (subnet.trunc(), &interface.name);
            let Some(subnet) = P::of_family(either) else { continue };
            let from = keys.partition_point(|key| key.prefix < subnet.bits());
            let rivals = keys[from..].iter().map(|key| key.index as usize);
            let hidden = rivals
                .map(|index| (index, &self.routes[index]))
                .take_while(|(_, route)| {
                    route.prefix == subnet && rivals_subnet(either, route.metric)
                })
                .find(|(_, route)| {
                    route.target.vrf == interface.vrf
                        && (route.metric == 0 || !config.is_connected(either, &route.target))
                });
            if let Some((index, _)) = hidden {
                warnings.push(|| format!("{}: {}", self.place(index), hidden_by(either, name)));
            }
        }
    }

    fn place(&self, index: usize) -> String {
        let file = self.files.iter().rfind(|(first, _)| *first <= index);
        format!("{}:{}", file.map_or("", |(_, name)| name), self.lines[index])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Action, Path};

    fn target(interfaces: &[&str]) -> Target {
        let paths = interfaces.iter().map(|&name| Path::new(None, name));
        Target { vrf: "default".into(), action: Action::Forward(paths.collect()) }
    }

    #[test]
    fn the_paths_of_equal_targets_count_once_towards_their_limit() {
        let mut targets = Targets { paths: 999_998, ..Targets::default() };
        assert!(targets.share(target(&["a", "b"])).is_ok());
        assert!(targets.share(target(&["a", "b"])).is_ok());
        assert!(targets.share(target(&["a"])).is_err());
    }

    #[test]
    fn both_families_count_towards_the_limit_of_routes() {
        let route = Route { prefix: Ipv4Net::default(), metric: 0, target: target(&["a"]).into() };
        let ipv6 = route.clone().with_prefix(IpNet::V6(Ipv6Net::default()));
        let mut list = RouteList::default();
        list.ipv4.routes = vec![route; 3_999_999];
        assert!(list.push(ipv6.clone(), 1, Word::detached("")).is_ok());
        assert!(list.push(ipv6, 2, Word::detached("")).is_err());
    }
}
