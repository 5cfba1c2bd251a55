//! Arguments in the manner of `ip`: at most one plain word, and `KEY VALUE` pairs in any order.

use std::{net::IpAddr, str::FromStr};

use anyhow::{Context, Result, bail, ensure};
use hopline_base::AddressFamily;
use hopline_config::{parse_ip_address, parse_ip_prefix};
use hopline_dataplane::wire::{ipv4, ipv6};
use ipnet::IpNet;

pub(super) struct Words<'a> {
    /// The word that follows no key.
    pub(super) subject: Option<&'a str>,
    pairs: Vec<(&'static str, &'a str)>,
}

impl<'a> Words<'a> {
    pub(super) fn parse(words: &'a [String], keys: &[&'static str]) -> Result<Self> {
        let mut parsed = Self { subject: None, pairs: Vec::new() };
        let mut words = words.iter().flat_map(|word| word.split_whitespace()).peekable();
        while let Some(word) = words.next() {
            if let Some(&key) = keys.iter().find(|key| key.eq_ignore_ascii_case(word)) {
                ensure!(parsed.get(key).is_none(), "`{key}` is given twice");
                if key == "via" {
                    // The address shows its family anyway.
                    words.next_if(|word| AddressFamily::named(word).is_some());
                }
                let value = words.next().with_context(|| format!("`{key}` needs a value"))?;
                parsed.pairs.push((key, value));
            } else if parsed.subject.is_none() && is_subject(word) {
                parsed.subject = Some(word);
            } else {
                // `family` is how `-4` and `-6` travel.
                let known: Vec<_> = keys.iter().copied().filter(|key| *key != "family").collect();
                bail!("unexpected `{word}`; this command knows: {}", known.join(", "));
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

    /// What `-4` or `-6` limits the command to. It travels among the words, so that a router that
    /// knows no families refuses it and does not overlook it.
    pub(super) fn family(&self) -> Result<Option<AddressFamily>> {
        self.read("family", |word| {
            AddressFamily::named(word).with_context(|| format!("`{word}` is not inet or inet6"))
        })
    }

    /// The subject, which must be there and be an address.
    pub(super) fn address(&self) -> Result<IpAddr> {
        let word = self.subject.context("an address is missing")?;
        let address = address(word)?;
        self.family()?.map_or(Ok(()), |family| expect(family, address, word))?;
        Ok(address)
    }

    /// What the subject covers within the family. Without a subject that is everything, and
    /// `default` stands for the default route of each family.
    pub(super) fn prefixes(&self) -> Result<Vec<IpNet>> {
        let family = self.family()?;
        let Some(word) = self.subject.filter(|word| *word != "default") else {
            let families = [AddressFamily::Ipv4, AddressFamily::Ipv6].into_iter();
            let wanted = families.filter(|each| family.is_none_or(|only| only == *each));
            return Ok(wanted.map(AddressFamily::default_route).collect());
        };
        let prefix = prefix(word)?;
        family.map_or(Ok(()), |family| expect(family, prefix.addr(), word))?;
        Ok(vec![prefix])
    }

    /// The interface that `dev` names, or the `%lan` of a link-local address.
    pub(super) fn interface(&self) -> Result<Option<&'a str>> {
        let addresses = [self.subject, self.get("via"), self.get("from")].into_iter().flatten();
        let mut names = self.get("dev").into_iter().chain(addresses.filter_map(zone));
        let Some(first) = names.next() else { return Ok(None) };
        match names.find(|other| !other.eq_ignore_ascii_case(first)) {
            Some(other) => bail!("two interfaces are named, `{first}` and `{other}`"),
            None => Ok(Some(first)),
        }
    }
}

/// True for a word that is meant as an address or prefix, even if it is not a valid one.
pub(super) fn is_numeric(word: &str) -> bool {
    word.starts_with(|first: char| first.is_ascii_digit()) || word.contains(':')
}

/// Refuses an `address` of the other family, which was written as `word`.
fn expect(family: AddressFamily, address: IpAddr, word: &str) -> Result<()> {
    let other = AddressFamily::of(address);
    ensure!(other == family, "`{word}` is {other}, where {family} is expected");
    Ok(())
}

fn is_subject(word: &str) -> bool {
    is_numeric(word) || word == "default"
}

/// An address in any spelling, without its [`zone`].
pub(super) fn address(word: &str) -> Result<IpAddr> {
    match word.contains(':') {
        true => Ok(parse_ip_address(word)?.0),
        false => value(word, "an IPv4 address").map(IpAddr::V4),
    }
}

/// A prefix, or one address without its [`zone`].
pub(super) fn prefix(word: &str) -> Result<IpNet> {
    let is_scoped = word.contains('%') && !word.contains('/');
    Ok(if is_scoped { address(word)?.into() } else { parse_ip_prefix(word)? })
}

/// The `lan` of `fe80::1%lan`.
pub(super) fn zone(word: &str) -> Option<&str> {
    parse_ip_address(word).ok()?.1
}

pub(super) fn port(word: &str) -> Result<u16> {
    value(word, "a port from 0 to 65535")
}

pub(super) fn protocol(word: &str) -> Result<u8> {
    match word.to_ascii_lowercase().as_str() {
        "icmp" => Ok(ipv4::ICMP),
        "icmp6" | "icmpv6" | "ipv6-icmp" => Ok(ipv6::ICMP),
        "tcp" => Ok(ipv4::TCP),
        "udp" => Ok(ipv4::UDP),
        _ => value(word, "icmp, icmp6, tcp, udp or a protocol number"),
    }
}

/// In decimal, or in hex as `ip` and tcpdump print it.
pub(super) fn flow_label(word: &str) -> Result<u32> {
    let label = word.strip_prefix("0x").map_or(word.parse(), |hex| u32::from_str_radix(hex, 16));
    let label = label.ok().filter(|label| *label < 1 << 20);
    label.with_context(|| format!("`{word}` is not a flow label from 0 to 0xfffff"))
}

/// `what` completes "is not".
pub(super) fn value<T: FromStr>(word: &str, what: &str) -> Result<T> {
    word.parse().ok().with_context(|| format!("`{word}` is not {what}"))
}
