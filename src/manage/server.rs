//! A thread for each client, and a bound on their number that idle clients cannot exploit.

use std::{
    io::{self, Write},
    os::fd::{AsFd, AsRawFd, OwnedFd},
    sync::{Arc, Weak},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use nix::{
    errno::Errno,
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::socket::{self, MsgFlags, Shutdown},
};
use parking_lot::Mutex;

use crate::router::spawn;

/// How many clients are served at once. Others wait in the listener's backlog.
const CLIENTS: usize = 64;
/// How long a client has for its request.
const REQUEST_TIME: Duration = Duration::from_secs(10);
/// When every place is taken, a client loses its own if it takes this long to ask...
const SLOW_TO_ASK: Duration = Duration::from_millis(250);
/// ...or, failing such a one, to read.
const SLOW_TO_READ: Duration = Duration::from_secs(1);

/// One connection.
pub(super) struct Client {
    socket: OwnedFd,
    state: Mutex<State>,
}

/// In the order in which clients lose their place.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum State {
    Asking(Instant),
    Reading(Instant),
    /// The router is at work, and the client waits.
    Served,
}

/// Starts a thread that calls `serve`, on a new thread, for each connection that `accept` gives.
pub(super) fn start(
    name: &'static str,
    accept: impl Fn() -> io::Result<OwnedFd> + Send + 'static,
    serve: impl Fn(&Client) -> io::Result<()> + Clone + Send + 'static,
) -> Result<()> {
    let mut clients = Vec::new();
    let mut admit = move || {
        let socket = accept()?;
        make_room(&mut clients);
        let client = Arc::new(Client { socket, state: State::Asking(Instant::now()).into() });
        clients.push(Arc::downgrade(&client));
        let serve = serve.clone();
        spawn(name, move || {
            if let Err(error) = serve(&client) {
                tracing::debug!("{name}: lost a client: {error}");
            }
        })
    };
    let accept_all = move || {
        loop {
            if let Err(error) = admit() {
                tracing::warn!("{name}: cannot take a client: {error:#}");
                // Descriptors or threads have run out, and trying again at once would spin.
                thread::sleep(Duration::from_secs(1));
            }
        }
    };
    spawn(name, accept_all).map(drop)
}

/// Returns when there is a place for one more client.
fn make_room(clients: &mut Vec<Weak<Client>>) {
    loop {
        clients.retain(|client| client.strong_count() > 0);
        if clients.len() < CLIENTS {
            return;
        }
        let all = clients.iter().filter_map(Weak::upgrade);
        if let Some(slowest) = all.min_by_key(|client| *client.state.lock()).filter(|c| c.is_slow())
        {
            // Its thread wakes, and ends.
            let _ = socket::shutdown(slowest.socket.as_raw_fd(), Shutdown::Both);
        }
        thread::sleep(Duration::from_millis(1));
    }
}

impl Client {
    /// Reads until the bytes so far are `whole`, within `limit` and the time for a request.
    pub(super) fn read_request(
        &self,
        limit: usize,
        whole: impl Fn(&[u8]) -> bool,
    ) -> io::Result<Vec<u8>> {
        let deadline = Instant::now() + REQUEST_TIME;
        let (mut request, mut length) = (vec![0; limit], 0);
        while !whole(&request[..length]) {
            if length == limit {
                return Err(io::Error::other(format!("longer than {limit} bytes")));
            }
            let left = deadline.checked_duration_since(Instant::now());
            if !self.speaks_within(left.ok_or(io::ErrorKind::TimedOut)?) {
                continue;
            }
            let room = &mut request[length..];
            match socket::recv(self.socket.as_raw_fd(), room, MsgFlags::MSG_DONTWAIT) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(count) => length += count,
                Err(Errno::EINTR | Errno::EAGAIN) => {}
                Err(error) => return Err(error.into()),
            }
        }
        *self.state.lock() = State::Served;
        request.truncate(length);
        Ok(request)
    }

    /// Waits for the client to send something, or to hang up.
    pub(super) fn speaks_within(&self, time: Duration) -> bool {
        let timeout = PollTimeout::try_from(time).unwrap_or(PollTimeout::MAX);
        poll(&mut [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)], timeout) == Ok(1)
    }

    fn is_slow(&self) -> bool {
        match *self.state.lock() {
            State::Asking(since) => since.elapsed() >= SLOW_TO_ASK,
            State::Reading(since) => since.elapsed() >= SLOW_TO_READ,
            State::Served => false,
        }
    }
}

/// A write has no time limit, since the reader may be a person with a pager.
impl Write for &Client {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        *self.state.lock() = State::Reading(Instant::now());
        let sent = socket::send(self.socket.as_raw_fd(), bytes, MsgFlags::MSG_NOSIGNAL);
        *self.state.lock() = State::Served;
        Ok(sent?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
