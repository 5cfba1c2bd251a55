//! Packets that wait for ARP.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, VecDeque},
};

use hashbrown::HashMap;
use hopline_dataplane::{InterfaceId, NeighborKey};

/// An IP packet that the control core is sending on.
pub(crate) struct Held {
    /// As it arrived or was made: a transit packet's TTL has not been lowered yet.
    pub(crate) packet: Vec<u8>,
    /// Where it arrived, unless it is the router's own.
    pub(crate) ingress: Option<InterfaceId>,
}

/// Packets with their arrival numbers.
type Queue = VecDeque<(u64, Held)>;

/// Sorts last for the longest queue, and among those for the one with the oldest packet.
type Rank = (usize, Reverse<u64>, NeighborKey);

#[derive(Default)]
pub(crate) struct RetryQueue {
    queues: HashMap<NeighborKey, Queue>,
    ranks: BTreeSet<Rank>,
    arrivals: u64,
    total: usize,
}

impl RetryQueue {
    /// Adds a packet. Returns how many older ones had to go to keep within `limits`.
    pub(crate) fn push(
        &mut self,
        key: NeighborKey,
        held: Held,
        limits: &hopline_config::Arp,
    ) -> usize {
        self.arrivals += 1;
        let numbered = (self.arrivals, held);
        self.change(key, |queue| queue.push_back(numbered));
        let before = self.total;
        while self.waiting_for(key) > limits.queue_per_neighbor {
            self.change(key, Queue::pop_front);
        }
        while self.total > limits.queue_total
            && let Some(&(_, _, longest)) = self.ranks.last()
        {
            self.change(longest, Queue::pop_front);
        }
        before - self.total
    }

    /// Removes a neighbor's packets, in arrival order.
    pub(crate) fn take(&mut self, key: NeighborKey) -> impl ExactSizeIterator<Item = Held> + use<> {
        self.change(key, std::mem::take).into_iter().map(|(_, held)| held)
    }

    pub(crate) fn waiting_for(&self, key: NeighborKey) -> usize {
        self.queues.get(&key).map_or(0, Queue::len)
    }

    pub(crate) fn len(&self) -> usize {
        self.total
    }

    /// Changes one queue, and keeps the total and the ranks true.
    fn change<T>(&mut self, key: NeighborKey, change: impl FnOnce(&mut Queue) -> T) -> T {
        let rank =
            |queue: &Queue| queue.front().map(|(oldest, _)| (queue.len(), Reverse(*oldest), key));
        let mut queue = self.queues.remove(&key).unwrap_or_default();
        rank(&queue).inspect(|rank| _ = self.ranks.remove(rank));
        self.total -= queue.len();
        let result = change(&mut queue);
        self.total += queue.len();
        if let Some(rank) = rank(&queue) {
            self.ranks.insert(rank);
            self.queues.insert(key, queue);
        }
        result
    }
}
