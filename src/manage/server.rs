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
use parking_lot::{Condvar, Mutex};

use crate::router::spawn;

/// How many clients are served at once. Others wait in the listener's backlog...
pub(super) const CLIENTS: usize = 64;
/// ...and are refused once no place has come free for this long.
const LONGEST_WAIT: Duration = Duration::from_millis(if cfg!(test) { 300 } else { 5000 });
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

/// A thread that takes the clients of a listener, which another router may have too.
pub(super) struct Server {
    listener: Arc<dyn AsFd + Send + Sync>,
    /// Held while a client is taken.
    is_open: Mutex<bool>,
    opened: Condvar,
    clients: Mutex<Vec<Weak<Client>>>,
    /// What a client is told that finds no place.
    refusal: Vec<u8>,
}

impl Server {
    /// Calls `serve`, on a new thread, for each connection that `accept` gives without blocking. It
    /// starts closed.
    pub(super) fn start<L: AsFd + Send + Sync + 'static>(
        name: &'static str,
        listener: L,
        accept: fn(&L) -> io::Result<OwnedFd>,
        refusal: Vec<u8>,
        serve: impl Fn(&Client) -> io::Result<()> + Clone + Send + 'static,
    ) -> Result<Arc<Self>> {
        let (listener, (is_open, opened, clients)) = (Arc::new(listener), <_>::default());
        let server =
            Arc::new(Self { listener: listener.clone(), is_open, opened, clients, refusal });
        let shared = server.clone();
        let mut full_since = None;
        let mut admit = move || {
            let Some(client) = shared.take_client(&mut full_since, || accept(&listener))? else {
                return Ok(());
            };
            let serve = serve.clone();
            let work = move || {
                if let Err(error) = serve(&client) {
                    tracing::debug!("{name}: lost a client: {error}");
                }
            };
            spawn(name, work).map(drop)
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
        spawn(name, accept_all).map(|_| server)
    }

    /// Once it is closed, it takes no more clients.
    pub(super) fn set_open(&self, is_open: bool) {
        *self.is_open.lock() = is_open;
        self.opened.notify_one();
    }

    pub(super) fn has_clients(&self) -> bool {
        self.clients.lock().iter().any(|client| client.strong_count() > 0)
    }

    pub(super) fn listener(&self) -> io::Result<OwnedFd> {
        self.listener.as_fd().try_clone_to_owned()
    }

    /// Waits for a client. `None` if it has gone again or to the other router, or is refused.
    fn take_client(
        &self,
        full_since: &mut Option<Instant>,
        accept: impl Fn() -> io::Result<OwnedFd>,
    ) -> io::Result<Option<Arc<Client>>> {
        match poll(&mut [PollFd::new(self.listener.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE)
        {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error.into()),
        }
        let has_room =
            make_room(&self.clients, *full_since.get_or_insert_with(Instant::now) + LONGEST_WAIT);
        if has_room {
            *full_since = None;
        }
        let mut is_open = self.is_open.lock();
        self.opened.wait_while(&mut is_open, |is_open| !*is_open);
        let socket = match accept() {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
            socket => socket?,
        };
        let client = Arc::new(Client { socket, state: State::Asking(Instant::now()).into() });
        if !has_room {
            let _ = client.send_within(&self.refusal, Duration::ZERO);
            return Ok(None);
        }
        self.clients.lock().push(Arc::downgrade(&client));
        Ok(Some(client))
    }
}

/// Waits for a place for one more client. False if there is none by the `deadline`.
fn make_room(clients: &Mutex<Vec<Weak<Client>>>, deadline: Instant) -> bool {
    loop {
        let mut clients = clients.lock();
        clients.retain(|client| client.strong_count() > 0);
        if clients.len() < CLIENTS {
            return true;
        }
        let all = clients.iter().filter_map(Weak::upgrade);
        match all.min_by_key(|client| *client.state.lock()).filter(|client| client.is_slow()) {
            // Its thread wakes, and ends.
            Some(slowest) => _ = socket::shutdown(slowest.socket.as_raw_fd(), Shutdown::Both),
            None if Instant::now() >= deadline => return false,
            None => {}
        }
        drop(clients);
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
        self.is_ready_within(PollFlags::POLLIN, time)
    }

    /// Sends as much as the client has room for within `time`, and returns how much that was.
    pub(super) fn send_within(&self, bytes: &[u8], time: Duration) -> io::Result<usize> {
        if bytes.is_empty() {
            return Ok(0);
        }
        self.is_ready_within(PollFlags::POLLOUT, time);
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        match socket::send(self.socket.as_raw_fd(), bytes, flags) {
            Err(Errno::EINTR | Errno::EAGAIN) => Ok(0),
            sent => Ok(sent?),
        }
    }

    fn is_ready_within(&self, events: PollFlags, time: Duration) -> bool {
        let timeout = PollTimeout::try_from(time).unwrap_or(PollTimeout::MAX);
        poll(&mut [PollFd::new(self.socket.as_fd(), events)], timeout) == Ok(1)
    }

    /// The connection, for one who goes on with it after this client's thread.
    pub(super) fn duplicate(&self) -> io::Result<OwnedFd> {
        self.socket.try_clone()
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

#[cfg(test)]
mod tests {
    use std::{
        io::Read,
        os::unix::net::{UnixListener, UnixStream},
    };

    use super::*;

    #[test]
    fn clients_past_the_limit_are_refused_until_a_place_is_free() -> Result<()> {
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("socket");
        let accept = |listener: &UnixListener| Ok(listener.accept()?.0.into());
        // A client keeps its place until it hangs up.
        let serve = |mut client: &Client| {
            client.read_request(1, |_| true)?;
            client.write_all(b"y")?;
            client.speaks_within(Duration::from_secs(60));
            Ok(())
        };
        Server::start("test", UnixListener::bind(&path)?, accept, b"n".into(), serve)?
            .set_open(true);
        let connect = || {
            let (mut stream, mut answer) = (UnixStream::connect(&path)?, [0]);
            stream.set_read_timeout(Some(Duration::from_secs(20)))?;
            stream.read_exact(&mut answer).map(|()| (stream, answer == *b"y"))
        };
        let mut clients = (0..CLIENTS + 20).map(|_| connect()).collect::<io::Result<Vec<_>>>()?;
        assert_eq!(clients.iter().position(|(_, is_served)| !is_served), Some(CLIENTS));
        assert!(clients[CLIENTS..].iter().all(|(_, is_served)| !is_served));

        let (mut leaving, _) = clients.remove(0);
        leaving.shutdown(std::net::Shutdown::Write)?;
        leaving.read_to_end(&mut Vec::new())?;
        assert!(connect()?.1);
        Ok(())
    }
}
