//! What the router listens on: the management socket, and the port for metrics.

use std::{
    io,
    net::{SocketAddr, TcpListener},
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::net::UnixListener,
    },
    path::PathBuf,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use hopline_config::Runtime;
use nix::sys::socket::{
    self, AddressFamily, Backlog, SockFlag, SockType, SockaddrStorage, setsockopt, sockopt,
};

use super::{
    Manager, Succession,
    batch::BatchLog,
    metrics,
    protocol::Reply,
    server::{CLIENTS, Server},
    socket::{Socket, SocketFile},
};
use crate::router::Router;

/// What a scraper is told that finds no place.
const BUSY: &str =
    "HTTP/1.1 503 Service Unavailable\r\nContent-Length: 0\r\nConnection: close\r\n\r\n";

/// How long a router that stops lets answers finish, such as a ping's statistics.
const GRACE_PERIOD: Duration = Duration::from_millis(200);

/// The listeners of a router that is being replaced. Clients that wait there lose nothing.
pub(crate) struct Listeners {
    pub(crate) socket: OwnedFd,
    /// With the address that it was configured with.
    pub(crate) metrics: Option<(SocketAddr, OwnedFd)>,
}

/// They are claimed first, so that a clash leaves the devices alone.
pub(crate) struct Endpoints {
    socket: Socket,
    metrics: Option<(SocketAddr, TcpListener)>,
}

/// The threads that answer. The socket file lasts as long as this.
pub(crate) struct Serving {
    file: SocketFile,
    manage: Arc<Server>,
    metrics: Option<(SocketAddr, Arc<Server>)>,
    batch_log: BatchLog,
}

impl Endpoints {
    /// `old` has the listeners of the router that is being replaced, and the path of its socket.
    pub(crate) fn claim(runtime: &Runtime, old: Option<(PathBuf, Listeners)>) -> Result<Self> {
        let (old_socket, old_metrics) = match old {
            Some((path, Listeners { socket, metrics })) => (Some((path, socket)), metrics),
            None => (None, None),
        };
        let socket = Socket::claim(&runtime.socket, old_socket)?;
        let metrics = runtime.metrics.map(|address| {
            let listener = listen(address, old_metrics).with_context(|| {
                format!("cannot serve metrics on {address}; choose another runtime.metrics")
            });
            anyhow::Ok((address, listener?))
        });
        Ok(Self { socket, metrics: metrics.transpose()? })
    }

    /// True if the management socket is that of the router that is being replaced.
    pub(crate) fn has_old_socket(&self) -> bool {
        self.socket.is_inherited()
    }

    /// The socket file appears. Clients wait until [`Serving::open`].
    pub(crate) fn serve(
        self,
        router: &Arc<Router>,
        succession: &Arc<Succession>,
    ) -> Result<Serving> {
        let batch_log = BatchLog::default();
        let manager = Arc::new(Manager {
            router: router.clone(),
            succession: succession.clone(),
            files_edited: <_>::default(),
            batch_log: batch_log.clone(),
            watchers: 0.into(),
        });
        let metrics = self.metrics.map(|(address, listener)| {
            tracing::info!("metrics are at http://{}/metrics", listener.local_addr()?);
            listener.set_nonblocking(true)?;
            let (manager, accept) = (manager.clone(), |it: &TcpListener| Ok(it.accept()?.0.into()));
            let serve = move |client: &_| metrics::http::serve(&manager, client);
            anyhow::Ok((address, Server::start("metrics", listener, accept, BUSY.into(), serve)?))
        });
        let metrics = metrics.transpose()?;
        let (listener, file) = self.socket.listen()?;
        listener.set_nonblocking(true)?;
        let accept = |listener: &UnixListener| Ok(listener.accept()?.0.into());
        let mut busy = Vec::new();
        let cause = format!("the router is busy with {CLIENTS} other commands; try again later");
        Reply::<()>::Error(cause).write(&mut busy)?;
        let manage =
            Server::start("manage", listener, accept, busy, move |client| manager.serve(client))?;
        Ok(Serving { file, manage, metrics, batch_log })
    }
}

fn listen(address: SocketAddr, old: Option<(SocketAddr, OwnedFd)>) -> io::Result<TcpListener> {
    match old {
        Some((had, listener)) if had == address => Ok(listener.into()),
        // Two addresses with one port may overlap, which Linux allows if both sockets do.
        Some((had, old)) if had.port() == address.port() => {
            let family = if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
            let new = socket::socket(family, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
            setsockopt(&new, sockopt::ReuseAddr, &true)?;
            [&old, &new]
                .into_iter()
                .try_for_each(|it| setsockopt(it, sockopt::ReusePort, &true))?;
            socket::bind(new.as_raw_fd(), &SockaddrStorage::from(address))?;
            socket::listen(&new, Backlog::MAXCONN)?;
            Ok(new.into())
        }
        _ => TcpListener::bind(address),
    }
}

impl Serving {
    /// Takes clients, and makes the socket file ours to remove.
    pub(crate) fn open(&mut self) {
        self.file.is_ours = true;
        self.servers().for_each(|server| server.set_open(true));
    }

    /// Leaves new clients to wait for whichever router opens next.
    pub(crate) fn pause(&self) {
        self.servers().for_each(|server| server.set_open(false));
    }

    pub(crate) fn listeners(&self) -> io::Result<Listeners> {
        let metrics =
            self.metrics.as_ref().map(|(at, server)| server.listener().map(|it| (*at, it)));
        Ok(Listeners { socket: self.manage.listener()?, metrics: metrics.transpose()? })
    }

    /// Gives the clients that are being answered `time` to finish. The socket file stays if the new
    /// router `has_socket`.
    pub(crate) fn leave(&mut self, has_socket: bool, time: Duration) {
        self.file.is_ours = !has_socket;
        self.wait_for_clients(time);
    }

    fn wait_for_clients(&self, time: Duration) {
        let deadline = Instant::now() + time;
        while self.servers().any(|server| server.has_clients()) && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(1));
        }
    }

    fn servers(&self) -> impl Iterator<Item = &Arc<Server>> {
        [&self.manage].into_iter().chain(self.metrics.as_ref().map(|(_, server)| server))
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        self.wait_for_clients(GRACE_PERIOD);
        self.batch_log.flush();
    }
}
