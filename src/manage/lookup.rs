//! `route get`. It asks the tables that the workers read, and not the routes that they were
//! compiled from.

use std::net::{IpAddr, Ipv6Addr};

use anyhow::{Context, Result, bail, ensure};
use hopline_dataplane::{
    Family, Flow, Interface, IpNeighbor, NextHop, VrfId,
    wire::{ipv4, ipv6},
};

use super::{
    Answer, Manager, Names,
    report::{Kind, Lookup},
    words::{self, Words},
};

const KEYS: &[&str] = &["vrf", "dev", "from", "ipproto", "sport", "dport", "flowlabel", "family"];

impl Manager {
    pub(super) fn get_route(&self, words: &[String], answer: &mut Answer) -> Result<()> {
        let found = self.look_up(&Words::parse(words, KEYS)?)?;
        answer.admit(found.via.unwrap_or(found.destination).is_ipv6())?;
        answer.send(found)
    }

    fn look_up(&self, words: &Words) -> Result<Lookup> {
        let destination = words.address()?;
        // With both of their writers held, the tables stand still.
        let routes = self.router.routes();
        let _neighbors = self.router.control();
        let names = Names { tables: self.router.dataplane.tables(), ..Names::of(&routes) };
        let link = names.named_interface(words)?;
        let vrf = names.choose_vrf(words.get("vrf"), link)?;
        let next_hop = match destination {
            IpAddr::V4(destination) => {
                ensure!(words.get("flowlabel").is_none(), "only IPv6 has a `flowlabel`");
                ensure!(link.is_none(), "{NEEDLESS_LINK}");
                names.tables.route(vrf, flow(words, destination, ipv4::ICMP)?)
            }
            IpAddr::V6(destination) => {
                route_ipv6(&names, vrf, link, flow(words, destination, ipv6::ICMP)?)?
            }
        };
        describe(&names, vrf, destination, next_hop)
    }
}

const NEEDLESS_LINK: &str = "`dev` is only for link-local and multicast IPv6 addresses";

/// The packet that the words describe. Unless they name a protocol, it is a ping by `icmp`.
fn flow<A: Family>(words: &Words, destination: A, icmp: u8) -> Result<Flow<A>> {
    let protocol = words.read("ipproto", words::protocol)?.unwrap_or(icmp);
    let ports = [words.read("sport", words::port)?, words.read("dport", words::port)?];
    ensure!(
        ports == [None; 2] || matches!(protocol, ipv4::TCP | ipv4::UDP),
        "ports need `ipproto tcp` or `ipproto udp`"
    );
    let [[a, b], [c, d]] = ports.map(|port| port.unwrap_or(0).to_be_bytes());
    let source = words.read("from", |word| {
        A::from_ip(words::address(word)?)
            .with_context(|| format!("`from {word}` is not of the family of {destination}"))
    })?;
    let label = words.read("flowlabel", words::flow_label)?.unwrap_or(0);
    let source = source.unwrap_or(A::UNSPECIFIED);
    Ok(Flow { source, destination, protocol, ports: [a, b, c, d], label })
}

/// Link-local addresses belong to the link of arrival, which only the operator can name.
fn route_ipv6(
    names: &Names,
    vrf: VrfId,
    link: Option<&Interface>,
    flow: Flow<Ipv6Addr>,
) -> Result<NextHop> {
    let Flow { source, destination, .. } = flow;
    let scoped = [destination, source].into_iter().find(Ipv6Addr::is_unicast_link_local);
    let interfaces = names.tables.interfaces();
    let mut candidates = interfaces.iter().filter(|each| each.vrf == vrf && each.has_ipv6());
    let ingress = match link {
        Some(link) => {
            ensure!(scoped.is_some() || destination.is_multicast(), "{NEEDLESS_LINK}");
            ensure!(link.has_ipv6(), "{} has no IPv6", link.name);
            link
        }
        None => {
            let none = || format!("no interface of VRF {} has IPv6", names.vrf_name(vrf));
            let first = candidates.next().with_context(none)?;
            if let Some((address, _)) = scoped.zip(candidates.next()) {
                bail!("{address} is link-local; name its link, as in {address}%{}", first.name);
            }
            first
        }
    };
    let next_hop = ingress.unrouted(destination).unwrap_or_else(|| names.tables.route(vrf, flow));
    if let Some(neighbor) = neighbor(names, destination.into(), next_hop) {
        ensure!(
            !source.is_unicast_link_local() || interfaces.links(&neighbor) == [ingress.id],
            "{destination} is beyond the scope of {source}, which cannot leave {}",
            ingress.name
        );
    }
    Ok(next_hop)
}

