//! A port that the old router cannot open again after a failed handover.

use super::*;
use crate::lab::Signal;

/// The socket driver's ports are closed only for a router on af_xdp.
#[test]
fn a_socket_port_that_cannot_be_taken_back_returns_with_its_link() {
    let mut site = Site::start(&config(Setup::Socket));
    let has_sockets = || site.machine.run("cat /proc/net/packet").contains(" 0003 ");
    assert!(has_sockets());
    // It stops after its third message, which is `Release`.
    let new = site.successor(&signal_before(3, "STOP"), &config(Setup::AfXdp));
    wait_until("the old router has closed its ports", || !has_sockets());
    site.machine.run("ip link delete lan0");
    new.signal(Signal::SIGKILL);
    site.router.wait_for_log("is out of service");
    site.expect_service();

    let client = site.machine.attach_host("lan0", &format!("{CLIENT}/24"), LAN);
    client.expect_answer(SERVER);
    assert!(!site.router.log().contains("restart Hopline"));
}
