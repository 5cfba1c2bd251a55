//! The crate as its callers see it.

mod batch;
mod changes;
mod commands;
mod examples;
mod files;
mod ipv6_routes;
mod ipv6_toml;
mod kernel;
mod limits;
mod listings;
mod round_trip;
mod route_files;
mod scripts;
mod toml_file;

use std::{
    fmt::{Debug, Display},
    fs,
    path::Path,
};

use hopline_base::Mac;
use hopline_config::{Config, Error, Loaded, Route, parse};
use proptest::test_runner::{self, RngSeed};

const MAC: Mac = Mac([2, 0, 0, 0, 0, 7]);

/// The interfaces that most tests share.
const INTERFACES: &str = r#"
[[interface]]
name = "lan"
device = "eth0"
addresses = ["192.0.2.1/24"]
host_interface = "twin0"

[[interface]]
name = "wan"
device = "eth1"
addresses = ["198.51.100.1/24", "192.0.2.225/28", "203.0.113.0/31"]

[[interface]]
name = "tenant"
parent = "lan"
vlan = 10
vrf = "red"
addresses = ["192.0.2.1/24"]
"#;

/// The same names with IPv6, and an interface without.
const DUAL_STACK: &str = r#"
[[interface]]
name = "lan"
device = "eth0"
addresses = ["192.0.2.1/24", "2001:db8:1::1/64", "fe80::a/64"]

[[interface]]
name = "wan"
device = "eth1"
addresses = ["2001:db8:3::/127"]

[[interface]]
name = "tenant"
parent = "lan"
vlan = 10
vrf = "red"
addresses = ["192.0.2.1/24"]
ipv6 = true

[[interface]]
name = "old"
device = "eth2"
"#;

fn seeded() -> test_runner::Config {
    let rng_seed = RngSeed::Fixed(1812);
    test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}

/// Loads the configuration `text`, once `make` has made its route file.
fn load_with(text: &str, make: impl FnOnce(&Path)) -> Result<Loaded, Error> {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let path = folder.path().join("hopline.toml");
    fs::write(&path, format!("route_files = ['routes.txt']{text}")).expect("a writable folder");
    make(&folder.path().join("routes.txt"));
    hopline_config::load(&path)
}

/// `DUAL_STACK` with a route file that holds `text`.
fn load_routes(text: &str) -> Loaded {
    valid(load_with(DUAL_STACK, |path| fs::write(path, text).expect("a writable folder")))
}

/// The routes of a route file under `DUAL_STACK`.
fn read(text: &str) -> Vec<String> {
    lines(&valid(dual_stack().parse_ip_routes(text.as_bytes())))
}

/// Asserts that [`read`] would fail, with all of `parts` in its message.
#[track_caller]
fn refused(text: &str, parts: &[&str]) {
    assert_refused(dual_stack().parse_ip_routes(text.as_bytes()), parts);
}

fn valid<T>(result: Result<T, Error>) -> T {
    result.unwrap_or_else(|error| panic!("{error}"))
}

fn config_of(text: &str) -> Config {
    valid(parse(text)).config
}

fn config() -> Config {
    config_of(INTERFACES)
}

fn dual_stack() -> Config {
    config_of(DUAL_STACK)
}

fn lines<P: Display>(routes: &[Route<P>]) -> Vec<String> {
    routes.iter().map(Route::to_string).collect()
}

#[track_caller]
fn assert_refused<T: Debug>(result: Result<T, Error>, parts: &[&str]) {
    let message = result.expect_err(&format!("expected an error with {parts:?}")).to_string();
    for part in parts {
        assert!(message.contains(part), "no {part:?} in:\n{message}");
    }
}

/// The last line of each text is the wrong one; `;` stands for a line break.
#[track_caller]
fn assert_each_refused(before: &str, cases: &[(&str, &str)]) {
    for (text, cause) in cases {
        let text = format!("{before}{text}").replace("; ", "\n");
        let place = format!("configuration:{}:", text.lines().count());
        assert_refused(parse(&text), &[&place, cause]);
    }
}
