//! The lab: namespaces, links, hosts and routers, all of which vanish with the test.
//!
//! ```ignore
//! let machine = Namespace::new();
//! let lan = Wire::plug(&machine, "lan0"); // raw frames and simulated hosts
//! let server = machine.attach_host("wan0", "198.51.100.2/24", "198.51.100.1"); // a Linux host
//! let router = Router::start(&machine, CONFIG);
//!
//! lan.host("192.0.2.2");
//! lan.send(&Packet::echo("192.0.2.2", "198.51.100.2", b"hello"));
//! assert_eq!(lan.expect_packet().header.time_to_live, 63);
//! ```

#[macro_use]
mod setup;

mod check;
mod discovery;
pub(crate) mod errors;
mod expect;
mod family;
mod frame;
mod namespace;
pub(crate) mod net;
mod packet;
mod process;
mod router;
mod socket;
mod stall;
pub(crate) mod systemd;
mod traffic;
mod transfer;
mod wire;

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    thread,
    time::{Duration, Instant},
};

pub(crate) use check::{assert_has, find, number};
pub(crate) use discovery::{Solicitation, solicited_node};
pub(crate) use family::Family;
pub(crate) use frame::{Arp, BROADCAST, Body, Frame, Mac, mac_of};
pub(crate) use namespace::Namespace;
pub(crate) use nix::sys::signal::Signal;
pub(crate) use packet::{IpPacket, Packet, Packet6};
pub(crate) use process::{Process, Run};
pub(crate) use router::{HOPLINE, Router, SOCKET};
pub(crate) use setup::{Setup, allowed_cpus};
pub(crate) use socket::PacketSocket;
pub(crate) use traffic::Traffic;
pub(crate) use transfer::send_file;
pub(crate) use wire::Wire;

/// How long a test waits for something that must happen. Only a failing test waits this long.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(20);

/// Waits for a condition; `what` completes "gave up waiting until".
#[track_caller]
pub(crate) fn wait_until(what: &str, condition: impl FnMut() -> bool) {
    assert!(holds_within(TIMEOUT, condition), "gave up waiting until {what}");
}

/// Whether a condition comes true in time.
pub(crate) fn holds_within(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > limit {
            return false;
        }
        thread::sleep(Duration::from_millis(10));
    }
    true
}

#[track_caller]
pub(crate) fn ip(address: &str) -> Ipv4Addr {
    address.parse().unwrap()
}

#[track_caller]
pub(crate) fn ip6(address: &str) -> Ipv6Addr {
    address.parse().unwrap()
}

/// An address of either family.
#[track_caller]
pub(crate) fn any_ip(address: &str) -> IpAddr {
    address.parse().unwrap()
}
