//! Sends DPDK's log to `tracing`, under the target `dpdk`.

use std::{
    cell::RefCell,
    ffi::{c_char, c_void},
    slice,
};

use crate::sys;

/// How many of its last complaints a failed call reports.
const KEPT: usize = 6;

thread_local! {
    /// Set during a call whose failure would be reported.
    static COMPLAINTS: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
}

/// Takes DPDK's log away from standard output and syslog.
pub(crate) fn redirect() {
    // SAFETY: `write` has the signature of a stream's write function, and the stream is never
    // closed. A null stream selects DPDK's default.
    unsafe { sys::rte_openlog_stream(sys::hopline_stream(Some(write))) };
}

/// The af_xdp driver's libraries would print to standard error. They are loaded with the drivers.
pub(crate) fn redirect_drivers_libraries() {
    // SAFETY: installs a static function, before any device can call the libraries.
    unsafe { sys::hopline_log_bpf_libraries() };
}

/// Runs `call`, and returns the last warnings and errors that DPDK logged on this thread meanwhile.
pub(crate) fn complaints_during<T>(call: impl FnOnce() -> T) -> (T, Vec<String>) {
    COMPLAINTS.set(Some(Vec::new()));
    let result = call();
    (result, COMPLAINTS.take().unwrap_or_default())
}

unsafe extern "C" fn write(_cookie: *mut c_void, text: *const c_char, length: usize) -> isize {
    // SAFETY: stdio passes `length` readable bytes.
    let text = String::from_utf8_lossy(unsafe { slice::from_raw_parts(text.cast(), length) });
    // SAFETY: reads a thread-local variable. DPDK flushes each message, so it describes this one.
    let level = unsafe { sys::rte_log_cur_msg_loglevel() }.cast_unsigned();
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let kept = level <= sys::RTE_LOG_WARNING && keep(line);
        if level <= sys::RTE_LOG_ERR && !kept {
            tracing::warn!(target: "dpdk", "{line}");
        } else {
            tracing::debug!(target: "dpdk", "{line}");
        }
    }
    length.cast_signed()
}

/// Keeps a complaint for the call in progress. False if there is none.
fn keep(line: &str) -> bool {
    let push = |kept: &mut Vec<String>| {
        if kept.len() == KEPT {
            kept.remove(0);
        }
        kept.push(line.into());
    };
    COMPLAINTS.try_with(|kept| kept.borrow_mut().as_mut().map(push).is_some()).unwrap_or(false)
}
