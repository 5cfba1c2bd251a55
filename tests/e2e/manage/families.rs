//! Commands on a router with both families.

use std::{
    io::{Read, Write},
    os::unix::net::UnixStream,
};

use serde_json::json;

use super::*;
use crate::lab::SOCKET;

/// The answer to a client that does not say that it can read IPv6.
fn ask_as_ipv4_client(machine: &Namespace, command: &str, words: &str) -> String {
    let mut stream = UnixStream::connect(machine.path(SOCKET)).unwrap();
    writeln!(stream, "{}", json!({"version": 1, "command": command, "words": [words]})).unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn commands_show_and_change_each_family() {
    let (machine, router) = unplugged(IPV6, "default via 192.0.2.9\ndefault via fe80::9%peer");
    for address in ["192.0.2.7", "fe80::7%six", "fe80::7 dev peer"] {
        router.ask(&format!("neighbor add {address} lladdr 02:00:00:00:00:07"));
    }
    let (ipv4, ipv6) = ("0.0.0.0/0 via 192.0.2.9 dev lan\n", "::/0 via fe80::9 dev peer\n");
    assert_eq!(router.ask("show routes default"), format!("{ipv4}{ipv6}"));
    assert_eq!(router.ask("-4 show routes source config"), ipv4);
    assert_eq!(router.ask("show routes -6"), format!("{ipv6}2001:db8:6::/64 dev six\n"));
    assert_eq!(router.ask("show routes via inet6 fe80::9%peer"), ipv6);
    assert_eq!(router.json("-6 show neighbors").as_array().unwrap().len(), 2);
    let interfaces = router.json("-6 show interfaces");
    assert_eq!(interfaces.as_array().unwrap().len(), 2);
    assert_eq!(interfaces[0]["addresses6"], json!(["fe80::1/64", "2001:db8:6::1/64"]));
    assert_has(&router.ask("show interfaces"), &["192.0.2.1/24", "fe80::1/64 2001:db8:6::1/64"]);
    assert_has(&router.try_ask("-6 show workers").stderr, &["-4 and -6 are for"]);

    let families = &router.json("show counters")["families"];
    assert_eq!(families["ipv4"]["neighbors"]["resolved"], 1);
    assert_eq!(families["ipv6"]["neighbors"]["resolved"], 2);
    assert_row(&router.ask("show counters"), &["routes-ipv6", "2", "config", "1,"]);

    let listing = router.ask("show routes");
    for (command, words) in
        [("routes", ""), ("neighbors", ""), ("route_add", "blackhole 2001:db8::/32")]
    {
        assert_has(&ask_as_ipv4_client(&machine, command, words), &["knows only IPv4"]);
    }
    assert_has(&ask_as_ipv4_client(&machine, "routes", "0.0.0.0/0"), &["192.0.2.9", "done"]);
    machine.write("routes.txt", &listing);
    router.ask("reload");
    assert_eq!(router.ask("show routes"), listing);

    assert_refused(&router, "neighbor del fe80::7", "on 2 interfaces");
    router.ask("neighbor del fe80::7%six");
    expect_counter(&router, "/families/ipv6/neighbors/resolved", 1);
    machine.write("routes.txt", "");
    router.rewrite(&router.config().replace("ipv6 = true", ""));
    assert_refused(&router, "reload", "the neighbor fe80::7 would not fit");
}
