//! What a Hopline worker runs.

pub mod limits;
mod packet;
pub mod wire;

pub use packet::{BURST, Burst, HEAD, HeapPacket, Packet, Port};
pub use wire::Mac;

/// How the source address of an arriving packet is checked (RFC 3704).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SourceCheck {
    /// Only martians are refused.
    #[default]
    Off,
    /// Some route must lead back to the source.
    Loose,
    /// The route back to the source must use the interface of arrival.
    Strict,
}
