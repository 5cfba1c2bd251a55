//! The forms that a route is written in.

mod columns;
mod ip_route;

pub(crate) use columns::Layout;

use crate::{
    Action,
    error::Fault,
    word::{Word, Words},
};

/// A route as it was written, before its names and addresses are looked up.
pub(crate) struct Draft<'a> {
    pub(crate) destination: Word<'a>,
    pub(crate) kind: Option<Kind>,
    pub(crate) paths: Vec<DraftPath<'a>>,
    pub(crate) metric: Option<u32>,
    pub(crate) vrf: Option<Word<'a>>,
}

impl<'a> Draft<'a> {
    pub(crate) fn new(destination: Word<'a>, kind: Option<Kind>) -> Self {
        Self { destination, kind, paths: Vec::new(), metric: None, vrf: None }
    }
}

/// One path of a [`Draft`].
pub(crate) struct DraftPath<'a> {
    /// Where the path starts, for a fault in it as a whole.
    pub(crate) place: Word<'a>,
    pub(crate) via: Option<Word<'a>>,
    pub(crate) interface: Option<Word<'a>>,
    pub(crate) weight: Option<u16>,
    pub(crate) onlink: bool,
}

impl<'a> DraftPath<'a> {
    /// As in Linux.
    pub(crate) const WEIGHTS: std::ops::RangeInclusive<u16> = 1..=256;

    pub(crate) fn new(place: Word<'a>) -> Self {
        Self { place, via: None, interface: None, weight: None, onlink: false }
    }
}

/// A route's type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Unicast,
    Blackhole,
    Unreachable,
    Prohibit,
}

impl Kind {
    pub(crate) const NAMES: &[(&str, Self)] = &[
        ("unicast", Self::Unicast),
        ("blackhole", Self::Blackhole),
        ("unreachable", Self::Unreachable),
        ("prohibit", Self::Prohibit),
    ];

    pub(crate) fn of(action: &Action) -> Self {
        match action {
            Action::Forward(_) => Self::Unicast,
            Action::Blackhole => Self::Blackhole,
            Action::Unreachable => Self::Unreachable,
            Action::Prohibit => Self::Prohibit,
        }
    }
}

/// A route in any form, read as far as its destination.
pub(crate) struct Head<'a> {
    pub(crate) kind: Option<Kind>,
    pub(crate) destination: Word<'a>,
    rest: Words<'a>,
}

impl<'a> Head<'a> {
    pub(crate) fn parse(text: &'a str) -> Result<Self, Fault> {
        let mut rest = Words::new(text);
        if let Some(destination) = rest.next().filter(|word| word.starts_with_digit()) {
            return Ok(Self { kind: None, destination, rest });
        }
        let mut rest = Words::new(text);
        skip_command(&mut rest)?;
        rest.accept(&["to"]);
        let kind = Kind::NAMES.iter().find_map(|&(name, kind)| rest.accept(&[name]).map(|_| kind));
        let destination = rest.next().ok_or_else(|| {
            Fault::new(text.len()..text.len(), "expected a prefix such as 10.0.0.0/8")
        })?;
        check_destination(destination)?;
        Ok(Self { kind, destination, rest })
    }
}

/// Skips the `ip route add` of a script, or the `route add` of an `ip -batch` file.
fn skip_command(words: &mut Words) -> Result<(), Fault> {
    words.accept(&["sudo"]);
    words.accept(&["ip", "/sbin/ip", "/usr/sbin/ip"]);
    words.accept(&["-4"]);
    if let Some(option) = words.accept(&["-6"]) {
        return Err(option.fault("IPv6 is not supported yet"));
    }
    if let Some(route) = words.accept(&["route", "ro", "r"]) {
        let verb = words.value_of(route)?;
        if !verb.is_any(&["add", "a", "replace", "append"]) {
            return Err(verb.fault(format!("expected `add` or `replace`, not {verb}")));
        }
    }
    Ok(())
}

/// Explains a first word that cannot be a prefix.
fn check_destination(word: Word) -> Result<(), Fault> {
    if word.starts_with_digit() || word.is("default") || word.text.contains(':') {
        return Ok(());
    }
    Err(if word.is_any(&["local", "broadcast"]) {
        word.fault(format!("{word} routes follow from the interfaces' addresses"))
            .help("remove this line")
    } else if word.is_any(&["multicast", "anycast", "throw", "nat"]) {
        word.fault(format!("{word} routes are not supported"))
    } else if word.is("nexthop") {
        word.fault("`nexthop` has no route before it")
    } else {
        word.fault(format!("expected a prefix such as 10.0.0.0/8, not {word}"))
            .suggest(word.text, ["default", "blackhole", "unreachable", "prohibit", "nexthop"])
    })
}
