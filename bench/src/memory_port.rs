//! Ports in memory that never run dry, and check what they are given.

use std::{
    cell::{Cell, RefCell},
    net::Ipv4Addr,
    rc::Rc,
};

use hopline_dataplane::{BURST, Burst, HEAD, Packet, Port};

use crate::{Family, Feature, Flow, gateway, mac_of, router_address, scenario::VLAN};

const HEADROOM: usize = 64;
const TAG: [u8; 4] = [0x81, 0, 0, VLAN];

/// A buffer of a fixed size that is used again and again, as an mbuf is.
pub(crate) struct Frame(Box<Buffer>);

#[repr(C, align(64))]
struct Buffer {
    /// Long enough for a head at any `start`, which spares the bounds checks.
    bytes: [u8; 256 + HEAD],
    start: u8,
    end: u8,
    exits: u16,
}

impl Frame {
    fn new() -> Self {
        Self(Box::new(Buffer { bytes: [0; _], start: 0, end: 0, exits: 0 }))
    }
}

impl Packet for Frame {
    #[inline]
    fn frame(&self) -> &[u8] {
        &self.0.bytes[self.0.start.into()..self.0.end.into()]
    }

    #[inline]
    fn frame_mut(&mut self) -> &mut [u8] {
        &mut self.0.bytes[self.0.start.into()..self.0.end.into()]
    }

    #[inline]
    fn head(&self) -> &[u8; HEAD] {
        self.0.bytes[self.0.start.into()..].first_chunk().expect("the buffer is long enough")
    }

    #[inline]
    fn head_mut(&mut self) -> &mut [u8; HEAD] {
        self.0.bytes[self.0.start.into()..].first_chunk_mut().expect("the buffer is long enough")
    }

    fn grow_front(&mut self, bytes: usize) -> bool {
        let Some(start) = self.0.start.checked_sub(narrow(bytes)) else { return false };
        self.0.start = start;
        true
    }

    fn shrink_front(&mut self, bytes: usize) {
        self.0.start = self.0.end.min(self.0.start.saturating_add(narrow(bytes)));
    }

    fn truncate(&mut self, length: usize) {
        self.0.end = self.0.end.min(self.0.start.saturating_add(narrow(length)));
    }
}

fn narrow(bytes: usize) -> u8 {
    bytes.try_into().unwrap_or(u8::MAX)
}

/// What the ports of one worker share.
#[derive(Default)]
pub(crate) struct Shared {
    pool: RefCell<Vec<Frame>>,
    /// Whether all of every frame is checked. If not, that goes for the first of each burst, and
    /// of the others only the port is.
    pub(crate) checks_all: Cell<bool>,
    pub(crate) received: Cell<usize>,
    pub(crate) sent: Cell<usize>,
    pub(crate) wrong: Cell<usize>,
}

pub(crate) struct MemoryPort<F: Family> {
    number: u8,
    feature: Feature,
    shared: Rc<Shared>,
    template: [u8; 64],
    flows: Vec<Flow<F>>,
    next: usize,
}

impl<F: Family> MemoryPort<F> {
    const UNTAGGED_LENGTH: usize = 14 + F::SHORTEST_PACKET as usize;

    /// `flows` is a whole number of bursts.
    pub(crate) fn new(
        number: u8,
        feature: Feature,
        flows: Vec<Flow<F>>,
        shared: Rc<Shared>,
    ) -> Self {
        let mut frame = flows[0].frame(mac_of(gateway(number)), mac_of(router_address(number)));
        if feature.arrives_tagged() {
            frame.splice(12..12, TAG);
        }
        let template = std::array::from_fn(|at| frame.get(at).copied().unwrap_or(0));
        Self { number, feature, shared, template, flows, next: 0 }
    }

    fn is_right(&self, frame: &[u8]) -> bool {
        let tag: &[u8] = if self.feature.leaves_tagged() { &TAG } else { &[] };
        if frame.len() != Self::UNTAGGED_LENGTH + tag.len() {
            return false;
        }
        let ip = &frame[14 + tag.len()..][..Flow::<F>::HEADER];
        let is_sent_to = |address| frame[..6] == mac_of(address).0;
        let right_neighbor = match self.feature {
            Feature::ConnectedHosts => is_sent_to(Ipv4Addr::new(ip[16], ip[17], ip[18], ip[19])),
            other => other.gateways().any(|n| is_sent_to(Ipv4Addr::new(198, 18, self.number, n))),
        };
        right_neighbor
            && frame[6..12] == mac_of(router_address(self.number)).0
            && frame[12..]
                .strip_prefix(tag)
                .is_some_and(|rest| rest.starts_with(&F::ETHER_TYPE.to_be_bytes()))
            && F::is_forwarded(ip)
    }
}

impl<F: Family> Port for MemoryPort<F> {
    type Packet = Frame;

    #[inline]
    fn receive(&mut self, burst: &mut Burst<Frame>) {
        let tag = if self.feature.arrives_tagged() { TAG.len() } else { 0 };
        let mut pool = self.shared.pool.borrow_mut();
        burst.extend(self.flows[self.next..][..BURST].iter().map(|flow| {
            let mut frame = pool.pop().unwrap_or_else(Frame::new);
            let buffer = &mut *frame.0;
            buffer.bytes[HEADROOM..][..64].copy_from_slice(&self.template);
            let header = &mut buffer.bytes[HEADROOM + tag + 14..][..Flow::<F>::HEADER];
            header[Flow::<F>::END_AT..].copy_from_slice(flow.header_end.as_ref());
            (buffer.start, buffer.end) =
                (narrow(HEADROOM), narrow(HEADROOM + tag + Self::UNTAGGED_LENGTH));
            buffer.exits = flow.exits;
            frame
        }));
        self.next = (self.next + BURST) % self.flows.len();
        self.shared.received.update(|count| count + BURST);
    }

    #[inline]
    fn transmit(&mut self, burst: &mut Burst<Frame>) {
        let in_full = if self.shared.checks_all.get() { BURST } else { 1 };
        let misrouted = burst.iter().filter(|each| each.0.exits >> self.number & 1 == 0).count();
        let corrupt =
            burst.iter().take(in_full).filter(|each| !self.is_right(each.frame())).count();
        self.shared.wrong.update(|count| count + misrouted + corrupt);
        self.shared.sent.update(|count| count + burst.len());
        self.shared.pool.borrow_mut().extend(burst.drain(..));
    }
}
