//! What the router says and hears on an IPv6 link: Neighbor Discovery (RFC 4861), duplicate address
//! detection (RFC 4862) and Multicast Listener Discovery. What it learns is kept in `neighbors`.

mod advertiser;
mod listener;
mod resolve;

use std::{net::Ipv6Addr, time::Duration};

use hopline_dataplane::{
    DropReason, Interface, Interfaces, IpPacket,
    wire::{
        icmpv6,
        ipv6::{self, Ipv6},
        mld::{self, Query},
        nd::{Advertisement, Nd, Solicitation},
    },
};

pub(crate) use self::resolve::solicit;
use self::{advertiser::Advertiser, listener::MldListener};
use crate::{
    Time,
    address::has_address,
    claims::{Claims, Step},
    context::Context,
    egress::{Class, Egress},
    host::Host,
    ip::{Arrival, Output, has_sound_headers},
    timers::Jitter,
};

/// How long an answer to a probe is waited for (RFC 4861, 10).
const PROBE_WAIT: Duration = Duration::from_secs(1);

pub(crate) struct NdHandler {
    claims: Claims<Ipv6Addr>,
    listener: MldListener,
    pub(crate) advertiser: Advertiser,
    jitter: Jitter,
}

impl NdHandler {
    pub(crate) fn new(cx: &Context<'_>) -> Self {
        let mut handler = Self {
            claims: Claims::new(PROBE_WAIT),
            listener: MldListener::default(),
            advertiser: Advertiser::new(cx),
            jitter: Jitter::new(cx),
        };
        cx.interfaces().iter().for_each(|link| handler.start(cx, link));
        handler
    }

    /// Starts afresh on a link that has just come up.
    pub(crate) fn start(&mut self, cx: &Context<'_>, link: &Interface) {
        self.listener.join(cx, link, None, &mut self.jitter);
        self.claims.start(cx, link, None);
        self.advertiser.start(cx, link);
    }

    /// Tells each link what has changed since the `old` interfaces.
    pub(crate) fn adopt(&mut self, cx: &Context<'_>, old: &Interfaces, out: &mut Egress) {
        self.claims.forget_lost(cx);
        self.listener.leave_lost(cx, old, out);
        self.advertiser.adopt(cx, out);
        for link in cx.interfaces().iter() {
            self.listener.join(cx, link, old.get(link.id), &mut self.jitter);
            self.claims.start(cx, link, old.get(link.id));
        }
    }

    /// Sends the last router advertisements. False if there are none.
    pub(crate) fn shut_down(&mut self, cx: &Context<'_>, out: &mut Egress) -> bool {
        self.advertiser.shut_down(cx, out)
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        [
            self.claims.next_deadline(),
            self.listener.next_deadline(),
            self.advertiser.next_deadline(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    /// Sends a message of each kind that is due. False if there is none.
    pub(crate) fn run_timer(&mut self, cx: &Context<'_>, out: &mut Egress) -> bool {
        self.listener.run_timer(cx, out)
            | self.claim(cx, out)
            | self.advertiser.run_timer(cx, &mut self.jitter, out)
    }

    /// Probes for another user of an address. If none answers, it has the link's caches updated
    /// (RFC 4861, 7.2.6).
    fn claim(&mut self, cx: &Context<'_>, out: &mut Egress) -> bool {
        let Some((link, target, step)) = self.claims.pop_due(cx) else { return false };
        match step {
            Step::First => {
                let (probe, to) =
                    (Solicitation { target, source_mac: None }, ipv6::solicited_node(target));
                out.multicast(
                    cx,
                    Class::Neighbor,
                    link,
                    to,
                    &probe.packet(Ipv6Addr::UNSPECIFIED, to),
                );
            }
            Step::Second if self.claims.is_contested(cx, link, target) => {}
            Step::Second => resolve::announce(cx, link, target, out),
        }
        true
    }

    pub(crate) fn receive(
        &mut self,
        cx: &Context<'_>,
        arrival @ Arrival { ingress, link }: Arrival<'_>,
        payload: &[u8],
        host: &mut Host,
        output: &mut Output,
    ) {
        let Some(ip) = Ipv6::parse(payload).ok().filter(|_| ingress.has_ipv6()) else {
            return cx.count_drop(DropReason::UnknownEthertype);
        };
        if ingress.has_mac(link.source) {
            // Our own frame has come back through a loop.
            return cx.counters.consumed.add(1);
        }
        if !has_sound_headers(cx, ingress, ip, output) {
            return;
        }
        let concerns_host = match (Nd::parse(ip), Query::parse(ip), icmpv6::kind(ip)) {
            (Some(message), ..) => self.receive_nd(cx, arrival, ip, message, output),
            (_, Some(query), _) => {
                self.listener.receive(cx, ingress, query, &mut self.jitter);
                true
            }
            // Other listeners' reports matter only to a multicast router on the host.
            (.., Some(kind)) if mld::is_mld(kind) && kind != mld::QUERY => true,
            _ => return cx.count_drop(DropReason::BadNd),
        };
        cx.counters.consumed.add(1);
        if concerns_host {
            host.copy_neighbor_message(cx, arrival, ip.bytes());
        }
    }

    /// Returns whether the host should see the message. It has the router's addresses too, and
    /// would give one up if it saw a rival for it.
    fn receive_nd(
        &mut self,
        cx: &Context<'_>,
        Arrival { ingress, link }: Arrival<'_>,
        ip: Ipv6<'_>,
        message: Nd,
        output: &mut Output,
    ) -> bool {
        match message {
            _ if has_address(ingress, ip.source()) => {
                self.claims.note_conflict(cx, ingress, ip.source(), link.source);
                false
            }
            Nd::Solicitation(solicitation) => {
                resolve::receive_solicitation(cx, ingress, ip, solicitation, output);
                !(ip.source().is_unspecified() && has_address(ingress, solicitation.target))
            }
            Nd::Advertisement(Advertisement { target, target_mac, .. })
                if has_address(ingress, target) =>
            {
                self.claims.note_conflict(cx, ingress, target, target_mac.unwrap_or(link.source));
                false
            }
            Nd::Advertisement(advertisement) => {
                resolve::receive_advertisement(cx, ingress, advertisement, output);
                true
            }
            Nd::RouterSolicitation(mac) => {
                let advertises = self.advertiser.solicited(cx, ingress, &mut self.jitter);
                resolve::note_sender(cx, ingress, ip.source(), mac, advertises, output);
                !advertises
            }
            // A routing daemon finds its unnumbered peers by these.
            Nd::RouterAdvertisement(mac) => {
                resolve::note_sender(cx, ingress, ip.source(), mac, false, output);
                true
            }
            Nd::Redirect => false,
        }
    }
}
