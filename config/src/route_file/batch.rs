//! A batch: commands that change a running router, one to a line.

use std::io::{self, Read};

use hopline_base::AddressFamily;
use ipnet::IpNet;

use super::lines::{LINE_BYTES, Lines, content};
use crate::{
    Config, Error, Route, Selector,
    error::{Fault, Source},
    input,
    route::IPV6_METRIC,
    route_list::{hidden_by, rivals_subnet},
    syntax::{Attributes, Command, Head, Object, Verb},
    word::Words,
};

/// What a line of a batch asks for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RouteCommand {
    /// Add this, unless its prefix and metric have a route.
    Add(Route<IpNet>),
    /// The same, where Linux would put it beside such a route.
    Append(Route<IpNet>),
    /// Add this in place of any such route.
    Replace(Route<IpNet>),
    /// Delete the route that this picks.
    Delete(Selector<IpNet>),
}

impl Config {
    /// What `ip -batch` would make of `line`, which may lack the word `route`, and any warnings.
    /// `family` is that of a `-4` or `-6` for the whole batch.
    pub fn route_command(
        &self,
        line: &str,
        family: Option<AddressFamily>,
    ) -> Result<(RouteCommand, Vec<String>), Error> {
        Source::read_line(line, |warnings| {
            let head = head(line, family)?;
            let with_route = match head.command.verb {
                Some(Verb::Delete) => return self.deletion(&head).map(RouteCommand::Delete),
                Some(Verb::Append) => RouteCommand::Append,
                Some(Verb::Replace) => RouteCommand::Replace,
                _ => RouteCommand::Add,
            };
            self.addition(&head, warnings).map(with_route)
        })
    }

    fn addition(&self, head: &Head, warnings: &mut Vec<Fault>) -> Result<Route<IpNet>, Fault> {
        let route = self.parse_route(head, IPV6_METRIC, warnings)?;
        // With a metric of 0 the router refuses it.
        if route.metric != 0 && rivals_subnet(route.prefix, route.metric) {
            let owners = self.subnets().filter(|(owner, subnet)| {
                subnet.trunc() == route.prefix && owner.vrf == route.target.vrf
            });
            let warning = |name| head.destination.fault(hidden_by(route.prefix, name));
            warnings.extend(owners.map(|(owner, _)| warning(&owner.name)));
        }
        Ok(route)
    }

    fn deletion(&self, head: &Head) -> Result<Selector<IpNet>, Fault> {
        let (draft, details) = head.detailed_ip_route(&mut Vec::new())?;
        let Attributes { protocol, scope, object, .. } = details.attributes;
        let is_ipv4 = draft.family() == AddressFamily::Ipv4;
        // Linux would spare a route that differs in one of these.
        let conditions = [
            ("proto", protocol != <_>::default()),
            ("nhid", object != 0),
            ("scope", is_ipv4 && scope != <_>::default()),
            ("src", is_ipv4 && details.source.is_some()),
        ];
        if let Some((word, _)) = conditions.iter().find(|(_, is_given)| *is_given) {
            let cause = format!("the router keeps no `{word}` to pick a route by");
            return Err(head.destination.fault(cause).help(format!("leave out `{word}`")));
        }
        Ok(Selector {
            metric: draft.metric.filter(|metric| *metric != 0),
            kind: draft.kind.filter(|_| is_ipv4),
            is_like_linux: true,
            ..self.selector(&draft)?
        })
    }
}

/// Reads a command as far as its destination, and refuses a verb that a batch does not have.
pub(super) fn head(line: &str, family: Option<AddressFamily>) -> Result<Head<'_>, Fault> {
    let mut words = Words::new(line);
    let mut command = Command::parse(&mut words)?;
    command.verb = command.verb.or_else(|| Verb::named(words.next()?));
    command.family = command.family.or(family);
    match (command.object, command.verb) {
        (Object::Route, Some(Verb::Add | Verb::Append | Verb::Replace | Verb::Delete)) => {
            Head::after(command, words)
        }
        _ => Err(Fault::new(0..line.len(), "expected `add`, `replace` or `del` and a route")),
    }
}

/// The commands of a batch, each with the number of its first line. It is decoded as a route file is,
/// but may be a pipe. An error ends it.
pub struct BatchLines<'a>(Option<Lines<Box<dyn Read + 'a>>>);

impl<'a> BatchLines<'a> {
    /// The most bytes of a command.
    pub const LONGEST: usize = LINE_BYTES;

    /// Waits for the first few bytes, which tell the encoding.
    pub fn new(source: impl Read + 'a) -> io::Result<Self> {
        Ok(Self(Some(Lines::new(Box::new(input::decode(source, u64::MAX)?)))))
    }

    fn read(&mut self) -> io::Result<Option<(usize, String)>> {
        let Some(lines) = &mut self.0 else { return Ok(None) };
        let (mut first, mut text) = (None, String::new());
        while let Some(line) = lines.next()? {
            line.check_length()?;
            let part = content(line.bytes);
            let continued = part.strip_suffix('\\');
            text.push_str(continued.unwrap_or(&part));
            let number = *first.get_or_insert(line.number);
            if text.len() > Self::LONGEST {
                let cause = format!("line {number} is longer than the limit of {LINE_BYTES} bytes");
                return Err(io::Error::other(cause));
            } else if continued.is_none() && !text.trim().is_empty() {
                return Ok(Some((number, text)));
            } else if continued.is_none() {
                (first, text) = (None, String::new());
            }
        }
        let unfinished =
            |number| io::Error::other(format!("line {number} ends in `\\`, and nothing follows"));
        first.map_or(Ok(None), |number| Err(unfinished(number)))
    }
}

impl Iterator for BatchLines<'_> {
    type Item = io::Result<(usize, String)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read().inspect_err(|_| self.0 = None).transpose()
    }
}
