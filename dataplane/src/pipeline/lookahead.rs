//! Prefetches the routes of one burst while the burst before it is forwarded.
//!
//! In a large table nearly every lookup misses the cache. A core can have only a few dozen misses
//! under way, so the prefetches are issued a few at a time, between the stages.

use std::slice::Chunks;

use super::batch::Batch;
use crate::{Fib, tables::Lookup};

/// How many prefetches go together. A shorter burst is not worth delaying.
const STEP: usize = 16;

pub(crate) struct Lookahead<'a>(Option<(Lookup<'a>, Chunks<'a, u32>)>);

impl<'a> Lookahead<'a> {
    /// Has no work for a small table, which stays in the cache by itself.
    #[inline]
    pub(crate) fn over<P>(fib: &'a Fib, batch: &'a Batch<P>) -> Self {
        let destinations = &batch.destinations[..batch.packets.len()];
        let worthwhile = destinations.len() >= STEP && fib.is_large();
        Self(worthwhile.then(|| (fib.for_loop(), destinations.chunks(STEP))))
    }

    #[inline]
    pub(crate) fn none() -> Self {
        Self(None)
    }

    #[inline]
    pub(crate) fn has_work(&self) -> bool {
        self.0.as_ref().is_some_and(|(_, chunks)| chunks.len() > 0)
    }

    #[inline]
    pub(crate) fn step(&mut self) {
        if let Some((fib, chunks)) = &mut self.0 {
            chunks.next().unwrap_or_default().iter().for_each(|address| fib.prefetch(*address));
        }
    }

    #[inline]
    pub(crate) fn finish(mut self) {
        while self.has_work() {
            self.step();
        }
    }
}
