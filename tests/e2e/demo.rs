//! `scripts/demo`, which must clean up however it ends.

use crate::lab::{HOPLINE, Namespace, Process, Router, SOCKET, Setup, Signal, Wire, net::*};

const DEMO: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/demo");

#[track_caller]
fn assert_clean(machine: &Namespace) {
    assert_eq!(machine.run("find /run -name 'hopline-demo-*'"), "");
    // Whatever the demo starts inherits this variable.
    let mark = format!("DEMO_MARK={}", machine.path("").display());
    assert_eq!(machine.try_run(&format!("grep -lsF '{mark}' /proc/[0-9]*/environ")).stdout, "");
}

/// Starts a shell, in a process group of its own, in which `$DEMO` is the script.
fn start(machine: &Namespace, binary: &str, line: &str) -> Process {
    let mut shell = machine.command("setsid");
    shell.args(["sh", "-ec", line]).env("DEMO", DEMO).env("DEMO_MARK", machine.path(""));
    Process::spawn(shell.env("HOPLINE", binary))
}

#[test]
fn it_runs_beside_a_real_router() {
    let machine = Namespace::new();
    let (lan, _wan) = (Wire::plug(&machine, "lan0"), Wire::plug(&machine, "wan0"));
    let _router = Router::start(&machine, &Setup::Socket.two_subnets());

    let mut demo = start(&machine, HOPLINE, r#"exec "$DEMO""#);
    demo.wait_for_log("TCP through it");
    assert!(demo.wait().success());
    assert!(demo.log().contains("ttl=63") && demo.log().contains("receiver"));
    assert!(demo.log().contains(&format!("from {SERVER6}: icmp_seq=1 ttl=63")));
    assert_clean(&machine);
    assert!(machine.path(SOCKET).exists());
    lan.expect_arp_answer(CLIENT, LAN);
}

#[test]
fn it_fails_when_the_router_does() {
    let machine = Namespace::new();
    let mut demo = start(&machine, "/bin/false", r#"exec "$DEMO" --keep"#);
    assert_eq!(demo.wait().code(), Some(1));
    assert!(demo.log().contains("the router did not start"));
    assert_clean(&machine);
}

#[test]
fn it_cleans_up_on_ctrl_c() {
    let machine = Namespace::new();
    let mut demo = start(&machine, HOPLINE, r#"exec env --default-signal=INT "$DEMO""#);
    demo.wait_for_log("Connecting to host");
    nix::sys::signal::killpg(nix::unistd::Pid::from_raw(demo.id().cast_signed()), Signal::SIGINT)
        .unwrap();
    assert_eq!(demo.wait().code(), Some(130));
    assert_clean(&machine);
}

#[test]
fn a_kept_lab_works_until_it_is_cleaned() {
    let machine = Namespace::new();
    let session = r#"
        trap '"$DEMO" --clean' EXIT
        "$DEMO" --keep
        ip netns exec "$(basename /run/netns/*-server)" ping -c 1 -W 10 192.0.2.2"#;
    let mut demo = start(&machine, HOPLINE, session);
    demo.wait_for_log("The lab stays up");
    assert!(demo.wait().success());
    assert_clean(&machine);
}
