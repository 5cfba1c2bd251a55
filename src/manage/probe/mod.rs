//! `ping` and `traceroute`: drives the control core's probers, for as long as the client listens.

pub(crate) mod report;

use std::{
    hash::{BuildHasher, RandomState},
    io::Write,
    sync::atomic::Ordering::Relaxed,
    time::Duration,
};

use anyhow::{Result, anyhow, bail, ensure};
use hopline_control::{
    Ping, PingEvent, PingSettings, ProbeTarget, Prober, Traceroute, TracerouteSettings,
};

use self::report::{Event, Started};
use super::{
    Answer, Manager, Names, protocol,
    words::{self, Words},
};

/// How long answers may wait to be printed. Their times are taken when they arrive.
const NAP: Duration = Duration::from_millis(10);
/// The most probes for one hop.
pub(crate) const QUERIES: u8 = 10;
/// The least time between two pings.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(2);

/// Closes a prober when it is dropped.
struct OpenProber<'a, P: Prober> {
    manager: &'a Manager,
    prober: P,
}

impl Manager {
    pub(super) fn ping(&self, request: &protocol::Ping, answer: &mut Answer) -> Result<()> {
        let &protocol::Ping { count, size, interval, timeout, deadline, ttl, may_fragment, .. } =
            request;
        ensure!(interval >= SHORTEST_INTERVAL, "the least interval is {SHORTEST_INTERVAL:?}");
        let (target, size) = (self.target(&request.target)?, size.into());
        let settings = PingSettings { count, size, interval, timeout, deadline, ttl, may_fragment };
        let prober = Ping::start(&mut self.router.control(), &target, settings, random())?;
        let mut open = OpenProber { manager: self, prober };
        let cut_short = open.run(target, size, answer, |event| {
            Ok(match event {
                PingEvent::Answer(answer) => Event::Answer(answer.into()),
                PingEvent::Failed(error) => Event::Failed(error.to_string()),
            })
        })?;
        if let Some(cause) = cut_short {
            answer.send(Event::Failed(cause.into()))?;
        }
        answer.send(Event::Ended(open.prober.statistics().into()))
    }

    pub(super) fn traceroute(
        &self,
        request: &protocol::Traceroute,
        answer: &mut Answer,
    ) -> Result<()> {
        let &protocol::Traceroute { first_ttl, max_ttl, queries, wait, icmp, .. } = request;
        ensure!((1..=QUERIES).contains(&queries), "a hop gets 1 to {QUERIES} probes");
        let target = self.target(&request.target)?;
        let settings = TracerouteSettings { first_ttl, max_ttl, queries, wait, icmp };
        let prober = Traceroute::start(&mut self.router.control(), &target, settings, random())?;
        let mut open = OpenProber { manager: self, prober };
        let cut_short =
            open.run(target, Traceroute::SIZE, answer, |hop| Ok(Event::Hop(hop?.into())))?;
        cut_short.map_or(Ok(()), |cause| Err(anyhow!(cause)))
    }

    fn target(&self, target: &protocol::Target) -> Result<ProbeTarget> {
        let routes = self.router.routes();
        let (names, words) =
            (Names::of(&routes), Words::parse(&target.words, &["vrf", "dev", "family"])?);
        let (mut source, mut vrf) = (None, words.get("vrf"));
        let mut links = Vec::from_iter(names.named_interface(&words)?);
        for word in &target.sources {
            match words::address(word) {
                Ok(address) => {
                    ensure!(source.replace(address).is_none(), "two sources are named");
                    links.extend(words::zone(word).map(|zone| names.interface(zone)).transpose()?);
                }
                Err(_) if let Ok(link) = names.interface(word) => links.push(link),
                Err(_) if vrf.is_none() && names.vrf(word).is_ok() => vrf = Some(word),
                Err(error) if words::is_numeric(word) => return Err(error),
                Err(_) => links.push(names.interface(word)?),
            }
        }
        links.dedup_by_key(|link| link.id);
        if let [one, other, ..] = links[..] {
            bail!("two interfaces are named, {} and {}", one.name, other.name);
        }
        let (link, destination) = (links.first().copied(), words.address()?);
        Ok(ProbeTarget {
            destination,
            vrf: names.vrf_name(names.choose_vrf(vrf, link)?),
            interface: link.map(|link| link.id),
            next_hop: link.and_then(|link| routes.next_hop_by(link, destination)),
            source,
        })
    }

    /// Why no probe can go on, if that is so.
    fn leaving(&self) -> Option<&'static str> {
        if self.succession.stopping.load(Relaxed) {
            return Some("the router is stopping");
        }
        self.succession.allow_change().is_err().then_some("a new router is taking over")
    }
}

impl<P: Prober> OpenProber<'_, P> {
    /// Relays the prober's events until it has finished, or the client shuts its half of the
    /// connection. While the client does not read, no probe is sent. If the router leaves first, it
    /// returns why.
    fn run(
        &mut self,
        ProbeTarget { destination, vrf, .. }: ProbeTarget,
        size: usize,
        answer: &mut Answer,
        report: impl Fn(P::Event) -> Result<Event>,
    ) -> Result<Option<&'static str>> {
        let (router, source) = (&self.manager.router, self.prober.source());
        answer.send(Event::Started(Started { destination, source, vrf, size }))?;
        loop {
            let events = self.prober.poll(&mut router.control());
            events.into_iter().try_for_each(|event| answer.send(report(event)?))?;
            answer.out.flush()?;
            let Some(due) = self.prober.next_deadline() else { return Ok(None) };
            // Rounded up, since `poll` counts whole milliseconds.
            let left = due.saturating_sub(router.started.elapsed()).min(NAP);
            if answer.out.get_ref().speaks_within(left + Duration::from_micros(999)) {
                return Ok(None);
            } else if let Some(cause) = self.manager.leaving() {
                return Ok(Some(cause));
            }
        }
    }
}

impl<P: Prober> Drop for OpenProber<'_, P> {
    fn drop(&mut self) {
        self.prober.close(&mut self.manager.router.control());
    }
}

fn random() -> u64 {
    RandomState::new().hash_one(())
}
