//! Traffic in the background: floods and numbered streams, bounded in count and time.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use super::{Frame, Packet, Router, Wire, wait_until};

const MOST_FRAMES: usize = 20_000_000;
const LONGEST: Duration = Duration::from_secs(120);

/// A sender. It stops on drop.
pub(crate) struct Traffic {
    state: Arc<State>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct State {
    stopped: AtomicBool,
    sent: AtomicUsize,
}

impl Traffic {
    /// Sends `frames` over and over, as fast as the link takes them.
    pub(crate) fn flood(wire: &Wire, frames: impl IntoIterator<Item = Frame>) -> Self {
        let frames: Vec<_> = frames.into_iter().map(|frame| frame.bytes()).collect();
        let wire = wire.clone();
        Self::start(MOST_FRAMES, move |n| wire.send_bytes(&frames[n % frames.len()]).is_ok())
    }

    /// Sends copies of `packet` with the identifications 0, 1, 2, ..., one every 2 ms.
    pub(crate) fn stream(wire: &Wire, packet: &Packet) -> Self {
        let (wire, packet) = (wire.clone(), packet.clone());
        Self::start(u16::MAX.into(), move |n| {
            thread::sleep(Duration::from_millis(2));
            let numbered = packet.clone().id(n.try_into().unwrap());
            wire.send_bytes(&wire.frame(&numbered).bytes()).is_ok()
        })
    }

    /// A stream from `entry` to `exit` that starts once the workers know its next hop. A packet
    /// that is punted just as they learn of it may be overtaken.
    #[track_caller]
    pub(crate) fn resolved_stream(
        router: &Router,
        entry: &Wire,
        packet: &Packet,
        exit: &Wire,
    ) -> Self {
        wait_until("the workers know the next hop", || {
            entry.send(packet);
            assert_eq!(exit.expect_packet(), packet.forwarded());
            router.json(&format!("route get {}", packet.destination()))["mac"].is_string()
        });
        Self::stream(entry, packet)
    }

    /// `send` is given the number of frames sent so far, and says if the link took the next.
    fn start(most: usize, send: impl Fn(usize) -> bool + Send + 'static) -> Self {
        let state = Arc::new(State::default());
        let shared = Arc::clone(&state);
        let thread = thread::spawn(move || {
            let (start, mut sent) = (Instant::now(), 0);
            while sent < most && start.elapsed() < LONGEST && !shared.stopped.load(Relaxed) {
                if send(sent) {
                    sent += 1;
                    shared.sent.store(sent, Relaxed);
                } else {
                    thread::yield_now();
                }
            }
        });
        Self { state, thread: Some(thread) }
    }

    /// Waits until the link has taken `count` more frames.
    #[track_caller]
    pub(crate) fn wait_for(&self, count: usize) {
        let goal = self.state.sent.load(Relaxed) + count;
        wait_until("the frames are sent", || self.state.sent.load(Relaxed) >= goal);
    }

    /// Returns how many frames the link took.
    pub(crate) fn stop(self) -> usize {
        let state = Arc::clone(&self.state);
        drop(self);
        state.sent.load(Relaxed)
    }

    /// Stops a stream, and checks that all of it came out on `wire`, in order.
    #[track_caller]
    pub(crate) fn expect_no_loss(self, wire: &Wire) {
        let sent = self.stop();
        assert!(sent > 0, "the stream never started");
        for number in 0..sent {
            let found = usize::from(wire.expect_packet().header.identification);
            assert_eq!(found, number, "a packet of {sent} was lost or reordered");
        }
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.state.stopped.store(true, Relaxed);
        if let Some(thread) = self.thread.take() {
            thread.join().unwrap();
        }
    }
}
