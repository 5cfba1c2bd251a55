//! Steps between DPDK's drivers and the C library, to fix what they have no option for.
//!
//! The executable exports these functions, so the dynamic linker prefers them. For any caller but
//! a driver they do what the C library's do.
#![allow(unsafe_code)]

use std::{
    cell::RefCell,
    ffi::{c_int, c_void},
    os::fd::BorrowedFd,
    ptr, slice, thread,
    time::Duration,
};

use super::{sockets::Adoption, sockopt};

/// Enough for two bursts.
const XDP_KICKS: usize = 4;

/// How many milliseconds an XDP socket waits for its queue.
const QUEUE_WAIT_MS: usize = 2000;

thread_local! {
    static ADOPTION: RefCell<Option<Adoption>> = const { RefCell::new(None) };
}

/// Shows `adoption` each socket that this thread sets up during `work`.
pub(super) fn watch<T>(adoption: Adoption, work: impl FnOnce() -> T) -> (T, Option<Adoption>) {
    let outer = ADOPTION.replace(Some(adoption));
    (work(), ADOPTION.replace(outer))
}

/// # Safety
///
/// As for the C library's function.
#[unsafe(no_mangle)]
unsafe extern "C" fn setsockopt(
    socket: c_int,
    level: c_int,
    name: c_int,
    value: *const c_void,
    length: libc::socklen_t,
) -> c_int {
    if socket >= 0 && !value.is_null() && matches!(level, libc::SOL_PACKET | libc::SOL_XDP) {
        // SAFETY: the caller keeps its socket open during the call.
        let socket = unsafe { BorrowedFd::borrow_raw(socket) };
        // SAFETY: the caller passes `length` readable bytes.
        let value = unsafe { slice::from_raw_parts(value.cast(), length as usize) };
        let handled = ADOPTION.try_with(|adoption| {
            adoption.borrow_mut().as_mut().and_then(|it| it.intercept(socket, level, name, value))
        });
        match handled {
            Ok(Some(Ok(()))) => return 0,
            Ok(Some(Err(error))) => {
                nix::Error::set_raw(error.raw_os_error().unwrap_or(libc::EINVAL));
                return -1;
            }
            _ => (),
        }
    }
    // SAFETY: the arguments are the caller's.
    unsafe { sockopt::set_raw(socket, level, name, value, length) }
}

/// The kernel frees a link's queue a moment after the XDP socket on it was closed, and the af_xdp
/// driver loses buffers with every start that fails.
///
/// # Safety
///
/// As for the C library's function.
#[unsafe(no_mangle)]
unsafe extern "C" fn bind(
    socket: c_int,
    address: *const libc::sockaddr,
    length: libc::socklen_t,
) -> c_int {
    let is_driver = ADOPTION.try_with(|it| it.try_borrow().is_ok_and(|it| it.is_some()));
    // SAFETY: the arguments are the caller's.
    let call = || unsafe { libc::syscall(libc::SYS_bind, socket, address, length) };
    let mut tries = if is_driver == Ok(true) { QUEUE_WAIT_MS } else { 0 };
    while call() < 0 {
        if nix::Error::last() != nix::Error::EBUSY || tries == 0 {
            return -1;
        }
        tries -= 1;
        thread::sleep(Duration::from_millis(1));
    }
    0
}

/// The af_xdp driver starts a transmission by sending from a null pointer, and repeats that for as
/// long as the kernel says "try again", which on a stalled link is for ever. Any other error ends
/// its loop, and the frames stay in the ring.
///
/// # Safety
///
/// As for the C library's function.
#[unsafe(no_mangle)]
unsafe extern "C" fn send(
    socket: c_int,
    data: *const c_void,
    length: usize,
    flags: c_int,
) -> isize {
    // SAFETY: the arguments are the caller's, and no address is how `send` is defined.
    let call = || unsafe { libc::sendto(socket, data, length, flags, ptr::null(), 0) };
    if !data.is_null() {
        return call();
    }
    // The kernel also says so after each 32 frames.
    for _ in 0..XDP_KICKS {
        let result = call();
        if result >= 0 || nix::Error::last() != nix::Error::EAGAIN {
            return result;
        }
    }
    nix::Error::ENOBUFS.set();
    -1
}
