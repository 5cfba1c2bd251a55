//! How the router's threads start and fail.

use std::{
    panic, process,
    thread::{self, JoinHandle},
};

use anyhow::{Context, Result};

/// Starts a thread, on the CPU of its caller until it moves itself.
pub(crate) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let thread = thread::Builder::new().name(name.into()).spawn(work);
    thread.with_context(|| format!("cannot start the {name} thread"))
}

/// A router that has lost a thread looks alive and drops traffic. Better to die, and be restarted.
pub(crate) fn abort_on_panic() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        report(info);
        tracing::error!("thread {} panicked: aborting", thread::current().name().unwrap_or("?"));
        process::abort();
    }));
}
