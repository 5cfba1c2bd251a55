//! The side of the router that is being replaced.

use std::{collections::HashSet, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use hopline_linux::{Receivers, Switch};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tracing::{error, info, warn};

use super::{
    channel::{Channel, Incoming, Lost, Outgoing},
    format::{Claim, FORMAT, FromNew, FromOld, Welcome},
    state,
};
use crate::{
    manage::{RELEASE, Serving, Succession, Successor, protocol::Reply},
    router::{Router, Running},
    systemd,
};

/// How long the new router has to build its tables. Only changes by command wait for that.
const PREPARING: Duration = Duration::from_secs(300);
/// How long it has to start forwarding. Nobody does meanwhile.
const STARTING: Duration = Duration::from_secs(2);
/// How long it has to open a device, and to fit a link or twin, beyond a [`STEP`].
const PER_DEVICE: Duration = Duration::from_secs(10);
const PER_TWIN: Duration = Duration::from_millis(100);
/// How long it has for any other step, and to exit.
const STEP: Duration = Duration::from_secs(10);
/// How long the commands that are under way have to finish.
const LAST_ANSWERS: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// This router must exit.
    Replaced,
    Stays,
}

/// A handover that is under way.
struct Handover {
    channel: Channel,
    pid: i32,
    /// It has no links until the new router has claimed them.
    switch: Switch,
    has_devices: bool,
}

/// What the new router has taken.
struct Taken {
    ports: Vec<usize>,
    twins: HashSet<String>,
    socket: bool,
}

pub(crate) fn hand_over(
    Successor { socket, pid, hello }: Successor,
    running: &mut Running,
    serving: &mut Serving,
    succession: &Succession,
) -> Outcome {
    let stays = |cause: anyhow::Error| {
        succession.note_failure(pid, &cause);
        warn!("process {pid} has not taken over, and this router goes on: {cause:#}");
        Outcome::Stays
    };
    let mut handover = match Channel::new(socket.into(), succession.stopping.clone()) {
        Ok(channel) => Handover { channel, pid, switch: Switch::default(), has_devices: false },
        Err(cause) => return stays(cause),
    };
    succession.begin_handover();
    info!("handing over to process {pid}, Hopline {}", hello.release.escape_debug());
    let mtus = state::link_mtus(running.router());
    match handover.steps(running, serving) {
        Ok(taken) => {
            if systemd::is_service() && hello.is_from_this_cgroup() {
                systemd::notify(&format!("MAINPID={pid}"));
            }
            drop(handover);
            succession.note_success(pid);
            info!("replaced by process {pid}");
            serving.leave(taken.socket, LAST_ANSWERS);
            running.leave(&taken.ports, &taken.twins).unwrap_or_else(|it| error!("{it:#}"));
            Outcome::Replaced
        }
        Err(cause) => {
            handover.dismiss(&cause, running.router());
            state::restore_mtus(running.router(), &mtus);
            running.take_back();
            let outcome = stays(cause);
            // Only now, so that the clients that have waited are not refused.
            serving.open();
            outcome
        }
    }
}

impl Handover {
    fn steps(&mut self, running: &mut Running, serving: &Serving) -> Result<Taken> {
        let (router, mut line) = (running.router().clone(), Vec::new());
        Reply::Item(Welcome { format: FORMAT, release: RELEASE.into() }).write(&mut line)?;
        self.channel.send_line(&line, STEP)?;
        let mut descriptors = Outgoing::default();
        let offer = state::offer(&router, serving, &mut descriptors)?;
        self.channel.send(&FromOld::Offer(offer), descriptors, STEP)?;

        let (FromNew::Prepared(claim), descriptors) = self.receive(PREPARING)? else {
            bail!(OUT_OF_TURN)
        };
        let (switch, exclusive) = sort_ports(&router, &claim, descriptors)?;
        let ports: Vec<_> = claim.ports.iter().map(|claimed| claimed.port).collect();
        self.channel.ignore_signals();
        running.share(&ports);
        self.switch = switch;
        self.send(FromOld::Learned(state::learned(&router)))?;

        if !exclusive.is_empty() {
            ensure!(matches!(self.receive(STEP)?.0, FromNew::Release), OUT_OF_TURN);
            self.has_devices = true;
            running.release(&exclusive);
            self.send(FromOld::Released)?;
        }
        let opening = STEP + PER_DEVICE * u32::try_from(exclusive.len())?;
        ensure!(matches!(self.receive(opening)?.0, FromNew::Ready), OUT_OF_TURN);

        serving.pause();
        running.give_way(&mut self.switch)?;
        self.send(FromOld::Go(state::waiting(&router)))?;
        ensure!(matches!(self.receive(STARTING)?.0, FromNew::Forwarding), OUT_OF_TURN);

        self.switch.finish()?;
        router.host.expect_addresses(&claim.twins, &router.routes());
        self.send(FromOld::Yours)?;
        let fitting = STEP + PER_TWIN * u32::try_from(ports.len() + claim.twins.len())?;
        ensure!(matches!(self.receive(fitting)?.0, FromNew::Done), OUT_OF_TURN);
        Ok(Taken { ports, twins: claim.twins.into_keys().collect(), socket: claim.socket })
    }

    fn send(&self, message: FromOld) -> Result<()> {
        self.channel.send(&message, Outgoing::default(), STEP)
    }

    fn receive(&self, time: Duration) -> Result<(FromNew, Incoming)> {
        match self.channel.receive(time)? {
            (FromNew::Failed(cause), _) => bail!(cause),
            other => Ok(other),
        }
    }

    /// Takes the frames back, and sees that the new router lets go of the devices.
    fn dismiss(self, cause: &anyhow::Error, router: &Router) {
        // One that hangs might wake at any time, and use the twins and devices beside us.
        if matches!(cause.downcast_ref(), Some(Lost::Silent(_))) && self.pid > 0 {
            let _ = kill(Pid::from_raw(self.pid), Signal::SIGKILL);
        }
        let refusal = FromOld::Refused(format!("{cause:#}"));
        let _ = self.channel.send(&refusal, Outgoing::default(), Duration::ZERO);
        self.switch.undo().unwrap_or_else(|error| error!("{error}"));
        router.host.pause_reading(false);
        if self.has_devices {
            self.channel.closes_within(STEP);
        }
    }
}

const OUT_OF_TURN: &str = "the new router has sent a message out of turn";

/// The switch for the claimed ports that both routers can have open, and the numbers of the others.
fn sort_ports(router: &Router, claim: &Claim, mut all: Incoming) -> Result<(Switch, Vec<usize>)> {
    let count = router.routes().topology().links().len();
    let (ports, mut links, mut exclusive) = (router.ports(), Vec::new(), Vec::new());
    for claimed in &claim.ports {
        ensure!(claimed.port < count, "the new router claims a port that there is not");
        if claimed.release {
            exclusive.push(claimed.port);
            continue;
        }
        let link = ports.link(claimed.port).context("the new router cannot share a device")?;
        let new = claimed.receivers.iter().map(|it| all.take(*it)).collect::<Result<_>>()?;
        links.push(Receivers { link: link.index(), old: ports.receivers(claimed.port)?, new });
    }
    Ok((Switch::new(links), exclusive))
}
