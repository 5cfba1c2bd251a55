//! The host's TCP connections, as `ss` lists and kills them.

use std::{
    io,
    net::{IpAddr, SocketAddr},
};

use netlink_packet_core::NetlinkSerializable;
use netlink_sys::protocols::NETLINK_SOCK_DIAG;

use crate::{
    Error,
    error::Doing,
    netlink::{Netlink, address, number},
};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const SOCK_DESTROY: u16 = 21;

const ESTABLISHED: u32 = 1 << 1;
const FIN_WAIT1: u32 = 1 << 4;
const LAST_ACK: u32 = 1 << 9;
const CLOSING: u32 = 1 << 11;
/// The states in which the peer has not acknowledged our close.
const CLOSED_HERE: u32 = FIN_WAIT1 | LAST_ACK | CLOSING;

/// An `inet_diag_sockid`: both ports, both addresses, the device and the kernel's cookie.
type SocketId = [u8; 48];

/// A TCP connection that its peer takes to be open.
#[derive(Clone, Debug)]
pub struct Connection {
    /// The host's end.
    pub local: SocketAddr,
    /// The other end.
    pub peer: SocketAddr,
    /// The index of the device that it is bound to.
    pub device: Option<u32>,
    /// Whether the host has closed it, and is still trying to say so.
    pub is_closing: bool,
    family: u8,
    id: SocketId,
}

impl Connection {
    /// The connections of both families in this network namespace.
    pub fn all() -> Result<Vec<Self>, Error> {
        let list = || {
            let (mut netlink, mut all) = (Netlink::open_for(NETLINK_SOCK_DIAG)?, Vec::new());
            for family in [libc::AF_INET, libc::AF_INET6] {
                let family = u8::try_from(family).map_err(io::Error::other)?;
                let request = Request { kind: SOCK_DIAG_BY_FAMILY, family, id: [0; _] };
                all.extend(netlink.list(&request, Self::parse)?);
            }
            io::Result::Ok(all)
        };
        list().doing("list", "the host's TCP connections")
    }

    /// Ends it and sends the peer a reset. The kernel needs `CONFIG_INET_DIAG_DESTROY`.
    pub fn reset(&self) -> Result<(), Error> {
        let request = Request { kind: SOCK_DESTROY, family: self.family, id: self.id };
        match Netlink::open_for(NETLINK_SOCK_DIAG).and_then(|mut it| it.change(request, 0)) {
            // It has ended by itself.
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome.doing("reset the host's connection to", &self.peer.to_string()),
        }
    }

    /// Reads an `inet_diag_msg`.
    fn parse(message: &[u8]) -> Option<Self> {
        let (&[family, state, ..], rest) = message.split_first_chunk::<4>()?;
        let id: SocketId = *rest.first_chunk()?;
        let length = if i32::from(family) == libc::AF_INET { 4 } else { 16 };
        let end = |port: usize, at: usize| {
            let address: IpAddr = address(&id[at..at + length])?.to_canonical();
            Some(SocketAddr::new(address, u16::from_be_bytes([id[port], id[port + 1]])))
        };
        Some(Self {
            local: end(0, 4)?,
            peer: end(2, 20)?,
            device: number(&id[36..]).filter(|index| *index != 0),
            is_closing: 1_u32.checked_shl(state.into())? & CLOSED_HERE != 0,
            family,
            id,
        })
    }
}

/// An `inet_diag_req_v2`.
#[derive(Clone)]
struct Request {
    kind: u16,
    family: u8,
    id: SocketId,
}

impl NetlinkSerializable for Request {
    fn message_type(&self) -> u16 {
        self.kind
    }

    fn buffer_len(&self) -> usize {
        8 + self.id.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        let head = [self.family, hopline_base::wire::ipv4::TCP, 0, 0];
        let states = (ESTABLISHED | CLOSED_HERE).to_ne_bytes();
        buffer.copy_from_slice(&[&head[..], &states, &self.id].concat());
    }
}
