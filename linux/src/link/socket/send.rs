//! The sockets by which frames leave.
#![allow(unsafe_code, reason = "nix allocates the headers of `sendmmsg`")]

use std::{
    io::{self, IoSlice},
    mem,
    os::fd::{AsRawFd, OwnedFd},
};

use hopline_base::{BURST, Burst, Packet};
use nix::Error;

use super::{sockopt, virtio::Header};
use crate::link::shield::OWN_MARK;

/// The bytes that may wait in the link's qdisc and driver, with the kernel's overhead.
const QUEUE_BYTES: i32 = 4 << 20;

// A burst's refusals are the bits of one word.
const _: () = assert!(BURST <= u64::BITS as usize);

/// One worker's TX queue on a link. Frames pass the link's qdisc, as those that Linux forwards do,
/// and the kernel does what the device cannot do of an offload.
pub struct Sender(OwnedFd);

impl Sender {
    pub(in crate::link) fn open(device: u32) -> io::Result<Self> {
        let socket = super::open([libc::SO_SNDBUFFORCE, libc::SO_SNDBUF], QUEUE_BYTES)?;
        sockopt::set(&socket, libc::SOL_SOCKET, libc::SO_MARK, &OWN_MARK)?;
        sockopt::bind(&socket, device, 0)?;
        Ok(Self(socket))
    }

    /// Sends `burst`, and leaves in it what has not left. Never blocks. An offload must be
    /// [outermost](hopline_base::wire::Offload::is_outermost).
    ///
    /// A packet that the link or its qdisc has dropped is given to `refuse`. It must not be offered
    /// again, since those behind it have gone on.
    pub fn transmit<P: Packet>(&self, burst: &mut Burst<P>, refuse: impl Fn(&mut P)) {
        let ((tried, refused), mut index) = (self.send(burst), 0);
        burst.retain(|packet| {
            let is_refused = refused >> index & 1 == 1;
            if is_refused {
                refuse(packet);
            }
            index += 1;
            is_refused || index > tried
        });
    }

    /// Returns how many packets the link has been offered, and a bit for each that it has refused.
    fn send(&self, packets: &Burst<impl Packet>) -> (usize, u64) {
        let headers: Burst<_> =
            packets.iter().map(|packet| Header::new(packet.frame(), packet.offload())).collect();
        let mut parts: Burst<_> = (headers.iter().zip(packets))
            .map(|(header, packet)| [bytemuck::bytes_of(header), packet.frame()].map(IoSlice::new))
            .collect();
        let mut messages: Burst<_> = parts.iter_mut().map(message).collect();

        let (mut next, mut refused) = (0, 0);
        while let Some(rest @ [_, ..]) = messages.get_mut(next..) {
            let count = rest.len().try_into().unwrap_or(0);
            // SAFETY: the messages point into `parts`, and those into `headers` and `packets`.
            let result = unsafe { libc::sendmmsg(self.0.as_raw_fd(), rest.as_mut_ptr(), count, 0) };
            // A call that stops short does not say why. The next one does.
            match Error::result(result) {
                Ok(taken @ 1..) => next += taken.unsigned_abs() as usize,
                Ok(_) | Err(Error::EAGAIN | Error::ENETDOWN | Error::ENXIO) => break,
                Err(_) => (next, refused) = (next + 1, refused | 1 << next),
            }
        }
        (next, refused)
    }
}

fn message(parts: &mut [IoSlice<'_>; 2]) -> libc::mmsghdr {
    // SAFETY: the structure holds only integers and raw pointers, for which zero is valid.
    let mut message: libc::mmsghdr = unsafe { mem::zeroed() };
    // An `IoSlice` is an `iovec`.
    (message.msg_hdr.msg_iov, message.msg_hdr.msg_iovlen) =
        (parts.as_mut_ptr().cast(), parts.len());
    message
}
