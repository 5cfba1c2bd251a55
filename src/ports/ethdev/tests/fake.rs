//! A NIC in memory that behaves as a [`Driver`] says.

use std::{
    cell::{Cell, RefCell},
    collections::HashSet,
    hash::Hash,
    rc::Rc,
};

use hopline_dataplane::Mac;
use hopline_dpdk::{Buffers, Capabilities, Error, Fault, Losses, Setup};
use nix::libc::{EBUSY, EINVAL, ENOSPC, ENOSYS, ENOTSUP};

use super::drivers::{Driver, Queues, Support, Vlans};
use crate::ports::{ethdev::Ethdev, filter::ReceiveFilter};

/// The hardware, which outlives each probe.
pub(super) struct Card {
    pub(super) driver: Cell<Driver>,
    pub(super) probes: Cell<u8>,
    /// What it has been told since its last probe. `None` while it is closed.
    pub(super) state: RefCell<Option<State>>,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) fault: Option<Fault>,
    pub(super) setup: Option<Setup>,
    pub(super) is_started: bool,
    pub(super) mac: Mac,
    pub(super) mtu: u16,
    pub(super) is_rx_stopped: bool,
    pub(super) missed: u64,
    extra_macs: HashSet<Mac>,
    vlans: HashSet<u16>,
    groups: Vec<Mac>,
    pub(super) all_multicast: bool,
    pub(super) promiscuous: bool,
}

impl Card {
    pub(super) fn new(driver: Driver) -> Rc<Self> {
        Rc::new(Self { driver: driver.into(), probes: 0.into(), state: None.into() })
    }

    pub(super) fn probe(self: &Rc<Self>, buffers: Buffers) -> Fake {
        self.probes.set(self.probes.get() + 1);
        let driver = self.driver.get();
        let mac =
            Mac(if driver.has_random_mac { [2, 0, 0, 0, 0, self.probes.get()] } else { [4; 6] });
        let state = State { mac, mtu: driver.initial_mtu.unwrap_or(0), ..State::default() };
        assert!(self.state.replace(Some(state)).is_none(), "probed while it is open");
        Fake { card: self.clone(), buffers }
    }

    pub(super) fn with<T>(&self, look: impl FnOnce(&mut State) -> T) -> T {
        look(self.state.borrow_mut().as_mut().expect("the device is open"))
    }

    /// Whether a packet of this length, for this address and on this VLAN, would arrive.
    pub(super) fn receives(&self, to: Mac, vlan: Option<u16>, length: u16) -> bool {
        let driver = self.driver.get();
        self.with(|it| {
            let is_filtering = it.setup.is_some_and(|setup| setup.vlan_filter);
            let by_vlan = match (driver.vlans, vlan) {
                (Vlans::FilteredWithoutUntagged, None) => it.vlans.is_empty(),
                (Vlans::FilteredByHost(_), Some(vlan)) => it.vlans.contains(&vlan),
                (_, Some(vlan)) if is_filtering => it.vlans.contains(&vlan),
                _ => true,
            };
            let by_address = match to.is_multicast() {
                true => it.all_multicast || it.groups.contains(&to),
                false => to == it.mac || it.extra_macs.contains(&to),
            };
            let tag = if vlan.is_some() && !driver.room_for_tag { 4 } else { 0 };
            let works = it.is_started && !it.is_rx_stopped && it.fault.is_none();
            works && by_vlan && (by_address || it.promiscuous) && length + tag <= it.mtu
        })
    }
}

pub(super) struct Fake {
    card: Rc<Card>,
    buffers: Buffers,
}

impl Drop for Fake {
    fn drop(&mut self) {
        self.card.state.take();
    }
}

fn require(condition: bool, errno: i32) -> Result<(), Error> {
    if condition { Ok(()) } else { Err(Error::new("do that", errno)) }
}

fn set_member<T: Eq + Hash>(set: &mut HashSet<T>, member: T, wanted: bool) {
    if wanted {
        set.insert(member);
    } else {
        set.remove(&member);
    }
}

impl Fake {
    fn call<T>(&self, call: impl FnOnce(Driver, &mut State) -> T) -> T {
        self.card.with(|state| {
            assert!(state.fault != Some(Fault::Recovering), "a call while the driver recovers");
            call(self.card.driver.get(), state)
        })
    }

    fn set(
        &self,
        support: fn(Driver) -> Support,
        change: impl FnOnce(&mut State),
    ) -> Result<(), Error> {
        self.call(|driver, state| {
            require(support(driver) != Support::Missing, ENOTSUP)?;
            require(support(driver) != Support::Refused, EINVAL)?;
            if support(driver) == Support::Works {
                change(state);
            }
            Ok(())
        })
    }
}

