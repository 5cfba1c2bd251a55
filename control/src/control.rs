//! The control core: hands each punted packet and each timer to the part that it is for.

mod handover;

use std::{net::IpAddr, sync::Arc};

use hopline_config::Neighbor;
use hopline_dataplane::{
    BURST, Counters, Dataplane, DropReason, InterfaceId, NeighborWriter, Packet, Punt, PuntQueue,
    Punted, wire::ethernet,
};

pub use self::handover::{Advertised, KnownNeighbor, WaitingPacket};
use crate::{
    ControlIo, NeighborEntry, NeighborError, NextHopChange, Routes, Time,
    arp::{self, ArpHandler},
    context::{Context, Shared},
    host::Host,
    ip::{Arrival, Local, Outgoing, Output, finish_offload, with_packet},
    nd::{self, NdHandler},
};

/// With this many frames waiting for a worker, nothing more is taken in. The queues then overflow
/// at the workers, where that is cheap, and a frame of ours never waits long. Below it every queue,
/// the timers and the host get the same share, so that none can starve the others.
const BACKLOG: usize = 256;

/// How much the control core holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Occupancy {
    /// Neighbors with a known MAC.
    pub resolved: usize,
    /// Neighbors that are being asked for.
    pub unresolved: usize,
    /// The IPv6 neighbors among the `resolved`.
    pub resolved6: usize,
    /// The IPv6 neighbors among the `unresolved`.
    pub unresolved6: usize,
    /// Packets that wait for their next hop to be resolved.
    pub retry_queue: usize,
    /// Fragments that wait for the rest of their packet.
    pub fragments: usize,
    /// Finished frames that have not been handed over.
    pub outgoing: usize,
}

/// Everything that the workers leave undone: neighbors, ICMP, fragments and the host's traffic.
pub struct Control {
    shared: Shared,
    arp: ArpHandler,
    nd: NdHandler,
    local: Local,
    host: Host,
    output: Output,
}

impl Control {
    /// Starts on the tables that [`Routes::build`] made, and announces the addresses.
    pub fn new(
        now: Time,
        routes: &Routes,
        writer: NeighborWriter,
        counters: Arc<Counters>,
    ) -> Self {
        let mut shared = Shared::new(now, routes, counters);
        let cx = shared.context();
        let (arp, nd) = (ArpHandler::new(&cx), NdHandler::new(&cx));
        let output = Output::new(&cx, routes, writer);
        let host = Host::new(&cx);
        drop(cx);
        Self { shared, arp, nd, local: Local::default(), host, output }
    }

    /// Moves over to the tables that [`Routes::rebuild`] made, with all its neighbors. They are
    /// then complete, and the control core rests until [`Dataplane::publish`] has put them in force.
    pub fn adopt(&mut self, routes: &Routes, writer: NeighborWriter) {
        let old = self.shared.adopt(routes);
        let cx = &self.shared.context();
        self.output.adopt(cx, old.interfaces(), routes, writer);
        self.local.adopt(cx);
        self.host.adopt(cx, &old);
        self.arp.adopt(cx, old.interfaces());
        self.nd.adopt(cx, old.interfaces(), &mut self.output.egress);
    }

    /// Tells the hosts that the router is going away, and advertises no more. True if that has
    /// made frames, which [`Self::serve`] and a worker have yet to send.
    pub fn shut_down(&mut self) -> bool {
        self.nd.shut_down(&self.shared.context(), &mut self.output.egress)
    }

    /// Sets the time from which the calls that follow count. [`Self::serve`] does so too.
    pub fn advance(&mut self, now: Time) {
        self.shared.now = self.shared.now.max(now);
    }

    /// Does one round of work: a burst from each queue, the timers that are due, and the output.
    /// Returns false if there was nothing to do.
    pub fn serve<I: ControlIo>(
        &mut self,
        now: Time,
        dataplane: &Dataplane<I::Packet>,
        io: &mut I,
    ) -> bool {
        self.advance(now);
        if self.is_ahead_of(dataplane) {
            return false;
        }
        let (mut busy, mut drained) = (false, false);
        let has_room = self.output.egress.backlog(dataplane) < BACKLOG;
        if has_room {
            for queue in PuntQueue::ALL {
                busy |= self.receive_from(dataplane, queue, BURST);
            }
            busy |= self.run_timers() | self.solicit();
            if self.output.neighbors.is_held_up() {
                let queue = PuntQueue::Unresolved;
                busy |= self.receive_from(dataplane, queue, queue.capacity());
                drained = true;
            }
        }
        let (cx, Output { egress, neighbors, .. }) = (&self.shared.context(), &mut self.output);
        self.host.flush(cx, neighbors, io);
        busy |= egress.flush(cx, dataplane, io, has_room);
        let punts_waiting = !drained && dataplane.punts_waiting(PuntQueue::Unresolved) > 0;
        busy | neighbors.publish(cx, egress, punts_waiting)
    }