/// The neighbor that gets the packet, if it is forwarded.
fn neighbor(names: &Names, destination: IpAddr, next_hop: NextHop) -> Option<IpNeighbor> {
    match next_hop {
        NextHop::Gateway(key) => Some(key),
        NextHop::Attached(id) => Some(names.tables.interfaces().neighbor(id, destination)),
        _ => None,
    }
}

fn describe(names: &Names, vrf: VrfId, destination: IpAddr, next_hop: NextHop) -> Result<Lookup> {
    let vrf = names.vrf_name(vrf);
    let (kind, via, owner) = match next_hop {
        NextHop::Gateway(key) => (Kind::Unicast, Some(key.address), None),
        NextHop::Attached(_) => (Kind::Unicast, None, None),
        NextHop::Local(id) => {
            let owner = names.tables.interfaces().get(id);
            let is_loopback = owner.is_some_and(|owner| owner.followed.has_loopback(destination));
            (Kind::Local, None, Some(id).filter(|_| !is_loopback))
        }
        NextHop::Blackhole => (Kind::Blackhole, None, None),
        NextHop::Unreachable => (Kind::Unreachable, None, None),
        NextHop::Prohibit => (Kind::Prohibit, None, None),
        NextHop::Broadcast => (Kind::Broadcast, None, None),
        NextHop::Multicast => (Kind::Multicast, None, None),
        NextHop::Martian => (Kind::Martian, None, None),
        NextHop::NoRoute | NextHop::Group(_) => bail!("no route to {destination} in VRF {vrf}"),
    };
    let key = neighbor(names, destination, next_hop);
    let found = key.and_then(|key| names.tables.neighbor(key));
    let asked = key.map(|key| names.topology.link_to(names.tables.interfaces(), key));
    let id = found.map(|found| found.interface).or(asked).or(owner);
    let interface = id.and_then(|id| names.tables.interfaces().get(id)).map(|it| it.name.clone());
    Ok(Lookup { destination, vrf, kind, via, interface, mac: found.map(|it| it.mac.to_string()) })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use hopline_control::{Link, Simulator, Topology};
    use hopline_dataplane::Mac;

    use super::*;

    #[test]
    fn an_unresolved_next_hop_of_a_shared_subnet_is_on_a_link_that_is_up() {
        let interface = |name| {
            format!(
                "[[interface]]\nname = '{name}'\ndevice = '{name}'\naddresses = '10.0.0.1/24'\n"
            )
        };
        let default = "[[route]]\nprefix = 'default'\nvia = '10.0.0.254'";
        let text = ["a", "b", "c"].map(interface).concat() + default;
        let loaded = hopline_config::parse(&text).unwrap();
        let links = (0..3).map(|n| Link { mac: Mac([2, 0, 0, 0, 0, n]), mtu: 1500, up: true });
        let topology = Topology::new(loaded.config.clone(), links.collect());
        let mut router = Simulator::new(Duration::ZERO, topology, loaded.routes).unwrap();
        let interfaces = |router: &Simulator| {
            let names = Names::of(router.routes());
            [[10, 0, 0, 7], [192, 0, 2, 1]].map(std::net::Ipv4Addr::from).map(|destination| {
                let next_hop = names.tables.lookup(VrfId(0), destination);
                describe(&names, VrfId(0), destination.into(), next_hop).unwrap().interface.unwrap()
            })
        };
        assert_eq!(interfaces(&router), ["a"; 2]);
        router.set_link(0, false);
        assert_eq!(interfaces(&router), ["b"; 2]);
        router.set_enabled(&loaded.config.interfaces[1], false).unwrap();
        assert_eq!(interfaces(&router), ["c"; 2]);
    }
}
