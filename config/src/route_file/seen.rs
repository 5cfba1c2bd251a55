//! Tells whether a file names a prefix for the first time, in far less memory than a table takes.

use std::hash::BuildHasher;

use hashbrown::HashSet;
use ipnet::IpNet;

/// The prefixes so far. It may take a new prefix for an old one, but never an old one for new.
#[derive(Default)]
pub(super) struct Seen {
    /// Most large files are sorted, and then this is enough.
    highest: Option<IpNet>,
    hashes: Option<HashSet<u64>>,
}

impl Seen {
    /// Notes `prefix`, and tells whether it is surely new.
    #[inline]
    pub(super) fn insert(&mut self, prefix: IpNet) -> bool {
        if let Some(hashes) = &mut self.hashes {
            return hashes.insert(hashes.hasher().hash_one(prefix));
        }
        let is_highest = Some(prefix) > self.highest;
        if is_highest {
            self.highest = Some(prefix);
        }
        is_highest
    }

    /// Like [`Self::insert`], but also sure of a new prefix that is out of order. The first such
    /// prefix costs a pass over the `earlier` ones.
    pub(super) fn insert_unordered(
        &mut self,
        prefix: IpNet,
        earlier: impl Iterator<Item = IpNet>,
    ) -> bool {
        if self.hashes.is_none() && Some(prefix) < self.highest {
            let hashes = self.hashes.insert(HashSet::new());
            for prefix in earlier {
                hashes.insert(hashes.hasher().hash_one(prefix));
            }
        }
        self.insert(prefix)
    }
}
