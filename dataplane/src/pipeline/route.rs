//! Route: where does this packet go?

use super::{Arrival, Exit, Flow, Note};
use crate::{DropReason, NeighborKey, NextHop, NextHopId, Punt, Refusal, SourceCheck, Tables};

/// The neighbor that a packet goes to.
#[derive(Clone, Copy)]
pub(super) struct Way {
    pub(super) neighbor: NeighborKey,
    /// Its next hop, unless the neighbor is the destination itself.
    pub(super) gateway: Option<NextHopId>,
}

#[inline]
pub(super) fn route(
    tables: &Tables,
    arrival: Arrival<'_>,
    note: &mut impl FnMut(Note<'_>),
) -> Result<Way, Exit> {
    let Arrival { ingress, link, ip } = arrival;
    if !source_is_plausible(tables, arrival) {
        return Err(DropReason::SourceCheck.into());
    }
    let id = tables.fib(ingress.vrf).lookup(ip.destination());
    let (id, next_hop) = tables.pick(id, || Flow::of(ip));
    note(Note::Routed(next_hop));

    let way = match next_hop {
        NextHop::Broadcast | NextHop::Multicast if ingress.has_twin => Err(Punt::Host.into()),
        // RFC 2644; RFC 1812, 5.3.5.1
        NextHop::Broadcast => Err(DropReason::Broadcast.into()),
        NextHop::Multicast => Err(DropReason::Multicast.into()),
        NextHop::Martian => Err(DropReason::MartianDestination.into()),
        // RFC 1812, 5.3.4; RFC 1122, 3.3.6
        _ if link.destination.is_multicast() => Err(DropReason::LinkBroadcast.into()),
        // Whatever its TTL (RFC 1812, 4.2.2.9).
        NextHop::Local(owner) => Err(Punt::Local(owner).into()),
        NextHop::Blackhole => Err(DropReason::Blackhole.into()),
        NextHop::NoRoute | NextHop::Group(_) => Err(Refusal::NoRoute.into()),
        NextHop::Unreachable => Err(Refusal::Unreachable.into()),
        NextHop::Prohibit => Err(Exit::from(Refusal::Prohibited)),
        NextHop::Gateway(neighbor) => Ok(Way { neighbor, gateway: Some(id) }),
        NextHop::Attached(interface) => Ok(Way {
            neighbor: tables.interfaces().neighbor(interface, ip.destination()),
            gateway: None,
        }),
    }?;
    // RFC 1812, 5.3.1
    if ip.ttl() <= 1 {
        return Err(Refusal::TtlExpired.into());
    }
    Ok(way)
}

/// The reverse path check (RFC 3704). As in Linux, a default route counts, and so does any path
/// of a group.
#[inline]
fn source_is_plausible(tables: &Tables, Arrival { ingress, ip, .. }: Arrival<'_>) -> bool {
    if ingress.source_check == SourceCheck::Off || ip.source().is_unspecified() {
        return true;
    }
    let interfaces = tables.interfaces();
    let acceptable = |neighbor: NeighborKey| {
        ingress.source_check == SourceCheck::Loose
            || interfaces.links(&neighbor).contains(&ingress.id)
    };
    match tables.lookup(ingress.vrf, ip.source()) {
        NextHop::Attached(interface) => acceptable(interfaces.neighbor(interface, ip.source())),
        NextHop::Gateway(gateway) => acceptable(gateway),
        NextHop::Group(group) => tables.members(group).any(acceptable),
        _ => false,
    }
}
