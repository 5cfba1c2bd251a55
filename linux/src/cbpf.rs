//! The instructions of classic BPF, and socket filters made of them.

use std::{io, os::fd::AsFd};

use libc::sock_filter;

use crate::link::sockopt;

const LOAD_WORD: u16 = 0x20;
const LOAD_HALFWORD: u16 = 0x28;
const JUMP_IF_EQUAL: u16 = 0x15;
const RETURN: u16 = 0x06;

/// Makes `program` a socket's filter.
pub(crate) fn attach(socket: impl AsFd, program: &[sock_filter]) -> io::Result<()> {
    let len = u16::try_from(program.len()).map_err(io::Error::other)?;
    let program = libc::sock_fprog { len, filter: program.as_ptr().cast_mut() };
    sockopt::set(socket, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program)
}

/// Loads the 32 bits at `offset`, as a big-endian number.
pub(crate) fn load_word(offset: u32) -> sock_filter {
    sock_filter { code: LOAD_WORD, jt: 0, jf: 0, k: offset }
}

/// Loads the 16 bits at `offset`, as a big-endian number.
pub(crate) fn load_halfword(offset: u32) -> sock_filter {
    sock_filter { code: LOAD_HALFWORD, jt: 0, jf: 0, k: offset }
}

/// Compares what was loaded with `value`, and skips one or the other number of instructions.
pub(crate) fn skip(value: u32, if_equal: u8, otherwise: u8) -> sock_filter {
    sock_filter { code: JUMP_IF_EQUAL, jt: if_equal, jf: otherwise, k: value }
}

/// Ends the program. To a socket `value` is the number of bytes to accept.
pub(crate) fn verdict(value: u32) -> sock_filter {
    sock_filter { code: RETURN, jt: 0, jf: 0, k: value }
}