    /// Handles up to `most` packets of one queue. True if there were any.
    fn receive_from(
        &mut self,
        from: &Dataplane<impl Packet>,
        queue: PuntQueue,
        most: usize,
    ) -> bool {
        let mut any = false;
        for punted in std::iter::from_fn(|| from.take_punted(queue)).take(most) {
            self.receive(&punted);
            any = true;
        }
        any
    }

    /// True between [`Self::adopt`] and [`Dataplane::publish`].
    fn is_ahead_of<P>(&self, dataplane: &Dataplane<P>) -> bool {
        dataplane.generation() < self.shared.generation()
    }

    fn receive(&mut self, punted: &Punted<impl Packet>) {
        let cx = &self.shared.context();
        let ingress = cx.unmoved_since(punted.generation, punted.ingress);
        let Some((ingress, (link, payload))) =
            ingress.zip(ethernet::Header::parse(punted.packet.frame()))
        else {
            // The worker has counted what it refused.
            if !matches!(punted.punt, Punt::Refused(_)) {
                cx.count_drop(DropReason::LinkDown);
            }
            return;
        };
        let (arrival, host, output) = (Arrival { ingress, link }, &mut self.host, &mut self.output);
        let is_stale = punted.generation != cx.tables.generation();
        let mut handle = |payload: &[u8], offload| match punted.punt {
            Punt::Discovery => self.nd.receive(cx, arrival, payload, host, output),
            Punt::Arp => self.arp.receive(cx, arrival, payload, host, output),
            Punt::Link => host.deliver_frame(cx, arrival, payload),
            Punt::Local(_) => with_packet!(link.ethertype, payload, |ip| {
                self.local.receive(cx, arrival, ip, host, output);
            }),
            Punt::Host => with_packet!(link.ethertype, payload, |ip| {
                self.local.receive_multicast(cx, arrival, ip, host, output);
            }),
            Punt::Dhcp => host.deliver_offer(cx, arrival, payload),
            Punt::Refused(refusal) => with_packet!(link.ethertype, payload, |ip| {
                output.report(cx, ingress, ip, refusal.into());
            }),
            Punt::Unresolved(next_hop) | Punt::Oversize(next_hop) => {
                with_packet!(link.ethertype, payload, |ip| {
                    let packet = Outgoing::forwarded(ingress, ip, offload, next_hop);
                    if is_stale { output.reroute(cx, packet) } else { output.send(cx, packet) }
                });
            }
        };
        // What ends here is finished first. Transit packets stay whole until they leave.
        match punted.packet.offload() {
            Some(offload)
                if !matches!(
                    punted.punt,
                    Punt::Unresolved(_) | Punt::Oversize(_) | Punt::Refused(_)
                ) =>
            {
                finish_offload(cx, payload, offload)
                    .iter()
                    .for_each(|segment| handle(segment, None));
            }
            offload => handle(payload, offload),
        }
    }

    /// Lets each part act on a burst of the timers that are due. True if there were any.
    fn run_timers(&mut self) -> bool {
        let (cx, output) = (&self.shared.context(), &mut self.output);
        for round in 0..BURST {
            let any = output.run_timer(cx)
                | self.arp.run_timer(cx, &mut output.egress)
                | self.nd.run_timer(cx, &mut output.egress)
                | self.local.run_timer(cx, output);
            if !any {
                return round > 0;
            }
        }
        true
    }

    /// Asks for neighbors. This comes last in a round, so that the answers to others go first.
    fn solicit(&mut self) -> bool {
        let cx = &self.shared.context();
        let requests = self.output.neighbors.take_requests(cx, &self.output.egress);
        for request in &requests {
            let egress = &mut self.output.egress;
            match request.target {
                IpAddr::V4(target) => arp::solicit(cx, request, target, egress),
                IpAddr::V6(target) => nd::solicit(cx, request, target, egress),
            }
        }
        !requests.is_empty() || self.output.neighbors.can_search(&self.output.egress)
    }

