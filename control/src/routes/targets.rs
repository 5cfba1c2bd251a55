//! The targets of routes, each stored once, with its next hop and the ports that it depends on.

use std::sync::Arc;

use hashbrown::HashMap;
use hopline_config::{Action, Path, Target};
use hopline_dataplane::{InterfaceId, Interfaces, NextHop, NextHopId, RouteWriter, VrfId};

use super::{
    Listener, NextHopChange, RouteError,
    next_hops::{NextHops, Spec},
    rib::Candidate,
};
use crate::Topology;

/// A set of ports, a bit for each.
pub(super) type Ports = u64;

const EVERY_PORT: Ports = Ports::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct TargetId(u32);

/// What a prefix leads to.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Goal {
    Route(Arc<Target>),
    /// One of the router's own entries: an address, a broadcast, a reserved range.
    Builtin(VrfId, NextHop),
}

pub(super) struct Entry {
    pub(super) goal: Goal,
    pub(super) vrf: VrfId,
    next_hop: NextHopId,
    spec: Spec,
    /// It is usable while one of these is up.
    ports: Ports,
    users: usize,
}

impl Entry {
    pub(super) fn is_usable(&self, down: Ports) -> bool {
        self.ports & !down != 0
    }
}

#[derive(Default)]
pub(super) struct Targets {
    ids: HashMap<Goal, TargetId>,
    entries: Vec<Option<Entry>>,
    free: Vec<TargetId>,
    next_hops: NextHops,
}

impl Targets {
    pub(super) fn get(&self, id: TargetId) -> &Entry {
        self.entries[id.0 as usize].as_ref().expect("a route keeps its target alive")
    }

    /// The next hop of the first of `candidates` that is usable while the ports `down` are.
    pub(super) fn choose(&self, candidates: &[Candidate], down: Ports) -> Option<NextHopId> {
        let mut targets = candidates.iter().map(|candidate| self.get(candidate.target));
        targets.find(|target| target.is_usable(down)).map(|target| target.next_hop)
    }

    /// Finds or makes a target, and counts one more route for it.
    pub(super) fn acquire(
        &mut self,
        goal: Goal,
        topology: &Topology,
        writer: &mut RouteWriter,
        listener: Listener<'_>,
    ) -> Result<TargetId, RouteError> {
        if let Some(&id) = self.ids.get(&goal) {
            self.entry_mut(id).users += 1;
            return Ok(id);
        }
        let (vrf, spec, ports) = match &goal {
            Goal::Builtin(vrf, next_hop) => (*vrf, Spec::Single(*next_hop), EVERY_PORT),
            Goal::Route(target) => resolve(target, topology, writer.tables().interfaces())?,
        };
        let next_hop = self.next_hops.acquire(&spec, writer, listener)?;
        let id = self.free.pop().unwrap_or_else(|| {
            self.entries.push(None);
            TargetId((self.entries.len() - 1).try_into().expect("there are fewer routes"))
        });
        self.ids.insert(goal.clone(), id);
        self.entries[id.0 as usize] = Some(Entry { goal, vrf, next_hop, spec, ports, users: 1 });
        Ok(id)
    }

    /// Counts one route less, after that route has left the tables.
    pub(super) fn release(
        &mut self,
        id: TargetId,
        writer: &mut RouteWriter,
        listener: Listener<'_>,
    ) {
        self.entry_mut(id).users -= 1;
        if let Some(entry) = self.entries[id.0 as usize].take_if(|entry| entry.users == 0) {
            self.ids.remove(&entry.goal);
            self.free.push(id);
            self.next_hops.release(&entry.spec, writer, listener);
        }
    }

    pub(super) fn next_hops(&self) -> impl Iterator<Item = NextHopChange> {
        self.next_hops.all()
    }

    fn entry_mut(&mut self, id: TargetId) -> &mut Entry {
        self.entries[id.0 as usize].as_mut().expect("a route keeps its target alive")
    }
}

/// Turns a target's names into numbers.
fn resolve(
    target: &Target,
    topology: &Topology,
    interfaces: &Interfaces,
) -> Result<(VrfId, Spec, Ports), RouteError> {
    let vrf = topology.vrf(&target.vrf).ok_or_else(|| RouteError::Vrf(target.vrf.clone()))?;
    let refuse = |next_hop| Ok((vrf, Spec::Single(next_hop), EVERY_PORT));
    let paths = match &target.action {
        Action::Forward(paths) => paths,
        Action::Blackhole => return refuse(NextHop::Blackhole),
        Action::Unreachable => return refuse(NextHop::Unreachable),
        Action::Prohibit => return refuse(NextHop::Prohibit),
    };
    let interface = |path: &Path| {
        let found = topology.id(&path.interface).and_then(|id| interfaces.get(id));
        let found = found.filter(|found| found.vrf == vrf).map(|found| found.id);
        found.ok_or_else(|| RouteError::Interface(path.interface.clone(), target.vrf.clone()))
    };
    let ports = |links: &[InterfaceId]| {
        links.iter().filter_map(|id| interfaces.get(*id)).fold(0, |set, link| set | 1 << link.port)
    };
    if let [path @ Path { via: None, .. }] = &paths[..] {
        let id = interface(path)?;
        return Ok((vrf, Spec::Single(NextHop::Attached(id)), ports(&[id])));
    }
    let gateways = paths.iter().map(|path| {
        let via = path.via.ok_or(RouteError::Paths)?;
        Ok((interfaces.neighbor(interface(path)?, via), path.weight.max(1)))
    });
    let mut gateways: Vec<_> = gateways.collect::<Result<_, RouteError>>()?;
    gateways.sort_unstable();
    gateways.dedup_by_key(|(key, _)| *key);
    let ports = gateways.iter().fold(0, |set, (key, _)| set | ports(interfaces.links(key)));
    match gateways[..] {
        [] => Err(RouteError::Paths),
        [(key, _)] => Ok((vrf, Spec::Single(NextHop::Gateway(key)), ports)),
        _ => Ok((vrf, Spec::Group(gateways), ports)),
    }
}
