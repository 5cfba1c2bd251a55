//! Made-up prefixes in the shape of the Internet's table.

use std::net::Ipv4Addr;

use fastrand::Rng;
use hashbrown::HashSet;
use ipnet::Ipv4Net;

use crate::table::is_routable;

/// Prefixes of each length in a million, roughly as on the Internet. The rest are /24s.
#[rustfmt::skip]
const MIX: [(u8, usize); 20] = [
    (8, 16), (9, 14), (10, 40), (11, 100), (12, 300), (13, 600), (14, 1200), (15, 2200),
    (16, 14_000), (17, 9000), (18, 15_000), (19, 27_000), (20, 47_000), (21, 55_000),
    (22, 118_000), (23, 105_000), (25, 300), (27, 300), (29, 300), (32, 300),
];

/// The mean number of prefixes in a /16 that has any.
const PER_BLOCK: usize = 32;

/// `count` different prefixes, in order. As networks announce them, they crowd into some of the
/// /16s, and come in runs of neighbors.
pub(crate) fn prefixes(count: usize, rng: &mut Rng) -> Vec<Ipv4Net> {
    let mut blocks: Vec<u32> = (0..1 << 16).map(|block| block << 16).collect();
    blocks.retain(|block| is_routable(Ipv4Addr::from_bits(*block)));
    rng.shuffle(&mut blocks);
    blocks.truncate(count.div_ceil(PER_BLOCK));

    let mut found = HashSet::with_capacity(count);
    let quotas = MIX.map(|(length, share)| (length, share * count / 1_000_000));
    for (length, quota) in quotas.into_iter().chain([(24, count)]) {
        let goal = count.min(found.len() + quota);
        while found.len() < goal {
            let block = blocks[rng.usize(..blocks.len()).min(rng.usize(..blocks.len()))];
            let run = run(block | rng.u32(..1 << 16), length);
            found.extend(run.take((1 << rng.u8(..4)).min(goal - found.len())));
        }
    }
    let mut prefixes: Vec<_> = found.into_iter().collect();
    prefixes.sort_unstable();
    prefixes
}

/// The prefix of this length that holds `address`, and those after it.
fn run(address: u32, length: u8) -> impl Iterator<Item = Ipv4Net> {
    let addresses = (address..=u32::MAX).step_by(1 << (32 - length)).map(Ipv4Addr::from_bits);
    let prefixes = addresses.map(move |address| Ipv4Net::new_assert(address, length).trunc());
    prefixes.take_while(|prefix| is_routable(prefix.network()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_has_its_size_the_mix_and_clusters() {
        let table = prefixes(100_000, &mut Rng::with_seed(1));
        let of_length = |length| table.iter().filter(|each| each.prefix_len() == length).count();
        assert_eq!((table.len(), of_length(22)), (100_000, 11_800));
        assert!((58_000..62_000).contains(&of_length(24)));
        let blocks: HashSet<_> = table.iter().map(|each| each.addr().to_bits() >> 16).collect();
        assert!(blocks.len() < 10_000, "{}", blocks.len());
        assert_eq!(table, prefixes(100_000, &mut Rng::with_seed(1)));
    }
}
