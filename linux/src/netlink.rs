//! A synchronous rtnetlink client.
//!
//! Requests are built with `netlink-packet-route`. Replies are read attribute by attribute, because
//! that crate rejects a whole message over one attribute that a newer kernel has extended.

use std::{
    io, iter,
    net::IpAddr,
    os::fd::{AsFd, BorrowedFd},
};

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer,
    NetlinkHeader, NetlinkMessage, NetlinkPayload, NetlinkSerializable, NlasIterator,
};
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
use nix::sys::socket::{setsockopt, sockopt};

/// The kernel fills datagrams up to 32 KiB, unless one message alone is larger.
const DATAGRAM: usize = 64 * 1024;

/// A connection to the network namespace in which it was opened.
pub(crate) struct Netlink {
    socket: Socket,
    sequence: u32,
    buffer: Vec<u8>,
}

/// One message from the kernel.
pub(crate) struct Message<'a> {
    pub(crate) kind: u16,
    pub(crate) flags: u16,
    pub(crate) payload: &'a [u8],
    /// In a notification of a route or a neighbor: false if the kernel made the change by itself.
    pub(crate) is_requested: bool,
    sequence: u32,
}

impl Netlink {
    pub(crate) fn open() -> io::Result<Self> {
        Self::open_for(NETLINK_ROUTE)
    }

    pub(crate) fn open_for(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        // Lets the kernel filter dumps by the fields of the request.
        socket.set_netlink_get_strict_chk(true)?;
        Ok(Self { socket, sequence: 0, buffer: Vec::with_capacity(DATAGRAM) })
    }

    /// Makes it hear of changes in `groups`, and hold `backlog` bytes of them.
    pub(crate) fn subscribe(self, groups: &[u32], backlog: usize) -> io::Result<Self> {
        setsockopt(&self.socket, sockopt::RcvBufForce, &backlog)
            .or_else(|_| setsockopt(&self.socket, sockopt::RcvBuf, &backlog))?;
        groups.iter().try_for_each(|group| self.socket.add_membership(*group))?;
        Ok(self)
    }

    /// Asks for a change and waits until it is made.
    pub(crate) fn change(
        &mut self,
        request: impl NetlinkSerializable,
        flags: u16,
    ) -> io::Result<()> {
        self.exchange(request, NLM_F_ACK | flags, |_| ()).map(drop)
    }

    /// Asks for one object.
    pub(crate) fn get(
        &mut self,
        request: impl NetlinkSerializable,
        reply: impl FnMut(&Message),
    ) -> io::Result<()> {
        self.exchange(request, NLM_F_ACK, reply).map(drop)
    }

    /// Lists the objects that `parse` accepts, and starts over if they change meanwhile.
    pub(crate) fn list<T>(
        &mut self,
        request: &(impl NetlinkSerializable + Clone),
        parse: impl Fn(&[u8]) -> Option<T>,
    ) -> io::Result<Vec<T>> {
        loop {
            let mut found = Vec::new();
            if self.dump(request.clone(), |reply| found.extend(parse(reply.payload)))? {
                return Ok(found);
            }
        }
    }

    /// Lists objects once. False if they changed meanwhile, so that the list may have gaps.
    pub(crate) fn dump(
        &mut self,
        request: impl NetlinkSerializable,
        each: impl FnMut(&Message),
    ) -> io::Result<bool> {
        self.exchange(request, NLM_F_DUMP, each)
    }

    /// False if the kernel has marked a reply as interrupted. That may be only the closing one.
    fn exchange(
        &mut self,
        request: impl NetlinkSerializable,
        flags: u16,
        mut each: impl FnMut(&Message),
    ) -> io::Result<bool> {
        self.send(request, flags)?;
        let (sequence, mut is_consistent) = (self.sequence, true);
        loop {
            for message in self.receive(0)?.filter(|message| message.sequence == sequence) {
                is_consistent &= message.flags & NLM_F_DUMP_INTR == 0;
                if !matches!(message.kind, NLMSG_DONE | NLMSG_ERROR) {
                    each(&message);
                    continue;
                }
                return match number(message.payload).map_or(0, u32::cast_signed) {
                    0 => Ok(is_consistent),
                    code => Err(io::Error::from_raw_os_error(-code)),
                };
            }
        }
    }

