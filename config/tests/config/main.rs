//! The crate as its callers see it.

mod changes;
mod commands;
mod examples;
mod files;
mod round_trip;
mod route_files;
mod toml_file;

use std::fmt::Debug;

use hopline_config::{Config, Error, Route};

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

fn valid<T>(result: Result<T, Error>) -> T {
    result.unwrap_or_else(|error| panic!("{error}"))
}

fn config_of(text: &str) -> Config {
    valid(hopline_config::parse(text)).config
}

fn config() -> Config {
    config_of(INTERFACES)
}

fn lines(routes: &[Route]) -> Vec<String> {
    routes.iter().map(Route::to_string).collect()
}

#[track_caller]
fn assert_refused<T: Debug>(result: Result<T, Error>, parts: &[&str]) {
    let message = result.expect_err(&format!("expected an error with {parts:?}")).to_string();
    for part in parts {
        assert!(message.contains(part), "no {part:?} in:\n{message}");
    }
}
