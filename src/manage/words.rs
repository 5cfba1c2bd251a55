//! Arguments in the manner of `ip`: at most one plain word, and `KEY VALUE` pairs in any order.

use std::{net::Ipv4Addr, str::FromStr};

use anyhow::{Context, Result, bail, ensure};
use hopline_dataplane::wire::ipv4;

pub(super) struct Words<'a> {
    /// The word that follows no key.
    pub(super) subject: Option<&'a str>,
    pairs: Vec<(&'static str, &'a str)>,
}

impl<'a> Words<'a> {
    pub(super) fn parse(words: &'a [String], keys: &[&'static str]) -> Result<Self> {
        let mut parsed = Self { subject: None, pairs: Vec::new() };
        let mut words = words.iter().flat_map(|word| word.split_whitespace());
        while let Some(word) = words.next() {
            if let Some(&key) = keys.iter().find(|key| key.eq_ignore_ascii_case(word)) {
                ensure!(parsed.get(key).is_none(), "`{key}` is given twice");
                let value = words.next().with_context(|| format!("`{key}` needs a value"))?;
                parsed.pairs.push((key, value));
            } else if parsed.subject.is_none() && is_subject(word) {
                parsed.subject = Some(word);
            } else {
                bail!("unexpected `{word}`; this command knows: {}", keys.join(", "));
            }
        }
        Ok(parsed)
    }

    pub(super) fn get(&self, key: &str) -> Option<&'a str> {
        self.pairs.iter().find(|(known, _)| *known == key).map(|&(_, value)| value)
    }

    /// The value of `key` as `read` understands it.
    pub(super) fn read<T>(
        &self,
        key: &str,
        read: impl FnOnce(&'a str) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).map(read).transpose()
    }

    /// The subject, which must be there and be an address.
    pub(super) fn address(&self) -> Result<Ipv4Addr> {
        address(self.subject.context("an address is missing")?)
    }
}

fn is_subject(word: &str) -> bool {
    word.starts_with(|first: char| first.is_ascii_digit())
        || word.contains(':')
        || word == "default"
}

pub(super) fn address(word: &str) -> Result<Ipv4Addr> {
    value(word, "an IPv4 address")
}

pub(super) fn port(word: &str) -> Result<u16> {
    value(word, "a port from 0 to 65535")
}

pub(super) fn protocol(word: &str) -> Result<u8> {
    match word.to_ascii_lowercase().as_str() {
        "icmp" => Ok(ipv4::ICMP),
        "tcp" => Ok(ipv4::TCP),
        "udp" => Ok(ipv4::UDP),
        _ => value(word, "icmp, tcp, udp or a protocol number"),
    }
}

/// `what` completes "is not".
pub(super) fn value<T: FromStr>(word: &str, what: &str) -> Result<T> {
    word.parse().ok().with_context(|| format!("`{word}` is not {what}"))
}
