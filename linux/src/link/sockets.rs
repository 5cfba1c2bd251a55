//! The sockets that DPDK's drivers open on a link.

use std::{
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
};

use libc::{SOL_PACKET, SOL_SOCKET, SOL_XDP};
use nix::sys::socket::{MsgFlags, send};

use super::{fanout::Fanout, filter, ring::TxRing, sockopt};
use crate::cbpf;

/// Sets a driver's sockets up as it opens them.
pub(super) struct Adoption {
    device: u32,
    /// Whether the packet sockets are to receive nothing yet.
    is_standby: bool,
    fanout: Fanout,
    sockets: Sockets,
}

impl Adoption {
    pub(super) fn new(device: u32, is_standby: bool) -> Self {
        Self { device, is_standby, fanout: Fanout::default(), sockets: Sockets::default() }
    }

    /// Sees an option before it is set. `Some` takes the place of the driver's call.
    pub(super) fn intercept(
        &mut self,
        socket: BorrowedFd,
        level: i32,
        name: i32,
        value: &[u8],
    ) -> Option<io::Result<()>> {
        let prepared = match (level, name) {
            // The driver would have the kernel reassemble fragments and move busy flows. And its
            // group number, process id XOR interface index, may be another router's.
            (SOL_PACKET, libc::PACKET_FANOUT) => return Some(self.fanout.join(socket)),
            (SOL_PACKET, libc::PACKET_RX_RING) => self.set_up_packet_socket(socket),
            (SOL_PACKET, libc::PACKET_TX_RING) => {
                TxRing::new(socket, value).map(|ring| self.sockets.packet.push(ring))
            }
            (SOL_XDP, libc::XDP_RX_RING) => {
                socket.try_clone_to_owned().map(|socket| self.sockets.xdp.push(socket))
            }
            _ => Ok(()),
        };
        prepared.err().map(Err)
    }

    fn set_up_packet_socket(&self, socket: BorrowedFd) -> io::Result<()> {
        // The driver binds its socket last, so the ring would start with other links' frames.
        match self.is_standby {
            true => cbpf::attach(socket, &filter::nothing())?,
            false => cbpf::attach(socket, &filter::arrivals_on(self.device))?,
        }

        // With its ring full the driver waits in poll() until the send buffer has room. One that
        // always has room makes it return at once; the ring still bounds what is in flight.
        // Inside a user namespace the size is capped at net.core.wmem_max.
        let unlimited = i32::MAX / 2;
        sockopt::set(socket, SOL_SOCKET, libc::SO_SNDBUFFORCE, &unlimited)
            .or_else(|_| sockopt::set(socket, SOL_SOCKET, libc::SO_SNDBUF, &unlimited))
    }
}

/// Our handles on a driver's sockets.
#[derive(Default)]
pub(super) struct Sockets {
    packet: Vec<TxRing>,
    xdp: Vec<OwnedFd>,
    /// Reading a packet socket's count resets it.
    packet_drops: u64,
}

impl Sockets {
    pub(super) fn keep(&mut self, adoption: Adoption) {
        self.packet.extend(adoption.sockets.packet);
        self.xdp.extend(adoption.sockets.xdp);
    }

    /// A handle on the socket of each receive queue, in their order.
    pub(super) fn duplicate(&self) -> io::Result<Vec<OwnedFd>> {
        let all = self.packet.iter().map(AsFd::as_fd).chain(self.xdp.iter().map(AsFd::as_fd));
        all.map(|socket| socket.try_clone_to_owned()).collect()
    }

    /// The XDP sockets.
    pub(super) fn into_xdp(self) -> Vec<OwnedFd> {
        self.xdp
    }

    /// How many frames found a receive ring full.
    pub(super) fn overflows(&mut self) -> u64 {
        for socket in &self.packet {
            let counts = sockopt::get(socket, SOL_PACKET, libc::PACKET_STATISTICS);
            let [_received, dropped]: [u32; 2] = counts.unwrap_or_default();
            self.packet_drops += u64::from(dropped);
        }
        let xdp_drops = self.xdp.iter().map(|socket| {
            let counts = sockopt::get(socket, SOL_XDP, libc::XDP_STATISTICS);
            let [no_buffer, _, _, ring_full, _, _]: [u64; 6] = counts.unwrap_or_default();
            no_buffer + ring_full
        });
        self.packet_drops + xdp_drops.sum::<u64>()
    }

    /// Sends what a failed call has left in the transmit rings: the driver tries again only with
    /// its next burst. A link that was down also leaves an error that would fail that burst.
    pub(super) fn flush(&self, veth: bool) {
        for socket in &self.xdp {
            // A call sends up to 32 of the ring's 2,048 frames.
            for _ in 0..2048 / 32 {
                if send(socket.as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT).is_ok() {
                    break;
                }
            }
        }
        for ring in &self.packet {
            let _ = sockopt::get::<u32, 1>(ring, SOL_SOCKET, libc::SO_ERROR);
            // A NIC refuses a frame only until its queue has room. A veth refuses one above its
            // peer's MTU for ever, and the kernel never goes on to the next.
            if ring.is_refused() && veth {
                let _ = ring.discard_refused();
            }
        }
    }
}
