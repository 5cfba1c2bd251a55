//! A packet socket's options and address. Options are set by system call, since the C library's
//! `setsockopt` is interposed.
#![allow(unsafe_code)]

use std::{
    ffi::{c_int, c_void},
    io,
    os::fd::{AsFd, AsRawFd},
};

use libc::socklen_t;

/// `setsockopt` as the C library has it.
///
/// # Safety
///
/// `value` must be valid for what the option does with it.
pub(super) unsafe fn set_raw(
    socket: c_int,
    level: c_int,
    name: c_int,
    value: *const c_void,
    length: socklen_t,
) -> c_int {
    // SAFETY: the caller vouches for the only pointer.
    let result = unsafe { libc::syscall(libc::SYS_setsockopt, socket, level, name, value, length) };
    if result < 0 { -1 } else { 0 }
}

/// Sets an option that the kernel only reads.
pub(crate) fn set<T>(socket: impl AsFd, level: c_int, name: c_int, value: &T) -> io::Result<()> {
    let (socket, length) = (socket.as_fd().as_raw_fd(), length_of(value));
    // SAFETY: `value` is readable for `length` bytes, and the kernel checks addresses within it.
    let result = unsafe { set_raw(socket, level, name, (&raw const *value).cast(), length) };
    Ok(nix::Error::result(result).map(drop)?)
}

/// Reads an option that consists of `N` integers.
pub(super) fn get<T: bytemuck::Pod, const N: usize>(
    socket: impl AsFd,
    level: c_int,
    name: c_int,
) -> io::Result<[T; N]> {
    let mut value = [T::zeroed(); N];
    let (socket, mut length) = (socket.as_fd().as_raw_fd(), length_of(&value));
    // SAFETY: the kernel writes at most `length` bytes, and any bytes make a valid `Pod`.
    let result =
        unsafe { libc::getsockopt(socket, level, name, value.as_mut_ptr().cast(), &mut length) };
    nix::Error::result(result)?;
    Ok(value)
}

/// Ties a packet socket to a device. It receives the frames of `protocol`, or with zero none.
pub(super) fn bind(socket: impl AsFd, device: u32, protocol: u16) -> io::Result<()> {
    let address = link_address(device, protocol);
    let (socket, length) = (socket.as_fd().as_raw_fd(), length_of(&address));
    // SAFETY: the kernel reads one `sockaddr_ll`.
    let result = unsafe { libc::bind(socket, (&raw const address).cast(), length) };
    Ok(nix::Error::result(result).map(drop)?)
}

/// False once the device that a packet socket was bound to has left the namespace.
pub(super) fn is_bound(socket: impl AsFd) -> bool {
    let mut address = link_address(0, 0);
    let (socket, mut length) = (socket.as_fd().as_raw_fd(), length_of(&address));
    // SAFETY: the kernel writes at most `length` bytes, and any bytes make a valid address.
    unsafe { libc::getsockname(socket, (&raw mut address).cast(), &mut length) };
    address.sll_ifindex > 0
}

fn link_address(device: u32, protocol: u16) -> libc::sockaddr_ll {
    libc::sockaddr_ll {
        sll_family: libc::AF_PACKET.try_into().unwrap_or_default(),
        sll_protocol: protocol.to_be(),
        sll_ifindex: device.cast_signed(),
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    }
}

fn length_of<T>(value: &T) -> socklen_t {
    socklen_t::try_from(size_of_val(value)).unwrap_or(0)
}
