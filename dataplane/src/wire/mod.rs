//! Checked views of headers. Field offsets live here and nowhere else.

pub mod arp;
pub mod checksum;
pub mod ethernet;
pub mod ipv4;
mod mac;

pub use mac::{Mac, ParseMacError};

/// The `N` bytes at `at`, which the caller's length check has shown to exist.
#[inline]
pub(crate) fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    *bytes[at..].first_chunk().expect("the view checked its length")
}

#[inline]
fn be16(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes(field(bytes, at))
}
