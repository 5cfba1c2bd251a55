//! Safe reuse of table slots.
//!
//! The tables are arrays of atomics, so a late reader can never touch freed memory. It could
//! still follow an old index into a slot that has a new owner, and misroute. So a writer retires a
//! slot, and reuses it only after every reader has left the read section that it was in, as in RCU.
//! A worker's section is one `poll`.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicU64, Ordering, fence},
    },
    thread,
};

use crossbeam_utils::CachePadded;

/// The epoch of a reader that is in no section. It holds no writer up.
const QUIESCENT: u64 = u64::MAX;

type Mark = Arc<CachePadded<AtomicU64>>;

/// The clock that readers and writers of the tables share.
#[derive(Clone, Default)]
pub struct Epochs {
    now: Mark,
    /// Only writers take this lock.
    readers: Arc<Mutex<Vec<Mark>>>,
}

impl Epochs {
    /// Registers a thread that reads the tables.
    pub fn reader(&self) -> Reader {
        let mark = Mark::new(AtomicU64::new(QUIESCENT).into());
        self.readers.lock().unwrap_or_else(PoisonError::into_inner).push(mark.clone());
        Reader { now: self.now.clone(), mark }
    }

    /// Waits until every read section that is under way has ended.
    pub fn synchronize(&self) {
        let epoch = self.advance();
        while !self.reached(epoch) {
            thread::yield_now();
        }
    }

    pub(crate) fn advance(&self) -> u64 {
        self.now.fetch_add(1, Ordering::SeqCst) + 1
    }

    pub(crate) fn reached(&self, epoch: u64) -> bool {
        // Pairs with the fence in `Reader::enter`: either we see the reader's mark, or it sees
        // everything that we wrote before.
        fence(Ordering::SeqCst);
        let readers = self.readers.lock().unwrap_or_else(PoisonError::into_inner);
        readers.iter().all(|mark| mark.load(Ordering::Acquire) >= epoch)
    }
}

/// One thread's standing as a reader of the tables.
pub struct Reader {
    now: Mark,
    mark: Mark,
}

impl Reader {
    /// Starts a read section. Whatever is read from the tables keeps its meaning until the result drops.
    #[inline]
    #[must_use]
    pub fn enter(&mut self) -> Guard<'_> {
        self.mark.store(self.now.load(Ordering::Acquire), Ordering::Release);
        fence(Ordering::SeqCst);
        Guard(&self.mark)
    }
}

/// A read section, which lasts until this drops.
pub struct Guard<'a>(&'a AtomicU64);

impl Drop for Guard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.store(QUIESCENT, Ordering::Release);
    }
}

/// Hands out the slots of one table, and takes them back once no reader can reach them.
pub(crate) struct Slots {
    epochs: Epochs,
    unused: std::ops::Range<usize>,
    retired: VecDeque<(u64, usize)>,
}

impl Slots {
    pub(crate) fn new(epochs: &Epochs, range: std::ops::Range<usize>) -> Self {
        Self { epochs: epochs.clone(), unused: range, retired: VecDeque::new() }
    }

    /// A slot that is free now.
    pub(crate) fn take(&mut self) -> Option<usize> {
        let free = self.retired.pop_front_if(|(epoch, _)| self.epochs.reached(*epoch));
        free.map(|(_, slot)| slot).or_else(|| self.unused.next())
    }

    /// Like `take`, but waits for a retired slot if there is no other. The calling thread must
    /// not be in a read section itself.
    pub(crate) fn take_or_wait(&mut self) -> Option<usize> {
        self.take().or_else(|| {
            self.epochs.synchronize();
            self.take()
        })
    }

    /// Gives back a slot that nothing in the table points to any more.
    pub(crate) fn retire(&mut self, slot: usize) {
        self.retired.push_back((self.epochs.advance(), slot));
    }

    #[cfg(test)]
    pub(crate) fn available(&self) -> usize {
        self.unused.len() + self.retired.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_waits_for_the_sections_that_could_see_it() {
        let epochs = Epochs::default();
        let (mut early, mut late, _idle) = (epochs.reader(), epochs.reader(), epochs.reader());
        let mut slots = Slots::new(&epochs, 7..8);
        let slot = slots.take().unwrap();

        let early_section = early.enter();
        slots.retire(slot);
        let _late_section = late.enter();
        assert_eq!(slots.take(), None);

        drop(early_section);
        assert_eq!(slots.take(), Some(7), "neither a later section nor an idle reader holds it up");
    }
}
