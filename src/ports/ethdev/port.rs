//! A port's device, and what it is to be told again each time that it is opened.

use std::time::Instant;

use anyhow::{Result, ensure};
use hopline_dataplane::Mac;
use hopline_dpdk::{Fault, Losses};
use parking_lot::Mutex;
use tracing::warn;

use super::{
    Ethdev, Health,
    mtu::Mtu,
    recovery::{Recovery, Step},
    start::{self, Past, Started},
};
use crate::ports::{
    filter::{Filter, Wanted},
    kind::Kind,
    plan::Plan,
};

/// Its lock is not held while a device starts or closes, which takes up to seconds.
pub(in crate::ports) struct EthdevPort<D>(Mutex<State<D>>);

struct State<D> {
    open: Option<Open<D>>,
    past: Past,
    mtu: Mtu,
    wanted_mtu: u16,
    wanted: Wanted,
    /// The losses of the devices that have been closed.
    losses: Losses,
    recovery: Recovery,
}

struct Open<D> {
    device: D,
    /// The highest MTU that it has been asked for, whatever its answer.
    asked_mtu: u16,
    filter: Filter,
    filters_vlans: bool,
    losses: Losses,
}

impl<D: Ethdev> EthdevPort<D> {
    pub(in crate::ports) fn new(plan: &Plan) -> Self {
        let mac = plan.mac.or(plan.origin.map(|origin| origin.mac)).unwrap_or_default();
        Self(Mutex::new(State {
            open: None,
            past: Past { mac, was_open: false },
            mtu: Mtu::assumed(plan.mtu),
            wanted_mtu: plan.mtu,
            wanted: Wanted::default(),
            losses: Losses::default(),
            recovery: Recovery::new(),
        }))
    }

    /// Starts a device like the port's own, and leaves it to the caller.
    pub(in crate::ports) fn start_another(&self, plan: &Plan, device: &D) -> Result<Started> {
        let state = self.0.lock();
        let (mtu, past) = (state.wanted_mtu, state.past);
        drop(state);
        start::start(device, plan, mtu, past)
    }

    /// Starts a device with the port's MTU, MACs, VLANs and groups, and makes it the port's own.
    pub(in crate::ports) fn open(&self, plan: &Plan, device: D) -> Result<Started> {
        let asked_mtu = self.0.lock().wanted_mtu;
        let started = self.start_another(plan, &device)?;
        let (filter, filters_vlans) = (Filter::default(), started.setup.vlan_filter);
        let mut state = self.0.lock();
        state.open =
            Some(Open { device, asked_mtu, filter, filters_vlans, losses: <_>::default() });
        (state.past, state.mtu) = (Past { mac: started.mac, was_open: true }, started.mtu);
        state.catch_up(plan);
        Ok(started)
    }

    /// Returns the device, for the caller to drop.
    pub(in crate::ports) fn close(&self) -> Option<D> {
        let mut state = self.0.lock();
        state.losses = state.losses();
        state.open.take().map(|open| open.device)
    }

    pub(in crate::ports) fn mac(&self) -> Mac {
        self.0.lock().past.mac
    }

    pub(in crate::ports) fn mtu(&self) -> u16 {
        self.0.lock().mtu.carried
    }

    pub(in crate::ports) fn largest_mtu(&self) -> u16 {
        self.0.lock().mtu.largest
    }

    /// Whether the device is open and in service, and has a carrier.
    pub(in crate::ports) fn is_up(&self) -> bool {
        let state = self.0.lock();
        state.recovery.health.fault.is_none() && state.working().is_some_and(Ethdev::is_up)
    }

    pub(in crate::ports) fn losses(&self) -> Losses {
        self.0.lock().losses()
    }

    /// Takes the port out of service if its device has reported a fault.
    pub(in crate::ports) fn health(&self, plan: &Plan, now: Instant) -> Health {
        let mut state = self.0.lock();
        state.note_fault(plan, now);
        state.recovery.health
    }

