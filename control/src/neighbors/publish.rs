//! Tells the workers where the neighbors are.
//!
//! A worker that knows a neighbor sends to it at once, and would overtake the packets that are
//! still on their way through the control core. So a new neighbor is held back until no packet
//! that might be for it is in the punt queue, and those that were sent to it have left the port.

use std::time::Duration;

use hashbrown::HashMap;
use hopline_dataplane::{Adjacency, IpNeighbor, NeighborWriter, NextHopId};

use super::table::{Entry, Table};
use crate::{
    Time,
    context::Context,
    egress::{Egress, Ticket},
};

/// A neighbor is held back no longer than this, whatever its port does.
const LONGEST_HOLD: Duration = Duration::from_millis(100);
/// Nor for more packets than this, which is more than a default retry queue and the punt queue
/// hold for it. A stream that never pauses is too much for the control core.
const MOST_PACKETS: usize = 8192;
/// A sweep keeps the punt queue from ever running empty. After this many rounds the control core
/// is asked to empty it in one go.
const MOST_ROUNDS: usize = 16;

/// A neighbor that the workers are yet to hear of.
struct Pending {
    deadline: Time,
    /// The last packet that the control core has sent to it.
    last: Option<Ticket>,
    packets: usize,
}

pub(super) struct Publisher {
    writer: NeighborWriter,
    gateways: HashMap<IpNeighbor, NextHopId>,
    pending: HashMap<IpNeighbor, Pending>,
    /// For how many rounds the punt queue has held neighbors back.
    rounds_held: usize,
}

impl Publisher {
    pub(super) fn new(writer: NeighborWriter) -> Self {
        Self { writer, gateways: HashMap::new(), pending: HashMap::new(), rounds_held: 0 }
    }

    pub(super) fn writer(&mut self) -> &mut NeighborWriter {
        &mut self.writer
    }

    pub(super) fn add_gateway(&mut self, key: IpNeighbor, id: NextHopId) {
        self.gateways.insert(key, id);
        self.writer.set_gateway(id, self.writer.tables().neighbor(key));
    }

    pub(super) fn remove_gateway(&mut self, key: IpNeighbor) {
        self.gateways.remove(&key);
    }

    pub(super) fn is_gateway(&self, key: IpNeighbor) -> bool {
        self.gateways.contains_key(&key)
    }

    /// True if a worker has sent to the neighbor since the last call.
    pub(super) fn take_used(&mut self, key: IpNeighbor) -> bool {
        self.writer.take_used(key, self.gateways.get(&key).copied())
    }

    /// Has [`Self::publish_ready`] publish a neighbor that the workers do not know.
    pub(super) fn add(&mut self, cx: &Context<'_>, key: IpNeighbor) {
        let pending = Pending { deadline: cx.now + LONGEST_HOLD, last: None, packets: 0 };
        self.pending.insert(key, pending);
    }

    /// Moves a neighbor. If the workers know it, they follow at once.
    pub(super) fn replace(&mut self, cx: &Context<'_>, key: IpNeighbor, to: Adjacency) {
        if !self.pending.contains_key(&key) && !self.write(key, to) {
            self.add(cx, key);
        }
    }

    pub(super) fn withdraw(&mut self, key: IpNeighbor) {
        self.pending.remove(&key);
        if let Some(id) = self.gateways.get(&key) {
            self.writer.set_gateway(*id, None);
        }
        self.writer.withdraw(key);
    }

    /// Holds a pending neighbor back until the packet of `ticket` has left.
    pub(super) fn hold_until(&mut self, key: IpNeighbor, ticket: Ticket) {
        if let Some(pending) = self.pending.get_mut(&key) {
            pending.last = Some(ticket);
            pending.packets += 1;
        }
    }

    pub(super) fn is_pending(&self, key: IpNeighbor) -> bool {
        self.pending.contains_key(&key)
    }

    pub(super) fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    pub(super) fn is_held_up(&self) -> bool {
        self.rounds_held >= MOST_ROUNDS
    }

    /// Publishes the neighbors that need not wait any longer. True if there were any.
    pub(super) fn publish_ready(
        &mut self,
        cx: &Context<'_>,
        table: &Table,
        egress: &Egress,
        punts_waiting: bool,
    ) -> bool {
        let is_held = punts_waiting && !self.pending.is_empty();
        self.rounds_held = if is_held { self.rounds_held + 1 } else { 0 };
        self.publish_if(table, |_, pending| {
            let is_overdue = cx.now >= pending.deadline || pending.packets > MOST_PACKETS;
            is_overdue || !is_held && pending.last.is_none_or(|last| egress.has_left(last))
        })
    }

    /// Fills new tables. Only those neighbors stay pending which the `old` publisher held back, or
    /// which `was_wanted`, because packets for them may be under way.
    pub(super) fn fill_new_tables(
        &mut self,
        table: &Table,
        mut old: Option<Self>,
        was_wanted: impl Fn(IpNeighbor) -> bool,
    ) {
        self.publish_if(table, |key, pending| {
            let Some(held) = old.as_mut().and_then(|old| old.pending.remove(&key)) else {
                return !was_wanted(key);
            };
            *pending = held;
            false
        });
    }

    fn publish_if(
        &mut self,
        table: &Table,
        mut is_ready: impl FnMut(IpNeighbor, &mut Pending) -> bool,
    ) -> bool {
        let mut pending = std::mem::take(&mut self.pending);
        let before = pending.len();
        pending.retain(|key, pending| {
            let adjacency = table.get(*key).and_then(Entry::adjacency);
            adjacency.is_some_and(|to| !(is_ready(*key, pending) && self.write(*key, to)))
        });
        // Visiting a map costs its capacity, which a reload makes as large as the table.
        pending.shrink_to(64);
        self.pending = pending;
        self.pending.len() < before
    }

    /// False if the cache has no free entry yet. A static neighbor on a disabled interface is kept
    /// from the workers, which would send to it.
    fn write(&mut self, key: IpNeighbor, adjacency: Adjacency) -> bool {
        let link = self.writer.tables().interfaces().get(adjacency.interface);
        if link.is_some_and(|link| !link.enabled) {
            self.withdraw(key);
            return true;
        }
        if let Some(id) = self.gateways.get(&key) {
            self.writer.set_gateway(*id, Some(adjacency));
        }
        self.writer.publish(key, adjacency)
    }
}
