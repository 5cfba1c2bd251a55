//! Router advertisements (RFC 4861, 6.2).

use std::{collections::BTreeMap, time::Duration};

use hopline_config::{self as config, Advertise};
use hopline_dataplane::{
    Interface, InterfaceId,
    wire::{ipv6::ALL_NODES, nd::RouterAdvertisement},
};

use crate::{
    Advertised, Time,
    context::Context,
    egress::{Class, Egress},
    ip::{DEFAULT_TTL, v6::address::link_local},
    timers::{Jitter, Timers},
};

// The router constants of section 10.
const MAX_INITIAL_INTERVAL: Duration = Duration::from_secs(16);
const MAX_INITIAL_ADVERTISEMENTS: u32 = 3;
const MIN_DELAY_BETWEEN: Duration = Duration::from_secs(3);
const MAX_DELAY: Duration = Duration::from_millis(500);

/// An interface that advertises.
struct Advertising {
    /// This copy outlives a reload, for the last advertisement.
    link: Interface,
    settings: Advertise,
    message: RouterAdvertisement,
    /// How many advertisements it has sent since it started or its message changed.
    sent: u32,
    /// The next advertisement may not leave before this.
    earliest: Time,
}

impl Advertising {
    fn new(cx: &Context<'_>, configured: &config::Interface) -> Option<Self> {
        let settings = configured.advertise.clone()?;
        let link = cx.interface(cx.topology.id(&configured.name)?).filter(|it| it.enabled)?.clone();
        let message = RouterAdvertisement {
            mac: link.mac,
            mtu: link.mtu,
            hop_limit: DEFAULT_TTL,
            managed: settings.managed,
            other: settings.other,
            router_lifetime: settings.router_lifetime,
            prefixes: configured.advertised_prefixes(),
            autonomous: settings.autonomous,
            valid_lifetime: settings.valid_lifetime,
            preferred_lifetime: settings.preferred_lifetime,
            dns: settings.dns.clone(),
            search: settings.search.clone(),
            dns_lifetime: settings.dns_lifetime(),
        };
        Some(Self { link, settings, message, sent: 0, earliest: cx.now })
    }

    fn send(&self, cx: &Context<'_>, message: &RouterAdvertisement, out: &mut Egress) {
        if let Some(from) = link_local(&self.link) {
            out.multicast(cx, Class::Neighbor, &self.link, ALL_NODES, &message.packet(from));
        }
    }

    /// Has the hosts drop this router and its DNS servers (6.2.5). They keep their addresses.
    fn send_last(&self, cx: &Context<'_>, out: &mut Egress) {
        let (router_lifetime, dns_lifetime) = (Duration::ZERO, Duration::ZERO);
        let last = RouterAdvertisement { router_lifetime, dns_lifetime, ..self.message.clone() };
        self.send(cx, &last, out);
    }

    /// Carries on from `old`. The hosts are told to stop using the prefixes, DNS servers and search
    /// domains that are gone, which they would otherwise keep to the end of their lifetimes.
    fn carry_on_from(&mut self, cx: &Context<'_>, old: &Self, out: &mut Egress) {
        self.earliest = old.earliest;
        if (self.link.id, &self.message) == (old.link.id, &old.message) {
            self.sent = old.sent;
        }
        self.withdraw(cx, &old.message, out);
    }

    fn withdraw(&mut self, cx: &Context<'_>, old: &RouterAdvertisement, out: &mut Egress) {
        let gone = RouterAdvertisement {
            prefixes: lost(&old.prefixes, &self.message.prefixes),
            dns: lost(&old.dns, &self.message.dns),
            search: lost(&old.search, &self.message.search),
            autonomous: old.autonomous,
            valid_lifetime: Duration::ZERO,
            preferred_lifetime: Duration::ZERO,
            dns_lifetime: Duration::ZERO,
            ..self.message
        };
        if !(gone.prefixes.is_empty() && gone.dns.is_empty() && gone.search.is_empty()) {
            self.send(cx, &gone, out);
            self.earliest = cx.now + MIN_DELAY_BETWEEN;
        }
    }
}

fn lost<T: Clone + PartialEq>(old: &[T], new: &[T]) -> Vec<T> {
    old.iter().filter(|item| !new.contains(item)).cloned().collect()
}

pub(crate) struct Advertiser {
    links: BTreeMap<InterfaceId, Advertising>,
    timers: Timers<InterfaceId>,
    has_shut_down: bool,
}

impl Advertiser {
    /// Nothing is sent on a link until [`Self::start`].
    pub(super) fn new(cx: &Context<'_>) -> Self {
        Self { links: configured(cx), timers: Timers::default(), has_shut_down: false }
    }

    /// Advertises as soon as it may, and then more often than usual for a while (6.2.4).
    pub(super) fn start(&mut self, cx: &Context<'_>, link: &Interface) {
        if let Some(advertising) = self.links.get_mut(&link.id) {
            advertising.sent = 0;
            self.timers.set_by(link.id, advertising.earliest.max(cx.now));
        }
    }

