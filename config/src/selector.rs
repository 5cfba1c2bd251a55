//! The words of `route del`.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use crate::{
    Action, Config, Error, Path, Route,
    error::{Fault, Source},
    syntax::{DraftPath, Head, Kind},
    word::Word,
};

/// Picks routes as `ip route del` does: whatever is given must match.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selector {
    /// The VRF that was named, or else that of the interface, or else the default one.
    pub vrf: String,
    /// The destinations, with no host bits set.
    pub prefix: Ipv4Net,
    /// Without one, any metric matches.
    pub metric: Option<u32>,
    kind: Option<Kind>,
    paths: Vec<PathSelector>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct PathSelector {
    via: Option<Ipv4Addr>,
    interface: Option<String>,
}

impl Selector {
    /// Whether `route` is one of those meant. An ECMP route matches through any of its paths.
    pub fn matches(&self, route: &Route) -> bool {
        let paths = match &route.target.action {
            Action::Forward(paths) => &paths[..],
            _ => &[],
        };
        self.prefix == route.prefix
            && self.vrf == route.target.vrf
            && self.metric.is_none_or(|metric| metric == route.metric)
            && self.kind.is_none_or(|kind| kind == Kind::of(&route.target.action))
            && self.paths.iter().all(|wanted| paths.iter().any(|path| wanted.matches(path)))
    }
}

impl PathSelector {
    fn matches(&self, path: &Path) -> bool {
        self.via.is_none_or(|via| path.via == Some(via))
            && self.interface.as_ref().is_none_or(|name| path.interface == *name)
    }
}

impl Config {
    /// The routes that `ip route del` would pick by `words`.
    pub fn route_selector(&self, words: &str) -> Result<Selector, Error> {
        let source = Source { name: None, text: words, first_line: 1 };
        self.parse_selector(words).map_err(|fault| source.error(&fault))
    }

    fn parse_selector(&self, words: &str) -> Result<Selector, Fault> {
        let head = Head::parse(words)?;
        let prefix = head.destination.prefix()?.trunc();
        let draft = head.ip_route(&mut Vec::new())?;
        let vrf = self.vrf_of(&draft)?;
        let select = |path: &DraftPath| {
            let interface = path.interface.map(|name| self.find_interface_in(vrf, name));
            Ok(PathSelector {
                via: path.via.map(Word::address).transpose()?,
                interface: interface.transpose()?.map(|interface| interface.name.clone()),
            })
        };
        let paths = draft.paths.iter().map(select).collect::<Result<_, Fault>>()?;
        Ok(Selector { vrf: vrf.to_owned(), prefix, metric: draft.metric, kind: draft.kind, paths })
    }
}
