//! The header checks for eight packets at once.
//!
//! The headers are transposed, so that a vector holds the same four bytes of all eight. Each check
//! is then one or two instructions without a branch. Lanes are little-endian.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::{Batch, Checks, DOUBTED, Head, IP};
use crate::{
    HEAD, Mac, Packet,
    wire::{ethernet, field, ipv4},
};

const LANES: usize = 8;

/// Screens as many packets as fill whole vectors: none on a CPU without AVX2. Returns how many,
/// and their bytes.
#[inline]
#[allow(unsafe_code)]
pub(super) fn check(checks: Checks, batch: &mut Batch<impl Packet>) -> (usize, usize) {
    if batch.packets.len() < LANES || !is_x86_feature_detected!("avx2") {
        return (0, 0);
    }
    // SAFETY: the CPU has AVX2, which is all that the function needs.
    unsafe { check_vectors(checks, batch) }
}

#[target_feature(enable = "avx2")]
fn check_vectors(checks: Checks, batch: &mut Batch<impl Packet>) -> (usize, usize) {
    let (vectors, _) = batch.packets.as_chunks::<LANES>();
    let sources = batch.sources.as_chunks_mut::<LANES>().0;
    let destinations = batch.destinations.as_chunks_mut::<LANES>().0;
    let mut bytes = _mm256_setzero_si256();
    for ((packets, sources), destinations) in vectors.iter().zip(sources).zip(destinations) {
        let heads = packets.each_ref().map(|packet| packet.head());
        let lengths =
            packets.each_ref().map(|packet| packet.frame().len().try_into().unwrap_or(u32::MAX));
        [*sources, *destinations] = cast(check_eight(checks, &heads, cast(lengths)));
        bytes = _mm256_add_epi32(bytes, cast(lengths));
    }
    let bytes = cast::<_, [u32; LANES]>(bytes).iter().map(|lane| *lane as usize).sum();
    (vectors.len() * LANES, bytes)
}

/// Returns the sources, and the destinations of the plain packets.
#[inline]
#[target_feature(enable = "avx2")]
fn check_eight(checks: Checks, heads: &[&Head; LANES], length: __m256i) -> [__m256i; 2] {
    let Checks { mac: Mac(mac), longest } = checks;
    let load = |head: &Head, at| cast::<[u8; 16], __m128i>(field(head, at));
    // The total length takes the place of the first two bytes of the source MAC.
    let total_at = IP + ipv4::LENGTH_AT - ethernet::SOURCE_AT;
    let [mac_start, mac_end_and_total, _, type_and_version] = transpose(|lane| {
        _mm_blend_epi16::<0b1000>(load(heads[lane], 0), load(heads[lane], total_at))
    });
    let [fragment, ttl_and_checksum, source, destination] =
        transpose(|lane| load(heads[lane], HEAD - 16));

    let bytes = |bytes: [u8; 4]| _mm256_set1_epi32(i32::from_le_bytes(bytes));
    let number = |number: usize| _mm256_set1_epi32(number.try_into().unwrap_or(i32::MAX));
    let low = |lanes, bits: usize| _mm256_and_si256(lanes, number((1 << bits) - 1));
    let high = |lanes| _mm256_srli_epi32::<16>(lanes);
    let all = |checks: &[__m256i]| {
        checks.iter().fold(bytes([0xff; 4]), |all, one| _mm256_and_si256(all, *one))
    };
    let sum =
        |terms: &[__m256i]| terms.iter().fold(number(0), |sum, one| _mm256_add_epi32(sum, *one));

    // The sum of the header's ten words. The low halves follow from the sum of the whole lanes.
    let highs = sum(&[fragment, ttl_and_checksum, source, destination].map(high));
    let lows = _mm256_sub_epi32(
        sum(&[fragment, ttl_and_checksum, source, destination]),
        _mm256_slli_epi32::<16>(highs),
    );
    let words = sum(&[highs, lows, high(type_and_version), high(mac_end_and_total)]);

    let end = sum(&[low(swap_bytes(mac_end_and_total), 16), number(IP)]);
    let padded_end = _mm256_max_epu32(end, number(ethernet::MIN_FRAME));
    let network = low(source, 8);
    let [type_high, type_low] = ethernet::IPV4.to_be_bytes();
    let plain = all(&[
        _mm256_cmpeq_epi32(mac_start, bytes(field(&mac, 0))),
        _mm256_cmpeq_epi32(low(mac_end_and_total, 16), bytes([mac[4], mac[5], 0, 0])),
        _mm256_cmpeq_epi32(low(type_and_version, 24), bytes([type_high, type_low, ipv4::PLAIN, 0])),
        _mm256_cmpgt_epi32(end, number(HEAD - 1)),
        _mm256_cmpgt_epi32(number(longest + 1), end),
        _mm256_cmpeq_epi32(length, _mm256_min_epu32(_mm256_max_epu32(length, end), padded_end)),
        _mm256_cmpgt_epi32(low(ttl_and_checksum, 8), number(1)),
        _mm256_cmpeq_epi32(sum(&[low(words, 16), high(words)]), number(0xffff)),
        _mm256_cmpgt_epi32(network, number(0)),
        _mm256_andnot_si256(
            _mm256_cmpeq_epi32(network, number(127)),
            _mm256_cmpgt_epi32(number(224), network),
        ),
    ]);
    const { assert!(DOUBTED == 0) };
    [swap_bytes(source), _mm256_and_si256(swap_bytes(destination), plain)]
}

/// Turns a row of four words for each lane into four columns.
#[inline]
#[target_feature(enable = "avx2")]
fn transpose(row: impl Fn(usize) -> __m128i) -> [__m256i; 4] {
    let pair = |lane| _mm256_set_m128i(row(lane + 4), row(lane));
    let (a, b, c, d) = (pair(0), pair(1), pair(2), pair(3));
    let (ab_low, ab_high) = (_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
    let (cd_low, cd_high) = (_mm256_unpacklo_epi32(c, d), _mm256_unpackhi_epi32(c, d));
    [
        _mm256_unpacklo_epi64(ab_low, cd_low),
        _mm256_unpackhi_epi64(ab_low, cd_low),
        _mm256_unpacklo_epi64(ab_high, cd_high),
        _mm256_unpackhi_epi64(ab_high, cd_high),
    ]
}

#[inline]
#[target_feature(enable = "avx2")]
fn swap_bytes(lanes: __m256i) -> __m256i {
    let order: [u8; 16] = [3, 2, 1, 0, 7, 6, 5, 4, 11, 10, 9, 8, 15, 14, 13, 12];
    _mm256_shuffle_epi8(lanes, cast([order, order]))
}
