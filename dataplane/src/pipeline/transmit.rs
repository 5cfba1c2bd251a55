//! Transmit: gathers packets for each port, and hands them over a burst at a time.

use std::collections::VecDeque;

use crate::{
    BURST, Burst, Counters, DropReason, InterfaceId, Packet, Port, limits, shared::Current,
    wire::ethernet,
};

/// How many times a full device is offered the control core's frames before they are dropped.
const PATIENCE: u32 = 2048;

/// A port, and what waits to leave by it.
pub(crate) struct Outbox<Q: Port> {
    pub(crate) port: Q,
    device: InterfaceId,
    forwarded: Burst<Q::Packet>,
    forwarded_bytes: usize,
    /// The control core's frames. They go first, and wait for room where transit traffic is
    /// dropped, so that a saturated link cannot starve ARP.
    own: VecDeque<Q::Packet>,
    refusals: u32,
}

impl<Q: Port> Outbox<Q> {
    pub(crate) fn new(device: InterfaceId, port: Q) -> Self {
        let (forwarded, own) = (Burst::new(), VecDeque::with_capacity(limits::OWN_FRAMES));
        Self { port, device, forwarded, forwarded_bytes: 0, own, refusals: 0 }
    }

    /// Queues transit packets. There is room for one burst between flushes.
    #[inline]
    pub(crate) fn extend(&mut self, packets: impl Iterator<Item = Q::Packet>) {
        let mut bytes = 0;
        self.forwarded.extend(packets.inspect(|packet| bytes += packet.frame().len()));
        self.forwarded_bytes += bytes;
    }

    /// Queues a frame of the control core.
    pub(crate) fn push_own(&mut self, packet: Q::Packet, context: Context<'_>) {
        context.show(self.device, std::slice::from_ref(&packet));
        let is_arp = ethernet::Header::parse(packet.frame())
            .is_some_and(|(link, _)| link.ethertype == ethernet::ARP);
        if self.own.len() == limits::OWN_FRAMES {
            self.own.pop_back();
            context.counters.dropped(DropReason::TransmitFull).add(1);
        }
        // More than a burst means that the device is behind, and then ARP does not queue.
        if is_arp && self.own.len() >= BURST {
            self.own.push_front(packet);
        } else {
            self.own.push_back(packet);
        }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.forwarded.is_empty() && self.own.is_empty()
    }

    /// Offers everything to the device once.
    #[inline(never)]
    pub(crate) fn flush(&mut self, context: Context<'_>) {
        if !self.own.is_empty() {
            self.flush_own(context);
        }
        let bytes = std::mem::take(&mut self.forwarded_bytes);
        if self.own.is_empty() && !self.forwarded.is_empty() {
            context.show(self.device, &self.forwarded);
            context.transmit(&mut self.port, self.device, &mut self.forwarded, bytes);
        }
        context.counters.dropped(DropReason::TransmitFull).add(self.forwarded.len());
        self.forwarded.clear();
    }

    #[cold]
    fn flush_own(&mut self, context: Context<'_>) {
        let mut burst: Burst<_> = self.own.drain(..self.own.len().min(BURST)).collect();
        let bytes = bytes_in(&burst);
        let sent = context.transmit(&mut self.port, self.device, &mut burst, bytes);
        burst.into_iter().rev().for_each(|packet| self.own.push_front(packet));
        self.refusals = if sent == 0 { self.refusals + 1 } else { 0 };
        if self.refusals >= PATIENCE {
            self.refusals = 0;
            context.counters.dropped(DropReason::TransmitFull).add(self.own.drain(..).len());
        }
    }
}

/// Who must know about the frames that leave.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub(crate) current: &'a Current,
    pub(crate) counters: &'a Counters,
}

impl Context<'_> {
    /// Returns how many packets of `burst`, which has `bytes` in all, the device took.
    #[inline]
    fn transmit<Q: Port>(
        self,
        port: &mut Q,
        device: InterfaceId,
        burst: &mut Burst<Q::Packet>,
        bytes: usize,
    ) -> usize {
        let offered = burst.len();
        port.transmit(burst);
        let sent = offered - burst.len();
        self.counters.sent.add(sent);
        self.counters.interface(device).sent.add(sent, bytes - bytes_in(burst));
        sent
    }

    #[inline]
    fn show(self, device: InterfaceId, packets: &[impl Packet]) {
        for observer in &self.current.observers {
            for packet in packets {
                observer.leaving(&self.current.tables, device.index(), packet.frame());
            }
        }
    }
}

#[inline]
fn bytes_in(packets: &[impl Packet]) -> usize {
    packets.iter().map(|packet| packet.frame().len()).sum()
}
