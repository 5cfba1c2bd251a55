//! Offloads and queue counts, through the ethtool ioctl.
#![allow(unsafe_code)]

use std::{
    io,
    os::{fd::AsRawFd, unix::net::UnixDatagram},
};

use crate::{device::interface_request, netlink::text};

const GET_STRINGS: u32 = 0x1b;
const GET_STRING_COUNT: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const SET_FEATURES: u32 = 0x3b;
const GET_CHANNELS: u32 = 0x3c;
const FEATURE_NAMES: u32 = 4;
/// The length of a feature's name, in words.
const NAME: usize = 8;

/// The offloads of one device, by the names that the kernel gives them.
pub(super) struct Ethtool<'a> {
    socket: UnixDatagram,
    device: &'a str,
    features: Vec<String>,
}

impl<'a> Ethtool<'a> {
    pub(super) fn open(device: &'a str) -> io::Result<Self> {
        let mut this = Self { socket: UnixDatagram::unbound()?, device, features: Vec::new() };
        let [low, high] = if cfg!(target_endian = "little") { [1, 0] } else { [0, 1] };
        let ask = [GET_STRING_COUNT, 0, low << FEATURE_NAMES, high << FEATURE_NAMES];
        // SAFETY: the kernel appends one count for the one set that is asked for.
        let count = unsafe { this.call(&ask, 1) }?[0];
        // SAFETY: it appends `count` names, a number that is fixed when the kernel is built.
        let names =
            unsafe { this.call(&[GET_STRINGS, FEATURE_NAMES, count], count as usize * NAME) }?;
        let bytes: Vec<u8> = names.into_iter().flat_map(u32::to_ne_bytes).collect();
        this.features = bytes.chunks(NAME * 4).map(text).collect();
        Ok(this)
    }

    /// False also for a feature that this kernel does not know.
    pub(super) fn is_on(&self, feature: &str) -> io::Result<bool> {
        let Some((block, bit)) = self.find(feature) else { return Ok(false) };
        // SAFETY: the kernel appends at most as many blocks as are asked for, of four words each.
        let blocks =
            unsafe { self.call(&[GET_FEATURES, self.blocks()], self.blocks() as usize * 4) }?;
        Ok(blocks[block * 4 + 2] & bit != 0)
    }

    /// A wish, which the device may ignore.
    pub(super) fn set(&self, feature: &str, on: bool) -> io::Result<()> {
        let (block, bit) = self.find(feature).ok_or(io::ErrorKind::Unsupported)?;
        let mut request = vec![SET_FEATURES, self.blocks()];
        request.resize(2 + self.blocks() as usize * 2, 0);
        request[2 + block * 2..][..2].copy_from_slice(&[bit, if on { bit } else { 0 }]);
        // SAFETY: the kernel reads the stated number of blocks, of two words each, and writes none.
        unsafe { self.call(&request, 0) }.map(drop)
    }

    /// One for a device that does not say.
    pub(super) fn rx_queues(&self) -> u16 {
        // SAFETY: the kernel appends four maxima and four counts.
        let counts = unsafe { self.call(&[GET_CHANNELS], 8) };
        let receive_and_combined = counts.map_or(1, |counts| counts[4].saturating_add(counts[7]));
        u16::try_from(receive_and_combined).unwrap_or(u16::MAX).max(1)
    }

    fn blocks(&self) -> u32 {
        u32::try_from(self.features.len().div_ceil(32)).unwrap_or(0)
    }

    fn find(&self, feature: &str) -> Option<(usize, u32)> {
        self.features.iter().position(|name| name == feature).map(|at| (at / 32, 1 << (at % 32)))
    }

    /// Sends `request`, and returns the `reply` words that the kernel writes after it.
    ///
    /// # Safety
    ///
    /// The command must touch no more than the request and `reply` more words.
    unsafe fn call(&self, request: &[u32], reply: usize) -> io::Result<Vec<u32>> {
        let mut words = request.to_vec();
        words.resize(request.len() + reply, 0);
        let mut argument = interface_request(self.device);
        argument.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
        // SAFETY: `argument` and `words` outlive the call, and the caller vouches for the length.
        let result =
            unsafe { libc::ioctl(self.socket.as_raw_fd(), libc::SIOCETHTOOL, &mut argument) };
        nix::Error::result(result)?;
        Ok(words.split_off(request.len()))
    }
}