    pub(super) fn adopt(&mut self, cx: &Context<'_>, out: &mut Egress) {
        if self.has_shut_down {
            return;
        }
        let old = std::mem::replace(&mut self.links, configured(cx));
        for old in old.into_values() {
            // Hosts know a router by its link-local address.
            let new = cx.interfaces().on_port(old.link.port, old.link.vlan);
            let new = new.and_then(|new| self.links.get_mut(&new.id));
            match new.filter(|new| link_local(&new.link) == link_local(&old.link)) {
                Some(new) => new.carry_on_from(cx, &old, out),
                None => old.send_last(cx, out),
            }
        }
        self.timers.retain(|id| self.links.get(&id).is_some_and(|kept| kept.sent > 0));
        for (id, changed) in self.links.iter().filter(|(_, advertising)| advertising.sent == 0) {
            self.timers.set_by(*id, changed.earliest.max(cx.now));
        }
    }

    pub(crate) fn advertised(&self) -> Vec<Advertised> {
        let advertised = |Advertising { link, message, .. }: &Advertising| {
            let RouterAdvertisement { prefixes, autonomous, dns, search, .. } = message.clone();
            let (port, vlan, source) = (link.port, link.vlan, link_local(link)?);
            Some(Advertised { port, vlan, source, prefixes, autonomous, dns, search })
        };
        self.links.values().filter_map(advertised).collect()
    }

    /// Does for what another router has advertised what [`Self::adopt`] does for our own.
    pub(crate) fn inherit(&mut self, cx: &Context<'_>, old: Advertised, out: &mut Egress) {
        let Advertised { port, vlan, source, prefixes, autonomous, dns, search } = old;
        let Some(device) = cx.interfaces().on_port(port, None) else { return };
        let link = cx.interfaces().on_port(port, vlan);
        let last = RouterAdvertisement {
            mac: device.mac,
            mtu: link.unwrap_or(device).mtu,
            hop_limit: DEFAULT_TTL,
            managed: false,
            other: false,
            router_lifetime: Duration::ZERO,
            prefixes,
            autonomous,
            valid_lifetime: Duration::ZERO,
            preferred_lifetime: Duration::ZERO,
            dns,
            search,
            dns_lifetime: Duration::ZERO,
        };
        let mut new = link.and_then(|link| self.links.get_mut(&link.id));
        if let Some(new) = new.take_if(|new| link_local(&new.link) == Some(source)) {
            return new.withdraw(cx, &last, out);
        }
        // The hosts keep their addresses, and the VLAN may be ours no more.
        let (last, link) = (
            RouterAdvertisement { prefixes: Vec::new(), ..last },
            Interface { vlan, ..device.clone() },
        );
        out.multicast(cx, Class::Neighbor, &link, ALL_NODES, &last.packet(source));
    }

    pub(crate) fn leave(&mut self, port: usize) {
        self.links.retain(|_, advertising| advertising.link.port != port);
    }

    /// Sends the last advertisements, and none after them. False if no link advertises.
    pub(super) fn shut_down(&mut self, cx: &Context<'_>, out: &mut Egress) -> bool {
        self.has_shut_down = true;
        self.timers = Timers::default();
        let links = std::mem::take(&mut self.links);
        links.values().for_each(|advertising| advertising.send_last(cx, out));
        !links.is_empty()
    }

    /// Brings the next advertisement forward for a solicitation (6.2.6). False if the link has
    /// none.
    pub(super) fn solicited(
        &mut self,
        cx: &Context<'_>,
        link: &Interface,
        jitter: &mut Jitter,
    ) -> bool {
        let Some(advertising) = self.links.get(&link.id) else { return false };
        self.timers.set_by(link.id, advertising.earliest.max(cx.now) + jitter.up_to(MAX_DELAY));
        true
    }

    pub(super) fn next_deadline(&self) -> Option<Time> {
        self.timers.next_deadline()
    }

    pub(super) fn run_timer(
        &mut self,
        cx: &Context<'_>,
        jitter: &mut Jitter,
        out: &mut Egress,
    ) -> bool {
        let Some(id) = self.timers.pop_due(cx.now) else { return false };
        let Some(advertising) = self.links.get_mut(&id) else { return true };
        if cx.is_up(id) {
            advertising.send(cx, &advertising.message, out);
            advertising.earliest = cx.now + MIN_DELAY_BETWEEN;
        }
        advertising.sent = advertising.sent.saturating_add(1);

        let (least, most) = (advertising.settings.min_interval(), advertising.settings.interval);
        let mut pause = least + jitter.up_to(most - least);
        if advertising.sent < MAX_INITIAL_ADVERTISEMENTS {
            pause = pause.min(MAX_INITIAL_INTERVAL);
        }
        self.timers.set_by(id, cx.now + pause.max(MIN_DELAY_BETWEEN));
        true
    }
}

fn configured(cx: &Context<'_>) -> BTreeMap<InterfaceId, Advertising> {
    let all = cx.config().interfaces.iter().filter_map(|each| Advertising::new(cx, each));
    all.map(|advertising| (advertising.link.id, advertising)).collect()
}
