//! A small part of tcpdump's filter language, with `dev` and `vrf` added.

use std::{iter::Peekable, str::SplitWhitespace};

use anyhow::{Context, Result, bail, ensure};
use hopline_dataplane::{InterfaceId, Mac, wire::ethernet};
use ipnet::IpNet;

use super::fields::Fields;
use crate::manage::{Names, words};

/// Bounds a worker's time for a frame, and the depth of the recursion here.
const WORDS: usize = 128;

const KNOWN: &str = "host, net, port, src, dst, ether, icmp, icmp6, tcp, udp, proto, ip, ip6, arp, \
                     vlan, dev, vrf, and, or, not";

pub(super) enum Filter {
    Any,
    And(Box<[Self; 2]>),
    Or(Box<[Self; 2]>),
    Not(Box<Self>),
    Mac(Side, Mac),
    Net(Side, IpNet),
    Port(Side, u16),
    Protocol(u8),
    Ethertype(u16),
    Vlan(Option<u16>),
    /// Sorted.
    Interfaces(Vec<InterfaceId>),
}

#[derive(Clone, Copy)]
pub(super) enum Side {
    Source,
    Destination,
    Either,
}

impl Filter {
    pub(super) fn parse(text: &str, names: &Names) -> Result<Self> {
        let spaced = ["(", ")", "!", "&&", "||"]
            .iter()
            .fold(text.to_owned(), |text, sign| text.replace(sign, &format!(" {sign} ")));
        let count = spaced.split_whitespace().count();
        ensure!(count <= WORDS, "a filter has at most {WORDS} words");
        if count == 0 {
            return Ok(Self::Any);
        }
        let mut parser = Parser { words: spaced.split_whitespace().peekable(), names };
        let filter = parser.expression().context("bad filter")?;
        ensure!(parser.words.next().is_none(), "bad filter: `)` has no `(`");
        Ok(filter)
    }

    pub(super) fn matches(&self, frame: &Fields) -> bool {
        match self {
            Self::Any => true,
            Self::And(both) => both.iter().all(|filter| filter.matches(frame)),
            Self::Or(either) => either.iter().any(|filter| filter.matches(frame)),
            Self::Not(filter) => !filter.matches(frame),
            Self::Mac(side, mac) => side.has(frame.macs, |found| found == *mac),
            Self::Net(side, net) => side.has(frame.addresses, |found| net.contains(&found)),
            Self::Port(side, port) => side.has(frame.ports, |found| found == *port),
            Self::Protocol(protocol) => frame.protocol == Some(*protocol),
            Self::Ethertype(ethertype) => frame.ethertype == Some(*ethertype),
            Self::Vlan(id) => frame.vlan.is_some_and(|found| id.is_none_or(|id| id == found)),
            Self::Interfaces(ids) => {
                frame.interface.is_some_and(|found| ids.binary_search(&found).is_ok())
            }
        }
    }
}

impl Side {
    fn has<T>(self, pair: Option<[T; 2]>, wanted: impl Fn(T) -> bool) -> bool {
        pair.is_some_and(|[source, destination]| match self {
            Self::Source => wanted(source),
            Self::Destination => wanted(destination),
            Self::Either => wanted(source) || wanted(destination),
        })
    }
}

struct Parser<'a> {
    words: Peekable<SplitWhitespace<'a>>,
    names: &'a Names,
}

impl<'a> Parser<'a> {
    /// As in tcpdump, `and` and `or` bind alike, from the left. Terms side by side mean `and`.
    fn expression(&mut self) -> Result<Filter> {
        let mut filter = self.term()?;
        while self.words.peek().is_some_and(|word| *word != ")") {
            let is_or = self.accept(&["or", "||"]);
            if !is_or {
                self.accept(&["and", "&&"]);
            }
            let pair = Box::new([filter, self.term()?]);
            filter = if is_or { Filter::Or(pair) } else { Filter::And(pair) };
        }
        Ok(filter)
    }

    fn term(&mut self) -> Result<Filter> {
        if self.accept(&["not", "!"]) {
            Ok(Filter::Not(self.term()?.into()))
        } else if self.accept(&["("]) {
            let inner = self.expression()?;
            ensure!(self.accept(&[")"]), "`(` has no `)`");
            Ok(inner)
        } else if self.accept(&["ether"]) {
            let side = self.side();
            self.accept(&["host"]);
            Ok(Filter::Mac(side, words::value(self.next()?, "a MAC")?))
        } else {
            match self.side() {
                Side::Either => self.primitive(),
                side => self.endpoint(side),
            }
        }
    }

