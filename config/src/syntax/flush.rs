//! The words of `ip route flush`.

use hopline_base::AddressFamily;
use ipnet::IpNet;

use super::{Attributes, Kind, Protocol, Scope, Table, head::route_type};
use crate::{
    Config, DEFAULT_VRF, Path, Route,
    error::Fault,
    word::{Word, Words},
};

/// Picks the routes that have all that is given.
#[derive(Default)]
pub(crate) struct Filter<'c> {
    family: Option<AddressFamily>,
    vrf: Option<&'c str>,
    /// A prefix that holds the route's.
    root: Option<IpNet>,
    /// A prefix that the route's holds.
    within: Option<IpNet>,
    kind: Option<Kind>,
    metric: Option<u32>,
    protocol: Option<Protocol>,
    scope: Option<Scope>,
    interface: Option<&'c str>,
    via: Option<IpNet>,
}

impl<'c> Filter<'c> {
    /// Gives nothing for a command that cannot touch a route of ours.
    pub(crate) fn parse(
        config: &'c Config,
        family: Option<AddressFamily>,
        mut words: Words,
    ) -> Result<Option<Self>, Fault> {
        if words.peek().is_none() {
            return Err(words.fault_at_end("`flush` needs to be told which routes"));
        }
        let (mut filter, mut is_every_table) = (Self::default(), false);
        let prefix =
            |word: Word| word.prefix(family.unwrap_or(AddressFamily::Ipv4)).map(|it| it.trunc());
        while let Some(word) = words.next() {
            let mut value = || words.value_of(word);
            match word {
                _ if word.is_any(&["to", "exact", "all", "any"]) => {}
                _ if word.abbreviates("cached") || word.abbreviates("cloned") => return Ok(None),
                _ if word.abbreviates("table") => match value()? {
                    name if name.is_any(&["all", "0"]) => is_every_table = true,
                    name if Table::named(name) == Table::Main => {}
                    _ => return Ok(None),
                },
                _ if word.abbreviates("vrf") => {
                    filter.vrf = Some(config.choose_vrf(Some(value()?), None)?);
                }
                _ if word.abbreviates("protocol") => filter.protocol = protocol(value()?)?,
                _ if word.abbreviates("scope") => {
                    let name = Some(value()?).filter(|name| !name.is("all"));
                    filter.scope = name.map(Scope::named);
                }
                _ if word.abbreviates("type") => match route_type(value()?, true) {
                    Some((_, None)) => return Ok(None),
                    Some((_, kind)) => filter.kind = kind,
                    None => return Err(word.fault("expected a type such as `blackhole`")),
                },
                _ if word.is_any(&["dev", "oif"]) => {
                    filter.interface = Some(&config.find_interface(value()?)?.name);
                }
                _ if word.abbreviates("metric") || word.is_any(&["priority", "preference"]) => {
                    filter.metric = Some(value()?.number("a metric", 0..=u32::MAX)?);
                }
                _ if word.is("via") => filter.via = Some(prefix(value()?)?),
                _ if word.abbreviates("root") => filter.root = Some(prefix(value()?)?),
                _ if word.abbreviates("match") => filter.within = Some(prefix(value()?)?),
                _ if word.starts_with_digit() || word.family() != Some(AddressFamily::Ipv4) => {
                    filter.root = Some(prefix(word)?);
                    filter.within = filter.root;
                }
                _ => return Err(word.fault(format!("`flush` by {word} is not supported"))),
            }
        }
        // Even with an IPv6 prefix, `ip` looks only at IPv4 unless it is told otherwise.
        filter.family = family.or((!is_every_table).then_some(AddressFamily::Ipv4));
        // A route is in the VRF of its interface.
        if !is_every_table && filter.interface.is_none() {
            filter.vrf.get_or_insert(DEFAULT_VRF);
        }
        Ok(Some(filter))
    }

    /// The only prefix that can match, if there is just one.
    pub(crate) fn exact(&self) -> Option<IpNet> {
        self.root.filter(|_| self.root == self.within)
    }

    pub(crate) fn matches(&self, route: &Route<IpNet>, attributes: Attributes) -> bool {
        let Route { prefix, metric, target } = route;
        // `ip` 6.1 sees neither a gateway nor an interface in an ECMP route.
        let path = if let [only] = target.paths() { Some(only) } else { None };
        let gateway = path.and_then(Path::gateway);
        self.family.is_none_or(|family| family == AddressFamily::of(prefix.addr()))
            && self.root.is_none_or(|root| root.contains(prefix))
            && self.within.is_none_or(|within| prefix.contains(&within))
            && self.vrf.is_none_or(|vrf| vrf == target.vrf)
            && self.kind.is_none_or(|kind| kind == Kind::of(&target.action))
            && self.metric.is_none_or(|wanted| wanted == *metric)
            && self.protocol.is_none_or(|protocol| protocol == attributes.protocol)
            && self.scope.is_none_or(|scope| scope == attributes.scope)
            && self.interface.is_none_or(|name| path.is_some_and(|path| path.interface == name))
            && self.via.is_none_or(|via| gateway.is_some_and(|gateway| via.contains(&gateway)))
    }
}

fn protocol(name: Word) -> Result<Option<Protocol>, Fault> {
    match Protocol::named(name) {
        _ if name.is("all") => Ok(None),
        unknown if !unknown.has_number() => {
            Err(name.fault(format!("unknown protocol {name}")).help("give its number"))
        }
        known => Ok(Some(known)),
    }
}
