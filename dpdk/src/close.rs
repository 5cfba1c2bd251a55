//! Stops, closes and detaches a port, and frees what its driver forgets.
//!
//! No call tells what a driver leaves behind, so this goes by its name.

use std::{
    ffi::{CStr, CString},
    thread,
    time::{Duration, Instant},
};

use crate::{
    Fault, Pool, Setup,
    error::{Error, attempt},
    fault, setup, sys,
};

/// How long a driver gets to finish its own recovery of a device.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

/// A port that nothing uses any more.
pub(crate) struct Unused<'a> {
    pub(crate) id: u16,
    pub(crate) driver: &'a str,
    pub(crate) on_bus: *mut sys::rte_device,
    /// How it runs, if it has been started.
    pub(crate) started: Option<(Setup, Pool)>,
}

/// False if the port must be left as it is: bnxt goes on recovering a device that has been freed.
pub(crate) fn wait_for_driver(id: u16) -> bool {
    let (deadline, is_busy) =
        (Instant::now() + LONGEST_WAIT, || fault::of(id) == Some(Fault::Recovering));
    while is_busy() && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(10));
    }
    !is_busy()
}

/// A broken device may refuse any step. Detaching it frees its port all the same.
///
/// # Safety
///
/// The port and its device on the bus are valid, and neither they nor any of the port's queues are
/// used again.
pub(crate) unsafe fn close(Unused { id, driver, on_bus, started }: Unused<'_>) {
    let report = |outcome: Result<_, Error>| match outcome {
        Err(error) if !error.is_unsupported() => tracing::warn!(port = id, "{error}"),
        _ => {}
    };
    // What is logged on the way is of no concern once the device is closed. virtio always complains.
    let step = |action, call: &dyn Fn() -> i32| report(attempt(action, call).map(drop));
    if let Some((setup, pool)) = started {
        // SAFETY: no queue is in use.
        step("stop the device", &|| unsafe { sys::rte_eth_dev_stop(id) });
        // After a reset iavf neither stops nor frees its queues. Replacing one frees its mbufs.
        if driver == "net_iavf" && fault::of(id).is_some() {
            // SAFETY: as above.
            report(unsafe { setup::set_up_queues(id, &setup, pool) });
        }
    }
    // ena frees its admin queues only if it is detached while open, which closes it too.
    if driver != "net_ena" {
        // SAFETY: the id is not used again.
        step("close the device", &|| unsafe { sys::rte_eth_dev_close(id) });
    }
    // SAFETY: the bus keeps its device, and the name of that, after the close.
    let name = unsafe { CStr::from_ptr(sys::rte_dev_name(on_bus)) }.to_string_lossy().into_owned();
    // SAFETY: no other port of the device is in use.
    step("detach the device", &|| unsafe { sys::rte_dev_remove(on_bus) });
    // gve keeps two zones, and cannot be probed again while their names are taken.
    if driver == "net_gve" {
        let zones = ["cnt_arr", "irqmz"].map(|zone| CString::new(format!("gve_{name}_{zone}")));
        for zone in zones.into_iter().flatten() {
            // SAFETY: the device that wrote to the zone is detached. DPDK refuses a null pointer.
            unsafe { sys::rte_memzone_free(sys::rte_memzone_lookup(zone.as_ptr())) };
        }
    }
}
