//! Loads eBPF programs and attaches them to devices.
#![allow(unsafe_code)]

use std::{
    io,
    os::fd::{AsRawFd, FromRawFd, OwnedFd},
};

const MAP_CREATE: i32 = 0;
const MAP_UPDATE: i32 = 2;
const PROG_LOAD: i32 = 5;
const LINK_CREATE: i32 = 28;

const MAP_TYPE_ARRAY: u32 = 2;
const MAP_TYPE_PERCPU_ARRAY: u32 = 6;
const FUNC_MAP_LOOKUP_ELEM: i32 = 1;

// Opcodes. `IMM` takes the instruction's value as its operand, and `REG` its second register.
const ADD_IMM: u8 = 0x07;
const MOV_IMM: u8 = 0xb7;
const MOV_REG: u8 = 0xbf;
const LOAD_IMM64: u8 = 0x18;
const LOAD_WORD: u8 = 0x61;
const STORE_WORD_IMM: u8 = 0x62;
const STORE_WORD_REG: u8 = 0x63;
const JEQ_IMM: u8 = 0x15;
const JNE_IMM: u8 = 0x55;
const CALL: u8 = 0x85;
const EXIT: u8 = 0x95;

/// One step of a program.
#[repr(C)]
pub(super) struct Instruction {
    code: u8,
    registers: u8,
    offset: i16,
    value: i32,
}

impl Instruction {
    /// Loads the 32 bits at `offset` in the program's argument.
    pub(super) fn load(offset: i16) -> Self {
        Self::new(LOAD_WORD, [0, 1], offset, 0)
    }

    fn new(code: u8, [to, from]: [u8; 2], offset: i16, value: i32) -> Self {
        let registers =
            if cfg!(target_endian = "little") { from << 4 | to } else { to << 4 | from };
        Self { code, registers, offset, value }
    }

    /// Skips the next `count` steps if `value` was loaded.
    pub(super) fn skip_if(value: i32, count: i16) -> Self {
        Self::new(JEQ_IMM, [0, 0], count, value)
    }

    /// Ends the program with `verdict` if `value` was loaded.
    pub(super) fn verdict_if(value: i32, verdict: i32) -> [Self; 3] {
        let [set, exit] = Self::verdict(verdict);
        [Self { code: JNE_IMM, registers: 0, offset: 2, value }, set, exit]
    }

    /// Ends the program with `value`.
    pub(super) fn verdict(value: i32) -> [Self; 2] {
        let step = |code, value| Self { code, registers: 0, offset: 0, value };
        [step(MOV_IMM, value), step(EXIT, 0)]
    }
}

/// A 32-bit number that programs share: a map with one entry. It starts at zero.
pub(super) struct Cell(OwnedFd);

impl Cell {
    pub(super) fn shared() -> io::Result<Self> {
        Self::create(MAP_TYPE_ARRAY)
    }

    /// One of which each CPU has its own.
    pub(super) fn per_cpu() -> io::Result<Self> {
        Self::create(MAP_TYPE_PERCPU_ARRAY)
    }

    fn create(map_type: u32) -> io::Result<Self> {
        let (key_bytes, value_bytes, entries) = (4, 4, 1);
        let mut shape = [map_type, key_bytes, value_bytes, entries];
        // SAFETY: the command takes no pointer and returns a new descriptor.
        unsafe { call(MAP_CREATE, &mut shape).map(|map| Self(OwnedFd::from_raw_fd(map))) }
    }

    /// For a [shared](Self::shared) one.
    pub(super) fn set(&self, value: i32) -> io::Result<()> {
        #[repr(C)]
        struct Update {
            map: [i32; 2],
            key: u64,
            value: u64,
        }
        let index = 0_u32;
        let [key, value] = [(&raw const index) as u64, (&raw const value) as u64];
        // SAFETY: the kernel only reads the key and the value, which outlive the call.
        unsafe { call(MAP_UPDATE, &mut Update { map: [self.0.as_raw_fd(), 0], key, value }) }
            .map(drop)
    }

    /// Steps that load it, after which the program's argument is lost. The verifier wants a
    /// `verdict` for a missing entry.
    pub(super) fn load(&self, verdict: i32) -> impl Iterator<Item = Instruction> {
        self.find(verdict).chain([Instruction::new(LOAD_WORD, [0, 0], 0, 0)])
    }

    /// Steps that store what was loaded. The rest is as for [`Self::load`].
    pub(super) fn store(&self, verdict: i32) -> impl Iterator<Item = Instruction> {
        let (keep, store) = (
            Instruction::new(MOV_REG, [6, 0], 0, 0),
            Instruction::new(STORE_WORD_REG, [0, 6], 0, 0),
        );
        [keep].into_iter().chain(self.find(verdict)).chain([store])
    }

    /// Steps that load its address: `bpf_map_lookup_elem(map, &0)`.
    fn find(&self, verdict: i32) -> impl Iterator<Item = Instruction> {
        let step = Instruction::new;
        let key = [
            step(STORE_WORD_IMM, [10, 0], -4, 0),
            step(MOV_REG, [2, 10], 0, 0),
            step(ADD_IMM, [2, 0], 0, -4),
        ];
        let map = [step(LOAD_IMM64, [1, 1], 0, self.0.as_raw_fd()), step(0, [0, 0], 0, 0)];
        let call = [step(CALL, [0, 0], 0, FUNC_MAP_LOOKUP_ELEM)];
        key.into_iter().chain(map).chain(call).chain(Instruction::verdict_if(0, verdict))
    }
}

/// A type of program, and the place on a device where it runs.
#[derive(Clone, Copy)]
pub(super) struct Hook {
    pub(super) program_type: u32,
    pub(super) attach_type: u32,
}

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

impl Hook {
    pub(super) fn load(
        self,
        name: [u8; 16],
        program: &[Instruction],
        flags: u32,
    ) -> io::Result<OwnedFd> {
        let mut load = Load {
            kind: self.program_type,
            length: program.len().try_into().map_err(io::Error::other)?,
            instructions: program.as_ptr() as u64,
            license: c"MIT OR Apache-2.0".as_ptr() as u64,
            flags,
            name,
            attach_type: self.attach_type,
            ..Load::default()
        };
        // SAFETY: both pointers outlive the call and are only read; the result is a new descriptor.
        unsafe { call(PROG_LOAD, &mut load).map(|program| OwnedFd::from_raw_fd(program)) }
    }

    /// The program runs for as long as the result is open.
    pub(super) fn attach(self, program: &OwnedFd, device: u32, flags: u32) -> io::Result<OwnedFd> {
        let mut link = [program.as_raw_fd().cast_unsigned(), device, self.attach_type, flags];
        // SAFETY: the command takes no pointer and returns a new descriptor.
        unsafe { call(LINK_CREATE, &mut link).map(|link| OwnedFd::from_raw_fd(link)) }
    }
}

/// # Safety
///
/// Addresses in `argument` must be valid for what `command` does with them.
pub(super) unsafe fn call<T>(command: i32, argument: &mut T) -> io::Result<i32> {
    // SAFETY: the kernel touches `size_of::<T>()` bytes of `argument`, and the caller vouches for
    // what they point to.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command, &raw mut *argument, size_of::<T>()) };
    i32::try_from(nix::Error::result(result)?).map_err(io::Error::other)
}
