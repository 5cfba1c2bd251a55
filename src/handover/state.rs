//! Turns a router's state into messages, and back.

use std::{collections::HashMap, net::IpAddr, sync::Arc, time::Duration};

use anyhow::Result;
use hopline_config::{Config, Neighbor};
use hopline_control::{Advertised, KnownNeighbor, WaitingPacket};
use hopline_dataplane::{InterfaceId, Mac};
use hopline_linux::{LinkHandles, Twin};

use super::{
    channel::{Incoming, Outgoing},
    format::{self, Claim, ClaimedPort, Learned, Offer, Packet, StaticNeighbor},
};
use crate::{
    host::OfferedTwin,
    manage::{Listeners, Serving},
    ports::OfferedPort,
    router::{Inheritance, ManualEntries, Router},
};

/// The arriving frames wait while these are handed over, so a sweep's backlog is left behind.
const WAITING_BYTES: usize = 512 << 10;

pub(super) fn offer(router: &Router, serving: &Serving, with: &mut Outgoing) -> Result<Offer> {
    let routes = router.routes();
    let manual = router.manual_entries(&routes);
    let neighbor =
        |Neighbor { address, mac, interface }| StaticNeighbor { address, mac: mac.0, interface };
    let (topology, all) = (routes.topology(), routes.topology().config().interfaces.iter());
    let overridden = all.filter(|interface| topology.is_enabled(interface) != interface.enabled);
    let enabled = overridden.map(|it| (it.name.clone(), !it.enabled)).collect();
    let (ports, twins) = (router.ports().offer()?, router.host.offer());
    drop(routes);

    let Listeners { socket, metrics } = serving.listeners()?;
    Ok(Offer {
        socket: with.add(socket),
        metrics: metrics.map(|(address, listener)| (address, with.add(listener))),
        ports: ports.into_iter().map(|port| offer_port(port, with)).collect(),
        twins: twins.into_iter().map(|twin| offer_twin(twin, with)).collect(),
        routes: manual.routes.iter().map(ToString::to_string).collect(),
        neighbors: manual.neighbors.into_iter().map(neighbor).collect(),
        enabled,
    })
}

fn offer_port(port: OfferedPort, with: &mut Outgoing) -> format::Port {
    let OfferedPort { device, mac, up, is_exclusive, link, .. } = port;
    let link = link.map(|(index, LinkHandles { claim, pass_all })| format::Link {
        index,
        claim: with.add(claim),
        pass_all: pass_all.map(|program| with.add(program)),
    });
    format::Port { device, mac: mac.0, up, is_exclusive, link }
}

fn offer_twin(offered: OfferedTwin, with: &mut Outgoing) -> format::Twin {
    let OfferedTwin { twin, mac, addresses, is_closed } = offered;
    let (name, index) = (twin.name().into(), twin.index());
    format::Twin { name, index, tap: with.add(twin), mac: mac.0, addresses, is_closed }
}

/// What commands have done to the old router, and the new one repeats once it has its tables.
pub(super) struct Commands {
    neighbors: Vec<Neighbor<IpAddr>>,
    enabled: HashMap<String, bool>,
}

impl Commands {
    pub(super) fn repeat(&self, router: &Router) -> Result<()> {
        for (name, enabled) in &self.enabled {
            router.set_enabled(name, *enabled)?;
        }
        Ok(self.neighbors.iter().try_for_each(|it| router.control().add_ip_neighbor(it))?)
    }
}

/// As in a reload, `config` must have a place for all that commands have added.
pub(super) fn accept(
    offer: Offer,
    mut with: Incoming,
    config: &Config,
) -> Result<(Inheritance, Listeners, Commands)> {
    let neighbor =
        |StaticNeighbor { address, mac, interface }| Neighbor { address, mac: Mac(mac), interface };
    let neighbors = offer.neighbors.into_iter().map(neighbor).collect();
    let ManualEntries { routes, neighbors } =
        ManualEntries::parse(&offer.routes, neighbors, config)?;
    let mut enabled = offer.enabled;
    enabled.retain(|name, _| config.interfaces.iter().any(|it| it.name == *name));
    let ports = offer.ports.into_iter().enumerate().map(|it| accept_port(it, &mut with));
    let ports = ports.collect::<Result<_>>()?;
    let twins =
        offer.twins.into_iter().map(|it| accept_twin(it, &mut with)).collect::<Result<_>>()?;
    let metrics = offer.metrics.map(|(address, it)| with.take(it).map(|it| (address, it)));
    let listeners = Listeners { metrics: metrics.transpose()?, socket: with.take(offer.socket)? };
    Ok((Inheritance { ports, twins, routes }, listeners, Commands { neighbors, enabled }))
}

fn accept_port((port, offered): (usize, format::Port), with: &mut Incoming) -> Result<OfferedPort> {
    let format::Port { device, mac, up, is_exclusive, link } = offered;
    let link = link.map(|format::Link { index, claim, pass_all }| {
        let pass_all = pass_all.map(|program| with.take(program)).transpose()?;
        anyhow::Ok((index, LinkHandles { claim: with.take(claim)?, pass_all }))
    });
    Ok(OfferedPort { port, device, mac: Mac(mac), up, is_exclusive, link: link.transpose()? })
}

