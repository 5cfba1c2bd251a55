//! The notifications that can concern some tables.

use std::io;

use crate::{
    cbpf::{self, load_halfword, load_word, skip, verdict},
    netlink::Netlink,
};

const RTNLGRP_NEXTHOP: u32 = 32;
const GROUPS: [u32; 6] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    RTNLGRP_NEXTHOP,
];
/// Room for some 80,000 notifications; the kernel takes the memory only while they wait.
const BACKLOG: usize = 32 << 20;

/// Where a notification has its type, and a route's has the type and value of its first attribute.
const KIND_AT: u32 = 4;
const ATTRIBUTE_AT: u32 = 30;
const VALUE_AT: u32 = 32;

/// The kernel keeps the routes of other tables back, so that a flood there crowds out none of ours.
pub(super) fn subscribe(tables: impl Iterator<Item = u32>) -> io::Result<Netlink> {
    let (pass, discard) = (verdict(u32::MAX), verdict(0));
    let mut steps = vec![
        load_halfword(KIND_AT),
        skip(libc::RTM_NEWROUTE.to_be().into(), 1, 0),
        skip(libc::RTM_DELROUTE.to_be().into(), 0, 2),
        load_halfword(ATTRIBUTE_AT),
        skip(libc::RTA_TABLE.to_be().into(), 1, 0),
        pass,
        load_word(VALUE_AT),
    ];
    steps.extend(tables.flat_map(|table| [skip(table.to_be(), 0, 1), pass]));
    steps.push(discard);

    let netlink = Netlink::open()?.subscribe(&GROUPS, BACKLOG)?;
    cbpf::attach(&netlink, &steps)?;
    Ok(netlink)
}
