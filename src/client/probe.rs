//! What `ping` and `traceroute` share.

use std::{
    fmt,
    io::Write,
    net::{IpAddr, Ipv6Addr},
};

use anyhow::{Result, bail};
use clap::Args;
use hopline_config::parse_ip_address;

use super::{
    Options, Session,
    connection::{Connection, OUT_OF_ORDER},
};
use crate::manage::{
    probe::report::{Event, Started},
    protocol::{Request, Target},
};

#[derive(Args)]
pub(super) struct Destination {
    /// An IPv4 or IPv6 address; a link-local one names its link, as in fe80::1%lan
    #[arg(value_parser = address)]
    address: String,
    /// [vrf NAME] [dev INTERFACE]
    words: Vec<String>,
}

impl Destination {
    pub(super) fn usage_error(&self) -> Option<&'static str> {
        let words: Vec<_> = self.words.iter().flat_map(|word| word.split_whitespace()).collect();
        let is_key = |word: &str| ["vrf", "dev"].iter().any(|key| key.eq_ignore_ascii_case(word));
        let is_valid = words.chunks(2).all(|pair| matches!(pair, [key, _] if is_key(key)));
        (!is_valid).then_some("only `vrf NAME` and `dev INTERFACE` may follow the address")
    }

    pub(super) fn target(&self, options: &Options, sources: Vec<String>) -> Target {
        let address = match group_on_link(&self.address) {
            Some((group, link)) => vec![group, "dev", link],
            None => vec![&*self.address],
        };
        let words = address.into_iter().map(String::from).chain(self.words.clone()).collect();
        Target { words: options.with_family(words), sources }
    }

    /// `address` with this one's zone, if it needs one.
    pub(super) fn with_zone(&self, address: IpAddr) -> String {
        match (address, self.address.split_once('%')) {
            (IpAddr::V6(it), Some((_, zone)))
                if it.is_unicast_link_local() || it.is_multicast() =>
            {
                format!("{address}%{zone}")
            }
            _ => address.to_string(),
        }
    }
}

/// The address as it was typed.
impl fmt::Display for Destination {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.address)
    }
}

/// The two parts of `ff02::1%lan`. In all other commands only a link-local address has a zone.
fn group_on_link(word: &str) -> Option<(&str, &str)> {
    word.split_once('%')
        .filter(|(group, _)| group.parse().is_ok_and(|it: Ipv6Addr| it.is_multicast()))
}

fn address(word: &str) -> Result<String, &'static str> {
    let is_address = parse_ip_address(word).is_ok() || group_on_link(word).is_some();
    is_address.then(|| word.into()).ok_or("expected an IP address; names are not looked up")
}

impl Session {
    /// Returns once the router has found a route and a source.
    pub(super) fn start_probes(&self, request: &Request) -> Result<(Connection, Started)> {
        let mut events = self.connect(request)?;
        events.stop_on_interrupt()?;
        let Some(Event::Started(started)) = events.next()? else {
            bail!(OUT_OF_ORDER);
        };
        Ok((events, started))
    }

    /// Prints a line for people without delay. JSON comes whole at the end.
    pub(super) fn print_now(&mut self, line: &str) -> Result<()> {
        if !self.options.json {
            writeln!(self.out, "{line}")?;
        }
        Ok(self.out.flush()?)
    }
}
