//! The commands that talk to a running router, and its metrics.

mod batch;
mod clients;
mod families;
mod interfaces;
mod manual;
mod metrics;
mod neighbors;
mod probes;
mod reload;
mod routes;
mod show;
mod top;
mod watch;

use std::{fs, net::Ipv4Addr};

use serde_json::Value;

use crate::lab::{
    HOPLINE, Namespace, Process, Router, Setup, Wire, assert_has, find, net::*, wait_until,
};

/// Reached only through routes that a test adds.
const FAR: &str = "10.9.0.1";
const GUEST: &str = "172.16.10.2";

/// A VLAN on `lan`, in a VRF of its own.
const GUESTS: &str = "
[[interface]]
name = 'guests'
parent = 'lan'
vlan = 10
vrf = 'red'
addresses = ['172.16.10.1/24']
";

/// Two VLANs on `lan` with IPv6. `peer` has only its link-local address.
const IPV6: &str = "
[[interface]]
name = 'six'
parent = 'lan'
vlan = 6
addresses = ['2001:db8:6::1/64', 'fe80::1/64']
[[interface]]
name = 'peer'
parent = 'lan'
vlan = 7
ipv6 = true
";

/// The standard network with `GUESTS`, and the wire of that VLAN.
fn with_guests(routes: &str) -> (Net, Wire) {
    let net = Net::with(Setup::Socket, GUESTS, routes);
    let guests = net.lan.vlan(10);
    guests.host(GUEST);
    (net, guests)
}

/// A router without links, whose interface `lan` is 192.0.2.1/24. `more` ends its file.
fn unplugged(more: &str, routes: &str) -> (Namespace, Router) {
    let machine = Namespace::new();
    machine.write("routes.txt", routes);
    let router = Router::start(&machine, &format!("{UNPLUGGED}{more}"));
    (machine, router)
}

const UNPLUGGED: &str = "route_files = ['routes.txt']
[[interface]]
name = 'lan'
device = 'net_null0,no-rx=1'
addresses = ['192.0.2.1/24']
";

/// A route file with `count` /24s from 10.16.0.0 on. The first 61,440 are private.
fn table(count: u32, gateway: &str) -> String {
    let network = |number: u32| Ipv4Addr::from(0x0a10_0000 + (number << 8));
    (0..count).map(|number| format!("{}/24 via {gateway}\n", network(number))).collect()
}

/// Starts `hopline ARGUMENTS` in the background, and waits until it says `ready`.
#[track_caller]
fn background(machine: &Namespace, arguments: &str, ready: &str) -> Process {
    let process = machine.spawn(&format!("'{HOPLINE}' {arguments}"));
    process.wait_for_log(ready);
    process
}

/// Waits until the counter at a JSON pointer has a value.
#[track_caller]
fn expect_counter(router: &Router, pointer: &str, value: u64) {
    wait_until(&format!("{pointer} is {value}"), || router.counter(pointer) == value);
}

/// Some line of a table starts with these cells.
#[track_caller]
fn assert_row(table: &str, cells: &[&str]) {
    let fits = |line: &str| line.split_whitespace().collect::<Vec<_>>().starts_with(cells);
    assert!(table.lines().any(fits), "no row starts with {cells:?} in:\n{table}");
}

#[track_caller]
fn assert_refused(router: &Router, arguments: &str, cause: &str) {
    assert_has(&router.try_ask(arguments).failure(), &[cause]);
}