    /// The name of a protocol, if one is next.
    fn protocol(&mut self) -> Result<Option<Filter>> {
        Ok(if self.accept(&["ip"]) {
            Some(Filter::Ethertype(ethernet::IPV4))
        } else if self.accept(&["ip6"]) {
            Some(Filter::Ethertype(ethernet::IPV6))
        } else if self.accept(&["arp"]) {
            Some(Filter::Ethertype(ethernet::ARP))
        } else if self.is_next(&["icmp", "icmp6", "tcp", "udp"]) || self.accept(&["proto"]) {
            Some(Filter::Protocol(words::protocol(self.next()?)?))
        } else {
            None
        })
    }

    /// True before a pair that is one term to tcpdump, such as `tcp port 22` or `ip host 192.0.2.1`.
    /// `not` and `or` take it whole.
    fn is_qualified_protocol(&self) -> bool {
        let words: Vec<_> = self.words.clone().take(3).map(str::to_ascii_lowercase).collect();
        match Vec::from_iter(words.iter().map(String::as_str))[..] {
            [protocol, "port", ..] | [protocol, "src" | "dst", "port"] => {
                matches!(protocol, "tcp" | "udp")
            }
            ["ip" | "ip6" | "arp", "src" | "dst" | "host" | "net", ..] => true,
            ["ip" | "ip6", "proto", ..] => true,
            _ => false,
        }
    }

    fn primitive(&mut self) -> Result<Filter> {
        let is_qualified = self.is_qualified_protocol();
        if let Some(protocol) = self.protocol()? {
            Ok(if is_qualified { Filter::And([protocol, self.term()?].into()) } else { protocol })
        } else if self.accept(&["vlan"]) {
            let id = self.words.next_if(|word| word.bytes().all(|byte| byte.is_ascii_digit()));
            Ok(Filter::Vlan(id.map(vlan_id).transpose()?))
        } else if self.accept(&["dev"]) {
            let name = self.next()?;
            self.on_interface(name)
        } else if self.accept(&["vrf"]) {
            let vrf = self.names.vrf(self.next()?)?;
            let members = self.names.tables.interfaces().iter().filter(|each| each.vrf == vrf);
            Ok(Filter::Interfaces(members.map(|each| each.id).collect()))
        } else {
            self.endpoint(Side::Either)
        }
    }

    /// A port, or an address or prefix with or without `host` or `net` before it.
    fn endpoint(&mut self, side: Side) -> Result<Filter> {
        if self.accept(&["port"]) {
            return Ok(Filter::Port(side, words::port(self.next()?)?));
        }
        let is_host = self.accept(&["host"]);
        let is_named = is_host || self.accept(&["net"]);
        let word = self.next()?;
        if !is_named && !words::is_numeric(word) {
            bail!("unexpected `{word}`; a filter knows addresses, prefixes and: {KNOWN}");
        }
        let net = if is_host { words::address(word)?.into() } else { words::prefix(word)? };
        Ok(match words::zone(word) {
            Some(name) => Filter::And([Filter::Net(side, net), self.on_interface(name)?].into()),
            None => Filter::Net(side, net),
        })
    }

    fn on_interface(&self, name: &str) -> Result<Filter> {
        Ok(Filter::Interfaces(vec![self.names.interface(name)?.id]))
    }

    fn side(&mut self) -> Side {
        if self.accept(&["src"]) {
            Side::Source
        } else if self.accept(&["dst"]) {
            Side::Destination
        } else {
            Side::Either
        }
    }

    fn next(&mut self) -> Result<&'a str> {
        self.words.next().context("it ends too soon")
    }

    fn is_next(&mut self, choices: &[&str]) -> bool {
        let next = self.words.peek();
        next.is_some_and(|word| choices.iter().any(|choice| choice.eq_ignore_ascii_case(word)))
    }

    fn accept(&mut self, choices: &[&str]) -> bool {
        self.is_next(choices) && self.words.next().is_some()
    }
}

fn vlan_id(word: &str) -> Result<u16> {
    let id = word.parse().ok().filter(|id| *id < 4096);
    id.with_context(|| format!("`{word}` is not a VLAN id"))
}

#[cfg(test)]
mod tests;
