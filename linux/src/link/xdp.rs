//! XDP programs: our own, which passes everything, and the one that the af_xdp driver attaches.
#![allow(unsafe_code)]

use std::{
    io,
    os::fd::{AsRawFd, FromRawFd, OwnedFd},
};

use netlink_packet_route::link::{LinkAttribute, LinkXdp};

use crate::{
    device::Device,
    netlink::{Netlink, text},
};

const PROG_LOAD: i32 = 5;
const PROG_GET_FD_BY_ID: i32 = 13;
const OBJ_GET_INFO_BY_FD: i32 = 15;
const LINK_CREATE: i32 = 28;

const PROG_TYPE_XDP: u32 = 6;
const ATTACH_TYPE_XDP: u32 = 37;
const HAS_FRAGMENTS: u32 = 1 << 5;
const GENERIC_MODE: u32 = 1 << 1;
const DRIVER_MODE: u32 = 1 << 2;

/// What libxdp and, before it, libbpf call the program that feeds XDP sockets.
const DRIVER_PROGRAMS: [&str; 3] = ["xsk_def_prog", "xdp_dispatcher", ""];

#[repr(C)]
struct Instruction {
    code: u8,
    registers: u8,
    offset: i16,
    value: i32,
}

/// `return XDP_PASS;`
static PASS: [Instruction; 2] = [
    Instruction { code: 0xb7, registers: 0, offset: 0, value: 2 },
    Instruction { code: 0x95, registers: 0, offset: 0, value: 0 },
];

#[repr(C)]
#[derive(Default)]
struct Load {
    kind: u32,
    length: u32,
    instructions: u64,
    license: u64,
    log: [u64; 2],
    kernel_version: u32,
    flags: u32,
    name: [u8; 16],
    device: u32,
    attach_type: u32,
}

#[repr(C)]
struct Describe {
    program: i32,
    length: u32,
    description: u64,
}

/// Attaches a program that does nothing, for as long as the result is open. A veth with an XDP
/// program makes its peer segment TCP before sending.
pub(super) fn attach_pass_all(device: &Device) -> io::Result<OwnedFd> {
    // Jumbo frames need the flag, and kernels before 5.18 refuse it.
    let program = load(HAS_FRAGMENTS).or_else(|_| load(0))?;
    let mut link =
        [program.as_raw_fd().cast_unsigned(), device.index, ATTACH_TYPE_XDP, DRIVER_MODE];
    // SAFETY: the command takes no pointer and returns a new descriptor.
    unsafe { bpf(LINK_CREATE, &mut link).map(|link| OwnedFd::from_raw_fd(link)) }
}

/// Detaches the device's program, if it is of the kind that the af_xdp driver attaches.
pub(super) fn remove_driver_program(netlink: &mut Netlink, device: &Device) -> io::Result<()> {
    let Some(id) = device.xdp_program else { return Ok(()) };
    match name_of(id) {
        Ok(name) if !DRIVER_PROGRAMS.contains(&name.as_str()) => return Ok(()),
        // Reading the name takes CAP_SYS_ADMIN. Without that, the journal's word has to do.
        _ => (),
    }
    let mut detach = |mode| {
        netlink.set(device.index, LinkAttribute::Xdp(vec![LinkXdp::Fd(-1), LinkXdp::Flags(mode)]))
    };
    // The mode that is not in use may well be unsupported.
    let (native, generic) = (detach(DRIVER_MODE), detach(GENERIC_MODE));
    native.or(generic)
}

fn load(flags: u32) -> io::Result<OwnedFd> {
    let mut load = Load {
        kind: PROG_TYPE_XDP,
        length: 2,
        instructions: PASS.as_ptr() as u64,
        license: c"MIT OR Apache-2.0".as_ptr() as u64,
        flags,
        name: *b"hopline_pass\0\0\0\0",
        attach_type: ATTACH_TYPE_XDP,
        ..Load::default()
    };
    // SAFETY: both pointers are to statics that are only read; the result is a new descriptor.
    unsafe { bpf(PROG_LOAD, &mut load).map(|program| OwnedFd::from_raw_fd(program)) }
}

fn name_of(id: u32) -> io::Result<String> {
    const NAME_AT: usize = 64;
    // SAFETY: the command takes no pointer and returns a new descriptor.
    let program = unsafe { OwnedFd::from_raw_fd(bpf(PROG_GET_FD_BY_ID, &mut [id])?) };
    let mut description = [0_u8; NAME_AT + 16];
    let mut describe = Describe {
        program: program.as_raw_fd(),
        length: 80,
        description: description.as_mut_ptr() as u64,
    };
    // SAFETY: the kernel writes at most `length` bytes, and the zeros in them ask for no more.
    unsafe { bpf(OBJ_GET_INFO_BY_FD, &mut describe) }?;
    Ok(text(&description[NAME_AT..]))
}

/// # Safety
///
/// Addresses in `argument` must be valid for what `command` does with them.
unsafe fn bpf<T>(command: i32, argument: &mut T) -> io::Result<i32> {
    // SAFETY: the kernel touches `size_of::<T>()` bytes of `argument`, and the caller vouches for
    // what they point to.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command, &raw mut *argument, size_of::<T>()) };
    i32::try_from(nix::Error::result(result)?).map_err(io::Error::other)
}
