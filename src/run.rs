//! `hopline run`: starts the router, and waits for a signal or a successor.

use std::{
    path::Path,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use anyhow::{Context, Result};
use crossbeam_channel::select;
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals,
};
use tracing::Level;

use crate::{
    handover::{self, Outcome},
    manage::{Endpoints, Program, Succession},
    router::{self, Router, Running},
    systemd,
};

/// With `replace` it takes over from the router on `old_socket`, which is by default its own.
pub(crate) fn run(path: &Path, replace: bool, old_socket: Option<&Path>, log: Level) -> Result<()> {
    router::abort_on_panic();
    // From here on a signal waits its turn, so that even an early one leaves the links as found.
    let mut signals = Signals::new([SIGHUP, SIGINT, SIGTERM]).context("cannot handle signals")?;
    let (succession, successors) = Succession::new(Program::this(log)?, handover::FORMAT);
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, succession.stopping.clone())?;
    }

    let loaded = hopline_config::load(path)?;
    loaded.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let old_socket = old_socket.unwrap_or(&loaded.config.runtime.socket).to_owned();
    let predecessor = if replace { handover::find(&old_socket)? } else { None };
    // The socket file goes first.
    let (mut running, mut serving);
    if let Some(predecessor) = predecessor {
        (running, serving) = predecessor.replace(path, loaded, &succession)?;
    } else {
        let endpoints = Endpoints::claim(&loaded.config.runtime, None)?;
        running = Running::start(path, loaded)?;
        serving = endpoints.serve(running.router(), &succession)?;
        serving.open();
        systemd::notify("READY=1");
    }

    let (hangups, pending) = crossbeam_channel::bounded(1);
    let (router, gate) = (Arc::clone(running.router()), succession.clone());
    router::spawn("reload", move || pending.iter().for_each(|()| reload(&router, &gate)))?;
    let (stop, stopped) = crossbeam_channel::bounded::<()>(0);
    router::spawn("signals", move || {
        for _ in signals.forever().take_while(|signal| *signal == SIGHUP) {
            // If one is waiting already, it will read the newest file.
            let _ = hangups.try_send(());
        }
        drop(stop);
    })?;

    while !succession.stopping.load(Relaxed) {
        let successor = select! {
            recv(stopped) -> _ => break,
            recv(successors) -> successor => successor?,
            recv(running.recovery_timer()) -> _ => {
                running.recover_devices();
                continue;
            }
        };
        if handover::hand_over(successor, &mut running, &mut serving, &succession)
            == Outcome::Replaced
        {
            return Ok(());
        }
    }
    tracing::info!("stopping");
    systemd::notify("STOPPING=1");
    Ok(())
}

fn reload(router: &Router, succession: &Succession) {
    let allowed = succession.allow_change().context("reload refused, nothing changed");
    if let Err(error) = allowed.and_then(|_change| router.reload()) {
        tracing::error!("{error:#}");
    }
}
