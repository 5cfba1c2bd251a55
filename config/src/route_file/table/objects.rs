//! Linux's next-hop objects.

use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use ipnet::IpNet;

use super::entry::Entry;
use crate::{
    Action, Config, Path, Route, Target,
    error::Fault,
    resolve::check_joins,
    route_list::Targets,
    syntax::{DraftPath, Member},
    word::Word,
};

const OBJECTS: usize = 100_000;

pub(crate) enum NextHop {
    /// One path, or a blackhole.
    Single(Arc<Target>),
    Group(Vec<Member>),
}

#[derive(Default)]
pub(crate) struct Objects {
    by_id: HashMap<u32, NextHop>,
    /// The targets made since the last change: by object, family, and the target that lacked paths.
    targets: HashMap<(u32, bool, Arc<Target>), Arc<Target>>,
    /// An upper bound for the number of members in all groups.
    members: usize,
}

impl Objects {
    pub(crate) fn has(&self, id: u32) -> bool {
        self.by_id.contains_key(&id)
    }

    /// What it costs to look at all objects.
    pub(super) fn size(&self) -> usize {
        self.by_id.capacity() + self.members
    }

    /// Why Linux would refuse to add `new`, or to replace by it.
    pub(crate) fn conflict(&self, id: u32, new: &NextHop, replaces: bool) -> Option<String> {
        let is_group = |object: &NextHop| matches!(object, NextHop::Group(_));
        match (self.by_id.get(&id), new) {
            (Some(_), _) if !replaces => Some(format!("there is a next hop {id} already")),
            (Some(old), _) if is_group(old) != is_group(new) => {
                Some("a group and a single next hop cannot replace each other".into())
            }
            (_, NextHop::Group(members)) => {
                let wrong = members.iter().find(|it| self.by_id.get(&it.id).is_none_or(is_group));
                wrong.map(|it| format!("there is no single next hop {} above this line", it.id))
            }
            _ => None,
        }
    }

    pub(crate) fn insert(&mut self, id: u32, object: NextHop) -> Result<(), Fault> {
        if let NextHop::Group(members) = &object {
            self.members += members.len();
        }
        self.by_id.insert(id, object);
        self.targets = HashMap::new();
        if self.by_id.len() > OBJECTS {
            return Err(Fault::past_limit(OBJECTS, "next-hop objects"));
        }
        Ok(())
    }

    /// Deletes one or all, and the groups that this empties. Gives their ids.
    pub(super) fn delete(&mut self, id: Option<u32>) -> HashSet<u32> {
        self.targets = HashMap::new();
        let is_named = |own: u32| id.is_none_or(|id| id == own);
        for object in self.by_id.values_mut() {
            if let NextHop::Group(members) = object {
                members.retain(|member| !is_named(member.id));
            }
        }
        let is_gone = |own: &u32, object: &mut NextHop| {
            is_named(*own) || matches!(object, NextHop::Group(members) if members.is_empty())
        };
        self.by_id.extract_if(is_gone).map(|(id, _)| id).collect()
    }

    /// The target of `entry`, which has an object in place of paths.
    pub(super) fn target(
        &mut self,
        prefix: IpNet,
        entry: &Entry,
        config: &Config,
        targets: &mut Targets,
    ) -> Result<Arc<Target>, Fault> {
        let id = entry.attributes.object;
        let key = (id, prefix.addr().is_ipv6(), Arc::clone(&entry.target));
        if let Some(known) = self.targets.get(&key) {
            return Ok(Arc::clone(known));
        }
        let target = Target { vrf: entry.target.vrf.clone(), action: self.action(id)? };
        let route = Route { prefix, metric: 0, target: targets.share(target)? };
        let unfit =
            |error| Fault::new(0..0, format!("this route cannot use next hop {id}: {error}"));
        config.check_route(&route).map_err(unfit)?;
        self.targets.insert(key, Arc::clone(&route.target));
        Ok(route.target)
    }

    fn action(&self, id: u32) -> Result<Action, Fault> {
        let members = match self.by_id.get(&id) {
            Some(NextHop::Group(members)) if members.len() > 1 => members,
            Some(NextHop::Group(members)) => return Ok(self.single(members[0].id)?.action.clone()),
            _ => return Ok(self.single(id)?.action.clone()),
        };
        let (mut paths, place) = (Vec::new(), Word::detached(""));
        for &Member { id, weight } in members {
            let [path] = self.single(id)?.paths() else {
                return Err(place.fault(format!("the blackhole {id} is in a group with others")));
            };
            // Two objects may be alike, and their shares then add up.
            match paths.iter_mut().find(|other: &&mut Path| other.has_next_hop_of(path)) {
                Some(other) if DraftPath::WEIGHTS.contains(&(other.weight + weight)) => {
                    other.weight += weight
                }
                _ => {
                    check_joins(&paths, path, place)?;
                    paths.push(Path { weight, ..path.clone() });
                }
            }
        }
        if let [only] = &mut paths[..] {
            only.weight = 1;
        }
        Ok(Action::Forward(paths))
    }

    fn single(&self, id: u32) -> Result<&Target, Fault> {
        match self.by_id.get(&id) {
            Some(NextHop::Single(target)) => Ok(target),
            _ => Err(Fault::new(0..0, format!("this route needs next hop {id}, which is not in the file"))
                .help("without `nexthop_compat_mode`, `ip route` leaves out the paths; add the output of `ip nexthop`")),
        }
    }
}
