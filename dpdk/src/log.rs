//! Sends DPDK's log to `tracing`, under the target `dpdk`: errors as warnings, the rest for debugging.

use std::{
    cell::RefCell,
    ffi::{c_char, c_void},
    slice,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::sys;

/// How many of its last complaints a call reports.
const KEPT: usize = 6;
/// A driver may complain each time that it is polled. Within this time an error is warned of once,
/// and no more than this many are.
const QUIET: Duration = Duration::from_secs(60);
const MOST_WARNINGS: usize = 64;
/// Parts of net_tap's errors about `rte_flow` and secondary processes. Hopline uses neither.
const HARMLESS: [&str; 3] = ["qdisc", "Disabling rte flow support", "start req to secondary"];

/// A warning or an error that DPDK has logged.
pub(crate) struct Complaint {
    pub(crate) line: String,
    is_error: bool,
}

thread_local! {
    /// Set during a call whose failure would be reported.
    static COMPLAINTS: RefCell<Option<Vec<Complaint>>> = const { RefCell::new(None) };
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

/// Runs `call`, and returns the last complaints that DPDK logged on this thread meanwhile.
pub(crate) fn complaints_during<T>(call: impl FnOnce() -> T) -> (T, Vec<Complaint>) {
    COMPLAINTS.set(Some(Vec::new()));
    let result = call();
    (result, COMPLAINTS.take().unwrap_or_default())
}

/// For the complaints of a call that has succeeded: an error may be a driver's only sign that the
/// device will not work.
pub(crate) fn warn_of_errors(complaints: &[Complaint]) {
    for Complaint { line, is_error } in complaints {
        if *is_error && !HARMLESS.iter().any(|part| line.contains(part)) {
            warn(line);
        }
    }
}

fn warn(line: &str) {
    static RECENT: Mutex<Vec<(Instant, String)>> = Mutex::new(Vec::new());
    let mut recent = RECENT.lock();
    recent.retain(|(when, _)| when.elapsed() < QUIET);
    if recent.len() < MOST_WARNINGS && recent.iter().all(|(_, known)| known != line) {
        recent.push((Instant::now(), line.into()));
        tracing::warn!(target: "dpdk", "{line}");
    }
}

unsafe extern "C" fn write(_cookie: *mut c_void, text: *const c_char, length: usize) -> isize {
    // SAFETY: stdio passes `length` readable bytes.
    let text = String::from_utf8_lossy(unsafe { slice::from_raw_parts(text.cast(), length) });
    // SAFETY: reads a thread-local variable. DPDK flushes each message, so it describes this one.
    let level = unsafe { sys::rte_log_cur_msg_loglevel() }.cast_unsigned();
    let is_error = level <= sys::RTE_LOG_ERR;
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        tracing::debug!(target: "dpdk", "{line}");
        let kept = level <= sys::RTE_LOG_WARNING && keep(Complaint { line: line.into(), is_error });
        if is_error && !kept {
            warn(line);
        }
    }
    length.cast_signed()
}

/// Keeps a complaint for the call in progress. False if there is none.
fn keep(complaint: Complaint) -> bool {
    let push = |kept: &mut Vec<Complaint>| {
        if kept.len() == KEPT {
            kept.remove(0);
        }
        kept.push(complaint);
    };
    COMPLAINTS.try_with(|kept| kept.borrow_mut().as_mut().map(push).is_some()).unwrap_or(false)
}
