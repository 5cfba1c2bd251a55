//! ICMP (RFC 792; RFC 1812, 4.3).

use hopline_dataplane::{
    DropReason, NextHop, Refusal, VrfId,
    wire::{
        checksum,
        ipv4::{self, Ipv4},
    },
};

use super::output::Envelope;
use crate::{Control, rate_limit::RateLimit, topology::source_address};

const HEADER: usize = 8;
const CHECKSUM_AT: usize = 2;
const ECHO_REPLY: u8 = 0;
const UNREACHABLE: u8 = 3;
const ECHO: u8 = 8;
const TIME_EXCEEDED: u8 = 11;

/// RFC 1812, 4.3.2.3
const LONGEST_ERROR: u16 = 576;
/// Errors have the precedence "internetwork control", and the cause's TOS bits (RFC 1812, 4.3.2.5).
const ERROR_PRECEDENCE: u8 = 0xc0;
const TOS_BITS: u8 = 0x1e;

/// The header of an ICMP error.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Error {
    kind: u8,
    code: u8,
    mtu: u16,
}

impl Error {
    pub(super) const HOST_UNREACHABLE: Self = Self::new(UNREACHABLE, 1);
    pub(super) const PROTOCOL_UNREACHABLE: Self = Self::new(UNREACHABLE, 2);
    pub(super) const PORT_UNREACHABLE: Self = Self::new(UNREACHABLE, 3);
    pub(super) const REASSEMBLY_TIMEOUT: Self = Self::new(TIME_EXCEEDED, 1);

    const fn new(kind: u8, code: u8) -> Self {
        Self { kind, code, mtu: 0 }
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NoRoute => Self::new(UNREACHABLE, 0),
            Refusal::Unreachable => Self::HOST_UNREACHABLE,
            Refusal::TooBig { mtu } => Self { mtu, ..Self::new(UNREACHABLE, 4) },
            Refusal::Prohibited => Self::new(UNREACHABLE, 13),
            Refusal::TtlExpired => Self::new(TIME_EXCEEDED, 0),
        }
    }
}

/// The rate limits on errors (RFC 1812, 4.3.2.8).
#[derive(Default)]
pub(crate) struct ErrorLimits {
    /// Apart from the rest, because TCP stalls without these.
    path_mtu: RateLimit,
    others: RateLimit,
}

/// True for the ICMP that the router answers itself, even if it has a host interface.
pub(super) fn is_echo(ip: Ipv4<'_>) -> bool {
    ip.protocol() == ipv4::ICMP && ip.payload().first() == Some(&ECHO)
}

impl Control {
    /// Takes ICMP for the router.
    pub(super) fn receive_icmp(&mut self, vrf: VrfId, ip: Ipv4<'_>) {
        if ip.payload().len() < HEADER || checksum::sum(0, ip.payload()) != 0xffff {
            return self.count_drop(DropReason::BadTransport);
        }
        self.counters.consumed.add(1);
        if is_echo(ip) {
            let mut reply = ip.payload().to_vec();
            reply[0] = ECHO_REPLY;
            checksum::fill(0, &mut reply, CHECKSUM_AT);
            self.answer(vrf, ip, &reply);
        }
    }

    /// Tells the sender of `cause` why it was dropped, if the rules and the rate limit allow.
    pub(crate) fn report(&mut self, vrf: VrfId, cause: Ipv4<'_>, error: Error) {
        let limits = &mut self.error_limits;
        let limit = if error.mtu > 0 { &mut limits.path_mtu } else { &mut limits.others };
        if !may_report(cause)
            || !limit.allows(self.now, self.topology.config().icmp.errors_per_second)
        {
            return;
        }
        let Some(key) = self.way_back(vrf, cause) else { return };
        let for_us = matches!(
            self.look_up(|tables| tables.lookup(vrf, cause.destination())),
            NextHop::Local(_)
        );
        let interfaces = self.tables.interfaces();
        let Some(egress) = interfaces.get(key.scope) else { return };
        let source = if for_us {
            Some(cause.destination())
        } else {
            source_address(interfaces, egress, key.address)
        };
        let Some(source) = source else { return };

        // Cut to the link too, so that an error never needs fragmenting.
        let room = usize::from(egress.mtu.min(LONGEST_ERROR)).saturating_sub(ipv4::HEADER + HEADER);
        let quote = &cause.bytes()[..cause.bytes().len().min(room)];
        let mut message =
            [&[error.kind, error.code, 0, 0, 0, 0][..], &error.mtu.to_be_bytes(), quote].concat();
        checksum::fill(0, &mut message, CHECKSUM_AT);
        let tos = ERROR_PRECEDENCE | cause.tos() & TOS_BITS;
        let envelope = Envelope { source, destination: cause.source(), protocol: ipv4::ICMP, tos };
        self.originate(key, envelope, &message);
    }
}

/// No error about a later fragment or about an error (RFC 1812, 4.3.2.7). As in Linux, an unknown
/// type counts as an error. Broadcasts and martians never get this far.
fn may_report(cause: Ipv4<'_>) -> bool {
    let is_query = matches!(cause.payload().first(), Some(0 | 8..=10 | 13..=18));
    cause.fragment_offset() == 0 && (cause.protocol() != ipv4::ICMP || is_query)
}
