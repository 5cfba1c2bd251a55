//! Reassembles packets for the router's own addresses, within fixed bounds (RFC 791, 3.2).

use std::{
    collections::{BTreeMap, VecDeque},
    net::Ipv4Addr,
    time::Duration,
};

use hopline_dataplane::{
    Counters, DropReason, VrfId,
    wire::ipv4::{self, Ipv4},
};

use crate::Time;

/// As in Linux.
const TIMEOUT: Duration = Duration::from_secs(30);
const MOST_PACKETS: usize = 256;
const MOST_BYTES: usize = 4 << 20;
/// What a fragment costs beside its data, so that tiny ones are bounded too.
const OVERHEAD: usize = 128;

/// What the fragments of one packet share.
type Identity = (VrfId, Ipv4Addr, Ipv4Addr, u8, u16);

struct Partial {
    identity: Identity,
    deadline: Time,
    /// Payloads by offset. They never overlap.
    pieces: BTreeMap<usize, Vec<u8>>,
    received: usize,
    /// The whole payload's length, once the last fragment has come.
    length: Option<usize>,
    /// The fragment at offset zero, whose header the whole packet gets.
    first: Option<Vec<u8>>,
}

enum Fit {
    New,
    Duplicate,
    Conflict,
}

impl Partial {
    fn fit(&self, ip: Ipv4<'_>) -> Fit {
        let (start, size) = (ip.fragment_offset(), ip.payload().len());
        let end = start + size;
        let end_of = |(offset, piece): (&usize, &Vec<u8>)| offset + piece.len();
        let furthest = self.pieces.last_key_value().map_or(0, end_of);
        let agrees = if ip.more_fragments() {
            size % 8 == 0 && self.length.is_none_or(|length| end <= length)
        } else {
            end >= furthest && self.length.is_none_or(|length| end == length)
        };
        if size == 0 || !agrees {
            Fit::Conflict
        } else if self.pieces.get(&start).is_some_and(|piece| piece.len() == size) {
            Fit::Duplicate
        } else if self.pieces.range(..end).next_back().is_some_and(|piece| end_of(piece) > start) {
            Fit::Conflict
        } else {
            Fit::New
        }
    }

    fn add(&mut self, ip: Ipv4<'_>) {
        self.pieces.insert(ip.fragment_offset(), ip.payload().to_vec());
        self.received += ip.payload().len();
        if ip.fragment_offset() == 0 {
            self.first = Some(ip.bytes().to_vec());
        }
        if !ip.more_fragments() {
            self.length = Some(ip.fragment_offset() + ip.payload().len());
        }
    }

    /// `None` if the packet would be too long.
    fn join(&self) -> Option<Vec<u8>> {
        let payload: Vec<u8> = self.pieces.values().flatten().copied().collect();
        ipv4::assemble(Ipv4::parse(self.first.as_ref()?).ok()?.header(), &payload, 0, false)
    }

    fn cost(&self) -> usize {
        self.received + self.pieces.len() * OVERHEAD
    }

    fn discard(&self, reason: DropReason, counters: &Counters) {
        counters.dropped(reason).add(self.pieces.len());
    }
}

/// The packets that are partly here, oldest first.
#[derive(Default)]
pub(crate) struct Reassembly(VecDeque<Partial>);

impl Reassembly {
    /// Takes a fragment. Returns the whole packet, which then stands for this fragment in the
    /// counters, if it was the last one missing.
    pub(super) fn add(
        &mut self,
        now: Time,
        vrf: VrfId,
        ip: Ipv4<'_>,
        counters: &Counters,
    ) -> Option<Vec<u8>> {
        let index = self
            .find_or_start(now, (vrf, ip.source(), ip.destination(), ip.protocol(), ip.ident()));
        let partial = &mut self.0[index];
        match partial.fit(ip) {
            Fit::New => partial.add(ip),
            Fit::Duplicate => counters.dropped(DropReason::BadFragment).add(1),
            // As in Linux, an overlap ends the whole packet: two readers could see different data.
            Fit::Conflict => {
                counters.dropped(DropReason::BadFragment).add(1);
                self.0.remove(index)?.discard(DropReason::BadFragment, counters);
                return None;
            }
        }
        if partial.length != Some(partial.received) {
            self.keep_within_bounds(counters);
            return None;
        }
        let partial = self.0.remove(index)?;
        let whole = partial.join();
        match whole {
            Some(_) => counters.consumed.add(partial.pieces.len() - 1),
            None => partial.discard(DropReason::BadFragment, counters),
        }
        whole
    }

    /// Drops one packet whose time is up. Returns its VRF, and its first fragment if that came.
    pub(super) fn expire(
        &mut self,
        now: Time,
        counters: &Counters,
    ) -> Option<(VrfId, Option<Vec<u8>>)> {
        let partial = self.0.pop_front_if(|partial| partial.deadline <= now)?;
        partial.discard(DropReason::ReassemblyTimeout, counters);
        Some((partial.identity.0, partial.first))
    }

    /// Drops everything. The ids of VRFs mean something else after some reloads.
    pub(crate) fn clear(&mut self, counters: &Counters) {
        self.0.drain(..).for_each(|partial| partial.discard(DropReason::LinkDown, counters));
    }

    pub(crate) fn next_deadline(&self) -> Option<Time> {
        self.0.front().map(|partial| partial.deadline)
    }

    pub(crate) fn fragments(&self) -> usize {
        self.0.iter().map(|partial| partial.pieces.len()).sum()
    }

    fn find_or_start(&mut self, now: Time, identity: Identity) -> usize {
        self.0.iter().rposition(|partial| partial.identity == identity).unwrap_or_else(|| {
            let (pieces, deadline) = (BTreeMap::new(), now + TIMEOUT);
            self.0.push_back(Partial {
                identity,
                deadline,
                pieces,
                received: 0,
                length: None,
                first: None,
            });
            self.0.len() - 1
        })
    }

    fn keep_within_bounds(&mut self, counters: &Counters) {
        while self.0.len() > MOST_PACKETS
            || self.0.iter().map(Partial::cost).sum::<usize>() > MOST_BYTES
        {
            self.0
                .pop_front()
                .inspect(|oldest| oldest.discard(DropReason::ReassemblyFull, counters));
        }
    }
}
