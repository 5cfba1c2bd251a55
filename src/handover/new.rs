//! The side of the router that takes over.

use std::{
    io::ErrorKind,
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use hopline_config::Loaded;
use nix::{
    sys::socket::{getsockopt, sockopt::PeerCredentials},
    unistd::geteuid,
};
use tracing::{info, warn};

use super::{
    TOO_OLD,
    channel::{Channel, Incoming, Lost, Outgoing},
    format::{FORMAT, FromNew, FromOld, Learned, Welcome},
    state::{self, Renumbering},
};
use crate::{
    manage::{
        Endpoints, Hello, Serving, Succession,
        protocol::{Reply, Request, is_unknown_command},
    },
    router::Running,
    systemd,
};

/// How long the old router has for a step. It may first have to finish a reload.
const STEP: Duration = Duration::from_secs(60);

const OUT_OF_TURN: &str = "the running router has sent a message out of turn";

/// A router that has agreed to be replaced.
pub(crate) struct Predecessor {
    channel: Channel,
    socket: PathBuf,
    release: String,
}

/// Asks the router on `socket` to hand over. `None` if none runs there.
pub(crate) fn find(socket: &Path) -> Result<Option<Predecessor>> {
    let stream = match UnixStream::connect(socket) {
        Err(error)
            if [ErrorKind::NotFound, ErrorKind::ConnectionRefused].contains(&error.kind()) =>
        {
            info!("no router is running at {}, so there is none to replace", socket.display());
            return Ok(None);
        }
        Err(error) if error.kind() == ErrorKind::PermissionDenied => bail!(
            "permission denied on {}; only the router's own user may replace it",
            socket.display()
        ),
        other => other.map_err(anyhow::Error::from),
    };
    let predecessor = stream.and_then(|stream| Predecessor::greet(stream, socket));
    predecessor.map(Some).with_context(|| refusal(socket))
}

fn refusal(socket: &Path) -> String {
    format!("cannot replace the router at {}", socket.display())
}

impl Predecessor {
    fn greet(stream: UnixStream, socket: &Path) -> Result<Self> {
        // Anyone might listen on a path such as /tmp/x, and would be given packet sockets.
        let owner = getsockopt(&stream, PeerCredentials)?.uid();
        ensure!(
            [0, geteuid().as_raw()].contains(&owner),
            "it belongs to user {owner}; start the new one as that user, or use `hopline upgrade`"
        );
        // A signal must not end a step halfway. `steps` looks for one where it is safe to.
        let channel = Channel::new(stream, Arc::default())?;
        channel.send_line(&Request::Replace(Hello::new(FORMAT)).encode()?, STEP)?;
        match serde_json::from_slice(&channel.receive_line(STEP)?).context("bad answer")? {
            Reply::Item(Welcome { format: FORMAT, release }) => {
                Ok(Self { channel, socket: socket.into(), release })
            }
            Reply::Error(error) if is_unknown_command(&error, "replace") => bail!(TOO_OLD),
            Reply::Error(error) => bail!(error),
            _ => bail!("it does not hand over in format {FORMAT}"),
        }
    }

    /// Returns once this router forwards and answers commands in the other's place.
    pub(crate) fn replace(
        self,
        path: &Path,
        loaded: Loaded,
        succession: &Arc<Succession>,
    ) -> Result<(Running, Serving)> {
        // After a failure the devices close first, and only then the connection.
        let mut running = None;
        let outcome = self.steps(path, loaded, succession, &mut running);
        if let Err(error) = &outcome {
            let _ = self.send(FromNew::Failed(format!("{error:#}")));
        }
        let mut serving = outcome.with_context(|| refusal(&self.socket))?;
        let running = running.context("the router has not started")?;
        serving.open();
        info!("took over from Hopline {}", self.release.escape_debug());
        running.log();
        // systemd listens to this process only once the old one has named it.
        self.channel.closes_within(STEP);
        systemd::notify(&format!("MAINPID={}\nREADY=1", std::process::id()));
        Ok((running, serving))
    }

    fn steps(
        &self,
        path: &Path,
        loaded: Loaded,
        succession: &Arc<Succession>,
        running: &mut Option<Running>,
    ) -> Result<Serving> {
        let (FromOld::Offer(offer), descriptors) = self.receive()? else { bail!(OUT_OF_TURN) };
        let (inheritance, listeners, commands) = state::accept(offer, descriptors, &loaded.config)?;
        let endpoints =
            Endpoints::claim(&loaded.config.runtime, Some((self.socket.clone(), listeners)))?;
        let has_old_socket = endpoints.has_old_socket();
        let running = running.insert(Running::prepare(path, loaded, Some(inheritance))?);
        let router = running.router().clone();
        commands.repeat(&router)?;
        running.wait_for_import()?;
        let serving = endpoints.serve(&router, succession)?;

        let mut descriptors = Outgoing::default();
        let claim = state::claim(&router, has_old_socket, &mut descriptors)?;
        let needs_release = claim.ports.iter().any(|port| port.release);
        ensure!(!succession.stopping.load(Relaxed), "the new router has been told to stop");
        let learned = match self.ask_with(FromNew::Prepared(claim), descriptors)? {
            Some(FromOld::Learned(learned)) => learned,
            Some(_) => bail!(OUT_OF_TURN),
            None => Learned::default(),
        };
        let renumbering = Renumbering::new(&router, &learned.interfaces);
        renumbering.inherit_neighbors(&router, learned.neighbors);
        renumbering.inherit_leases(&router, learned.awaited_leases);

        let closed_at = Instant::now();
        if needs_release {
            ensure!(
                matches!(self.ask(FromNew::Release)?, None | Some(FromOld::Released)),
                OUT_OF_TURN
            );
            running.open_devices()?;
        }
        running.start_threads()?;
        match self.ask(FromNew::Ready)? {
            Some(FromOld::Go(waiting)) => renumbering.inherit_packets(&router, waiting),
            other => ensure!(other.is_none(), OUT_OF_TURN),
        }
        running.forward();
        if needs_release {
            let gap = closed_at.elapsed().as_millis();
            info!("the devices that cannot be shared were closed for {gap} ms");
        }

        match self.ask(FromNew::Forwarding)? {
            None => warn!("the old router has died during the handover"),
            other => ensure!(matches!(other, Some(FromOld::Yours)), OUT_OF_TURN),
        }
        // It is too late to fail: stopping would now undo the links under the old router too.
        running.take_charge().unwrap_or_else(|error| tracing::error!("{error:#}"));
        renumbering.inherit_advertised(&router, learned.advertised);
        let _ = self.send(FromNew::Done);
        Ok(serving)
    }

    fn ask(&self, message: FromNew) -> Result<Option<FromOld>> {
        self.ask_with(message, Outgoing::default())
    }

    /// `None` if the old router has died. With its offer this one can go on alone.
    fn ask_with(&self, message: FromNew, descriptors: Outgoing) -> Result<Option<FromOld>> {
        let is_gone = |error: &anyhow::Error| error.downcast_ref() == Some(&Lost::Gone);
        // One that has refused has closed its end too, and its reason is still to be read.
        if let Some(error) =
            self.channel.send(&message, descriptors, STEP).err().filter(|it| !is_gone(it))
        {
            return Err(error);
        }
        match self.receive() {
            Err(error) if is_gone(&error) => Ok(None),
            other => other.map(|(answer, _)| Some(answer)),
        }
    }

    fn send(&self, message: FromNew) -> Result<()> {
        self.channel.send(&message, Outgoing::default(), STEP)
    }

    fn receive(&self) -> Result<(FromOld, Incoming)> {
        match self.channel.receive(STEP)? {
            (FromOld::Refused(cause), _) => bail!(cause),
            other => Ok(other),
        }
    }
}
