//! The host's IPsec policies (`ip xfrm policy`). A kernel that cannot be asked counts as having none.

use netlink_sys::protocols::NETLINK_XFRM;

use crate::netlink::{ListAll, Netlink};

const XFRM_MSG_GETPOLICY: u16 = 0x15;
const XFRMNLGRP_POLICY: u32 = 4;
const BACKLOG: usize = 64 << 10;

/// Three fields of a `struct xfrm_userpolicy_info`.
const FAMILY_AT: usize = 40;
const SOURCE_LENGTH_AT: usize = 43;
const DIRECTION_AT: usize = 160;
const OUT: u8 = 1;
const FORWARD: u8 = 2;

pub(crate) fn subscribe() -> Option<Netlink> {
    Netlink::open_for(NETLINK_XFRM).and_then(|it| it.subscribe(&[XFRMNLGRP_POLICY], BACKLOG)).ok()
}

pub(super) fn has_transit_policy() -> bool {
    let request = ListAll { kind: XFRM_MSG_GETPOLICY, header: 0 };
    let listed =
        Netlink::open_for(NETLINK_XFRM).and_then(|mut it| it.list(&request, is_for_transit));
    listed.is_ok_and(|policies| policies.contains(&true))
}

/// An outbound policy for a single source is taken to be for the host's own packets.
fn is_for_transit(policy: &[u8]) -> Option<bool> {
    let family = u16::from_ne_bytes(*policy.get(FAMILY_AT..)?.first_chunk()?);
    let single = if i32::from(family) == libc::AF_INET { 32 } else { 128 };
    let direction = *policy.get(DIRECTION_AT)?;
    Some(direction == FORWARD || direction == OUT && *policy.get(SOURCE_LENGTH_AT)? < single)
}
