//! A routing table that takes commands as Linux's does. Unlike Hopline's, it can hold several routes
//! for one prefix and metric.

mod entry;
mod ipv4;
mod ipv6;
mod objects;
mod rank;

use std::net::IpAddr;

use hashbrown::DefaultHashBuilder;
use hopline_base::limits;
use indexmap::IndexMap;
use ipnet::IpNet;

use self::{entry::Rivals, objects::Objects};
pub(super) use self::{
    entry::{Clash, Entry, Wanted},
    objects::NextHop,
};
use crate::{
    Config, Error,
    error::Fault,
    route_list::{RouteList, Targets},
    syntax::{Filter, Verb},
};

/// How many routes all the commands of a file may look at. One `flush` looks at every route.
const STEPS: usize = 100_000_000;

#[derive(Default)]
pub(super) struct Table {
    pub(super) objects: Objects,
    /// In the order that the prefixes came.
    prefixes: IndexMap<IpNet, Rivals, DefaultHashBuilder>,
    entries: usize,
    steps: Steps,
}

#[derive(Default)]
struct Steps(usize);

impl Steps {
    fn take(&mut self, count: usize) -> Result<(), Fault> {
        self.0 += count;
        if self.0 > STEPS {
            return Err(Fault::past_limit(STEPS, "routes to compare for the commands of one file"));
        }
        Ok(())
    }
}

impl Table {
    /// Does `add`, `append`, `prepend`, `replace` or `change`.
    pub(super) fn insert(
        &mut self,
        verb: Verb,
        prefix: IpNet,
        entry: &Entry,
        targets: &mut Targets,
    ) -> Result<Result<(), Clash>, Fault> {
        let rivals = self.prefixes.entry(prefix).or_default();
        let before = rivals.len();
        self.steps.take(before * entry.target.paths().len().max(1))?;
        let result = match prefix {
            IpNet::V4(_) => ipv4::insert(rivals, verb, entry),
            IpNet::V6(_) => ipv6::insert(rivals, verb, &ipv6::split(entry, targets)?),
        };
        self.entries = self.entries + rivals.len() - before;
        if self.entries.max(self.prefixes.len()) > limits::ROUTES {
            return Err(Fault::past_limit(limits::ROUTES, "routes"));
        }
        Ok(result)
    }

    /// Does `del`, and tells whether it found the route.
    pub(super) fn delete(&mut self, wanted: &Wanted) -> Result<bool, Fault> {
        let prefix = wanted.selector.prefix;
        let Some(rivals) = self.prefixes.get_mut(&prefix) else { return Ok(false) };
        let before = rivals.len();
        self.steps.take(before * wanted.selector.paths.len().max(1))?;
        let is_found = match prefix {
            IpNet::V4(_) => ipv4::delete(rivals, wanted),
            IpNet::V6(_) => ipv6::delete(rivals, wanted),
        };
        self.entries -= before - rivals.len();
        Ok(is_found)
    }

    pub(super) fn flush(
        &mut self,
        filter: &Filter,
        config: &Config,
        targets: &mut Targets,
    ) -> Result<(), Fault> {
        let range = match filter.exact().map(|prefix| self.prefixes.get_index_of(&prefix)) {
            Some(found) => found.map_or(0..0, |index| index..index + 1),
            None => 0..self.prefixes.len(),
        };
        for (&prefix, rivals) in &mut self.prefixes[range] {
            // `ip` lists the routes and deletes those that match, until none does.
            loop {
                self.steps.take(1 + rivals.len())?;
                let mut gone = Vec::new();
                for members in rank::group(rivals) {
                    let objects = &mut self.objects;
                    let route = rank::merge(prefix, rivals, &members, objects, config, targets)?;
                    if filter.matches(&route.route(prefix), route.attributes) {
                        check_flushes(&route)?;
                        // An IPv6 route is listed, and so deleted, with its first path's protocol.
                        let protocol = |at: usize| rivals[at].attributes.protocol;
                        gone.extend(
                            members.iter().filter(|&&at| protocol(at) == protocol(members[0])),
                        );
                    }
                }
                if gone.is_empty() {
                    break;
                }
                gone.sort_unstable();
                self.entries -= gone.len();
                let all = std::mem::take(rivals).into_iter().enumerate();
                let kept = all.filter(|(at, _)| gone.binary_search(at).is_err());
                *rivals = kept.map(|(_, entry)| entry).collect();
            }
        }
        Ok(())
    }

    /// Deletes one next-hop object or all, and the routes that are left without one. Tells whether
    /// there was any.
    pub(super) fn delete_objects(&mut self, id: Option<u32>) -> Result<bool, Fault> {
        self.steps.take(self.objects.size() + self.prefixes.len() + self.entries)?;
        let gone = self.objects.delete(id);
        for rivals in self.prefixes.values_mut() {
            self.entries -= rivals.len();
            rivals.retain(|entry| !gone.contains(&entry.attributes.object));
            self.entries += rivals.len();
        }
        Ok(!gone.is_empty())
    }

    /// The interface of the best route that has no gateway and leads to `address`.
    pub(super) fn link_to(
        &mut self,
        address: IpAddr,
        vrf: &str,
        interface: Option<&str>,
    ) -> Result<Option<&str>, Fault> {
        let host = IpNet::from(address);
        for prefix in std::iter::successors(Some(host), IpNet::supernet) {
            let rivals = self.prefixes.get(&prefix).map_or(&[][..], |rivals| rivals);
            self.steps.take(rivals.len())?;
            let links = rivals.iter().filter_map(|entry| Some((entry.metric, entry.link(vrf)?)));
            let fitting = links.filter(|(_, link)| interface.is_none_or(|name| name == *link));
            if let Some((_, link)) = fitting.min_by_key(|(metric, _)| *metric) {
                return Ok(Some(link));
            }
        }
        Ok(None)
    }

    /// Puts the routes in `list`.
    pub(super) fn finish(
        self,
        config: &Config,
        file: &str,
        list: &mut RouteList,
    ) -> Result<(), Error> {
        let Self { mut objects, prefixes, .. } = self;
        for (prefix, rivals) in prefixes {
            let merge = |members: rank::Members| {
                rank::merge(prefix, &rivals, &members, &mut objects, config, &mut list.targets)
                    .map_err(|fault| fault.in_line(file, rivals[members[0]].line()))
            };
            let routes = rank::group(&rivals).into_iter().map(merge).collect::<Result<_, _>>()?;
            rank::list(prefix, routes, file, list)?;
        }
        Ok(())
    }
}

/// `ip` names both a route's next-hop object and that object's paths, which Linux refuses.
fn check_flushes(route: &Entry) -> Result<(), Fault> {
    if route.attributes.object == 0 {
        return Ok(());
    }
    let cause = format!("`ip` fails to flush the route of line {}, which has `nhid`", route.line());
    Err(Fault::new(0..0, cause).help("delete that route, or its next hop"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Action, Target};

    #[test]
    fn rivals_for_one_prefix_count_towards_the_limit_of_routes() {
        let mut table = Table { entries: 3_999_999, ..Table::default() };
        let mut add = |metric| {
            let target = Target { vrf: "default".into(), action: Action::Blackhole };
            let entry = Entry::new(target.into(), metric, <_>::default(), 1);
            table.insert(Verb::Add, IpNet::default(), &entry, &mut Targets::default())
        };
        assert!(matches!(add(1), Ok(Ok(()))));
        assert!(add(2).is_err());
    }
}
