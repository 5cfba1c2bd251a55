//! Alternative routes, which have one key (`ip route append`), and what a notification does to
//! their order.

use std::sync::Arc;

use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE};

use super::{Stale, devices::Devices, route::Route};

/// In the kernel's order. Nearly always there is one.
pub(super) type Alternatives = Vec<Arc<Route>>;

/// The route that packets take: the first of the most preferred that works.
pub(super) fn in_use<'a>(
    alternatives: &'a [Arc<Route>],
    devices: &Devices,
) -> Option<&'a Arc<Route>> {
    alternatives.iter().min_by_key(|route| {
        let has_no_carrier = route.sole_device().is_some_and(|device| !devices.has_carrier(device));
        (has_no_carrier || route.is_dead(), -i16::from(route.preference))
    })
}

/// Follows an addition or a replacement that came with `flags`. Returns true if it may have been
/// another change than it seems.
pub(super) fn add(alternatives: &mut Alternatives, new: Route, flags: u16) -> Result<bool, Stale> {
    let (has, is_ipv6) = (|flag| flags & flag != 0, new.is_ipv6);
    let is_known = alternatives.iter().any(|old| old.may_be(&new));
    match &mut alternatives[..] {
        [] => alternatives.push(new.into()),
        [only] if has(NLM_F_EXCL | NLM_F_REPLACE) => *only = new.into(),
        // Only the route's flags have changed.
        _ if is_known && !has(NLM_F_CREATE | NLM_F_REPLACE) => {}
        // A changed next-hop object makes each of its routes seem to replace the first.
        _ if is_known || has(NLM_F_EXCL) => return Err(Stale),
        [first, ..] if !is_ipv6 && has(NLM_F_REPLACE) => *first = new.into(),
        _ if !is_ipv6 && has(NLM_F_APPEND) => alternatives.push(new.into()),
        _ if !is_ipv6 && has(NLM_F_CREATE) => alternatives.insert(0, new.into()),
        // An IPv6 route with a gateway joins the first other one, and the message names all paths.
        [only] if is_ipv6 && new.extends(only) => {
            *only = new.into();
            // This may also be a second route, if either of them has a next-hop object.
            return Ok(true);
        }
        _ if is_ipv6 && !has(NLM_F_REPLACE) && !new.has_gateway() => alternatives.push(new.into()),
        _ => return Err(Stale),
    }
    Ok(false)
}

/// Follows a deletion.
pub(super) fn delete(
    alternatives: &mut Alternatives,
    gone: &Route,
    devices: &Devices,
) -> Result<(), Stale> {
    let mut fitting = (0..alternatives.len()).filter(|&at| alternatives[at].may_be(gone));
    match (fitting.next(), fitting.next(), &mut alternatives[..]) {
        (Some(at), None, _) => drop(alternatives.remove(at)),
        // IPv6 paths go one by one.
        (None, _, [only]) if gone.is_ipv6 && only.is_multipath() && only.extends(gone) => {
            *only = only.without(gone).into();
        }
        (None, _, others) if went_before(gone, others, devices) => {}
        _ => return Err(Stale),
    }
    Ok(())
}

/// Whether the copy may have lost a route already, with its device or its address.
fn went_before(gone: &Route, others: &[Arc<Route>], devices: &Devices) -> bool {
    let is_down = gone.sole_device().is_some_and(|device| !devices.is_up(device));
    (is_down || gone.is_connected()) && !others.iter().any(|other| other.is_multipath())
}
