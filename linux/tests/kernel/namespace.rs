//! A network namespace for one test, gone when its thread ends.

use std::{
    process::Command,
    thread,
    time::{Duration, Instant},
};

use nix::sched::{CloneFlags, unshare};
use parking_lot::{Mutex, MutexGuard};

/// Moves this thread to a new namespace, with the veth pair `near` and `far`. Tests take turns: until
/// it execs, one test's child process keeps all the others' sockets open.
pub(crate) fn isolate() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    let turn = TURN.lock();
    unshare(CloneFlags::CLONE_NEWNET).expect("these tests need root");
    sh("sysctl -w net.ipv6.conf.default.disable_ipv6=1 net.ipv4.ip_forward=0
        ip link add near address 02:00:00:00:00:0a type veth peer name far address 02:00:00:00:00:0b
        ip link set far up");
    turn
}

/// Takes from this thread the capabilities that let it load eBPF, which a user namespace lacks too.
#[allow(unsafe_code)]
pub(crate) fn forbid_bpf() {
    const VERSION: u32 = 0x2008_0522;
    const CAP_SYS_ADMIN: usize = 21;
    const CAP_BPF: usize = 39;
    let (mut header, mut sets) = ([VERSION, 0], [[0_u32; 3]; 2]);
    // SAFETY: the kernel reads the header, and writes two words of each of the three sets.
    assert_eq!(unsafe { libc::syscall(libc::SYS_capget, &raw mut header, &raw mut sets) }, 0);
    for capability in [CAP_SYS_ADMIN, CAP_BPF] {
        let [effective, ..] = &mut sets[capability / 32];
        *effective &= !(1 << (capability % 32));
    }
    // SAFETY: the kernel reads the same.
    assert_eq!(unsafe { libc::syscall(libc::SYS_capset, &raw mut header, &raw const sets) }, 0);
}

/// The output of a script that must succeed.
pub(crate) fn sh(script: &str) -> String {
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub(crate) fn wait_until(mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < Duration::from_secs(30), "timed out after 30 s");
        thread::sleep(Duration::from_millis(10));
    }
}
