//! The host's policy rules (`ip rule`).

use std::io;

use netlink_packet_route::{AddressFamily, RouteNetlinkMessage, rule::RuleMessage};

use crate::netlink::{Netlink, nested, number};

/// The length of a `struct fib_rule_hdr`.
const HEADER: usize = 12;
const FRA_PRIORITY: u16 = 6;
const FRA_L3MDEV: u16 = 19;
const FRA_PROTOCOL: u16 = 21;

/// The priority of the rule by which Linux looks in the main table.
const MAIN: u32 = 32_766;

/// A policy rule that somebody has added or deleted.
#[derive(Clone, Copy, Debug)]
pub struct Rule {
    /// Its family.
    pub is_ipv6: bool,
    /// Its place in the list.
    pub priority: u32,
    /// True for the rule of the main table, which Linux has by itself.
    pub is_deleted: bool,
}

pub(super) fn read(netlink: &mut Netlink) -> io::Result<Vec<Rule>> {
    let all = netlink.list(&RouteNetlinkMessage::GetRule(RuleMessage::default()), parse)?;
    let deleted = [false, true].into_iter().filter_map(|is_ipv6| {
        // A family without any rule has no policy routing.
        let mut of_family = all.iter().filter(|(rule, _)| rule.is_ipv6 == is_ipv6).peekable();
        let is_deleted = of_family.peek().is_some() && of_family.all(|it| it.0.priority != MAIN);
        is_deleted.then_some(Rule { is_ipv6, priority: MAIN, is_deleted })
    });
    let added = all.iter().filter(|(_, is_automatic)| !is_automatic).map(|(rule, _)| *rule);
    Ok(added.chain(deleted).collect())
}

/// Also says whether Linux has made it.
fn parse(payload: &[u8]) -> Option<(Rule, bool)> {
    let (&[family, ..], rest) = payload.split_first_chunk::<HEADER>()?;
    let is_automatic = nested(rest, FRA_PROTOCOL) == Some(&[libc::RTPROT_KERNEL])
        || nested(rest, FRA_L3MDEV).is_some();
    let is_ipv6 = match family.into() {
        AddressFamily::Inet => false,
        AddressFamily::Inet6 => true,
        _ => return None,
    };
    let priority = nested(rest, FRA_PRIORITY).and_then(number).unwrap_or(0);
    Some((Rule { is_ipv6, priority, is_deleted: false }, is_automatic))
}