impl Ethdev for Fake {
    fn capabilities(&self) -> Result<Capabilities, Error> {
        let driver = self.card.driver.get();
        Ok(Capabilities {
            driver: driver.name.into(),
            rx_queues: driver.max_queues.0,
            tx_queues: driver.max_queues.1,
            max_mtu: driver.max_mtu,
            room_for_tag: driver.room_for_tag,
            vlan_filter: driver.vlans != Vlans::NoFilter,
        })
    }

    fn buffers(&self) -> Buffers {
        self.buffers
    }

    fn mac(&self) -> Result<Mac, Error> {
        Ok(self.call(|_, state| state.mac))
    }

    fn set_mac(&self, mac: Mac) -> Result<(), Error> {
        self.set(|driver| driver.macs, |state| state.mac = mac)
    }

    fn set_mtu(&self, mtu: u16) -> Result<(), Error> {
        self.set(|driver| driver.set_mtu, |_| {})?;
        self.call(|driver, state| {
            require(state.setup.is_some() && mtu <= driver.max_mtu, EINVAL)?;
            require(!state.is_started || driver.takes_mtu_while_running, EBUSY)?;
            state.is_rx_stopped = driver.pf_mtu.is_some_and(|most| mtu > most);
            require(!state.is_rx_stopped, EINVAL)?;
            state.mtu = mtu;
            Ok(())
        })
    }

    fn configure(&self, setup: &Setup) -> Result<(), Error> {
        self.call(|driver, state| {
            let (rx, tx, mtu) = (setup.rx_queues, setup.tx_queues, setup.mtu.unwrap_or(1500));
            let takes_queues = match driver.queues {
                Queues::Any | Queues::PowerOfTwoAtStart => true,
                Queues::PowerOfTwo => rx.is_power_of_two(),
                Queues::EqualPowerOfTwo => rx.is_power_of_two() && rx == tx,
            };
            require(!state.is_started, EBUSY)?;
            require(rx <= driver.max_queues.0 && tx <= driver.max_queues.1, EINVAL)?;
            require(takes_queues && mtu <= driver.max_mtu, EINVAL)?;
            if driver.initial_mtu.is_none() {
                state.mtu = mtu;
            }
            state.setup = Some(*setup);
            Ok(())
        })
    }

    fn start(&self) -> Result<(), Error> {
        self.call(|driver, state| {
            let setup = state.setup.expect("the device is configured");
            let minds_queues = driver.queues == Queues::PowerOfTwoAtStart;
            require(!minds_queues || setup.rx_queues.is_power_of_two(), EINVAL)?;
            require(!setup.interrupts || driver.has_interrupts, ENOTSUP)?;
            // The host's refusal is only logged here.
            state.is_rx_stopped = driver.pf_mtu.is_some_and(|most| state.mtu > most);
            state.is_started = true;
            Ok(())
        })
    }

    fn chains_mbufs(&self) -> Option<bool> {
        self.call(|driver, _| driver.reports_chaining.then_some(false))
    }

    /// Also after a fault, as with ena.
    fn is_up(&self) -> bool {
        self.call(|_, state| state.is_started)
    }

    fn losses(&self) -> Losses {
        assert_eq!(self.fault(), None, "its counters would be all ones, or take seconds to come");
        Losses { missed: self.call(|_, state| state.missed), ..Losses::default() }
    }

    fn fault(&self) -> Option<Fault> {
        self.card.with(|state| state.fault)
    }
}

impl ReceiveFilter for Fake {
    fn set_extra_mac(&self, mac: Mac, wanted: bool) -> anyhow::Result<()> {
        let change = |it: &mut State| set_member(&mut it.extra_macs, mac, wanted);
        Ok(self.set(|driver| driver.macs, change)?)
    }

    fn set_vlan(&self, vlan: u16, wanted: bool) -> anyhow::Result<()> {
        self.call(|driver, state| {
            require(state.setup.is_some_and(|setup| setup.vlan_filter), ENOSYS)?;
            let is_full = driver.vlans == Vlans::FilteredByHost(state.vlans.len());
            require(!wanted || !is_full, ENOSPC)?;
            set_member(&mut state.vlans, vlan, wanted);
            Ok(())
        })
    }

    fn set_groups(&self, _: &HashSet<Mac>, new: &HashSet<Mac>) -> anyhow::Result<()> {
        self.call(|driver, state| {
            require(driver.multicast_list.is_some(), ENOTSUP)?;
            state.groups = new.iter().copied().take(driver.multicast_list.unwrap_or(0)).collect();
            Ok(())
        })
    }

    fn all_multicast(&self) -> anyhow::Result<()> {
        Ok(self.set(|driver| driver.all_multicast, |state| state.all_multicast = true)?)
    }

    fn promiscuous(&self) -> anyhow::Result<()> {
        Ok(self.set(|driver| driver.promiscuous, |state| state.promiscuous = true)?)
    }
}
