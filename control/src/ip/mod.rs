//! IP on the control core: packets for the router, from the router, and those that workers could
//! not send on. What differs between the families is behind [`IpVersion`].

mod local;
mod originate;
mod output;
mod reassembly;
pub(crate) mod v4;
pub(crate) mod v6;
mod version;

use hopline_dataplane::{
    DropReason, Family, Interface, InterfaceId, IpNeighbor, IpPacket,
    wire::{Offload, Segments, ethernet},
};

pub(crate) use self::{
    local::{Local, has_sound_headers},
    output::Output,
    version::{DEFAULT_TTL, Header, IpVersion, with_packet},
};
use crate::context::Context;

/// Where and in what frame a packet arrived.
#[derive(Clone, Copy)]
pub(crate) struct Arrival<'a> {
    pub(crate) ingress: &'a Interface,
    pub(crate) link: ethernet::Header,
}

/// The finished packets that one with an offload stands for. They take its place in the counters.
pub(crate) fn finish_offload(cx: &Context<'_>, packet: &[u8], offload: Offload) -> Vec<Vec<u8>> {
    let Some(segments) = Segments::of_packet(packet, offload) else {
        cx.count_drop(DropReason::BadTransport);
        return Vec::new();
    };
    if offload.is_large() {
        cx.counters.consumed.add(1);
        cx.counters.originated.add(segments.count());
    }
    segments.iter().collect()
}

/// An IP packet that has been routed.
pub(crate) struct Outgoing {
    pub(crate) ethertype: u16,
    /// The packet as it arrived or was made. Its TTL has not been lowered yet.
    pub(crate) bytes: Vec<u8>,
    /// A large packet waits whole, and is cut when it leaves.
    offload: Option<Offload>,
    pub(crate) next_hop: IpNeighbor,
    /// Where it arrived, or the packet that it answers. It belongs to the VRF of this interface.
    ingress: InterfaceId,
    /// True if the router has made it.
    is_own: bool,
}

impl Outgoing {
    pub(crate) fn forwarded<'a, P: IpPacket<'a>>(
        ingress: &Interface,
        ip: P,
        offload: Option<Offload>,
        next_hop: IpNeighbor,
    ) -> Self {
        let (ethertype, bytes) = (P::Address::ETHERTYPE, ip.bytes().to_vec());
        Self { ethertype, bytes, offload, next_hop, ingress: ingress.id, is_own: false }
    }

    /// Counts a packet that the router has made, in answer to one that arrived on `ingress`.
    pub(crate) fn own<A: Family>(
        cx: &Context<'_>,
        ingress: &Interface,
        next_hop: IpNeighbor,
        bytes: Vec<u8>,
    ) -> Self {
        cx.counters.originated.add(1);
        let (ethertype, offload) = (A::ETHERTYPE, None);
        Self { ethertype, bytes, offload, next_hop, ingress: ingress.id, is_own: true }
    }

    /// Where it arrived, unless it is the router's own.
    pub(crate) fn forwarded_from(&self) -> Option<InterfaceId> {
        (!self.is_own).then_some(self.ingress)
    }
}
