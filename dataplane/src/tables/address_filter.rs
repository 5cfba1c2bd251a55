//! A quick test for "surely not one of these addresses".

use std::net::Ipv4Addr;

const BITS: u32 = 14;

/// A Bloom filter with one hash.
#[derive(bytemuck::Zeroable)]
pub(crate) struct AddressFilter([bool; 1 << BITS]);

impl AddressFilter {
    #[inline]
    pub(crate) fn may_contain(&self, address: Ipv4Addr) -> bool {
        self.0[Self::index(address)]
    }

    pub(super) fn extend(&mut self, addresses: impl Iterator<Item = Ipv4Addr>) {
        addresses.for_each(|address| self.0[Self::index(address)] = true);
    }

    #[inline]
    fn index(address: Ipv4Addr) -> usize {
        (address.to_bits().wrapping_mul(0x9e37_79b1) >> (32 - BITS)) as usize
    }
}
