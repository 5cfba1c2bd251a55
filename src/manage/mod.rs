//! The router's side of the commands.
//!
//! `socket` makes the socket file, `server` gives each client a thread, and [`Manager`] answers its
//! one request. None of this runs on a worker, except the observers of `watch`.

mod batch;
mod config;
mod endpoints;
mod hello;
mod interfaces;
mod lookup;
mod metrics;
mod names;
mod neighbors;
pub(crate) mod probe;
mod program;
pub(crate) mod protocol;
pub(crate) mod report;
mod routes;
mod server;
mod socket;
mod status;
mod succession;
mod watch;
mod words;

use std::{
    io::{self, BufWriter, Write},
    sync::{Arc, Weak, atomic::AtomicUsize},
};

use anyhow::{Context, Result, ensure};
use hopline_config::Config;
use hopline_control::RouteChange;
use parking_lot::Mutex;
use serde::Serialize;

use self::{
    batch::BatchLog,
    names::Names,
    protocol::{Reply, Request},
    server::Client,
};
pub(crate) use self::{
    endpoints::{Endpoints, Listeners, Serving},
    hello::{Hello, RELEASE},
    program::Program,
    succession::{Succession, Successor},
};
use crate::router::{Reloaded, Router};

/// Answers commands. Its handlers are spread over the files of this folder.
struct Manager {
    router: Arc<Router>,
    succession: Arc<Succession>,
    /// The configuration under which a command last took away a route of a route file.
    files_edited: Mutex<Weak<Config>>,
    batch_log: BatchLog,
    /// How many traces and captures are running.
    watchers: AtomicUsize,
}

impl Manager {
    fn serve(&self, client: &Client) -> io::Result<()> {
        let out = BufWriter::with_capacity(64 << 10, client);
        let mut answer = Answer { out, reads_ipv6: false };
        let line = client.read_request(protocol::REQUEST_BYTES, |bytes| bytes.contains(&b'\n'));
        let request = line.context("bad request").and_then(|line| Request::decode(&line));
        let is_handover = matches!(request, Ok((Request::Replace(_), _)));
        let outcome = request.and_then(|(request, reads_ipv6)| {
            answer.reads_ipv6 = reads_ipv6;
            self.handle(request, client, &mut answer)
        });
        let last: Reply<()> = match outcome {
            Ok(()) if is_handover => return Ok(()),
            Ok(()) => Reply::Done,
            Err(error) => Reply::Error(format!("{error:#}")),
        };
        last.write(&mut answer.out)?;
        answer.out.flush()
    }

    fn handle(&self, request: Request, client: &Client, answer: &mut Answer) -> Result<()> {
        let _change = request.is_change().then(|| self.succession.allow_change()).transpose()?;
        match request {
            Request::Status => answer.send(self.status()),
            Request::Config => answer.send(self.running_config()?),
            Request::Reload => {
                let reloaded = self.router.reload();
                answer.send(describe(
                    reloaded.inspect_err(|error| tracing::warn!("{error:#}"))?,
                    false,
                ))
            }
            Request::ReloadDryRun => answer.send(describe(self.router.dry_run_reload()?, true)),
            Request::Interface { name, enabled } => answer.send(self.set_enabled(&name, enabled)?),
            Request::Routes { words } => self.list_routes(&words, answer),
            Request::RouteAdd { words } => self.add_route(&words, false, answer),
            Request::RouteReplace { words } => self.add_route(&words, true, answer),
            Request::RouteDel { words } => self.delete_route(&words, answer),
            Request::RouteBatch(batch) => answer.send(self.apply_batch(&batch)),
            Request::RouteGet { words } => self.get_route(&words, answer),
            Request::Neighbors { words } => self.list_neighbors(&words, answer),
            Request::NeighborAdd { words } => answer.send(self.add_neighbor(&words)?),
            Request::NeighborDel { words } => answer.send(self.delete_neighbor(&words)?),
            Request::NeighborFlush { words } => answer.send(self.flush_neighbors(&words)?),
            Request::Trace { filter, until } => self.trace(&filter, until, answer),
            Request::Capture(request) => self.capture(&request, answer),
            Request::Ping(request) => self.ping(&request, answer),
            Request::Traceroute(request) => self.traceroute(&request, answer),
            Request::Replace(hello) => self.succession.apply(client.duplicate()?, hello),
            Request::Upgrade => answer.send(self.succession.upgrade(&self.router)?),
        }
    }

    fn names(&self) -> Names {
        Names::of(&self.router.routes())
    }
}

fn describe(Reloaded { warnings, settings, routes }: Reloaded, dry_run: bool) -> report::Reloaded {
    let lines = routes.listed.iter().map(|change| match change {
        RouteChange::Added(route) => format!("route {route} added"),
        RouteChange::Removed(route) => format!("route {route} removed"),
    });
    report::Reloaded {
        changes: settings.into_iter().chain(lines).collect(),
        routes_added: routes.added,
        routes_removed: routes.removed,
        routes_not_listed: routes.added + routes.removed - routes.listed.len(),
        warnings,
        dry_run,
    }
}

/// The items of one answer. Sending waits for the client, so no lock may be held meanwhile.
struct Answer<'a> {
    out: BufWriter<&'a Client>,
    reads_ipv6: bool,
}

impl Answer<'_> {
    fn send(&mut self, item: impl Serialize) -> Result<()> {
        Ok(Reply::Item(item).write(&mut self.out)?)
    }

    /// Refuses to go on with an item that holds IPv6 addresses, if the client could not read it.
    fn admit(&self, has_ipv6: bool) -> Result<()> {
        ensure!(
            self.reads_ipv6 || !has_ipv6,
            "the answer has IPv6 addresses, and this `hopline` knows only IPv4; use the router's own"
        );
        Ok(())
    }
}
