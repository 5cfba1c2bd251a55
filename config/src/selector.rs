//! The words of `route del`.

use std::{net::IpAddr, sync::Arc};

use ipnet::{IpNet, Ipv4Net};

use crate::{
    Action, Config, Error, Path, Route, Target,
    error::{Fault, Source},
    resolve::check_families,
    syntax::{Draft, DraftPath, Head, Kind},
    word::Word,
};

/// Picks routes as `ip route del` does: whatever is given must match.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selector<P = Ipv4Net> {
    /// The VRF that was named, or else that of the interface, or else the default one.
    pub vrf: String,
    /// The destinations, with no host bits set.
    pub prefix: P,
    /// Without one, any metric matches.
    pub metric: Option<u32>,
    pub(crate) kind: Option<Kind>,
    pub(crate) paths: Arc<[PathSelector]>,
    /// Whether its paths follow `nexthop`.
    pub(crate) is_multipath: bool,
    /// Whether an ECMP route is matched and deleted by Linux's rules, as in a batch.
    pub(crate) is_like_linux: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PathSelector {
    pub(crate) via: Option<IpAddr>,
    interface: Option<String>,
}

impl<P: Copy + Into<IpNet>> Selector<P> {
    /// Whether `route` is one of those meant. An ECMP route matches through any of its paths,
    /// but for an IPv4 route in a batch only through its first.
    pub fn matches<Q: Copy + Into<IpNet>>(&self, route: &Route<Q>) -> bool {
        let paths = route.target.paths();
        self.prefix.into() == route.prefix.into()
            && self.vrf == route.target.vrf
            && self.metric.is_none_or(|metric| metric == route.metric)
            && self.kind.is_none_or(|kind| kind == Kind::of(&route.target.action))
            && if self.is_like_linux && self.prefix.into().addr().is_ipv4() {
                self.names_first_of(paths)
            } else {
                self.paths.iter().all(|wanted| paths.iter().any(|path| wanted.matches(path)))
            }
    }

    /// What stays of a `route` that it matches. In a batch, IPv6 paths go one by one.
    pub fn remainder(&self, route: &Route<IpNet>) -> Option<Route<IpNet>> {
        let is_ipv6_ecmp = route.prefix.addr().is_ipv6() && route.target.paths().len() > 1;
        if !(self.is_like_linux && is_ipv6_ecmp && self.spares_other_paths()) {
            return None;
        }
        let mut paths = route.target.paths().to_vec();
        for named in self.paths.iter() {
            if let Some(at) = paths.iter().position(|path| named.matches(path)) {
                paths.remove(at);
            }
        }
        match &mut paths[..] {
            [] => return None,
            [only] => only.weight = 1,
            _ => {}
        }
        let target = Target { vrf: route.target.vrf.clone(), action: Action::Forward(paths) };
        Some(Route { target: target.into(), ..*route })
    }

    /// Linux knows an IPv4 route by its first path, unless the command lists them.
    pub(crate) fn names_first_of(&self, paths: &[Path]) -> bool {
        self.paths.is_empty()
            || !paths.is_empty()
                && (!self.is_multipath || paths.len() <= self.paths.len())
                && self.paths.iter().zip(paths).all(|(named, path)| named.matches(path))
    }

    /// Linux deletes all paths of an IPv6 route, unless the command names a gateway or lists some.
    pub(crate) fn spares_other_paths(&self) -> bool {
        self.is_multipath || self.paths.iter().any(|path| path.via.is_some())
    }
}

impl PathSelector {
    pub(crate) fn matches(&self, path: &Path) -> bool {
        self.via.is_none_or(|via| path.gateway() == Some(via))
            && self.interface.as_ref().is_none_or(|name| path.interface == *name)
    }
}

impl Config {
    /// The routes that `ip route del` would pick by `words`.
    pub fn ip_route_selector(&self, words: &str) -> Result<Selector<IpNet>, Error> {
        Source::read_line(words, |_| self.parse_selector(words)).map(|(selector, _)| selector)
    }

    /// Like [`ip_route_selector`](Self::ip_route_selector), for IPv4 prefixes and gateways alone.
    pub fn route_selector(&self, words: &str) -> Result<Selector, Error> {
        let Selector { vrf, prefix, metric, kind, paths, is_multipath, is_like_linux } =
            self.ip_route_selector(words)?;
        match prefix {
            IpNet::V4(prefix)
                if paths.iter().filter_map(|path| path.via).all(|via| via.is_ipv4()) =>
            {
                Ok(Selector { vrf, prefix, metric, kind, paths, is_multipath, is_like_linux })
            }
            _ => Err(Error::only_ipv4(words)),
        }
    }

    fn parse_selector(&self, words: &str) -> Result<Selector<IpNet>, Fault> {
        self.selector(&Head::parse(words)?.ip_route(&mut Vec::new())?)
    }

    pub(crate) fn selector(&self, draft: &Draft) -> Result<Selector<IpNet>, Fault> {
        let (prefix, vrf) = (draft.prefix()?.trunc(), self.vrf_of(draft)?);
        let select = |path: &DraftPath| {
            let via = path.via.map(Word::host).transpose()?;
            check_families(draft.family(), via, path.via.unwrap_or(path.place))?;
            let interface = self.named_link(vrf, path.interface, path.via)?;
            Ok(PathSelector { via, interface: interface.map(|interface| interface.name.clone()) })
        };
        let paths = draft.paths.iter().map(select).collect::<Result<_, Fault>>()?;
        Ok(Selector {
            vrf: vrf.to_owned(),
            prefix,
            metric: draft.metric,
            kind: draft.kind,
            paths,
            is_multipath: draft.paths.first().is_some_and(|path| path.place.is("nexthop")),
            is_like_linux: false,
        })
    }
}
