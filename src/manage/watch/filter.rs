//! A small part of tcpdump's filter language, with `dev` and `vrf` added.

use std::{iter::Peekable, str::SplitWhitespace};

use anyhow::{Context, Result, bail, ensure};
use hopline_dataplane::{InterfaceId, Mac, wire::ethernet};
use ipnet::Ipv4Net;

use super::fields::Fields;
use crate::manage::{Names, words};

/// Bounds a worker's time for a frame, and the depth of the recursion here.
const WORDS: usize = 128;

const KNOWN: &str = "host, net, port, src, dst, ether, icmp, tcp, udp, proto, ip, arp, vlan, dev, \
                     vrf, and, or, not";

pub(super) enum Filter {
    Any,
    And(Box<[Self; 2]>),
    Or(Box<[Self; 2]>),
    Not(Box<Self>),
    Mac(Side, Mac),
    Net(Side, Ipv4Net),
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
            let _ = is_or || self.accept(&["and", "&&"]);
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

    fn primitive(&mut self) -> Result<Filter> {
        if self.accept(&["ip"]) {
            Ok(Filter::Ethertype(ethernet::IPV4))
        } else if self.accept(&["arp"]) {
            Ok(Filter::Ethertype(ethernet::ARP))
        } else if self.is_next(&["icmp", "tcp", "udp"]) || self.accept(&["proto"]) {
            Ok(Filter::Protocol(words::protocol(self.next()?)?))
        } else if self.accept(&["vlan"]) {
            let id = self.words.next_if(|word| word.bytes().all(|byte| byte.is_ascii_digit()));
            Ok(Filter::Vlan(id.map(vlan_id).transpose()?))
        } else if self.accept(&["dev"]) {
            Ok(Filter::Interfaces(vec![self.names.interface(self.next()?)?.id]))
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
        if self.accept(&["host"]) {
            return Ok(Filter::Net(side, words::address(self.next()?)?.into()));
        }
        let is_named = self.accept(&["net"]);
        let word = self.next()?;
        if !is_named && !word.starts_with(|first: char| first.is_ascii_digit()) {
            bail!("unexpected `{word}`; a filter knows addresses, prefixes and: {KNOWN}");
        }
        Ok(Filter::Net(side, hopline_config::parse_prefix(word)?))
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
mod tests {
    use etherparse::{PacketBuilder, VlanId};
    use hopline_control::{Link, Routes, Topology};

    use super::*;

    const CONFIG: &str = "
        [[interface]]
        name = 'lan'
        device = 'net_null0'
        [[interface]]
        name = 'guests'
        parent = 'lan'
        vlan = 10
        vrf = 'red'";

    fn names() -> Names {
        let link = Link { mac: Mac([2; 6]), mtu: 1500, up: true };
        let topology = Topology::new(hopline_config::parse(CONFIG).unwrap().config, vec![link]);
        Names::of(&Routes::build(topology, Vec::new(), 1).unwrap().0)
    }

    /// UDP, tagged TCP, and a later fragment of the first whose checksum is wrong.
    fn frames() -> [Vec<u8>; 3] {
        let (a, b, mut udp, mut tcp) = ([192, 0, 2, 2], [198, 51, 100, 2], vec![], vec![]);
        let link = || PacketBuilder::ethernet2([2, 0, 0, 0, 0, 7], [2; 6]);
        link().ipv4(a, b, 64).udp(1000, 53).write(&mut udp, b"data").unwrap();
        let tagged = link().single_vlan(VlanId::try_new(10).unwrap());
        tagged.ipv4(b, a, 64).tcp(53, 2000, 0, 0).write(&mut tcp, b"").unwrap();
        let mut fragment = udp.clone();
        fragment[ethernet::HEADER + 7] = 1;
        [udp, tcp, fragment]
    }

    #[test]
    fn filters_pick_their_frames() {
        let names = names();
        let frames = frames().map(|frame| Fields::of(&names.tables, 0, &frame));
        for (text, expected) in [
            ("", &[0, 1, 2][..]),
            ("192.0.2.2", &[0, 1, 2]),
            ("src host 192.0.2.2", &[0, 2]),
            ("dst net 192.0.2.0/24", &[1]),
            ("port 53", &[0, 1]),
            ("UDP dst port 53", &[0]),
            ("proto 6", &[1]),
            ("ip and not icmp", &[0, 1, 2]),
            ("arp", &[]),
            ("vlan", &[1]),
            ("vlan 11", &[]),
            ("vlan 192.0.2.2", &[1]),
            ("dev lan", &[0, 2]),
            ("vrf red", &[1]),
            ("ether src 02:00:00:00:00:07 && !vlan", &[0, 2]),
            ("ether dst 02:00:00:00:00:07", &[]),
            ("tcp or udp and port 1000", &[0]),
            ("tcp or(udp and port 1000)", &[0, 1]),
        ] {
            let filter = Filter::parse(text, &names).unwrap();
            let picked: Vec<_> = (0..3).filter(|&at| filter.matches(&frames[at])).collect();
            assert_eq!(picked, expected, "{text}");
        }
    }

    #[test]
    fn a_frame_that_is_cut_short_has_the_fields_that_fit() {
        let (names, [udp, ..]) = (names(), frames());
        for length in 0..=udp.len() {
            let fields = Fields::of(&names.tables, 0, &udp[..length]);
            let found = [fields.macs.is_some(), fields.addresses.is_some(), fields.ports.is_some()];
            assert_eq!(found, [length >= 14, length >= 34, length >= 38], "{length} bytes");
        }
    }

    #[test]
    fn a_bad_filter_is_explained() {
        for (text, cause) in [
            ("hots 192.0.2.2", "unexpected `hots`"),
            ("host example", "`example` is not an IPv4 address"),
            ("port 65536", "not a port"),
            ("vlan 4096", "not a VLAN id"),
            ("tcp or", "ends too soon"),
            ("tcp or and udp", "unexpected `and`"),
            ("(tcp", "has no `)`"),
            ("tcp)", "has no `(`"),
            ("dev wan", "no interface"),
            ("vrf blue", "no VRF"),
            (&"(".repeat(10_000), "at most 128 words"),
        ] {
            let error = format!("{:#}", Filter::parse(text, &names()).err().unwrap());
            assert!(error.contains(cause), "{error}");
        }
    }
}