    /// A device that is out of service gets it when it is back.
    pub(in crate::ports) fn raise_mtu(&self, plan: &Plan, wanted: u16) -> Result<()> {
        let State { open, mtu, wanted_mtu, .. } = &mut *self.0.lock();
        ensure!(wanted <= mtu.largest, "an MTU above {} needs a restart", mtu.largest);
        if let Some(open) = open.as_mut().filter(|open| open.device.fault().is_none()) {
            mtu.raise(&open.device, plan, wanted)?;
            open.asked_mtu = wanted.max(open.asked_mtu);
        }
        *wanted_mtu = wanted.max(*wanted_mtu);
        Ok(())
    }

    /// A device that is out of service gets it when it is back. What it cannot do is a warning.
    pub(in crate::ports) fn set_filter(&self, plan: &Plan, wanted: Wanted) {
        let mut state = self.0.lock();
        state.wanted = wanted;
        state.catch_up(plan);
    }

    /// For a closed device that cannot be opened. [`Self::recover`] goes on trying.
    pub(in crate::ports) fn give_up(&self, plan: &Plan, now: Instant) {
        self.0.lock().recovery.fail(plan, Fault::Error, now);
    }

    /// Takes the step that is due, if the device has failed. `close` and `open` are to call the
    /// methods of those names, and to see to the workers' queues.
    pub(in crate::ports) fn recover(
        &self,
        plan: &Plan,
        clock: impl Fn() -> Instant,
        close: impl FnOnce(),
        open: impl FnOnce() -> Result<()>,
    ) {
        let step = self.0.lock().next_step(plan, clock());
        match step {
            Some(Step::Close) => {
                close();
                self.0.lock().recovery.closed(clock());
            }
            Some(Step::Open) => match open() {
                Ok(()) => self.0.lock().recovery.recovered(plan, clock()),
                Err(error) => self.0.lock().recovery.not_opened(&error, clock()),
            },
            Some(Step::Resume) => {
                let mut state = self.0.lock();
                state.catch_up(plan);
                state.recovery.recovered(plan, clock());
            }
            None => {}
        }
    }
}

impl<D: Ethdev> State<D> {
    /// The device, unless a call would disturb its driver or read from hardware that is gone.
    fn working(&self) -> Option<&D> {
        self.open.as_ref().map(|open| &open.device).filter(|device| device.fault().is_none())
    }

    /// A device that has failed keeps its last counts. Asking a dead ena takes seconds.
    fn losses(&mut self) -> Losses {
        let mut total = self.losses;
        if let Some(open) = &mut self.open {
            if open.device.fault().is_none() {
                open.losses = open.device.losses();
            }
            total += open.losses;
        }
        total
    }

    fn note_fault(&mut self, plan: &Plan, now: Instant) -> Option<Fault> {
        let fault = self.open.as_ref()?.device.fault()?;
        self.recovery.fail(plan, fault, now);
        Some(fault)
    }

    fn next_step(&mut self, plan: &Plan, now: Instant) -> Option<Step> {
        let reported = self.note_fault(plan, now);
        match self.open {
            Some(_) => self.recovery.step_while_open(reported),
            None => self.recovery.step_while_closed(now),
        }
    }

    /// Asks the device for whatever is wanted that it has not been asked for.
    fn catch_up(&mut self, plan: &Plan) {
        let Some(open) = self.open.as_mut().filter(|open| open.device.fault().is_none()) else {
            return;
        };
        if open.asked_mtu < self.wanted_mtu {
            open.asked_mtu = self.wanted_mtu;
            let raised = self.mtu.raise(&open.device, plan, self.wanted_mtu);
            raised.unwrap_or_else(|error| warn!("{plan}: {error:#}"));
        }
        let mut wanted = self.wanted.clone();
        if !wanted.vlans.is_empty() {
            self.mtu.make_room_for_tag(&open.device, plan);
        }
        wanted.vlans.retain(|_| open.filters_vlans);
        let lost = open.filter.set(&open.device, wanted);
        // A virtual device without the switches has no filter either.
        if plan.kind == Kind::Nic {
            lost.iter().for_each(|lost| warn!("{plan} may filter out {lost}"));
        }
    }
}
