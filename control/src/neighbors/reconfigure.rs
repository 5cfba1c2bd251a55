//! What reloads, commands, routes and links do to the neighbors.

use std::{mem, net::IpAddr, sync::Arc};

use hashbrown::HashSet;
use hopline_config::Neighbor;
use hopline_dataplane::{Adjacency, Interfaces, IpNeighbor, NeighborWriter};

use super::{
    NeighborError, Neighbors,
    groups::Groups,
    publish::Publisher,
    solicit::Requests,
    table::{Entry, State, Table},
};
use crate::{KnownNeighbor, NextHopChange, Routes, context::Context};

impl Neighbors {
    pub(crate) fn new(cx: &Context<'_>, routes: &Routes, writer: NeighborWriter) -> Self {
        let mut neighbors = Self {
            table: Table::default(),
            requests: Requests::new(cx),
            groups: Groups::default(),
            publisher: Publisher::new(writer),
            config: cx.topology.config().clone(),
        };
        neighbors.add_configured(cx);
        neighbors.add_next_hops(cx, routes, Groups::default());
        neighbors.publisher.fill_new_tables(&neighbors.table, None, |_| false);
        neighbors
    }

    /// Moves every entry that still makes sense into new tables. Only a reload enters the file's
    /// neighbors anew, so that no other change of the tables undoes a command.
    pub(crate) fn adopt(
        &mut self,
        cx: &Context<'_>,
        old: &Interfaces,
        routes: &Routes,
        writer: NeighborWriter,
    ) {
        let is_reload = !Arc::ptr_eq(&self.config, cx.topology.config());
        self.config = cx.topology.config().clone();
        let mut old_publisher = mem::replace(&mut self.publisher, Publisher::new(writer));
        let (old_table, old_groups) = (mem::take(&mut self.table), mem::take(&mut self.groups));
        let wanted: HashSet<_> = old_table.unresolved_keys().collect();
        for (key, mut entry) in old_table.into_entries() {
            // A static neighbor belongs to its interface's name, which may have another device now.
            if let State::Static { adjacency, .. } = &mut entry.state
                && let Some(id) =
                    old.get(adjacency.interface).and_then(|it| cx.topology.id(&it.name))
            {
                adjacency.interface = id;
            }
            let link = entry.adjacency().map_or(key.scope, |adjacency| adjacency.interface);
            let new_key = cx.interfaces().neighbor(link, key.address);
            let stays = match &mut entry.state {
                State::Static { manual, .. } => *manual || !is_reload,
                State::Unresolved { askers, .. } => {
                    askers.retain(|asker| cx.unmoved(asker.link).is_some());
                    cx.unmoved(link).is_some() && new_key == key
                }
                State::Learned { used, .. } => {
                    *used = old_publisher.take_used(key).then_some(cx.now).or(*used);
                    cx.unmoved(link).is_some()
                }
            };
            let has_family =
                cx.interface(link).is_some_and(|it| key.address.is_ipv4() || it.has_ipv6());
            if stays && has_family && !self.table.get(new_key).is_some_and(Entry::is_static) {
                self.set(cx, new_key, entry);
            }
        }
        self.requests.restart();
        if is_reload {
            self.add_configured(cx);
        }
        self.add_next_hops(cx, routes, old_groups);
        self.publisher
            .fill_new_tables(&self.table, Some(old_publisher), |key| wanted.contains(&key));
    }

    /// Enters the neighbors of a router that this one replaces. No packet is under way yet.
    pub(crate) fn inherit(
        &mut self,
        cx: &Context<'_>,
        neighbors: impl IntoIterator<Item = KnownNeighbor>,
    ) {
        for KnownNeighbor { interface, address, mac, age } in neighbors {
            let link = cx.interface(interface).filter(|it| address.is_ipv4() || it.has_ipv6());
            let Some(key) = link.map(|link| cx.interfaces().neighbor(link.id, address)) else {
                continue;
            };
            match mac {
                _ if self.adjacency(key).is_some() => {}
                Some(mac) if cx.is_up(interface) && self.has_room_for(cx, key) => {
                    let adjacency = Adjacency { mac, interface };
                    let state = State::Learned { adjacency, requests: 0, used: None };
                    let due = Some(cx.now + self.refresh_after(cx, key).saturating_sub(age));
                    self.set(cx, key, Entry { state, since: cx.now.saturating_sub(age), due });
                }
                Some(_) => {}
                None => self.declare_dead(cx, key),
            }
        }
        self.publisher.fill_new_tables(&self.table, None, |_| false);
        while self.groups.catch_up(cx, &self.table, self.publisher.writer()) {}
    }

