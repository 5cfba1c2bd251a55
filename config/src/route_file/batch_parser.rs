//! A million commands have few distinct tails, and each is parsed and resolved once.

use std::sync::Arc;

use hashbrown::HashSet;
use hopline_base::AddressFamily;
use ipnet::IpNet;

use super::{
    RouteCommand,
    batch::head,
    cache::{Cache, Destination, Key},
};
use crate::{Config, Error, word::Words};

/// Gives what [`Config::route_command`] does, but faster for a line that differs from an earlier
/// one only in its prefix.
pub struct BatchParser {
    config: Arc<Config>,
    family: Option<AddressFamily>,
    subnets: HashSet<IpNet>,
    commands: Cache<RouteCommand>,
}

impl BatchParser {
    /// `family` is that of a `-4` or `-6` for the whole batch.
    pub fn new(config: Arc<Config>, family: Option<AddressFamily>) -> Self {
        let subnets = config.subnets().map(|(_, subnet)| subnet.trunc()).collect();
        Self { config, family, subnets, commands: Cache::new() }
    }

    /// Goes on under `config`, which a reload may have replaced.
    pub fn follow(&mut self, config: &Arc<Config>) {
        if !Arc::ptr_eq(&self.config, config) {
            *self = Self::new(config.clone(), self.family);
        }
    }

    /// The command in `line`, and any warnings.
    pub fn parse(&mut self, line: &str) -> Result<(RouteCommand, Vec<String>), Error> {
        let split = self.split(line);
        if let Some(Split { prefix, key, .. }) = split
            && let Some(command) = self.commands.get(key)
        {
            return Ok((with_prefix(command.clone(), prefix), Vec::new()));
        }
        let (command, warnings) = self.config.route_command(line, self.family)?;
        if let Some(Split { key, start, .. }) = split
            && warnings.is_empty()
            && head(line, self.family).is_ok_and(|head| head.destination.start == start)
        {
            self.commands.insert(key, command.clone());
        }
        Ok((command, warnings))
    }

    /// Splits a line at its first address. `None` for a prefix that has rules of its own: `default`,
    /// one with host bits, or the subnet of an interface.
    fn split<'a>(&self, line: &'a str) -> Option<Split<'a>> {
        let inside = memchr::memchr2(b'.', b':', line.as_bytes())?;
        let start = line[..inside].trim_end_matches(|c: char| !c.is_whitespace()).len();
        let word = Words::within(line, start..line.len()).next()?;
        let prefix = word.prefix(word.family()?).ok()?;
        if prefix != prefix.trunc() || self.subnets.contains(&prefix) {
            return None;
        }
        let destination = match prefix {
            IpNet::V4(_) => Destination::Dotted,
            IpNet::V6(_) => Destination::Ipv6(prefix),
        };
        let key = Key::new(&line[..word.start], destination, &line[word.end..]);
        Some(Split { prefix, start: word.start, key })
    }
}

/// A word that is a prefix, and the text around it. It is usually the destination, and only then is
/// the command kept.
#[derive(Clone, Copy)]
struct Split<'a> {
    prefix: IpNet,
    start: usize,
    key: Key<&'a str>,
}

fn with_prefix(mut command: RouteCommand, prefix: IpNet) -> RouteCommand {
    match &mut command {
        RouteCommand::Add(route) | RouteCommand::Append(route) | RouteCommand::Replace(route) => {
            route.prefix = prefix;
        }
        RouteCommand::Delete(selector) => selector.prefix = prefix,
    }
    command
}
