//! A worker: receive, classify, route, find the neighbor, rewrite, transmit.

use std::sync::Arc;

use crate::{
    BURST, Burst, Dataplane, DropReason, Interface, InterfaceId, NextHopId, Packet, Port, Punt,
    PuntQueue, Punted, Reader, SourceCheck, Tables,
    admission::Admission,
    pipeline::{
        Decision, Exit, decide, rewrite,
        screen::screen,
        transmit::{Context, Outbox},
    },
    tables::Usage,
};

/// One core's share of the traffic: a receive and a transmit queue on every port.
pub struct Worker<Q: Port> {
    index: usize,
    dataplane: Arc<Dataplane<Q::Packet>>,
    reader: Reader,
    outboxes: Vec<Outbox<Q>>,
    admissions: [Admission; PuntQueue::ALL.len()],
}

impl<Q: Port> Worker<Q> {
    /// Worker number `index`, with its queues in the order of the ports.
    pub fn new(index: usize, dataplane: Arc<Dataplane<Q::Packet>>, ports: Vec<Q>) -> Self {
        let reader = dataplane.tables().epochs().reader();
        let outboxes = (0..).zip(ports).map(|(id, port)| Outbox::new(InterfaceId(id), port));
        let workers = dataplane.worker_counters().len();
        let admissions = PuntQueue::ALL.map(|queue| Admission::new(queue, workers));
        Self { index, dataplane, reader, outboxes: outboxes.collect(), admissions }
    }

    /// Its queues on one port.
    pub fn port(&mut self, port: usize) -> &mut Q {
        &mut self.outboxes[port].port
    }

    /// Visits every port once. Returns how many packets there were.
    pub fn poll(&mut self) -> usize {
        let _reading = self.reader.enter();
        let current = self.dataplane.current.load();
        let counters = &self.dataplane.worker_counters()[self.index];
        let mut pass = Pass {
            dataplane: &self.dataplane,
            tables: &current.tables,
            usage: current.tables.usage(self.index),
            context: Context { current: &current, counters },
            outboxes: &mut self.outboxes,
            admissions: &self.admissions,
        };

        let mut packets = if self.index == 0 { pass.take_injected() } else { 0 };
        let mut burst = Burst::new();
        for port in 0..pass.outboxes.len() {
            pass.outboxes[port].port.receive(&mut burst);
            packets += burst.len();
            if !burst.is_empty() {
                pass.forward(port, &mut burst);
            }
        }
        for outbox in pass.outboxes.iter_mut().filter(|outbox| !outbox.is_empty()) {
            outbox.flush(pass.context);
        }
        packets
    }
}

/// One visit to every port, under one set of tables.
struct Pass<'a, Q: Port> {
    dataplane: &'a Dataplane<Q::Packet>,
    tables: &'a Tables,
    usage: &'a Usage,
    context: Context<'a>,
    outboxes: &'a mut [Outbox<Q>],
    admissions: &'a [Admission; PuntQueue::ALL.len()],
}

impl<'a, Q: Port> Pass<'a, Q> {
    /// Empties a burst that arrived on `port`.
    fn forward(&mut self, port: usize, burst: &mut Burst<Q::Packet>) {
        let Self { tables, usage, context, .. } = *self;
        let device = tables.interfaces().on_port(port, None).expect("every port has an interface");
        for observer in &context.current.observers {
            burst.iter().for_each(|packet| observer.arrived(tables, port, packet.frame()));
        }

        let mut screened = screen(tables, device, burst);
        if !device.hairpin || device.source_check != SourceCheck::Off {
            screened.plain = 0;
        }
        context.counters.received.add(burst.len());
        context.counters.interface(device.id).received.add(burst.len(), screened.bytes);

        let mut next_hops = [NextHopId::default(); BURST];
        tables.fib(device.vrf).lookup_bulk(&screened.destinations[..burst.len()], &mut next_hops);

        for (index, (mut packet, next_hop)) in burst.drain(..).zip(next_hops).enumerate() {
            let adjacency = tables.next_hops.adjacency(next_hop);
            let egress = tables.interfaces().egress(adjacency);
            let length = packet.frame().len();
            if screened.plain >> index & 1 == 1 && length < egress.frame_limit as usize {
                usage.gateway(next_hop).set();
                rewrite::plain(packet.head_mut(), adjacency, egress);
                self.outboxes[egress.port as usize].push(packet, length, context);
            } else {
                self.forward_one(device, packet);
            }
        }
    }

    /// The way of a packet that is not plain.
    #[inline(never)]
    fn forward_one(&mut self, device: &'a Interface, mut packet: Q::Packet) {
        let Decision { ingress, outcome } = decide(self.tables, device, packet.frame(), |_| {});
        if ingress.vlan.is_some() {
            self.context.counters.interface(ingress.id).received.add(1, packet.frame().len());
        }
        match outcome {
            Ok(forward) => match rewrite::any(&mut packet, &forward) {
                Ok(()) => {
                    forward.mark(self.usage);
                    let length = self.count_leaving(forward.egress, &packet);
                    self.outboxes[forward.egress.port].push(packet, length, self.context);
                }
                Err(reason) => self.count_drop(ingress, reason),
            },
            Err(Exit::Drop(reason)) => self.count_drop(ingress, reason),
            Err(Exit::Punt(punt)) => self.punt(ingress, packet, punt),
        }
    }

    fn punt(&self, ingress: &Interface, packet: Q::Packet, punt: Punt) {
        let queue = &self.dataplane.punts[punt.queue() as usize];
        let admission = &self.admissions[punt.queue() as usize];
        let queued = admission.admits(queue.len(), ingress.id, packet.frame())
            && queue.push(Punted { packet, ingress: ingress.id, punt }).is_ok();
        if let Punt::Refused(refusal) = punt {
            // It is lost either way. A full queue only costs its sender the ICMP error.
            return self.count_drop(ingress, refusal.reason());
        }
        self.context.counters.punted(punt.queue()).add(1);
        if !queued {
            self.count_drop(ingress, DropReason::ControlQueueFull);
        }
    }

    /// Queues a burst of the control core's frames. Returns how many.
    fn take_injected(&mut self) -> usize {
        if self.dataplane.injected.is_empty() {
            return 0;
        }
        let mut taken = 0;
        for (egress, packet) in std::iter::from_fn(|| self.dataplane.injected.pop()).take(BURST) {
            taken += 1;
            match self.tables.interfaces().get(egress) {
                Some(egress) => {
                    self.count_leaving(egress, &packet);
                    self.outboxes[egress.port].push_own(packet, self.context);
                }
                None => self.context.counters.dropped(DropReason::LinkDown).add(1),
            }
        }
        self.context.counters.injected.add(taken);
        taken
    }

    /// Counts a frame for its VLAN, if it has one. Returns its length.
    fn count_leaving(&self, egress: &Interface, packet: &Q::Packet) -> usize {
        let length = packet.frame().len();
        if egress.vlan.is_some() {
            self.context.counters.interface(egress.id).sent.add(1, length);
        }
        length
    }

    fn count_drop(&self, ingress: &Interface, reason: DropReason) {
        self.context.counters.dropped(reason).add(1);
        self.context.counters.interface(ingress.id).dropped.add(1);
    }
}
