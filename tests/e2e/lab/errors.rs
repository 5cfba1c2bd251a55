//! The ICMP errors that a router sends.

use etherparse::{
    Icmpv4Type::{self, DestinationUnreachable, TimeExceeded},
    icmpv4::{DestUnreachableHeader as Why, TimeExceededCode},
};

pub(crate) const TTL_EXCEEDED: Icmpv4Type = TimeExceeded(TimeExceededCode::TtlExceededInTransit);
pub(crate) const NET_UNREACHABLE: Icmpv4Type = DestinationUnreachable(Why::Network);
pub(crate) const HOST_UNREACHABLE: Icmpv4Type = DestinationUnreachable(Why::Host);
pub(crate) const PROTOCOL_UNREACHABLE: Icmpv4Type = DestinationUnreachable(Why::Protocol);
pub(crate) const PORT_UNREACHABLE: Icmpv4Type = DestinationUnreachable(Why::Port);
pub(crate) const PROHIBITED: Icmpv4Type = DestinationUnreachable(Why::FilterProhibited);

pub(crate) fn fragmentation_needed(next_hop_mtu: u16) -> Icmpv4Type {
    DestinationUnreachable(Why::FragmentationNeeded { next_hop_mtu })
}