    /// Enters the file's neighbors. What a command has said of one holds until the file agrees.
    fn add_configured(&mut self, cx: &Context<'_>) {
        for (key, at) in cx.config().all_neighbors().filter_map(|each| locate(cx, &each)) {
            let old = self.table.get(key).filter(|old| old.is_static());
            if old.is_none_or(|old| old.adjacency() == Some(at)) {
                self.set(cx, key, Entry::fixed(cx.now, at, false));
            }
        }
    }

    /// Enters the gateways and groups of the routes.
    fn add_next_hops(&mut self, cx: &Context<'_>, routes: &Routes, old_groups: Groups) {
        routes.next_hops().for_each(|change| self.note_next_hop(cx, change));
        self.groups.reduce_all(cx, &self.table, old_groups, self.publisher.writer());
    }

    pub(crate) fn add_manual(
        &mut self,
        cx: &Context<'_>,
        neighbor: &Neighbor<impl Copy + Into<IpAddr>>,
    ) -> Result<(IpNeighbor, Adjacency), NeighborError> {
        let (key, at) = locate(cx, neighbor).ok_or(NeighborError::Interface)?;
        if !self.has_room_for(cx, key) {
            return Err(NeighborError::Full);
        }
        self.set(cx, key, Entry::fixed(cx.now, at, true));
        Ok((key, at))
    }

    pub(crate) fn handle_next_hop(&mut self, cx: &Context<'_>, change: NextHopChange) {
        let added = if let NextHopChange::GroupAdded(id, _) = change { Some(id) } else { None };
        self.note_next_hop(cx, change);
        if let Some(id) = added {
            self.groups.reduce(cx, &self.table, id, self.publisher.writer());
        }
    }

    fn note_next_hop(&mut self, cx: &Context<'_>, change: NextHopChange) {
        match change {
            NextHopChange::GatewayAdded(key, id) => self.publisher.add_gateway(key, id),
            NextHopChange::GatewayRemoved(key) => self.publisher.remove_gateway(key),
            NextHopChange::GroupAdded(id, members) => {
                self.groups.add(id, members).into_iter().for_each(|key| self.watch(cx, key));
            }
            NextHopChange::GroupRemoved(id) => self.groups.remove(id),
        }
    }

    /// The members of a group are asked for from the start, with or without traffic.
    fn watch(&mut self, cx: &Context<'_>, key: IpNeighbor) {
        match self.table.get(key) {
            None => self.forget(cx, key),
            Some(Entry { state: State::Learned { requests: 0, .. }, since, .. }) => {
                self.table.reschedule(key, *since + self.refresh_after(cx, key));
            }
            Some(_) => {}
        }
    }

    /// What was learned on a link may be wrong when it returns. Returns the neighbors forgotten.
    pub(crate) fn follow_links(&mut self, cx: &Context<'_>) -> Vec<IpNeighbor> {
        self.groups.links_changed();
        let lost = self.table.iter().filter(|(key, entry)| match entry.state {
            State::Static { .. } => false,
            State::Learned { adjacency, .. } => !cx.is_up(adjacency.interface),
            State::Unresolved { .. } => !cx.has_link_to(*key),
        });
        let lost: Vec<_> = lost.map(|(key, _)| key).collect();
        lost.iter().for_each(|key| self.declare_dead(cx, *key));
        lost
    }
}

/// The name and the place of a static neighbor, unless its interface is unknown.
fn locate(
    cx: &Context<'_>,
    neighbor: &Neighbor<impl Copy + Into<IpAddr>>,
) -> Option<(IpNeighbor, Adjacency)> {
    let interface = cx.topology.id(&neighbor.interface)?;
    let key = cx.interfaces().neighbor(interface, neighbor.address);
    Some((key, Adjacency { mac: neighbor.mac, interface }))
}
