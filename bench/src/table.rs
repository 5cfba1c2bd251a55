//! A routing table to measure with, and the right answers to lookups in it.

use std::{fs, io::Read, net::Ipv4Addr, path::Path, sync::OnceLock};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use flate2::read::MultiGzDecoder;
use hashbrown::HashMap;
use hopline_dataplane::limits;
use ipnet::Ipv4Net;

use crate::{DESTINATIONS, PORTS, seeded};

/// The size of the seeded table that stands for the Internet's.
const FULL: usize = 1_000_000;
const LONGEST_FILE: u64 = 1 << 30;

/// An address, and the port that its longest prefix leads to.
#[derive(Clone, Copy, Debug)]
pub struct Destination {
    /// The address.
    pub address: Ipv4Addr,
    /// The port.
    pub port: u8,
}

/// Prefixes, each leading to a random port.
pub struct Table {
    routes: Vec<(Ipv4Net, u8)>,
    /// For each prefix length, the port of each network.
    by_length: OnceLock<Vec<HashMap<u32, u8>>>,
    destinations: OnceLock<Vec<Destination>>,
}

impl Table {
    /// `count` prefixes with the Internet's mix of lengths, the same every time.
    pub fn seeded(count: usize) -> Self {
        Self::new(seeded::prefixes(count, &mut Rng::with_seed(1)))
    }

    /// The prefixes in `file`, or without one a million seeded ones.
    pub fn full(file: Option<&Path>) -> Result<Self> {
        let Some(file) = file else { return Ok(Self::seeded(FULL)) };
        let table = fs::read(file).map_err(Into::into).and_then(|bytes| Self::parse(&bytes));
        table.with_context(|| format!("cannot use the table {}", file.display()))
    }

    /// Takes the first word of each line. Prefixes that no router forwards to are left out.
    fn parse(bytes: &[u8]) -> Result<Self> {
        let mut expanded = Vec::new();
        let bytes = if bytes.starts_with(&[0x1f, 0x8b]) {
            MultiGzDecoder::new(bytes).take(LONGEST_FILE).read_to_end(&mut expanded)?;
            ensure!((expanded.len() as u64) < LONGEST_FILE, "it expands to more than 1 GiB");
            &expanded
        } else {
            bytes
        };
        let text = String::from_utf8_lossy(bytes);
        let mut prefixes = Vec::new();
        for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
            let word = line.split_whitespace().next();
            let Some(word) = word.filter(|word| !word.contains(['#', ':'])) else { continue };
            let prefix: Ipv4Net = word.parse().ok().with_context(|| {
                format!("line {number} does not start with a prefix such as 192.0.2.0/24")
            })?;
            prefixes.push(prefix.trunc());
        }
        prefixes.retain(|prefix| is_routable(prefix.network()));
        prefixes.sort_unstable();
        prefixes.dedup();
        ensure!(prefixes.len() >= 16, "it has fewer than 16 routable IPv4 prefixes");
        ensure!(prefixes.len() < limits::ROUTES, "it has {} prefixes or more", limits::ROUTES);
        Ok(Self::new(prefixes))
    }

    fn new(prefixes: Vec<Ipv4Net>) -> Self {
        let mut ports: Vec<_> = (0..PORTS).cycle().take(prefixes.len()).collect();
        Rng::with_seed(2).shuffle(&mut ports);
        let routes = prefixes.into_iter().zip(ports).collect();
        Self { routes, by_length: OnceLock::new(), destinations: OnceLock::new() }
    }

    /// The prefixes in order, each with its port.
    pub fn routes(&self) -> &[(Ipv4Net, u8)] {
        &self.routes
    }

    /// The routes that hold `address`, longest first. Shares no code with the tables under test.
    pub fn matches(&self, address: Ipv4Addr) -> impl Iterator<Item = (Ipv4Net, u8)> {
        let by_length = self.by_length.get_or_init(|| {
            let mut maps = vec![HashMap::new(); 33];
            for (prefix, port) in &self.routes {
                maps[usize::from(prefix.prefix_len())].insert(prefix.addr().to_bits(), *port);
            }
            maps
        });
        (0..=32).rev().filter_map(move |length| {
            let prefix = Ipv4Net::new_assert(address, length).trunc();
            Some((prefix, *by_length[usize::from(length)].get(&prefix.addr().to_bits())?))
        })
    }

    /// [`DESTINATIONS`] random addresses in random prefixes.
    pub fn destinations(&self) -> &[Destination] {
        self.destinations.get_or_init(|| {
            let mut rng = Rng::with_seed(3);
            let addresses = std::iter::repeat_with(|| {
                let (prefix, _) = self.routes[rng.usize(..self.routes.len())];
                prefix.network() | prefix.hostmask() & Ipv4Addr::from_bits(rng.u32(..))
            });
            let destination =
                |address| Some(Destination { address, port: self.matches(address).next()?.1 });
            let routable = addresses.filter(|address| is_routable(*address));
            routable.filter_map(destination).take(DESTINATIONS).collect()
        })
    }
}

/// Neither a martian nor in 198.18.0.0/15 (RFC 2544), where the router's own subnets are.
pub(crate) fn is_routable(address: Ipv4Addr) -> bool {
    !matches!(address.octets(), [0 | 127 | 224.., ..] | [169, 254, ..] | [198, 18 | 19, ..])
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use flate2::{Compression, write::GzEncoder};

    use super::*;

    #[test]
    fn a_file_is_read_plain_or_gzip_without_what_cannot_be_routed() {
        let good: String = (0..20).map(|n| format!("10.0.{n}.7/24 via x\r\n")).collect();
        let text = format!("# a table\n\n2001:db8::/32\n224.0.0.0/4\n10.0.0.0/24\n{good}");
        let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
        gzip.write_all(text.as_bytes()).unwrap();
        for bytes in [text.into_bytes(), gzip.finish().unwrap()] {
            assert_eq!(Table::parse(&bytes).unwrap().routes().len(), 20);
        }
    }

    #[test]
    fn a_bad_line_is_named() {
        let error = Table::parse(b"10.0.0.0/8\n10.0.0.0/33\n").err().unwrap();
        assert!(error.to_string().starts_with("line 2 "), "{error}");
    }
}
