//! Frames from a socket's own queue, a system call each.
#![allow(unsafe_code, reason = "nix cannot read this control message without allocating")]

use std::{
    io::IoSliceMut,
    mem,
    os::fd::{AsRawFd, OwnedFd},
};

use hopline_base::wire::ethernet;

use super::virtio::Header;

/// What the kernel says beside a frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Metadata {
    /// The length of the frame without its tag.
    untagged: usize,
    /// The VLAN tag, which the kernel has taken out.
    pub(super) tag: Option<[u8; ethernet::TAG]>,
}

impl Metadata {
    #[inline]
    pub(super) fn new(status: u32, length: usize, [kind, control]: [u16; 2]) -> Self {
        let is_tagged = status & libc::TP_STATUS_VLAN_VALID != 0 && length >= ethernet::HEADER;
        let ([a, b], [c, d]) = (kind.to_be_bytes(), control.to_be_bytes());
        Self { untagged: length, tag: is_tagged.then_some([a, b, c, d]) }
    }

    /// The length of the frame with its tag.
    #[inline]
    pub(super) fn length(self) -> usize {
        self.untagged + self.tag.map_or(0, |tag| tag.len())
    }

    /// Puts the tag into a buffer of [`Self::length`] bytes. Returns the rest, before and after it.
    #[inline]
    pub(super) fn place_tag(self, frame: &mut [u8]) -> [&mut [u8]; 2] {
        let Some(tag) = self.tag else { return [frame, &mut []] };
        let (addresses, rest) = frame.split_at_mut(ethernet::TYPE_AT);
        let (place, rest) = rest.split_at_mut(tag.len());
        place.copy_from_slice(&tag);
        [addresses, rest]
    }
}

/// Reads as much of the oldest frame as fits into `parts`. With `MSG_PEEK` it stays in the queue.
pub(super) fn receive(
    socket: &OwnedFd,
    [first, second]: [&mut [u8]; 2],
    flags: libc::c_int,
) -> nix::Result<(Header, Metadata)> {
    #[repr(C)]
    struct Control {
        header: libc::cmsghdr,
        data: libc::tpacket_auxdata,
    }

    let mut header = Header::default();
    let mut parts = [bytemuck::bytes_of_mut(&mut header), first, second].map(IoSliceMut::new);
    // SAFETY: both hold only integers and raw pointers, for which zero is valid.
    let (mut message, mut control): (libc::msghdr, Control) = unsafe { mem::zeroed() };
    (message.msg_iov, message.msg_iovlen) = (parts.as_mut_ptr().cast(), parts.len());
    (message.msg_control, message.msg_controllen) =
        ((&raw mut control).cast(), size_of::<Control>());
    let (socket, flags) = (socket.as_raw_fd(), flags | libc::MSG_TRUNC);
    // SAFETY: an `IoSliceMut` is an `iovec`, and the kernel writes within the stated lengths.
    let mut call = || nix::Error::result(unsafe { libc::recvmsg(socket, &mut message, flags) });
    let whole = match call() {
        // A link that went down is reported once, ahead of the frames that wait.
        Err(nix::Error::ENETDOWN) => call(),
        other => other,
    }?;
    // The length in the control message is zero for a frame that has overflowed a ring's slot.
    let length = whole.cast_unsigned().saturating_sub(size_of::<Header>());
    let libc::tpacket_auxdata { tp_status, tp_vlan_tpid, tp_vlan_tci, .. } = control.data;
    Ok((header, Metadata::new(tp_status, length, [tp_vlan_tpid, tp_vlan_tci])))
}
