//! The kernel's next-hop objects (`ip nexthop`), which `netlink-packet-route` does not know.

use std::{
    collections::{HashMap, HashSet},
    io,
};

use super::path::{Action, Path};
use crate::{
    device::LOOPBACK,
    netlink::{ListAll, Netlink, address, attributes, number},
};

pub(super) const RTM_NEWNEXTHOP: u16 = 104;
pub(super) const RTM_DELNEXTHOP: u16 = 105;
const RTM_GETNEXTHOP: u16 = 106;

const HEADER: usize = 8;
const FLAGS_AT: usize = 4;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_BLACKHOLE: u16 = 4;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP: u16 = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
enum Object {
    Path(Path),
    Blackhole,
    /// Ids and weights.
    Group(Vec<(u32, u16)>),
}

impl Object {
    fn members(&self) -> &[(u32, u16)] {
        if let Self::Group(members) = self { members } else { &[] }
    }
}

/// All objects, by id.
#[derive(Default)]
pub(super) struct NextHops(HashMap<u32, Object>);

impl NextHops {
    pub(super) fn read(netlink: &mut Netlink) -> io::Result<Self> {
        let request = ListAll { kind: RTM_GETNEXTHOP, header: HEADER };
        Ok(Self(netlink.list(&request, parse)?.into_iter().collect()))
    }

    /// Takes note of an object. Returns its id if there was one with that id.
    pub(super) fn insert(&mut self, payload: &[u8]) -> Option<u32> {
        let (id, new) = parse(payload)?;
        self.0.insert(id, new).map(|_| id)
    }

    /// Takes note that an object is gone, and returns its id.
    pub(super) fn remove(&mut self, payload: &[u8]) -> Option<u32> {
        let (id, _) = parse(payload)?;
        self.0.remove(&id);
        Some(id)
    }

    /// Forgets the objects that the kernel removes without notice when `device` stops working, and
    /// the groups that it takes them out of.
    pub(super) fn forget_device(&mut self, device: u32) {
        let is_lost = |_: &u32, object: &mut Object| match object {
            Object::Path(path) => path.device == device,
            Object::Blackhole => device == LOOPBACK,
            Object::Group(_) => false,
        };
        let lost: HashSet<_> = self.0.extract_if(is_lost).map(|(id, _)| id).collect();
        self.0.retain(|_, object| !object.members().iter().any(|(id, _)| lost.contains(id)));
    }

    /// Whether the object `id` is `part`, or has it as a member.
    pub(super) fn involves(&self, id: u32, part: u32) -> bool {
        let members = self.0.get(&id).map(Object::members).unwrap_or_default();
        id == part || members.iter().any(|(member, _)| *member == part)
    }

    /// What a route to the object `id` does.
    pub(super) fn action(&self, id: u32) -> Option<Action> {
        let alone = [(id, 1)];
        let members = match self.0.get(&id)? {
            Object::Group(members) => members.as_slice(),
            _ => &alone,
        };
        let mut paths = Vec::new();
        for &(member, weight) in members {
            match self.0.get(&member)? {
                Object::Path(path) => paths.push(Path { weight, ..*path }),
                // The kernel allows one only as a group's sole member.
                Object::Blackhole => return Some(Action::Blackhole),
                Object::Group(_) => return None,
            }
        }
        Some(Action::Forward(paths))
    }
}

fn parse(payload: &[u8]) -> Option<(u32, Object)> {
    let mut path = Path::new(0, number(payload.get(FLAGS_AT..)?)?);
    let (mut id, mut object) = (None, None);
    for (kind, value) in attributes(payload, HEADER) {
        match kind {
            NHA_ID => id = number(value),
            NHA_GROUP => {
                object = Some(Object::Group(value.as_chunks().0.iter().map(member).collect()))
            }
            NHA_BLACKHOLE => object = Some(Object::Blackhole),
            NHA_OIF => path.device = number(value)?,
            NHA_GATEWAY => path.via = address(value),
            NHA_ENCAP => path.encapsulates = true,
            _ => (),
        }
    }
    Some((id?, object.unwrap_or(Object::Path(path))))
}

/// Reads a `struct nexthop_grp`.
fn member(&[a, b, c, d, low, high, _, _]: &[u8; 8]) -> (u32, u16) {
    (u32::from_ne_bytes([a, b, c, d]), u16::from_le_bytes([low, high]).saturating_add(1))
}
