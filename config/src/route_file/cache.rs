//! A table of a million routes has few distinct tails (all of a line but its destination), and
//! each is parsed and resolved once.

use hashbrown::{Equivalent, HashMap};
use hopline_base::AddressFamily;
use ipnet::IpNet;

use crate::{address::is_unroutable, error::Fault, word::Word};

/// How much text the cache may hold.
const CACHE_BYTES: usize = 2 << 20;

/// As much of a destination as can be told without the tail.
#[derive(Clone, Copy)]
pub(super) enum Destination {
    Default,
    /// Its length may be in the tail.
    Dotted,
    Ipv6(IpNet),
}

impl Destination {
    pub(super) fn of(word: Word) -> Result<Self, Fault> {
        Ok(match word.family() {
            None => Self::Default,
            Some(AddressFamily::Ipv4) => Self::Dotted,
            Some(AddressFamily::Ipv6) => Self::Ipv6(word.prefix(AddressFamily::Ipv6)?),
        })
    }
}

/// The text around a destination. It means the same around any two destinations of one class.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Key<S> {
    class: Class,
    /// Mostly there is nothing before it, and `memcmp` is slow on an empty `String`.
    before: Option<S>,
    after: S,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Class {
    Default,
    Dotted,
    Ipv6,
    /// `route -6n` has a row for `::/0` that stands for no route.
    Ipv6Default,
    Unroutable,
}

impl<'a> Key<&'a str> {
    /// The key of a `destination` that stands between `before` and `after`.
    pub(super) fn new(before: &'a str, destination: Destination, after: &'a str) -> Self {
        let class = match destination {
            Destination::Default => Class::Default,
            Destination::Dotted => Class::Dotted,
            Destination::Ipv6(prefix) if is_unroutable(prefix) => Class::Unroutable,
            Destination::Ipv6(prefix) if prefix.prefix_len() == 0 => Class::Ipv6Default,
            Destination::Ipv6(_) => Class::Ipv6,
        };
        Self { class, before: (!before.is_empty()).then_some(before), after }
    }
}

impl Equivalent<Key<String>> for Key<&str> {
    fn equivalent(&self, stored: &Key<String>) -> bool {
        *self
            == Key { class: stored.class, before: stored.before.as_deref(), after: &*stored.after }
    }
}

pub(super) struct Cache<Tail> {
    tails: HashMap<Key<String>, Tail>,
    bytes: usize,
}

impl<Tail> Cache<Tail> {
    pub(super) fn new() -> Self {
        Self { tails: HashMap::new(), bytes: 0 }
    }

    pub(super) fn get(&self, key: Key<&str>) -> Option<&Tail> {
        self.tails.get(&key)
    }

    pub(super) fn insert(&mut self, Key { class, before, after }: Key<&str>, tail: Tail) {
        if self.bytes > CACHE_BYTES {
            self.clear();
        }
        self.bytes += before.map_or(0, str::len) + after.len();
        self.tails.insert(Key { class, before: before.map(Into::into), after: after.into() }, tail);
    }

    pub(super) fn clear(&mut self) {
        *self = Self::new();
    }
}
