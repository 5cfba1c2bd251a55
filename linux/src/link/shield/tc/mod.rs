//! A shield as tc filters, where tcx cannot be had.

mod filter;

use std::io;

use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::{
    RouteNetlinkMessage,
    tc::{TcAttribute, TcHandle, TcMessage},
};
use tracing::warn;

use self::filter::{Entry, Filter, chain, filters, first_priority};
use super::{Direction, Shield};
use crate::{device::Device, link::journal::Change, netlink::Netlink};

const CREATE: u16 = NLM_F_CREATE | NLM_F_EXCL;

pub(super) fn add(shield: Shield, netlink: &mut Netlink, device: &Device) -> io::Result<()> {
    // The router that this one replaces has added them.
    if Change::is_on(device, |change| *change == Change::Shield(shield)) {
        return Ok(());
    }
    match netlink.change(RouteNetlinkMessage::NewQueueDiscipline(qdisc(device)), CREATE) {
        Ok(()) => Change::Qdisc.record(netlink, device)?,
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => (),
        Err(error) => return Err(error),
    }
    Change::Shield(shield).record(netlink, device)?;
    Filter::new(shield, Direction::Ingress).add(netlink, device)?;
    if has_ingress_qdisc(netlink, device)? {
        let name = &device.name;
        warn!(
            "the `ingress` qdisc of {name} takes no egress filter, so Linux may send there beside \
             the router; replace it with `clsact`"
        );
        return Ok(());
    }
    Filter::new(shield, Direction::Egress).add(netlink, device)
}

pub(super) fn is_missing(
    shield: Shield,
    netlink: &mut Netlink,
    device: &Device,
) -> io::Result<bool> {
    for direction in Direction::BOTH {
        let is_absent = Filter::new(shield, direction).find(netlink, device)?.is_none();
        if is_absent && (direction == Direction::Ingress || !has_ingress_qdisc(netlink, device)?) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The newest filter of a priority runs first, so ours is added anew. True if one was.
pub(super) fn move_ahead(
    shield: Shield,
    netlink: &mut Netlink,
    device: &Device,
) -> io::Result<bool> {
    let mut has_moved = false;
    for direction in Direction::BOTH {
        let (filter, present) =
            (Filter::new(shield, direction), chain(direction, netlink, device)?);
        let first = first_priority(&present);
        if filter.earlier(&present).any(|other| other.priority() >= first) {
            filter.stand_in().add(netlink, device)?;
            filter.remove(netlink, device)?;
            filter.add(netlink, device)?;
            filter.stand_in().remove(netlink, device)?;
            has_moved = true;
        }
    }
    Ok(has_moved)
}

/// The priority of somebody's filter that runs before one of the shield's.
pub(super) fn earlier_priority(
    shield: Shield,
    netlink: &mut Netlink,
    device: &Device,
) -> io::Result<Option<u32>> {
    for direction in Direction::BOTH {
        let present = chain(direction, netlink, device)?;
        if let Some(other) = Filter::new(shield, direction).earlier(&present).next() {
            return Ok(Some(other.priority()));
        }
    }
    Ok(None)
}

pub(in crate::link) fn remove(
    shield: Shield,
    netlink: &mut Netlink,
    device: &Device,
) -> io::Result<()> {
    Direction::BOTH.into_iter().try_for_each(|direction| {
        let filter = Filter::new(shield, direction);
        filter.stand_in().remove(netlink, device)?;
        filter.remove(netlink, device)
    })
}

fn has_ingress_qdisc(netlink: &mut Netlink, device: &Device) -> io::Result<bool> {
    let found =
        netlink.list(&RouteNetlinkMessage::GetQueueDiscipline(<_>::default()), Entry::parse)?;
    Ok(found.iter().any(|it| it.header.index == device.index.cast_signed() && it.kind == "ingress"))
}

/// Leaves the qdisc in place if somebody else has hung a filter on it since.
pub(in crate::link) fn remove_qdisc(netlink: &mut Netlink, device: &Device) -> io::Result<()> {
    for direction in Direction::BOTH {
        if !filters(direction, netlink, device)?.is_empty() {
            return Ok(());
        }
    }
    unless_gone(netlink.change(RouteNetlinkMessage::DelQueueDiscipline(qdisc(device)), 0))
}

fn unless_gone(removed: io::Result<()>) -> io::Result<()> {
    match removed.as_ref().map_err(io::Error::raw_os_error) {
        Err(Some(libc::ENOENT | libc::EINVAL)) => Ok(()),
        _ => removed,
    }
}

fn message(device: &Device, parent: TcHandle) -> TcMessage {
    let mut message = TcMessage::with_index(device.index.cast_signed());
    message.header.parent = parent;
    message
}

fn qdisc(device: &Device) -> TcMessage {
    let mut message = message(device, TcHandle::CLSACT);
    message.header.handle = TcHandle { major: u16::MAX, minor: 0 };
    message.attributes.push(TcAttribute::Kind("clsact".into()));
    message
}
