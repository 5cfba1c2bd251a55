//! Input that is small enough for a file, and yet would cost too much.

use std::fs;

use hopline_config::{load, parse};

use crate::{INTERFACES, assert_refused, config, files::gzip, refused, valid};

#[test]
fn toml_is_counted_before_it_is_parsed() {
    let array = format!("route_files = [{}]", "1,".repeat(3_500_000));
    assert_refused(parse(&array), &["limit of 7000000 TOML tokens"]);
    for table in ["[],", "{},", "a."] {
        let text = format!("a = [{}", table.repeat(600_000));
        assert_refused(parse(&text), &["limit of 600000 TOML tables and arrays"]);
    }
    assert_refused(parse(&format!("a = {}", "[".repeat(100_000))), &["invalid TOML"]);
    assert_refused(parse(&format!("{}a = 1", "a.".repeat(100_000))), &["invalid TOML"]);
}

#[test]
fn json_may_be_one_long_line_of_short_objects() {
    let objects: Vec<_> =
        (0..1000).map(|n| format!(r#"{{"dst":"10/8","dev":"lan","metric":{n}}}"#)).collect();
    let line = format!("[{}]", objects.join(","));
    assert_eq!(valid(config().parse_routes(line.as_bytes())).len(), 1000);
    assert_refused(config().parse_routes(format!("{line}\nwrong").as_bytes()), &["routes:2:"]);
    for (inside, cause) in [
        (r#"{"a":"#.repeat(20_000), "limit of 65536 bytes"),
        (format!("\"{}", "a".repeat(70_000)), "limit of 65536 bytes"),
        (format!("{}{}}}]", "[".repeat(1000), "]".repeat(1000)), "recursion limit"),
    ] {
        assert_refused(config().parse_routes(format!(r#"[{{"dst":{inside}"#).as_bytes()), &[cause]);
    }
}

#[test]
fn a_line_may_be_as_long_as_its_limit() {
    assert_eq!(
        valid(config().parse_routes(format!("{:4096}", "10/8 dev lan").as_bytes())).len(),
        1
    );
}

#[test]
fn gateways_that_wait_for_their_route_are_counted() {
    let line = |n: u32| format!("10/8 via 172.31.{}.{} dev lan metric {n}\n", n / 256, n % 256);
    let text = |count| (0..count).map(line).collect::<String>() + "172.31/16 dev lan";
    assert_eq!(valid(config().parse_routes(text(4096).as_bytes())).len(), 4097);
    assert_refused(config().parse_routes(text(4097).as_bytes()), &["limit of 4096 gateways"]);
}

#[test]
fn next_hop_objects_and_the_members_of_a_group_are_counted() {
    let objects: String = (1..=100_001).map(|id| format!("id {id} dev lan\n")).collect();
    refused(&objects, &["routes:100001:", "limit of 100000 next-hop objects"]);
    refused(&format!("id 2 group {}", ["1"; 33].join("/")), &["at most 32"]);
}

#[test]
fn the_routes_that_commands_look_at_are_counted() {
    // Each compares its 32 paths with the routes above it, which leaves 40,000 of the limit.
    let paths: String = (2..34).map(|host| format!(" nexthop via 192.0.2.{host}")).collect();
    let routes: String = (1..=2500).map(|n| format!("r append 10/8 metric {n}{paths}\n")).collect();
    for (command, count) in [
        (&*format!("route append 10/8{paths}"), 1),
        ("route del 10/8 dev wan", 17),
        ("route flush dev wan", 16),
        ("nexthop del id 1", 16),
    ] {
        let script = routes.clone() + &format!("{command} || true\n").repeat(count);
        let place = format!("routes:{}:", 2500 + count);
        refused(&script, &[&place, "limit of 100000000 routes to compare"]);
    }
}

#[test]
fn route_files_share_a_limit() {
    let folder = tempfile::tempdir().unwrap();
    let mebibyte = format!("{}\n", "#".repeat(4095)).repeat(256);
    fs::write(folder.path().join("a"), gzip(mebibyte.as_bytes()).repeat(171)).unwrap();
    let path = folder.path().join("hopline.toml");
    fs::write(&path, format!("route_files = ['a', 'a', 'a', 'missing']{INTERFACES}")).unwrap();
    assert_refused(load(&path), &["together are past the limit of 512 MiB"]);
}
