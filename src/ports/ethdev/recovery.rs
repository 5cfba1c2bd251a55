//! When a device that has failed is closed, and when it is probed again.
//!
//! Every fault is cured in that one way. Several drivers have no reset of their own, and that of
//! the others is a close and a probe.

use std::time::{Duration, Instant};

use hopline_dpdk::Fault;
use tracing::{info, warn};

use crate::{backoff::Backoff, ports::plan::Plan};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// A device that fails again sooner than this goes on with its longer pauses.
const STABLE: Duration = Duration::from_secs(60);

/// What has become of a device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Health {
    /// Why it is out of service.
    pub(super) fault: Option<Fault>,
    pub(crate) faults: u64,
    pub(crate) recoveries: u64,
}

impl Health {
    pub(crate) fn fault(self) -> Option<&'static str> {
        self.fault.map(describe)
    }
}

fn describe(fault: Fault) -> &'static str {
    match fault {
        Fault::Recovering => "recovering",
        Fault::ResetRequested => "reset requested",
        Fault::Error => "error",
        Fault::Removed => "removed",
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Close,
    Open,
    /// The driver has recovered it by itself.
    Resume,
}

pub(super) struct Recovery {
    pub(super) health: Health,
    /// When it last failed or came back.
    since: Option<Instant>,
    backoff: Backoff,
    /// Why the last probe failed, so that a cause is logged once.
    obstacle: String,
}

impl Recovery {
    pub(super) fn new() -> Self {
        let backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
        Self { health: Health::default(), since: None, backoff, obstacle: String::new() }
    }

    pub(super) fn fail(&mut self, plan: &Plan, fault: Fault, now: Instant) {
        if self.health.fault.is_none() {
            if self.since.is_none_or(|since| since + STABLE <= now) {
                self.backoff.reset();
            }
            self.health.faults += 1;
            self.since = Some(now);
        }
        if self.health.fault < Some(fault) {
            self.health.fault = Some(fault);
            warn!("{plan} is out of service: {}", describe(fault));
        }
    }

    /// What is due for an open device, which now has the `reported` fault.
    pub(super) fn step_while_open(&self, reported: Option<Fault>) -> Option<Step> {
        match self.health.fault? {
            Fault::Recovering => reported.is_none().then_some(Step::Resume),
            _ => Some(Step::Close),
        }
    }

    pub(super) fn step_while_closed(&self, now: Instant) -> Option<Step> {
        (self.health.fault.is_some() && self.backoff.is_due(now)).then_some(Step::Open)
    }

    pub(super) fn closed(&mut self, now: Instant) {
        self.backoff.fail(now);
    }

    pub(super) fn not_opened(&mut self, error: &anyhow::Error, now: Instant) {
        self.backoff.fail(now);
        let obstacle = format!("{error:#}");
        if obstacle != self.obstacle {
            warn!("still out of service, and will be tried again: {obstacle}");
            self.obstacle = obstacle;
        }
    }

    pub(super) fn recovered(&mut self, plan: &Plan, now: Instant) {
        let outage = self.since.replace(now).map_or(Duration::ZERO, |since| now - since);
        info!("{plan} is back in service after {:.1} s", outage.as_secs_f64());
        self.health.fault = None;
        self.health.recoveries += 1;
        self.obstacle.clear();
    }
}
