//! `trace` and `capture`: an observer on the workers, for as long as its client listens.

mod capture;
mod fields;
mod filter;
mod queue;
mod trace;

use std::{
    io::Write,
    mem,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use hopline_dataplane::{BURST, Observer};

use self::queue::WatchQueue;
use super::{
    Answer, Manager,
    protocol::{Event, Reply, Until},
};

/// How many traces and captures may run at once. Each costs the workers some of their rate.
const WATCHERS: usize = 8;
/// How long frames may gather while none waits to be sent.
const NAP: Duration = Duration::from_millis(2);
/// A client that takes nothing for this long has its observer removed.
const LONGEST_STALL: Duration = Duration::from_secs(5);

/// An observer whose findings go to a client.
trait Watcher: Observer + 'static {
    type Item;

    fn queue(&self) -> &WatchQueue<Self::Item>;

    fn write(&self, item: Self::Item, out: &mut Vec<u8>) -> Result<()>;
}

/// Keeps an observer on the workers until it is dropped.
struct Watching<'a> {
    manager: &'a Manager,
    observer: Arc<dyn Observer>,
}

impl Manager {
    /// Relays what `watcher` finds until it has seen enough, the time is up, or the client shuts
    /// its half of the connection or stops reading. No write waits while the observer is in place.
    fn watch(&self, watcher: impl Watcher, until: Until, answer: &mut Answer) -> Result<()> {
        let (watcher, client) = (Arc::new(watcher), *answer.out.get_ref());
        let watching = Watching::start(self, watcher.clone())?;
        let (started, mut last_read) = (Instant::now(), Instant::now());
        let (mut unsent, mut packets) = (Vec::new(), 0);
        Reply::Item(Event::<()>::Started).write(&mut unsent)?;

        let is_stalled = loop {
            if unsent.is_empty() {
                packets += take_items(&*watcher, &mut unsent)?;
            }
            let nap = if unsent.is_empty() { NAP } else { Duration::ZERO };
            let sent = client.send_within(&unsent, NAP)?;
            if sent > 0 || unsent.is_empty() {
                unsent.drain(..sent);
                last_read = Instant::now();
            }
            let is_over = until.count.is_some_and(|count| packets >= count)
                || until.timeout.is_some_and(|timeout| started.elapsed() >= timeout)
                || client.speaks_within(nap);
            if is_over || last_read.elapsed() >= LONGEST_STALL {
                break !is_over;
            }
        };
        drop(watching);
        while let taken @ 1.. = take_items(&*watcher, &mut unsent)? {
            packets += taken;
            answer.out.write_all(&mem::take(&mut unsent))?;
        }
        answer.out.write_all(&unsent)?;
        let missed = watcher.queue().missed();
        ensure!(
            !is_stalled,
            "stopped after {packets} packets and {missed} missed, as the output was not read for {LONGEST_STALL:?}"
        );
        answer.send(Event::<()>::Ended { packets, missed })
    }
}

/// Writes a few of the items that wait. Returns how many.
fn take_items(watcher: &impl Watcher, out: &mut Vec<u8>) -> Result<u64> {
    let mut items = std::iter::from_fn(|| watcher.queue().take()).take(4 * BURST);
    items.try_fold(0, |count, item| watcher.write(item, out).map(|()| count + 1))
}

impl<'a> Watching<'a> {
    fn start(manager: &'a Manager, observer: Arc<dyn Observer>) -> Result<Self> {
        ensure!(
            take_place(&manager.watchers),
            "{WATCHERS} traces and captures are running already; end one of them first"
        );
        manager.router.dataplane.observe(&observer);
        Ok(Self { manager, observer })
    }
}

impl Drop for Watching<'_> {
    fn drop(&mut self) {
        self.manager.router.dataplane.stop_observing(&self.observer);
        self.manager.watchers.fetch_sub(1, Relaxed);
    }
}

fn take_place(taken: &AtomicUsize) -> bool {
    taken.try_update(Relaxed, Relaxed, |taken| (taken < WATCHERS).then_some(taken + 1)).is_ok()
}
