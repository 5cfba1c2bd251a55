//! What drivers and the kernel report of a device's health.
//!
//! The callbacks run on DPDK's threads, where a device must not be closed, so they only take note.

use std::{
    ffi::{CStr, c_char, c_int, c_void},
    ptr,
};

use parking_lot::Mutex;

use crate::{
    error::{Error, check},
    sys,
};

/// Why a device does not work, from the mildest to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// The driver is recovering it, and takes no call meanwhile. Only this fault ends by itself.
    Recovering,
    /// It waits to be reset.
    ResetRequested,
    /// The driver has given up.
    Error,
    /// It is gone, or the kernel wants it back.
    Removed,
}

static FAULTS: Mutex<[Option<Fault>; sys::RTE_MAX_ETHPORTS as usize]> = Mutex::new([None; _]);

const EVENTS: [(sys::rte_eth_event_type, Option<Fault>); 5] = [
    (sys::RTE_ETH_EVENT_ERR_RECOVERING, Some(Fault::Recovering)),
    (sys::RTE_ETH_EVENT_RECOVERY_SUCCESS, None),
    (sys::RTE_ETH_EVENT_INTR_RESET, Some(Fault::ResetRequested)),
    (sys::RTE_ETH_EVENT_RECOVERY_FAILED, Some(Fault::Error)),
    (sys::RTE_ETH_EVENT_INTR_RMV, Some(Fault::Removed)),
];

/// Listens to every port, present or to come.
pub(crate) fn listen() -> Result<(), Error> {
    const ACTION: &str = "listen to the devices";
    for (event, _) in EVENTS {
        // SAFETY: the callback is static, and has no argument.
        check(ACTION, || unsafe {
            let all = sys::HOPLINE_ALL_PORTS;
            sys::rte_eth_dev_callback_register(all, event, Some(from_driver), ptr::null_mut())
        })?;
    }
    // SAFETY: as above. No name means every device.
    check(ACTION, || unsafe {
        sys::rte_dev_event_callback_register(ptr::null(), Some(from_bus), ptr::null_mut())
    })
    .map(drop)
}

pub(crate) fn port_named(name: &CStr) -> Option<u16> {
    let mut id = 0;
    // SAFETY: DPDK only reads the name, and `id` is writable.
    (unsafe { sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &raw mut id) } == 0).then_some(id)
}

pub(crate) fn of(port: u16) -> Option<Fault> {
    FAULTS.lock()[usize::from(port)]
}

pub(crate) fn clear(port: u16) {
    FAULTS.lock()[usize::from(port)] = None;
}

fn note(port: u16, news: Option<Fault>) {
    if let Some(fault) = FAULTS.lock().get_mut(usize::from(port)) {
        *fault = news.max(fault.filter(|known| *known != Fault::Recovering));
    }
}

extern "C" fn from_driver(
    port: u16,
    event: sys::rte_eth_event_type,
    _: *mut c_void,
    _: *mut c_void,
) -> c_int {
    EVENTS.iter().filter(|(known, _)| *known == event).for_each(|(_, news)| note(port, *news));
    0
}

/// VFIO asks for a NIC before it is unplugged or unbound, and waits until it has been closed.
unsafe extern "C" fn from_bus(name: *const c_char, event: sys::rte_dev_event_type, _: *mut c_void) {
    // SAFETY: DPDK passes the device's name, and never a null pointer.
    let port = port_named(unsafe { CStr::from_ptr(name) });
    if let Some(port) = port.filter(|_| event == sys::RTE_DEV_EVENT_REMOVE) {
        note(port, Some(Fault::Removed));
    }
}
