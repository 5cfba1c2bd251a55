//! A worker's thread.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use hopline_config::Idle;
use hopline_dataplane::{Port, Worker};

use super::{IdleTime, idle::Backoff};

/// Longer than the gaps within a burst of traffic, such as a round trip of TCP on a LAN.
const POLL_AFTER_TRAFFIC: Duration = Duration::from_micros(500);

/// The most that the first packet after a pause waits.
const LONGEST_NAP: Duration = Duration::from_millis(1);

/// Forwards until `stopping` is set.
pub(super) fn run<Q: Port>(
    mut worker: Worker<Q>,
    idle: Idle,
    shares_cpu: bool,
    idle_time: &IdleTime,
    stopping: &AtomicBool,
) {
    let poll_for = match idle {
        Idle::Adaptive => POLL_AFTER_TRAFFIC,
        Idle::Poll => Duration::MAX,
    };
    let mut backoff = Backoff::new(poll_for, LONGEST_NAP, shares_cpu, idle_time);
    while !stopping.load(Relaxed) {
        backoff.after_round(worker.poll() > 0);
    }
}

#[cfg(test)]
mod tests {
    use std::{env, os::unix::process::ExitStatusExt, process::Command, sync::Arc};

    use hopline_control::{Link, Routes, Topology};
    use hopline_dataplane::{Burst, Dataplane, HeapPacket, Mac};

    use super::*;
    use crate::router::{abort_on_panic, spawn};

    struct BrokenPort;

    impl Port for BrokenPort {
        type Packet = HeapPacket;

        fn receive(&mut self, _: &mut Burst<HeapPacket>) {
            panic!("a driver's fault");
        }

        fn transmit(&mut self, _: &mut Burst<HeapPacket>) {}
    }

    fn run_broken_worker() {
        abort_on_panic();
        let loaded =
            hopline_config::parse("[[interface]]\nname = 'a'\ndevice = 'net_null0'").unwrap();
        let link = Link { mac: Mac([2; 6]), mtu: 1500, up: true };
        let (routes, _) =
            Routes::build(Topology::new(loaded.config, vec![link]), vec![], 1).unwrap();
        let dataplane = Arc::new(Dataplane::new(routes.tables().clone()));
        let worker = Worker::new(0, dataplane, vec![BrokenPort]);
        let work = || run(worker, Idle::Poll, false, &IdleTime::default(), &AtomicBool::new(false));
        let _ = spawn("worker-0", work).unwrap().join();
    }

    /// Runs itself in a second process, which is the one that dies.
    #[test]
    fn a_panic_ends_the_process_loudly() {
        if env::var_os("HOPLINE_TEST_VICTIM").is_some() {
            return run_broken_worker();
        }
        let victim = Command::new(env::current_exe().unwrap())
            .args(["a_panic_ends_the_process_loudly", "--nocapture"])
            .env("HOPLINE_TEST_VICTIM", "1")
            .output()
            .unwrap();
        assert_eq!(victim.status.signal(), Some(signal_hook::consts::SIGABRT));
        let log = String::from_utf8_lossy(&victim.stderr);
        assert!(log.contains("worker-0") && log.contains("a driver's fault"), "{log}");
    }
}
