//! The one writer of what ARP has learned.

use std::sync::Arc;

use super::{
    Adjacency, BUCKETS, GroupId, NeighborKey, NextHopId, Slot, Tables, Usage, arp_cache,
    usage::Mark,
};
use crate::epoch::Slots;

/// Publishes neighbors to the workers. It never waits for them.
pub struct NeighborWriter {
    tables: Arc<Tables>,
    slots: Slots,
}

impl NeighborWriter {
    pub(super) fn new(tables: Arc<Tables>) -> Self {
        Self { slots: Slots::new(&tables.epochs, 1..arp_cache::SLOTS), tables }
    }

    /// The tables that it writes.
    pub fn tables(&self) -> &Arc<Tables> {
        &self.tables
    }

    /// Adds a neighbor to the ARP cache, or changes it. False if no slot is free yet.
    #[must_use]
    pub fn publish(&mut self, key: NeighborKey, adjacency: Adjacency) -> bool {
        let cache = &self.tables.arp_cache;
        if let Some((slot, _)) = cache.lookup(key) {
            cache.update(slot, adjacency);
            return true;
        }
        let Some(slot) = self.slots.take().map(Slot) else { return false };
        self.take_marks(|usage| usage.host(slot));
        cache.insert(slot, key, adjacency);
        true
    }

    /// Takes a neighbor out of the ARP cache.
    pub fn withdraw(&mut self, key: NeighborKey) {
        if let Some(slot) = self.tables.arp_cache.remove(key) {
            self.slots.retire(slot.0);
        }
    }

    /// Says where the gateway of a next hop is, or that this is not known.
    pub fn set_gateway(&mut self, id: NextHopId, adjacency: Option<Adjacency>) {
        self.tables.next_hops.set_adjacency(id, adjacency);
    }

    /// Says which gateway gets each share of a group's flows.
    pub fn set_buckets(&mut self, group: GroupId, buckets: &[NextHopId; BUCKETS]) {
        self.tables.next_hops.set_buckets(group, buckets);
    }

    /// True if a worker has sent to this neighbor, as a host or as `gateway`, since the last call.
    pub fn take_used(&mut self, key: NeighborKey, gateway: Option<NextHopId>) -> bool {
        let slot = self.tables.arp_cache.lookup(key).map(|(slot, _)| slot);
        slot.is_some_and(|slot| self.take_marks(|usage| usage.host(slot)))
            | gateway.is_some_and(|id| self.take_marks(|usage| usage.gateway(id)))
    }

    fn take_marks(&self, mark: impl Fn(&Usage) -> &Mark) -> bool {
        self.tables.usage.iter().fold(false, |used, usage| used | mark(usage).take())
    }
}

#[cfg(test)]
mod tests {
    use std::{
        collections::HashMap,
        sync::atomic::{AtomicBool, Ordering::Relaxed},
        thread,
    };

    use super::*;
    use crate::{Epochs, InterfaceId, Interfaces, Mac};

    fn writer(epochs: &Epochs) -> NeighborWriter {
        Tables::create(Interfaces::new(Vec::new()), 0, 1, epochs).1
    }

    fn key(number: u32) -> NeighborKey {
        // Scattered addresses, because consecutive ones would hardly share a chain.
        let address =
            number.wrapping_mul(number).wrapping_mul(0x2545_f491).wrapping_add(number * 2);
        NeighborKey { scope: InterfaceId(1), address: address.into() }
    }

    /// Every byte of the adjacency is `byte`, so a torn one shows.
    fn uniform(byte: u8) -> Adjacency {
        Adjacency { mac: Mac([byte; 6]), interface: InterfaceId(byte.into()) }
    }

    #[test]
    fn agrees_with_a_map_when_nearly_full() {
        let (mut writer, mut oracle) = (writer(&Epochs::default()), HashMap::new());
        for number in 0..400_000_u32 {
            let (key, adjacency) = (key(number % 120_007), uniform(number.to_le_bytes()[0]));
            if number % 3 == 0 {
                writer.withdraw(key);
                oracle.remove(&key);
            } else {
                assert!(writer.publish(key, adjacency));
                oracle.insert(key, adjacency);
            }
        }
        for key in (0..120_007).map(key) {
            assert_eq!(writer.tables.neighbor(key), oracle.get(&key).copied());
        }
    }

    #[test]
    fn readers_never_see_a_torn_foreign_or_missing_entry() {
        let (epochs, done) = (Epochs::default(), AtomicBool::new(false));
        let mut writer = writer(&epochs);
        let tables = writer.tables.clone();
        // Even keys stay and have even bytes. Odd ones come and go around them.
        for number in (0..60_000).step_by(2) {
            assert!(writer.publish(key(number), uniform(0)));
        }
        thread::scope(|scope| {
            let reader = scope.spawn(|| {
                let mut reader = epochs.reader();
                for number in (0..60_000).cycle().take_while(|_| !done.load(Relaxed)) {
                    let _pass = reader.enter();
                    match tables.neighbor(key(number)) {
                        Some(found) => {
                            assert_eq!(found, uniform(found.mac.0[0]));
                            assert_eq!(u32::from(found.mac.0[0]) % 2, number % 2);
                        }
                        None => assert_eq!(number % 2, 1, "a lasting entry went missing"),
                    }
                }
            });
            for round in 0..40_u8 {
                for number in 0..60_000 {
                    if number % 2 == 1 && round % 2 == 1 {
                        writer.withdraw(key(number));
                    } else {
                        let byte = round * 2 + u8::from(number % 2 == 1);
                        let _ = writer.publish(key(number), uniform(byte));
                    }
                }
            }
            done.store(true, Relaxed);
            reader.join().unwrap();
        });
    }
}
