//! Tells the daemons' peers of the sessions that end with the twins.
//!
//! A daemon closes its sessions when their twin goes, and by then the close has no way out. A BGP
//! peer would keep its end until the hold time is over, and refuse a new session meanwhile.

use std::{
    thread,
    time::{Duration, Instant},
};

use hopline_control::Link;
use hopline_dataplane::{Interface, Interfaces};
use hopline_linux::Connection;

use super::Host;

const BGP_PORT: u16 = 179;
/// How long a link has been up before a reset, which is sent only once, is entrusted to it.
const SETTLING_TIME: Duration = Duration::from_secs(1);
/// By then Linux has given a closed connection up.
const LONGEST_WAIT: Duration = Duration::from_secs(120);

/// The sessions that were closed while there were no twins, each with its port.
pub(crate) struct ClosedSessions(Vec<(Connection, usize)>);

impl Host {
    /// Before the twins go, resets the connections that are bound to them. Others may well survive.
    pub(crate) fn reset_bound_connections(&self, interfaces: &Interfaces) {
        let twins = self.twin_indexes(interfaces);
        if !twins.is_empty() {
            let is_bound =
                |it: &&Connection| twins.iter().any(|(_, twin)| it.device == Some(*twin));
            connections().iter().filter(is_bound).for_each(reset);
        }
    }

    /// Call it after a start.
    pub(crate) fn closed_sessions(&self, interfaces: &Interfaces) -> ClosedSessions {
        let twins = self.twin_indexes(interfaces);
        if twins.is_empty() {
            return ClosedSessions(Vec::new());
        }
        let with_port = |connection: Connection| {
            let (interface, _) =
                twins.iter().find(|(it, twin)| is_session(&connection, it, *twin))?;
            Some((connection, interface.port))
        };
        let closing = connections().into_iter().filter(|it| it.is_closing);
        ClosedSessions(closing.filter_map(with_port).collect())
    }

    /// Each interface that has a twin, with the twin's index.
    fn twin_indexes<'a>(&self, interfaces: &'a Interfaces) -> Vec<(&'a Interface, u32)> {
        let twins = self.twins.load();
        interfaces.iter().filter_map(|it| Some((it, twins.get(it.id)?.index()))).collect()
    }
}

impl ClosedSessions {
    /// Resets each once `links` has said for a while that its port is up. Linux repeats their closes
    /// itself, but the longer the router was away, the less often.
    pub(crate) fn reset(mut self, links: impl Fn() -> Vec<Link>) {
        let (start, mut before) = (Instant::now(), links());
        while !self.0.is_empty() && start.elapsed() < LONGEST_WAIT {
            thread::sleep(SETTLING_TIME);
            let now = links();
            let ready = self.0.extract_if(.., |(_, port)| before[*port].up && now[*port].up);
            ready.for_each(|(connection, _)| reset(&connection));
            before = now;
        }
    }
}

/// True for a connection that is bound to the twin, and for BGP with a neighbor on its link.
fn is_session(connection: &Connection, interface: &Interface, twin: u32) -> bool {
    let Connection { local, peer, device, .. } = connection;
    let is_direct =
        || interface.ip_addresses().any(|own| own.addr() == local.ip() && own.contains(&peer.ip()));
    match device {
        Some(device) => *device == twin,
        None => [local.port(), peer.port()].contains(&BGP_PORT) && is_direct(),
    }
}

fn connections() -> Vec<Connection> {
    Connection::all().inspect_err(|error| tracing::warn!("{error}")).unwrap_or_default()
}

fn reset(connection: &Connection) {
    match connection.reset() {
        Ok(()) => tracing::info!("reset the host's connection to {}", connection.peer),
        Err(error) => tracing::warn!("{error}; the peer may keep its end for minutes"),
    }
}
