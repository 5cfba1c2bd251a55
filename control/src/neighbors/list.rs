//! Reads the neighbor table, for `show neighbors`.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use hopline_dataplane::{Family, InterfaceId, Mac, NeighborKey};

use super::{Neighbors, table::State};
use crate::{context::Shared, retry_queue::RetryQueue};

/// How far a neighbor is trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NeighborState {
    /// It is being asked for.
    Incomplete,
    /// It has answered recently.
    Reachable,
    /// It is in use, and being asked to confirm.
    Refreshing,
    /// A gateway of an ECMP group that has stopped answering.
    Dead,
    /// It is in the configuration.
    Static,
    /// It was added by a command.
    Manual,
}

impl NeighborState {
    /// The name in commands and metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Incomplete => "incomplete",
            Self::Reachable => "reachable",
            Self::Refreshing => "refreshing",
            Self::Dead => "dead",
            Self::Static => "static",
            Self::Manual => "manual",
        }
    }
}

/// One line of the neighbor table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NeighborEntry<A = Ipv4Addr> {
    /// Its address and scope.
    pub key: NeighborKey<A>,
    /// The interface that it is on, or is looked for on.
    pub interface: InterfaceId,
    /// Its MAC, if known.
    pub mac: Option<Mac>,
    /// How far it is trusted.
    pub state: NeighborState,
    /// The time since it was made or last confirmed.
    pub age: Duration,
    /// How many packets wait for it.
    pub waiting: usize,
}

impl NeighborEntry<IpAddr> {
    /// The same entry, if the neighbor is of the family `A`.
    pub fn of_family<A: Family>(self) -> Option<NeighborEntry<A>> {
        let Self { key, interface, mac, state, age, waiting } = self;
        Some(NeighborEntry { key: key.of_family()?, interface, mac, state, age, waiting })
    }
}

impl Neighbors {
    pub(crate) fn list(
        &self,
        shared: &Shared,
        queue: &RetryQueue,
    ) -> impl Iterator<Item = NeighborEntry<IpAddr>> {
        self.table.iter().map(move |(key, entry)| NeighborEntry {
            key,
            interface: entry.adjacency().map_or_else(|| shared.link_to(key), |at| at.interface),
            mac: entry.adjacency().map(|adjacency| adjacency.mac),
            state: match entry.state {
                State::Unresolved { dead: false, .. } => NeighborState::Incomplete,
                State::Unresolved { dead: true, .. } => NeighborState::Dead,
                State::Learned { requests: 0, .. } => NeighborState::Reachable,
                State::Learned { .. } => NeighborState::Refreshing,
                State::Static { manual: false, .. } => NeighborState::Static,
                State::Static { manual: true, .. } => NeighborState::Manual,
            },
            age: shared.now.saturating_sub(entry.since),
            waiting: queue.waiting_for(key),
        })
    }
}
