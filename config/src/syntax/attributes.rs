//! What Linux keeps about a route beyond where it leads. Each may be a name or a number.

use std::hash::{DefaultHasher, Hash, Hasher};

use hopline_base::AddressFamily;

use crate::{Path, error::Fault, word::Word};

/// What ranks a route among its rivals in Linux, and what a command may pick it by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Attributes {
    /// The id of its next-hop object, or zero.
    pub(crate) object: u32,
    pub(crate) protocol: Protocol,
    pub(crate) scope: Scope,
    /// IPv6's `pref`. Among routes with one metric, the highest wins.
    pub(crate) preference: i8,
    /// True for an IPv6 route that forms an ECMP route with the others like it.
    pub(crate) joins: bool,
}

impl Attributes {
    /// Fills in what a new route leaves unsaid, and drops what its family lacks.
    pub(crate) fn complete(
        mut self,
        family: AddressFamily,
        paths: &[Path],
        is_command: bool,
    ) -> Self {
        let is_attached = paths.first().is_some_and(|path| path.gateway().is_none());
        if self.protocol == Protocol::default() {
            self.protocol = Protocol::BOOT;
        }
        if family == AddressFamily::Ipv6 {
            // In a listing, `proto ra` is a route that Linux has learned, and those never join.
            let is_learned = self.protocol == Protocol::RA && !is_command;
            self.joins = !paths.is_empty() && !is_attached && self.object == 0 && !is_learned;
            return Self { scope: Scope::GLOBAL, ..self };
        }
        if self.scope == Scope::default() {
            self.scope = if is_attached && self.object == 0 { Scope::LINK } else { Scope::GLOBAL };
        }
        Self { preference: 0, ..self }
    }
}

/// Who made a route: Linux's number, or a hash of a name that only the machine's /etc/iproute2 has.
/// The default stands for none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Protocol(u32);

impl Protocol {
    pub(crate) const KERNEL: Self = Self(2);
    /// The protocol of a route that names none.
    const BOOT: Self = Self(3);
    pub(crate) const RA: Self = Self(9);

    pub(super) fn named(word: Word) -> Self {
        const NAMES: &[(&str, u8)] = &[
            ("redirect", 1),
            ("kernel", 2),
            ("boot", 3),
            ("static", 4),
            ("ra", 9),
            ("zebra", 11),
            ("bird", 12),
            ("dhcp", 16),
            ("keepalived", 18),
            ("babel", 42),
            ("openr", 99),
            ("bgp", 186),
            ("isis", 187),
            ("ospf", 188),
            ("rip", 189),
            ("eigrp", 192),
        ];
        if let Some(number) = number(word, NAMES) {
            return Self(number.into());
        }
        let mut hasher = DefaultHasher::new();
        word.text.to_lowercase().hash(&mut hasher);
        Self((hasher.finish() >> 32) as u32 | 1 << u8::BITS)
    }

    pub(super) fn has_number(self) -> bool {
        self.0 <= u8::MAX.into()
    }
}

/// How far away a route's destinations are. The default is "nowhere", which stands for none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Scope(u8);

impl Default for Scope {
    fn default() -> Self {
        Self(255)
    }
}

impl Scope {
    const GLOBAL: Self = Self(0);
    pub(crate) const LINK: Self = Self(253);
    /// Any that only the machine's /etc/iproute2 could name.
    const UNKNOWN: Self = Self(252);

    pub(super) fn named(word: Word) -> Self {
        let names = [("global", 0), ("universe", 0), ("site", 200), ("link", 253), ("host", 254)];
        let unnamed = if word.is("nowhere") { Self::default() } else { Self::UNKNOWN };
        number(word, &names).map_or(unnamed, Self)
    }
}

/// One of Linux's routing tables.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Table {
    Main,
    /// It holds the machine's own addresses.
    Local,
    /// Linux tries it when the main table has no route.
    Default,
    /// Only a rule or a VRF leads to it.
    Other,
}

impl Table {
    pub(crate) fn named(word: Word) -> Self {
        match number(word, &[("default", 253), ("main", 254), ("local", 255)]) {
            Some(253) => Self::Default,
            Some(254) => Self::Main,
            Some(255) => Self::Local,
            _ => Self::Other,
        }
    }

    pub(crate) fn not_main(name: Word) -> Fault {
        let fault = name.fault(format!("table {name} is not Linux's main table"));
        fault.help("use `vrf NAME` for a table of its own")
    }
}

/// The value of `pref`, whose numbers are two bits with a sign (RFC 4191, 2.1).
pub(super) fn preference(word: Word) -> i8 {
    match number(word, &[("high", 1), ("low", 3)]) {
        Some(1) => 1,
        Some(3) => -1,
        _ => 0,
    }
}

fn number(word: Word, names: &[(&str, u8)]) -> Option<u8> {
    let named = names.iter().find(|(name, _)| word.is(name));
    named.map(|&(_, number)| number).or_else(|| word.text.parse().ok())
}
