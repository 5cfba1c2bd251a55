//! A packet socket on one interface.
#![allow(unsafe_code)]

use std::{
    io::IoSliceMut,
    mem::offset_of,
    os::fd::{AsRawFd, OwnedFd},
};

use nix::{
    errno::Errno,
    ifaddrs::getifaddrs,
    libc::{self, sockaddr_ll, tpacket_auxdata},
    sys::{
        socket::{
            AddressFamily, ControlMessageOwned, LinkAddr, MsgFlags, SockFlag, SockType, recvmsg,
            send, setsockopt, socket, sockopt,
        },
        time::TimeVal,
    },
};

use super::Frame;

pub(crate) struct PacketSocket(OwnedFd);

impl PacketSocket {
    /// Opens a device of the calling thread's namespace.
    pub(crate) fn open(device: &str) -> Self {
        let (family, flags) = (AddressFamily::Packet, SockFlag::SOCK_CLOEXEC);
        // With a protocol, the socket would take every device's frames until it is bound.
        let fd = socket(family, SockType::Raw, flags, None).unwrap();
        setsockopt(&fd, sockopt::RcvBufForce, &(64 << 20)).unwrap();
        setsockopt(&fd, sockopt::ReceiveTimeout, &TimeVal::new(0, 20_000)).unwrap();

        let on: libc::c_int = 1;
        // SAFETY: the option takes an int, and `on` is one, four bytes long, that outlives the call.
        let result = unsafe {
            let value = (&raw const on).cast();
            libc::setsockopt(fd.as_raw_fd(), libc::SOL_PACKET, libc::PACKET_AUXDATA, value, 4)
        };
        Errno::result(result).unwrap();

        let sll_protocol = u16::try_from(libc::ETH_P_ALL).unwrap().to_be();
        let address = sockaddr_ll { sll_protocol, ..*link_address(device).as_ref() };
        let length = size_of_val(&address).try_into().unwrap();
        // SAFETY: `address` is `length` bytes long, and outlives the call.
        let result = unsafe { libc::bind(fd.as_raw_fd(), (&raw const address).cast(), length) };
        Errno::result(result).unwrap();
        Self(fd)
    }

    pub(crate) fn send(&self, frame: &[u8]) -> nix::Result<usize> {
        send(self.0.as_raw_fd(), frame, MsgFlags::empty())
    }

    /// The next frame; `None` after a short wait, or if the link is down.
    pub(crate) fn receive(&self, buffer: &mut [u8]) -> Option<Frame> {
        let mut control = nix::cmsg_space!(tpacket_auxdata);
        let mut parts = [IoSliceMut::new(buffer)];
        let message =
            recvmsg::<()>(self.0.as_raw_fd(), &mut parts, Some(&mut control), MsgFlags::empty());
        let message = message.ok()?;
        let (length, vlan) = (message.bytes, message.cmsgs().unwrap().find_map(vlan_id));
        Some(Frame::parse(&buffer[..length], vlan))
    }
}

/// The index and MAC of a device in the calling thread's namespace.
pub(super) fn link_address(device: &str) -> LinkAddr {
    let mut addresses = getifaddrs().unwrap().filter(|entry| entry.interface_name == device);
    addresses.find_map(|entry| entry.address?.as_link_addr().copied()).unwrap()
}

fn vlan_id(message: ControlMessageOwned) -> Option<u16> {
    let ControlMessageOwned::Unknown(message) = message else { return None };
    let field = |offset: usize| &message.data_bytes[offset..];
    let status = u32::from_ne_bytes(*field(offset_of!(tpacket_auxdata, tp_status)).first_chunk()?);
    let tag = u16::from_ne_bytes(*field(offset_of!(tpacket_auxdata, tp_vlan_tci)).first_chunk()?);
    (status & libc::TP_STATUS_VLAN_VALID != 0).then_some(tag & 0xfff)
}
