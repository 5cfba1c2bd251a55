//! The bounded queue from the workers to a watcher's thread.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_queue::ArrayQueue;

/// When it is full, frames are missed: a worker never waits for a client.
pub(super) struct WatchQueue<T> {
    items: ArrayQueue<T>,
    wanted: AtomicU64,
    missed: AtomicU64,
}

impl<T> WatchQueue<T> {
    /// Takes `count` items in all, or any number.
    pub(super) fn new(capacity: usize, count: Option<u64>) -> Self {
        let wanted = count.unwrap_or(u64::MAX).into();
        Self { items: ArrayQueue::new(capacity), wanted, missed: 0.into() }
    }

    /// Queues what `make` returns. It is not called for an item that has no place.
    pub(super) fn offer(&self, make: impl FnOnce() -> Option<T>) {
        if self.wanted.try_update(Relaxed, Relaxed, |wanted| wanted.checked_sub(1)).is_err() {
            return;
        }
        if self.items.is_full() || make().is_none_or(|item| self.items.push(item).is_err()) {
            self.wanted.fetch_add(1, Relaxed);
            self.missed.fetch_add(1, Relaxed);
        }
    }

    pub(super) fn take(&self) -> Option<T> {
        self.items.pop()
    }

    pub(super) fn missed(&self) -> u64 {
        self.missed.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_misses_items_and_still_delivers_its_count() {
        let queue = WatchQueue::new(2, Some(3));
        (0..5).for_each(|number| queue.offer(|| Some(number)));
        assert_eq!([queue.take(), queue.take(), queue.take()], [Some(0), Some(1), None]);
        (5..9).for_each(|number| queue.offer(|| Some(number)));
        assert_eq!([queue.take(), queue.take()], [Some(5), None]);
        assert_eq!(queue.missed(), 3, "what comes after the count is not missed");
    }
}
