//! Made-up prefixes in the shape of the Internet's table.

use fastrand::Rng;
use hashbrown::HashSet;

use crate::Family;

/// The mean number of prefixes in a block that has any.
const PER_BLOCK: usize = 32;

/// `count` different prefixes, in order. As networks announce them, they crowd into some of the
/// blocks, and come in runs of neighbors.
pub(crate) fn prefixes<F: Family>(count: usize, rng: &mut Rng) -> Vec<F> {
    let mut blocks: Vec<F> = {
        let all = onward(F::holding(F::INTERNET.first(), F::BLOCK_LENGTH));
        all.take(1 << (F::BLOCK_LENGTH - F::INTERNET.length())).collect()
    };
    blocks.retain(|block| F::is_routable(block.first()));
    rng.shuffle(&mut blocks);
    blocks.truncate(count.div_ceil(PER_BLOCK));

    let mut found = HashSet::with_capacity(count);
    let quotas = F::MIX.iter().map(|(length, share)| (*length, share * count / 1_000_000));
    for (length, quota) in quotas.chain([(F::USUAL_LENGTH, count)]) {
        let wanted = count.min(found.len() + quota);
        while found.len() < wanted {
            let block = blocks[rng.usize(..blocks.len()).min(rng.usize(..blocks.len()))];
            let run = onward(F::holding(block.nth(rng.u128(..) & F::varying_bits(length)), length));
            let run = run.take_while(|prefix| F::is_routable(prefix.first()));
            found.extend(run.take((1 << rng.u8(..4)).min(wanted - found.len())));
        }
    }
    let mut prefixes: Vec<_> = found.into_iter().collect();
    prefixes.sort_unstable();
    prefixes
}

/// Adds prefixes inside the others until `percent` of all are longer than the usual length.
pub(crate) fn add_long<F: Family>(prefixes: &mut Vec<F>, percent: usize, rng: &mut Rng) {
    let (long, short): (Vec<F>, Vec<F>) =
        prefixes.iter().partition(|prefix| prefix.length() > F::USUAL_LENGTH);
    let mut long: HashSet<F> = long.into_iter().collect();
    while long.len() * (100 - percent) < short.len() * percent {
        let address = short[rng.usize(..short.len())].nth(rng.u128(..));
        if F::is_routable(address) {
            long.insert(F::holding(address, rng.u8(F::USUAL_LENGTH + 1..=F::BITS)));
        }
    }
    *prefixes = short.into_iter().chain(long).collect();
    prefixes.sort_unstable();
}

/// A prefix, and all of its length that come after it.
fn onward<F: Family>(prefix: F) -> impl Iterator<Item = F> {
    std::iter::successors(Some(prefix), |prefix| {
        let after = F::address(F::bits(prefix.nth(u128::MAX)).wrapping_add(1));
        Some(F::holding(after, prefix.length())).filter(|next| next > prefix)
    })
}

#[cfg(test)]
mod tests {
    use ipnet::{Ipv4Net, Ipv6Net};

    use super::*;

    #[test]
    fn a_table_has_its_size_the_mix_and_clusters() {
        let table: Vec<Ipv4Net> = prefixes(100_000, &mut Rng::with_seed(1));
        let of_length = |length| table.iter().filter(|each| each.prefix_len() == length).count();
        assert_eq!((table.len(), of_length(22)), (100_000, 11_800));
        assert!((58_000..62_000).contains(&of_length(24)));
        let blocks: HashSet<_> = table.iter().map(|each| each.addr().to_bits() >> 16).collect();
        assert!(blocks.len() < 10_000, "{}", blocks.len());
        assert_eq!(table, prefixes(100_000, &mut Rng::with_seed(1)));
    }

    /// The Internet's 160,000 prefixes are in about 7,000 /24s, 11,000 /32s and 19,000 /40s.
    #[test]
    fn an_ipv6_table_branches_about_as_often_as_the_internets() {
        let table: Vec<Ipv6Net> = prefixes(160_000, &mut Rng::with_seed(1));
        for (length, real) in [(24, 7000), (32, 11_000), (40, 19_000)] {
            let longer = table.iter().filter(|each| each.prefix_len() > length);
            let blocks: HashSet<_> =
                longer.map(|each| Ipv6Net::holding(each.first(), length)).collect();
            assert!(blocks.len().abs_diff(real) < real / 3, "/{length}: {}", blocks.len());
        }
    }

    #[test]
    fn long_prefixes_reach_their_share() {
        let mut table: Vec<Ipv4Net> = prefixes(50_000, &mut Rng::with_seed(1));
        add_long(&mut table, 2, &mut Rng::with_seed(2));
        let long = table.iter().filter(|each| each.prefix_len() > 24).count();
        assert_eq!(long * 1000 / table.len(), 20);
        assert!(table.is_sorted_by(|one, next| one < next));
    }
}