    fn send(&mut self, request: impl NetlinkSerializable, flags: u16) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut header = NetlinkHeader::default();
        header.flags = NLM_F_REQUEST | flags;
        header.sequence_number = self.sequence;
        let mut message = NetlinkMessage::new(header, NetlinkPayload::InnerMessage(request));
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.socket.send(&bytes, 0).map(drop)
    }

    /// The messages of the next datagram.
    pub(crate) fn receive(&mut self, flags: i32) -> io::Result<impl Iterator<Item = Message<'_>>> {
        self.buffer.clear();
        while let Err(error) = self.socket.recv(&mut self.buffer, flags) {
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error);
            }
        }
        let mut rest = self.buffer.as_slice();
        Ok(iter::from_fn(move || {
            let message = NetlinkBuffer::new_checked(rest).ok()?;
            rest = rest.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
            Some(Message {
                kind: message.message_type(),
                flags: message.flags(),
                payload: message.payload(),
                is_requested: message.port_number() != 0,
                sequence: message.sequence_number(),
            })
        }))
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// A request for all objects of a kind that `netlink-packet-route` does not know.
#[derive(Clone)]
pub(crate) struct ListAll {
    pub(crate) kind: u16,
    /// The length of its header, which is all zeros.
    pub(crate) header: usize,
}

impl NetlinkSerializable for ListAll {
    fn message_type(&self) -> u16 {
        self.kind
    }

    fn buffer_len(&self) -> usize {
        self.header
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.fill(0);
    }
}

/// The kind and value of each attribute that follows a header of `header` bytes.
pub(crate) fn attributes(bytes: &[u8], header: usize) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(bytes.get(header..).unwrap_or_default()).map_while(Result::ok).map(|found| {
        let (kind, length) = (found.kind(), usize::from(found.length()));
        (kind, &found.into_inner()[4..length])
    })
}

/// The value of the attribute `kind` among nested ones.
pub(crate) fn nested(bytes: &[u8], kind: u16) -> Option<&[u8]> {
    attributes(bytes, 0).find(|found| found.0 == kind).map(|found| found.1)
}

/// A 32-bit value.
pub(crate) fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

/// An address of the family that its length tells.
pub(crate) fn address(bytes: &[u8]) -> Option<IpAddr> {
    let ipv4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    ipv4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// A C string.
pub(crate) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|byte| *byte == 0).next().unwrap_or_default()).into_owned()
}

#[cfg(test)]
mod tests {
    use std::os::{
        fd::{FromRawFd, IntoRawFd},
        unix::net::UnixDatagram,
    };

    use super::*;

    /// A client whose kernel is a socket of the test's, which has sent these messages: each a
    /// sequence number, a type, flags and a payload of one word.
    #[allow(unsafe_code)]
    fn with_replies(replies: &[(u32, u16, u16, u32)]) -> (Netlink, UnixDatagram) {
        let (client, peer) = UnixDatagram::pair().unwrap();
        // SAFETY: `client` gives its descriptor up.
        let socket = unsafe { Socket::from_raw_fd(client.into_raw_fd()) };
        for &(sequence, kind, flags, payload) in replies {
            let mut bytes = [0; 20];
            let mut message = NetlinkBuffer::new(&mut bytes);
            message.set_length(20);
            message.set_message_type(kind);
            message.set_flags(flags);
            message.set_sequence_number(sequence);
            message.payload_mut().copy_from_slice(&payload.to_ne_bytes());
            peer.send(&bytes).unwrap();
        }
        (Netlink { socket, sequence: 0, buffer: Vec::with_capacity(DATAGRAM) }, peer)
    }

    #[test]
    fn a_dump_is_repeated_if_any_message_marks_it_as_interrupted() {
        let (object, interrupted) = (libc::RTM_NEWLINK, NLM_F_DUMP_INTR);
        let (mut netlink, _peer) = with_replies(&[
            (1, object, interrupted, 10),
            (1, NLMSG_DONE, 0, 0),
            (2, object, 0, 20),
            (2, NLMSG_DONE, interrupted, 0),
            (3, object, 0, 30),
            (3, NLMSG_DONE, 0, 0),
        ]);
        let request = ListAll { kind: libc::RTM_GETLINK, header: 0 };
        assert_eq!(netlink.list(&request, number).unwrap(), [30]);
    }
}
