//! `route batch`. Each line takes the routes' lock by itself, so nobody waits for more than one.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use hopline_base::AddressFamily;
use hopline_config::{BatchParser, RouteCommand};

use super::{
    Manager,
    protocol::Batch,
    report::{Applied, Remark},
};
use crate::router::spawn;

const LOG_INTERVAL: Duration = Duration::from_secs(1);

/// Counts the changes that the log has yet to tell. A batch is hundreds of requests a second, and a
/// line for each would drown the others.
#[derive(Clone, Default)]
pub(super) struct BatchLog(Arc<AtomicU64>);

impl BatchLog {
    /// The first change starts an interval, which ends with one line.
    fn add(&self, changes: u64) {
        if changes == 0 || self.0.fetch_add(changes, Relaxed) > 0 {
            return;
        }
        let this = self.clone();
        let flush_later = move || {
            thread::sleep(LOG_INTERVAL);
            this.flush();
        };
        if spawn("batch", flush_later).is_err() {
            self.flush();
        }
    }

    pub(super) fn flush(&self) {
        let changes = self.0.swap(0, Relaxed);
        if changes > 0 {
            tracing::info!("routes changed by a batch: {changes}");
        }
    }
}

impl Manager {
    pub(super) fn apply_batch(&self, Batch { lines, force, family }: &Batch) -> Applied {
        let family = family.as_deref().and_then(AddressFamily::named);
        let mut parser = BatchParser::new(self.router.routes().topology().config().clone(), family);
        let mut report = Applied::default();
        for (line, text) in lines.lines().enumerate() {
            match self.apply_line(&mut parser, text) {
                Ok(warnings) => {
                    report.applied += 1;
                    report
                        .warnings
                        .extend(warnings.into_iter().map(|message| Remark { line, message }));
                }
                Err(error) => {
                    report.failures.push(Remark { line, message: format!("{error:#}") });
                    if !force {
                        break;
                    }
                }
            }
        }
        self.batch_log.add(report.applied);
        report
    }

    /// Returns the warnings.
    fn apply_line(&self, parser: &mut BatchParser, text: &str) -> Result<Vec<String>> {
        self.router.change_routes(|routes, listener| {
            parser.follow(routes.topology().config());
            let (command, mut warnings) = parser.parse(text)?;
            if let RouteCommand::Add(route)
            | RouteCommand::Append(route)
            | RouteCommand::Replace(route) = &command
                && route.prefix.addr().is_ipv6()
                && let Some(old) = routes.static_rival(route, 0)
            {
                warnings.push(format!(
                    "{old} has metric 0, and wins over this one with {}",
                    route.metric
                ));
            }
            match command {
                RouteCommand::Append(route)
                    if let Some(old) = routes.static_rival(&route, route.metric) =>
                {
                    bail!(
                        "cannot `append` to {old}; use `replace` with all paths, or another metric"
                    );
                }
                RouteCommand::Add(route) | RouteCommand::Append(route) => {
                    self.add(routes, &route, false, listener)?
                }
                RouteCommand::Replace(route) => self.add(routes, &route, true, listener)?,
                RouteCommand::Delete(selector) => {
                    let deleted = self.delete(routes, &selector, listener);
                    deleted.with_context(|| format!("cannot delete {}", selector.prefix))?;
                }
            }
            Ok(warnings)
        })
    }
}
