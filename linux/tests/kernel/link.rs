//! Preparing a link, and leaving it as it was.

use std::{env, process::Command, sync::Arc, thread};

use hopline_base::Mac;
use hopline_config::Driver;
use hopline_linux::{Frames, Link, LinkPlan, LinkStatus};
use nix::sys::signal::{Signal, raise};

use crate::namespace::{forbid_bpf, isolate, sh, wait_until};

const EVERYTHING: LinkPlan = LinkPlan {
    driver: Driver::AfPacket,
    mac: Some(Mac([2, 0, 0, 0, 0, 1])),
    mtu: Some(9000),
    shield: true,
    ipv6: true,
};

/// All that can be seen of the pair. A link that was ever up keeps the name of its qdisc.
fn snapshot() -> String {
    sh("ip -d link show near | sed 's/qdisc [a-z]*//; s/state [A-Z]*//'; ethtool -k near; ethtool -k far
        tc qdisc show dev near ingress; tc filter show dev near ingress; tc filter show dev near egress
        bridge fdb show dev near")
}

fn refusal(name: &str, plan: &LinkPlan) -> String {
    Link::open(name, plan).err().expect("a refusal").to_string()
}

#[test]
fn prepares_a_link_and_undoes_it() {
    let _turn = isolate();
    sh("ethtool -K near gro on; ip link set far mtu 9000");
    let before = snapshot();
    let link = Link::open("near", &EVERYTHING).unwrap();
    assert_eq!(link.status(), LinkStatus { mac: Mac([2, 0, 0, 0, 0, 10]), mtu: 9000, up: true });
    assert!(sh("ethtool -k near").contains("generic-receive-offload: off"));
    assert!(sh("ethtool -k far").contains("tcp-segmentation-offload: off"));
    assert!(sh("bridge fdb show dev near").contains("02:00:00:00:00:01"));
    let group = Frames::For(Mac([0x33, 0x33, 0xff, 0, 0, 7]));
    link.receive(group).unwrap();
    assert!(sh("ip maddress show dev near").contains("33:33:ff:00:00:07"));
    link.stop_receiving(group).unwrap();
    assert!(!sh("ip maddress show dev near").contains("33:33:ff:00:00:07"));
    link.set_mtu(9100).unwrap();
    assert_eq!(link.status().mtu, 9100);
    drop(link);
    assert_eq!(snapshot(), before);
}

#[test]
fn a_run_after_a_crash_undoes_that_one_too() {
    if env::var_os("HOPLINE_TEST_CRASH").is_some() {
        forbid_bpf();
        let _link = Link::open("near", &EVERYTHING).unwrap();
        raise(Signal::SIGKILL).unwrap();
    }
    let _turn = isolate();
    sh("ethtool -K near gro on");
    let before = snapshot();
    let mut crash = Command::new(env::current_exe().unwrap());
    crash.arg("a_run_after_a_crash").env("HOPLINE_TEST_CRASH", "1").output().unwrap();
    assert!(snapshot().contains("mtu 9000") && snapshot().contains("bpf"));

    let link = Link::open("near", &LinkPlan::default()).unwrap();
    assert_eq!((link.status().mtu, link.status().up), (1500, true));
    assert_eq!(sh("tc filter show dev near ingress"), "");
    drop(link);
    assert_eq!(snapshot(), before);
}

#[test]
fn other_filters_stay() {
    let _turn = isolate();
    forbid_bpf();
    let link = Link::open("near", &EVERYTHING).unwrap();
    sh("tc filter add dev near ingress prio 1 bpf da bytecode '1,6 0 0 0'");
    drop(link);
    let before = snapshot();
    assert!(before.contains("1,6 0 0 0") && !before.contains("0x4870"), "{before}");
    drop(Link::open("near", &EVERYTHING).unwrap());
    assert_eq!(snapshot(), before);
}

#[test]
fn a_tc_shield_moves_ahead_of_filters_that_come_later() {
    let _turn = isolate();
    forbid_bpf();
    let link = Link::open("near", &EVERYTHING).unwrap();
    // These accept every frame. The newest filter of a priority runs first.
    sh("for side in ingress egress; do
            tc filter add dev near $side prio 1 handle 7 bpf da bytecode '1,6 0 0 0'
        done");
    let handles =
        |side: &str| sh(&format!("tc filter show dev near {side} | grep -o 'handle 0x.*'"));
    assert!(handles("ingress").starts_with("handle 0x7 "));
    link.review().unwrap();
    for side in ["ingress", "egress"] {
        let handles = handles(side);
        let is_ours: Vec<_> = handles.lines().map(|it| it.starts_with("handle 0x487")).collect();
        assert_eq!(is_ours, [true, true, false], "{handles}");
    }
    drop(link);
    assert_eq!(handles("ingress").lines().count(), 1);
}

#[test]
fn refusals_name_the_cause_and_change_nothing() {
    let _turn = isolate();
    let plan = LinkPlan::default();
    assert!(refusal("wide", &plan).ends_with("has: lo, far, near"));
    assert!(refusal("lo", &plan).contains("not an Ethernet"));

    sh("ip link add mv0 link far type macvlan");
    assert!(refusal("mv0", &EVERYTHING).contains("MTU"));
    assert!(!sh("ip link show mv0").contains("hopline"));

    let _first = Link::open("near", &EVERYTHING).unwrap();
    let in_use = snapshot();
    assert!(refusal("near", &plan).contains("already in use"));
    assert_eq!(snapshot(), in_use);
}

#[test]
#[allow(unsafe_code)]
fn a_missing_privilege_is_named() {
    let _turn = isolate();
    // SAFETY: the call takes no pointer. Unlike the C library's, it changes only this thread.
    assert_eq!(unsafe { libc::syscall(libc::SYS_setresuid, 65534, 65534, 65534) }, 0);
    assert!(refusal("near", &LinkPlan::default()).contains("run as root"));
}

#[test]
fn status_follows_the_kernel() {
    let _turn = isolate();
    let link = Link::open("near", &LinkPlan::default()).unwrap();
    for (change, up) in [
        ("set far down", false),
        ("set far up", true),
        ("set near down", false),
        ("set near name renamed up", true),
        ("del far", false),
    ] {
        sh(&format!("ip link {change}"));
        wait_until(|| link.status().up == up);
    }
}

#[test]
fn a_review_beside_the_return_of_a_driver_does_not_deadlock() {
    let _turn = isolate();
    let link = Arc::new(Link::open("near", &LinkPlan::default()).unwrap());
    let threads = [Link::review, Link::attach_driver, Link::review].map(|step| {
        let link = link.clone();
        thread::spawn(move || (0..500).try_for_each(|_| step(&link)))
    });
    wait_until(|| threads.iter().all(thread::JoinHandle::is_finished));
    threads.into_iter().for_each(|thread| thread.join().unwrap().unwrap());
}

#[test]
fn counts_receive_queues() {
    let _turn = isolate();
    sh(
        "ip link add wide numrxqueues 4 numtxqueues 4 type veth peer name wide2; ethtool -L wide rx 3",
    );
    let queues = |name| Link::open(name, &LinkPlan::default()).unwrap().rx_queues();
    assert_eq!((queues("near"), queues("wide")), (1, 3));
}
