//! Where packets go, by the kernel and by a list of routes.

use std::{cmp::Reverse, net::IpAddr};

use hopline_config::{Action, Path, Route};
use ipnet::IpNet;

/// An address in each prefix of the scripts, outside all the longer ones.
const ADDRESSES: &[&str] = &[
    "203.0.113.1",
    "10.9.0.1",
    "10.1.9.1",
    "10.1.2.3",
    "2001:db8:99::1",
    "fd09::1",
    "fd01:9::1",
    "fd01:2::3",
];

#[derive(Debug, PartialEq)]
pub(super) struct Answer {
    pub(super) address: IpAddr,
    verdict: Verdict,
}

#[derive(Debug, PartialEq)]
enum Verdict {
    NoRoute,
    Dropped(Action),
    /// Gateways, devices and weights, sorted.
    Sent(Vec<(Option<IpAddr>, String, u16)>),
}

impl Answer {
    /// Whether the two are alike as far as `route` can tell: it prints neither why a packet is
    /// dropped, nor all paths.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        match (&self.verdict, &other.verdict) {
            (Verdict::Dropped(_), Verdict::Dropped(_)) => true,
            (Verdict::Sent(paths), Verdict::Sent(others)) => {
                paths.iter().any(|path| others.iter().any(|it| (it.0, &it.1) == (path.0, &path.1)))
            }
            (one, other) => one == other,
        }
    }
}

fn addresses() -> impl Iterator<Item = IpAddr> {
    ADDRESSES.iter().map(|address| address.parse().expect("an address"))
}

/// The command that prints the kernel's answers, for packets that it forwards. They come from a
/// device that no route leads to, since IPv6 prefers a route back to the same one.
pub(super) fn question() -> String {
    let get = |address: IpAddr| {
        let source = if address.is_ipv4() { "192.0.2.77" } else { "2001:db8:1::77" };
        // IPv6 caches a lookup in the next-hop object that it ends at, and would report that route
        // for all others with the object. A new route empties the caches.
        format!(
            "route add 3fff::/20 dev far0\nroute del 3fff::/20\n\
             route get fibmatch {address} from {source} iif far0\n"
        )
    };
    format!(
        "ip -force -oneline -batch - 2>&1 <<END\n{}END",
        addresses().map(get).collect::<String>()
    )
}

pub(super) fn of_kernel(printed: &str) -> Vec<Answer> {
    let lines: Vec<&str> = printed.lines().filter(|it| !it.starts_with("Command failed")).collect();
    assert_eq!(lines.len(), ADDRESSES.len(), "{printed}");
    let answer = |(address, line): (IpAddr, &str)| {
        let verdict = match line.strip_prefix("RTNETLINK answers: ") {
            Some("Network is unreachable") => Verdict::NoRoute,
            Some("Invalid argument") => Verdict::Dropped(Action::Blackhole),
            Some("No route to host") => Verdict::Dropped(Action::Unreachable),
            Some("Permission denied") => Verdict::Dropped(Action::Prohibit),
            Some(other) => panic!("{other}"),
            None => sent(line.split("nexthop").filter_map(printed_path)),
        };
        Answer { address, verdict }
    };
    addresses().zip(lines).map(answer).collect()
}

fn printed_path(text: &str) -> Option<(Option<IpAddr>, String, u16)> {
    let words = || text.split_whitespace().filter(|word| *word != "inet6");
    let after = |keyword| words().skip_while(|word| *word != keyword).nth(1);
    let gateway = after("via").map(|via| via.parse().expect("an address"));
    Some((gateway, after("dev")?.into(), after("weight").map_or(Some(1), |it| it.parse().ok())?))
}

/// The answers of a router with `routes`.
pub(super) fn of_routes(routes: &[Route<IpNet>]) -> Vec<Answer> {
    let path = |path: &Path| {
        let device = if path.interface == "lan" { "eth0" } else { "eth1" };
        (path.gateway(), device.to_owned(), path.weight)
    };
    let answer = |address| {
        let holding = routes.iter().filter(|route| route.prefix.contains(&address));
        let best = holding.min_by_key(|route| (Reverse(route.prefix.prefix_len()), route.metric));
        let verdict = match best.map(|route| &route.target.action) {
            None => Verdict::NoRoute,
            Some(Action::Forward(paths)) => sent(paths.iter().map(path)),
            Some(action) => Verdict::Dropped(action.clone()),
        };
        Answer { address, verdict }
    };
    addresses().map(answer).collect()
}

fn sent(paths: impl Iterator<Item = (Option<IpAddr>, String, u16)>) -> Verdict {
    let mut paths: Vec<_> = paths.collect();
    paths.sort();
    if let [(.., weight)] = &mut paths[..] {
        *weight = 1;
    }
    Verdict::Sent(paths)
}
