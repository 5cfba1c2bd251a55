//! How one thread tells another, which may sleep, that it has work.

use std::{
    os::fd::{AsFd, BorrowedFd},
    sync::atomic::{AtomicU8, Ordering::AcqRel, Ordering::Acquire},
    time::Duration,
};

use anyhow::{Context, Result};
use nix::{
    poll::{PollFd, PollFlags, ppoll},
    sys::eventfd::{EfdFlags, EventFd},
};

/// The limit of a wait that only the doorbell or a descriptor need end.
pub(crate) const NO_DEADLINE: Duration = Duration::from_hours(24);

const AWAKE: u8 = 0;
const RUNG: u8 = 1;
const ASLEEP: u8 = 2;

/// What has ended a wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Woken {
    /// The doorbell, or the time.
    Call,
    Descriptor,
    /// There was no wait, as work turned up first.
    Work,
}

/// Any thread may ring, and one waits. Ringing costs a system call only while that one sleeps.
#[repr(align(128))]
pub(crate) struct Doorbell {
    state: AtomicU8,
    event: EventFd,
}

impl Doorbell {
    pub(crate) fn new() -> Result<Self> {
        let event = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK);
        Ok(Self { state: AWAKE.into(), event: event.context("cannot create an eventfd")? })
    }

    /// Ends the present wait, or else the next. That thread then sees all that this one has done.
    pub(crate) fn ring(&self) {
        if self.state.swap(RUNG, AcqRel) == ASLEEP {
            // It fails only if the count is at its limit, and then it is readable.
            let _ = self.event.write(1);
        }
    }

    /// Sleeps until it is rung or one of `others` is readable, for at most `limit`.
    pub(crate) fn wait<'a>(
        &'a self,
        others: impl IntoIterator<Item = BorrowedFd<'a>>,
        limit: Duration,
    ) -> Woken {
        let mut by_other = false;
        if self.state.compare_exchange(AWAKE, ASLEEP, AcqRel, Acquire).is_ok() {
            let all = [self.event.as_fd()].into_iter().chain(others);
            let mut all: Vec<_> = all.map(|it| PollFd::new(it, PollFlags::POLLIN)).collect();
            let ready = ppoll(&mut all, Some(limit.into()), None).unwrap_or(0);
            let was_rung = all[0].any() == Some(true) && self.event.read().is_ok();
            by_other = ready > was_rung.into();
        }
        self.state.swap(AWAKE, AcqRel);
        if by_other { Woken::Descriptor } else { Woken::Call }
    }
}

#[cfg(test)]
mod tests {
    use std::{
        sync::atomic::{AtomicU32, Ordering::Relaxed},
        thread,
        time::Instant,
    };

    use super::*;

    const LONG: Duration = Duration::from_secs(20);

    #[test]
    fn no_ring_is_lost_whenever_it_comes() {
        let (bells, turn) = ([(); 2].map(|()| Doorbell::new().unwrap()), AtomicU32::new(0));
        let play = |side: usize| {
            for mine in (0..5000).skip(side).step_by(2) {
                while turn.load(Relaxed) != mine {
                    let start = Instant::now();
                    bells[side].wait([], LONG);
                    assert!(start.elapsed() < LONG, "the ring for turn {mine} was lost");
                }
                turn.store(mine + 1, Relaxed);
                bells[1 - side].ring();
            }
        };
        bells[0].ring();
        let start = Instant::now();
        bells[0].wait([], LONG);
        assert!(start.elapsed() < LONG, "a ring before the wait was lost");
        thread::scope(|scope| {
            scope.spawn(|| play(1));
            play(0);
        });
    }

    #[test]
    fn a_wait_says_whether_another_descriptor_ended_it() {
        let (bell, other) = (Doorbell::new().unwrap(), EventFd::new().unwrap());
        assert_eq!(bell.wait([other.as_fd()], Duration::ZERO), Woken::Call);
        other.write(1).unwrap();
        assert_eq!(bell.wait([other.as_fd()], LONG), Woken::Descriptor);
    }
}
