//! What the pipeline needs from a packet buffer and from a port.

use arrayvec::ArrayVec;

use crate::wire::Offload;

/// The most packets that one receive call returns.
pub const BURST: usize = 64;

/// How many bytes [`Packet::head`] gives: a tagged Ethernet header, an IP header and the ports.
pub const HEAD: usize = 64;

/// Packets that move through a stage together.
pub type Burst<P> = ArrayVec<P, BURST>;

/// An owned Ethernet frame in one piece, without its CRC. Dropping it frees the buffer.
pub trait Packet: Send + Sized {
    /// The whole frame.
    fn frame(&self) -> &[u8];

    /// The whole frame, to change it.
    fn frame_mut(&mut self) -> &mut [u8];

    /// The start of the frame, without a length check. Past the end of a short frame the bytes are
    /// whatever the buffer holds.
    fn head(&self) -> &[u8; HEAD];

    /// The start of the frame, to change it.
    fn head_mut(&mut self) -> &mut [u8; HEAD];

    /// Adds `bytes` of unspecified content before the frame. False if there is no room.
    #[must_use]
    fn grow_front(&mut self, bytes: usize) -> bool;

    /// Removes the first `bytes` of the frame, or all of a shorter one.
    fn shrink_front(&mut self, bytes: usize);

    /// Shortens the frame to at most `length` bytes.
    fn truncate(&mut self, length: usize);

    /// What the sender has left undone. Only a port that receives such frames sets it.
    fn offload(&self) -> Option<Offload> {
        None
    }

    /// Changes [`Self::offload`]. A buffer that never has one need not keep it.
    fn set_offload(&mut self, _offload: Option<Offload>) {}
}

/// One worker's receive and transmit queue on a device.
pub trait Port {
    /// The buffers that the device uses.
    type Packet: Packet;

    /// Appends the frames that have arrived. Never blocks.
    fn receive(&mut self, burst: &mut Burst<Self::Packet>);

    /// Sends from the front of `burst`, and leaves in it what the device did not take. Never blocks.
    fn transmit(&mut self, burst: &mut Burst<Self::Packet>);

    /// False if the device would not take `packet` however much room it had. Asked only about
    /// what [`Self::transmit`] has left, and about frames that wait for room.
    fn can_send(&self, _packet: &Self::Packet) -> bool {
        true
    }
}

/// A packet on the heap, for replay and tests.
#[derive(Clone, Debug)]
pub struct HeapPacket {
    buffer: Box<[u8]>,
    start: usize,
    end: usize,
    offload: Option<Offload>,
}

impl HeapPacket {
    const HEADROOM: usize = 8;

    /// Copies `frame`.
    pub fn new(frame: &[u8]) -> Self {
        let buffer = [&[0; Self::HEADROOM], frame, &[0; HEAD]].concat().into();
        Self { buffer, start: Self::HEADROOM, end: Self::HEADROOM + frame.len(), offload: None }
    }
}

impl Packet for HeapPacket {
    #[inline]
    fn frame(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    #[inline]
    fn frame_mut(&mut self) -> &mut [u8] {
        &mut self.buffer[self.start..self.end]
    }

    #[inline]
    fn head(&self) -> &[u8; HEAD] {
        self.buffer[self.start..].first_chunk().expect("HEAD bytes follow the frame")
    }

    #[inline]
    fn head_mut(&mut self) -> &mut [u8; HEAD] {
        self.buffer[self.start..].first_chunk_mut().expect("HEAD bytes follow the frame")
    }

    fn grow_front(&mut self, bytes: usize) -> bool {
        let Some(start) = self.start.checked_sub(bytes) else { return false };
        self.start = start;
        true
    }

    fn shrink_front(&mut self, bytes: usize) {
        self.start = self.end.min(self.start + bytes);
    }

    fn truncate(&mut self, length: usize) {
        self.end = self.end.min(self.start + length);
    }

    fn offload(&self) -> Option<Offload> {
        self.offload
    }

    fn set_offload(&mut self, offload: Option<Offload>) {
        self.offload = offload;
    }
}