    /// When [`Self::serve`] next has work even if no packet comes.
    pub fn next_deadline(&self) -> Option<Time> {
        let all = [
            self.output.neighbors.next_deadline(),
            self.arp.next_deadline(),
            self.nd.next_deadline(),
            self.local.next_deadline(),
            self.host.next_deadline(),
        ];
        all.into_iter().flatten().min()
    }

    /// True if it waits for the workers to make progress, which they do not announce. Otherwise
    /// only a packet, a call or [`Self::next_deadline`] brings work.
    pub fn awaits_workers<P>(&self, dataplane: &Dataplane<P>) -> bool {
        self.is_ahead_of(dataplane)
            || self.output.egress.len() > 0
            || self.has_frames_in_flight(dataplane)
            || self.output.neighbors.has_unpublished()
    }

    /// Whether to call [`Self::send_from_host`] now. A backlog is no reason to wait, since BFD may
    /// be among the host's frames.
    pub fn has_room_for_host<P>(&self, dataplane: &Dataplane<P>) -> bool {
        !self.is_ahead_of(dataplane)
    }

    /// Sends a frame that the host wrote to the twin of `interface`.
    pub fn send_from_host(&mut self, interface: InterfaceId, frame: &[u8]) {
        self.host.send(&self.shared.context(), interface, frame, &mut self.output);
    }

    /// True while a worker has frames of the control core that it has neither sent nor dropped.
    pub fn has_frames_in_flight<P>(&self, dataplane: &Dataplane<P>) -> bool {
        self.output.egress.has_frames_in_flight(dataplane)
    }

    /// Hears from [`Routes`] about a gateway or a group.
    pub fn handle_next_hop(&mut self, change: NextHopChange) {
        self.output.neighbors.handle_next_hop(&self.shared.context(), change);
    }

    /// Forgets the neighbors on a port that went down, or announces the addresses on one that
    /// came up.
    pub fn set_link(&mut self, port: usize, up: bool) {
        self.shared.set_link(port, up);
        let cx = &self.shared.context();
        self.output.follow_links(cx);
        for link in cx.interfaces().iter().filter(|link| up && link.port == port) {
            self.arp.start(cx, link);
            self.nd.start(cx, link);
        }
    }

    /// For a ping or a traceroute, which sends and receives by itself.
    pub(crate) fn output(&mut self) -> (Context<'_>, &mut Output) {
        (self.shared.context(), &mut self.output)
    }

    /// The neighbors of both families, in no order.
    pub fn ip_neighbors(&self) -> impl Iterator<Item = NeighborEntry<IpAddr>> {
        self.output.list_neighbors(&self.shared)
    }

    /// The IPv4 neighbors, in no order.
    pub fn neighbors(&self) -> impl Iterator<Item = NeighborEntry> {
        self.ip_neighbors().filter_map(NeighborEntry::of_family)
    }

    /// Adds a static neighbor, in place of whatever was known about its address.
    pub fn add_ip_neighbor(
        &mut self,
        neighbor: &Neighbor<impl Copy + Into<IpAddr>>,
    ) -> Result<(), NeighborError> {
        self.output.add_neighbor(&self.shared.context(), neighbor)
    }

    /// [`Self::add_ip_neighbor`] for IPv4.
    pub fn add_neighbor(&mut self, neighbor: &Neighbor) -> Result<(), NeighborError> {
        self.add_ip_neighbor(neighbor)
    }

    /// Forgets the neighbors that `chosen` picks, and drops their packets. Returns how many.
    pub fn remove_ip_neighbors(
        &mut self,
        chosen: impl Fn(&NeighborEntry<IpAddr>) -> bool,
    ) -> usize {
        let keys: Vec<_> = self.ip_neighbors().filter(chosen).map(|entry| entry.key).collect();
        let cx = &self.shared.context();
        keys.iter().for_each(|key| self.output.remove_neighbor(cx, *key));
        keys.len()
    }

    /// [`Self::remove_ip_neighbors`] among the IPv4 neighbors.
    pub fn remove_neighbors(&mut self, chosen: impl Fn(&NeighborEntry) -> bool) -> usize {
        self.remove_ip_neighbors(|entry| entry.of_family().is_some_and(|entry| chosen(&entry)))
    }

    /// How much it holds.
    pub fn occupancy(&self) -> Occupancy {
        let (resolved, unresolved) = self.output.neighbors.counts();
        let (resolved6, unresolved6) = self.output.neighbors.ipv6_counts();
        Occupancy {
            resolved,
            unresolved,
            resolved6,
            unresolved6,
            retry_queue: self.output.waiting(),
            fragments: self.local.fragments(),
            outgoing: self.output.egress.len(),
        }
    }
}
