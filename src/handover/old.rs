//! The side of the router that is being replaced.

use std::{
    collections::HashSet,
    os::{fd::OwnedFd, unix::net::UnixStream},
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use hopline_linux::{Receivers, Switch};
use nix::{
    sys::{
        signal::{Signal, kill},
        socket::{getsockopt, sockopt::PeerCredentials},
    },
    unistd::{Pid, geteuid},
};
use tracing::{error, info, warn};

use super::{
    RELEASE, Succession,
    channel::{Channel, Incoming, Lost, Outgoing},
    format::{Claim, FORMAT, FromNew, FromOld, Hello, Place, Welcome},
    state,
};
use crate::{
    manage::{Serving, protocol::Reply},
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

/// A router that may take this one's place.
pub(crate) struct Successor {
    channel: Channel,
    /// Zero if it is in a process namespace that we cannot see.
    pid: i32,
    hello: Hello,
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

impl Successor {
    pub(super) fn admit(socket: OwnedFd, hello: Hello, stopping: Arc<AtomicBool>) -> Result<Self> {
        let peer = getsockopt(&socket, PeerCredentials)?;
        // Whoever else may use the socket is not trusted with the devices themselves.
        ensure!(
            peer.uid() == geteuid().as_raw(),
            "only the router's own user may replace it, and that is not user {}",
            peer.uid()
        );
        check(&hello, &Place::here())?;
        let channel = Channel::new(UnixStream::from(socket), stopping)?;
        Ok(Self { channel, pid: peer.pid(), hello, switch: Switch::default(), has_devices: false })
    }

    pub(crate) fn hand_over(
        mut self,
        running: &mut Running,
        serving: &mut Serving,
        succession: &Succession,
    ) -> Outcome {
        *succession.is_handing_over.write() = true;
        let (pid, release) = (self.pid, self.hello.release.escape_debug().to_string());
        info!("handing over to process {pid}, Hopline {release}");
        let mtus = state::link_mtus(running.router());
        match self.steps(running, serving) {
            Ok(taken) => {
                if systemd::is_service() && self.hello.place.cgroup == Place::here().cgroup {
                    systemd::notify(&format!("MAINPID={pid}"));
                }
                drop(self);
                *succession.last.lock() = Some((pid, None));
                info!("replaced by process {pid}");
                serving.leave(taken.socket, LAST_ANSWERS);
                running.leave(&taken.ports, &taken.twins).unwrap_or_else(|it| error!("{it:#}"));
                Outcome::Replaced
            }
            Err(cause) => {
                self.dismiss(&cause, running.router());
                state::restore_mtus(running.router(), &mtus);
                running.take_back();
                *succession.last.lock() = Some((pid, Some(format!("{cause:#}"))));
                *succession.is_handing_over.write() = false;
                serving.open();
                warn!("process {pid} has not taken over, and this router goes on: {cause:#}");
                Outcome::Stays
            }
        }
    }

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

fn check(hello: &Hello, here: &Place) -> Result<()> {
    let Hello { formats, release, place } = hello;
    ensure!(
        formats.contains(&FORMAT),
        "the running router is Hopline {RELEASE} and hands over in format {FORMAT}, which Hopline {} \
         does not know; stop it and start the new one, which interrupts traffic",
        release.escape_debug()
    );
    ensure!(
        place.network.zip(here.network).is_none_or(|(new, old)| new == old),
        "the running router is in another network namespace; start the new one there"
    );
    ensure!(
        !here.is_service || place.is_service || place.cgroup == here.cgroup,
        "the running router is a systemd service, which would end with it; use `hopline upgrade`"
    );
    Ok(())
}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_successor_must_know_the_format_and_run_in_the_same_place() {
        let place = |network, cgroup: &str, is_service| Place {
            network: Some(network),
            cgroup: Some(cgroup.into()),
            is_service,
        };
        let verdict = |formats: &[u32], place, here| {
            let hello = Hello { formats: formats.into(), release: "9.0".into(), place };
            check(&hello, &here).map_or_else(|error| error.to_string(), |()| "yes".into())
        };
        let (shell, unit) = (|| place(1, "shell", false), || place(1, "unit", true));
        for (found, expected) in [
            (verdict(&[FORMAT + 1, FORMAT], shell(), shell()), "yes"),
            (verdict(&[FORMAT + 1], shell(), shell()), "Hopline 9.0 does not know"),
            (verdict(&[FORMAT], place(2, "shell", false), shell()), "network namespace"),
            (verdict(&[FORMAT], shell(), unit()), "hopline upgrade"),
            (verdict(&[FORMAT], unit(), unit()), "yes"),
            (verdict(&[FORMAT], unit(), shell()), "yes"),
        ] {
            assert!(found.contains(expected), "{found}");
        }
    }
}