fn accept_twin(offered: format::Twin, with: &mut Incoming) -> Result<OfferedTwin> {
    let format::Twin { name, index, tap, mac, addresses, is_closed } = offered;
    let twin = Arc::new(Twin::adopt(with.take(tap)?, name, index));
    Ok(OfferedTwin { twin, mac: Mac(mac), addresses, is_closed })
}

pub(super) fn claim(router: &Router, socket: bool, with: &mut Outgoing) -> Result<Claim> {
    let twins = router.host.offer().into_iter().map(|it| (it.twin.name().into(), it.addresses));
    let twins = twins.collect();
    let (all, mut ports) = (router.ports(), Vec::new());
    for (own, origin) in all.origins().into_iter().enumerate() {
        let Some(origin) = origin else { continue };
        let receivers = all.receivers(own)?.into_iter().map(|socket| with.add(socket)).collect();
        ports.push(ClaimedPort { port: origin.port, release: origin.needs_release, receivers });
    }
    Ok(Claim { ports, twins, socket })
}

pub(super) fn learned(router: &Router) -> Learned {
    let routes = router.routes();
    let interfaces = routes.tables().interfaces().iter().map(|it| format::Interface {
        id: it.id.0,
        port: it.port,
        vlan: it.vlan,
        vrf: routes.topology().vrfs()[it.vrf.0].clone(),
    });
    let neighbor = |KnownNeighbor { interface, address, mac, age }| format::Neighbor {
        interface: interface.0,
        address,
        mac: mac.map(|mac| mac.0),
        age,
    };
    let advertised = |Advertised { port, vlan, source, prefixes, autonomous, dns, search }| {
        format::Advertised { port, vlan, source, prefixes, autonomous, dns, search }
    };
    let (interfaces, control) = (interfaces.collect(), router.control());
    Learned {
        interfaces,
        neighbors: control.known_neighbors().map(neighbor).collect(),
        advertised: control.advertised().into_iter().map(advertised).collect(),
        awaited_leases: control.awaited_leases().collect(),
    }
}

pub(super) fn waiting(router: &Router) -> Vec<Packet> {
    let packet =
        |WaitingPacket { ingress, is_own, bytes }| Packet { interface: ingress.0, is_own, bytes };
    router.control().waiting_packets(WAITING_BYTES).into_iter().map(packet).collect()
}

/// The MTU of each port's Linux link.
pub(super) fn link_mtus(router: &Router) -> Vec<Option<u16>> {
    let count = router.routes().topology().links().len();
    (0..count).map(|port| Some(router.ports().link(port)?.status().mtu)).collect()
}

pub(super) fn restore_mtus(router: &Router, mtus: &[Option<u16>]) {
    let ports = router.ports();
    for (link, mtu) in mtus.iter().enumerate().filter_map(|(port, mtu)| ports.link(port).zip(*mtu))
    {
        link.restore_mtu(mtu).unwrap_or_else(|error| tracing::error!("{error}"));
    }
}

/// The new router's numbers for the old one's ports and interfaces.
pub(super) struct Renumbering {
    ports: HashMap<usize, usize>,
    interfaces: HashMap<u16, InterfaceId>,
}

impl Renumbering {
    pub(super) fn new(router: &Router, old: &[format::Interface]) -> Self {
        let origins = router.ports().origins().into_iter().enumerate();
        let ports: HashMap<_, _> = origins.filter_map(|(own, it)| Some((it?.port, own))).collect();
        let routes = router.routes();
        let renumber = |old: &format::Interface| {
            let own = routes.tables().interfaces().on_port(*ports.get(&old.port)?, old.vlan)?;
            (routes.topology().vrf(&old.vrf) == Some(own.vrf)).then_some((old.id, own.id))
        };
        Self { interfaces: old.iter().filter_map(renumber).collect(), ports }
    }

    pub(super) fn inherit_neighbors(&self, router: &Router, neighbors: Vec<format::Neighbor>) {
        let known = |format::Neighbor { interface, address, mac, age }| {
            let interface = *self.interfaces.get(&interface)?;
            Some(KnownNeighbor { interface, address, mac: mac.map(Mac), age })
        };
        router.control().inherit_neighbors(neighbors.into_iter().filter_map(known));
    }

    pub(super) fn inherit_leases(&self, router: &Router, all: Vec<(usize, Duration)>) {
        for (port, time) in all {
            if let Some(&port) = self.ports.get(&port) {
                router.control().inherit_awaited_lease(port, time);
            }
        }
    }

    pub(super) fn inherit_packets(&self, router: &Router, waiting: Vec<Packet>) {
        let mut control = router.control();
        for Packet { interface, is_own, bytes } in waiting {
            if let Some(&ingress) = self.interfaces.get(&interface) {
                control.inherit_packet(WaitingPacket { ingress, is_own, bytes });
            }
        }
    }

    pub(super) fn inherit_advertised(&self, router: &Router, all: Vec<format::Advertised>) {
        for format::Advertised { port, vlan, source, prefixes, autonomous, dns, search } in all {
            if let Some(&port) = self.ports.get(&port) {
                let old = Advertised { port, vlan, source, prefixes, autonomous, dns, search };
                router.control().inherit_advertised(old);
            }
        }
    }
}
