//! Traceroute: a few probes for each TTL, until one gets no further.

use std::{collections::VecDeque, net::IpAddr, time::Duration};

use hopline_dataplane::IpNeighbor;

use super::{
    IcmpError, Outcome, ProbeAnswer, ProbeError, ProbeTarget, Prober, send::send, socket::Shape,
};
use crate::{Control, Time, context::Context, ip::Output};

/// The next hop is probed when the last has answered, or after this time.
const PACE: Duration = Duration::from_millis(100);
/// Once a probe of this hop or a later one is answered, a silent probe is given up after this many
/// times that round trip...
const ROUND_TRIPS: u32 = 10;
/// ...but not before this time.
const SHORTEST_WAIT: Duration = Duration::from_millis(500);

/// What a traceroute sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TracerouteSettings {
    /// The TTL to start with.
    pub first_ttl: u8,
    /// The TTL to give up after.
    pub max_ttl: u8,
    /// How many probes each hop gets.
    pub queries: u8,
    /// The longest wait for an answer.
    pub wait: Duration,
    /// Echo requests in place of UDP.
    pub icmp: bool,
}

/// The answers to the probes with one TTL.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hop {
    /// Their TTL or hop limit.
    pub ttl: u8,
    /// One for each probe, `None` if it had no answer.
    pub answers: Vec<Option<ProbeAnswer>>,
}

impl Hop {
    /// True if it has been answered, and no probe would get further.
    fn is_last(&self) -> bool {
        let is_on_the_way = |it: &ProbeAnswer| it.outcome == Outcome::Error(IcmpError::TtlExpired);
        self.answers.iter().flatten().any(|answer| !is_on_the_way(answer))
    }

    fn is_answered(&self) -> bool {
        self.answers.iter().all(Option::is_some)
    }
}

/// Finds the routers on the way to an address.
pub struct Traceroute {
    ident: u16,
    source: IpAddr,
    settings: TracerouteSettings,
    /// The TTLs that are still to be probed.
    ttls: VecDeque<u8>,
    /// The hops that have not been reported, each with the time of its probes.
    open: VecDeque<(Time, Hop)>,
    /// The next hops of the latest probes, each with the time by which ARP or Neighbor Discovery
    /// has given up.
    next_hops: Vec<(IpNeighbor, Time)>,
}

impl Traceroute {
    /// The bytes of data in a probe.
    pub const SIZE: usize = 32;

    /// Chooses the source. The first poll sends probes. `seed` should be random.
    pub fn start(
        control: &mut Control,
        target: &ProbeTarget,
        settings: TracerouteSettings,
        seed: u64,
    ) -> Result<Self, ProbeError> {
        if target.destination.is_multicast() {
            return Err(ProbeError::NotUnicast(target.destination));
        }
        let (cx, output) = control.output();
        let shape = Shape { is_udp: !settings.icmp, size: Self::SIZE, may_fragment: true };
        let socket = output.probes.open(&cx, target, shape, seed)?;
        let (ident, source) = (socket.ident(), socket.ends.source);
        let ttls = (settings.first_ttl..=settings.max_ttl).collect();
        Ok(Self { ident, source, settings, ttls, open: VecDeque::new(), next_hops: Vec::new() })
    }

    /// Probes are numbered from 1 in the order of their TTLs.
    fn note(&mut self, answer: ProbeAnswer) {
        let TracerouteSettings { first_ttl, queries, .. } = self.settings;
        let (index, queries) = (usize::from(answer.sequence) - 1, usize::from(queries));
        let ttl = usize::from(first_ttl) + index / queries;
        if let Some((_, hop)) = self.open.iter_mut().find(|(_, hop)| usize::from(hop.ttl) == ttl) {
            hop.answers[index % queries].get_or_insert(answer);
        }
    }

    /// Probes that wait for a MAC have not left, so their time does not run, and none follow them.
    fn hold_while_unresolved(&mut self, cx: &Context<'_>, output: &Output) {
        self.next_hops
            .retain(|(key, limit)| cx.now < *limit && output.neighbors.adjacency(*key).is_none());
        if let Some((sent, _)) = self.open.back_mut().filter(|_| !self.next_hops.is_empty()) {
            *sent = cx.now;
        }
    }

    fn probe(&mut self, cx: &Context<'_>, output: &mut Output, ttl: u8) -> Result<(), ProbeError> {
        let (queries, arp) = (usize::from(self.settings.queries), &cx.config().arp);
        let resolution = arp.retry_interval.saturating_mul(arp.max_requests.saturating_add(1));
        self.open.push_back((cx.now, Hop { ttl, answers: vec![None; queries] }));
        for _ in 0..queries {
            let next_hop = send(cx, output, self.ident, ttl)?;
            self.next_hops.extend(next_hop.map(|key| (key, cx.now.saturating_add(resolution))));
        }
        Ok(())
    }

    /// When the first open hop is to be reported.
    fn next_report(&self) -> Option<Time> {
        let (sent, hop) = self.open.front()?;
        let mut answers = self.open.iter().flat_map(|(_, hop)| hop.answers.iter().flatten());
        let wait = match answers.next() {
            _ if hop.is_answered() => Duration::ZERO,
            Some(nearest) => (nearest.round_trip * ROUND_TRIPS).max(SHORTEST_WAIT),
            None => self.settings.wait,
        };
        Some(sent.saturating_add(wait.min(self.settings.wait)))
    }

    /// When the next hop is to be probed.
    fn next_probes(&self) -> Option<Time> {
        if self.ttls.is_empty() || self.open.iter().any(|(_, hop)| hop.is_last()) {
            return None;
        }
        let awaited = self.open.back().filter(|(_, hop)| !hop.is_answered());
        Some(awaited.map_or(Time::ZERO, |(sent, _)| *sent + PACE))
    }

    fn finish(&mut self) {
        self.ttls.clear();
        self.open.clear();
    }
}

impl Prober for Traceroute {
    type Event = Result<Hop, ProbeError>;

    fn poll(&mut self, control: &mut Control) -> Vec<Self::Event> {
        let (cx, output) = control.output();
        output.probes.get(self.ident).take_answers().into_iter().for_each(|it| self.note(it));
        self.hold_while_unresolved(&cx, output);

        let mut events = Vec::new();
        while self.next_report().is_some_and(|due| due <= cx.now)
            && let Some((_, hop)) = self.open.pop_front()
        {
            if hop.is_last() {
                self.finish();
            }
            events.push(Ok(hop));
        }
        if self.next_probes().is_some_and(|due| due <= cx.now)
            && let Some(ttl) = self.ttls.pop_front()
            && let Err(error) = self.probe(&cx, output, ttl)
        {
            self.finish();
            events.push(Err(error));
        }
        events
    }

    fn next_deadline(&self) -> Option<Time> {
        self.next_report().into_iter().chain(self.next_probes()).min()
    }

    fn source(&self) -> IpAddr {
        self.source
    }

    fn close(&self, control: &mut Control) {
        control.output().1.probes.close(self.ident);
    }
}
