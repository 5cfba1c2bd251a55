//! `route batch`.

use std::time::Instant;

use super::*;
use crate::lab::Signal;

const MIXED: &str = "# a comment
route add 10.1.0.0/16 via 192.0.2.8
replace 10.1.0.0/16 via 192.0.2.9 # another

ip -6 route add blackhole default
add 10.2.0.0/16 via 10.77.0.1
route del 10.9.0.0/16
add 10.3.0.0/16 \\
    via 192.0.2.9
route flush 10.0.0.0/8
";

#[test]
fn it_stops_at_the_first_bad_line_unless_it_is_forced() {
    let (machine, router) = unplugged(IPV6, "10.9.0.0/16 via 192.0.2.9");
    machine.write("batch", MIXED);
    let run = router.try_ask("route batch batch");
    assert_eq!((run.status.code(), &*run.stdout), (Some(1), "3 lines took effect\n"));
    assert_has(&run.stderr, &["stopped at line 6", "batch:6", "10.77.0.1"]);
    let first = "10.1.0.0/16 via 192.0.2.9 dev lan\nblackhole ::/0 metric 1024\n";
    assert_eq!(router.ask("show routes source manual"), first);

    let run = router.try_ask("route batch --force --json - < batch");
    let tally: Value = serde_json::from_str(&run.stdout).unwrap();
    let failures = tally["failures"].as_array().unwrap().iter().map(|it| it["line"].clone());
    assert_eq!((run.status.code(), &tally["applied"]), (Some(1), &3.into()));
    assert_eq!(failures.collect::<Vec<_>>(), [2, 5, 6, 10]);
    assert_has(&router.ask("show routes source manual"), &["10.3.0.0/16 via 192.0.2.9"]);
    assert_refused(&router, "route get 10.9.0.1", "no route");

    machine.write("batch", "del default");
    assert_eq!(router.ask("-6 route batch batch"), "1 line took effect\n");
}

#[test]
fn ipv6_lines_mean_what_they_do_to_ip() {
    let (machine, router) = unplugged(IPV6, "fd01::/16 via fe80::7 dev six");
    machine.write(
        "batch",
        "append default nexthop via fe80::8 dev six nexthop via fe80::9 dev six
         del default via fe80::8 dev six
         append default via fe80::7 dev six
         replace blackhole fd01::/16
         add default wrong",
    );
    let errors = router.try_ask("-6 route batch --force batch").stderr;
    assert_has(&errors, &["batch:3: cannot `append`", "batch:4: fd01::/16", "add default wrong"]);
    assert!(!errors.contains("route add"), "{errors}");
    let routes = router.ask("show routes source manual");
    assert_has(&routes, &["via fe80::9 dev six metric 1024"]);
    assert!(!routes.contains("fe80::8"), "{routes}");
}

#[test]
fn a_long_batch_arrives_whole_whatever_its_lines_hold() {
    let (machine, router) = unplugged("", "");
    let lines: String =
        table(20_000, "192.0.2.9").lines().map(|it| format!("add {it}\r\n")).collect();
    let junk = format!("{}\n", "\u{1}".repeat(4000)).repeat(20);
    machine.write("batch", format!("{junk}{lines}{}\nadd blackhole default", "x".repeat(5000)));
    machine.run("gzip batch");
    let run = router.try_ask("route batch --force batch.gz");
    assert_eq!(run.stdout, "20000 lines took effect\n");
    assert_has(&run.stderr, &["batch.gz:20: ", "line 20021 is longer than the limit"]);
    expect_counter(&router, "/routes/manual", 20_000);
    assert_refused(&router, "route batch missing", "cannot read missing");
}

#[test]
fn lines_of_a_pipe_take_effect_as_they_come_and_half_a_line_never() {
    let (machine, router) = unplugged("", "");
    machine.run("mkfifo pipe");
    let mut pipe = fs::File::options().read(true).write(true).open(machine.path("pipe")).unwrap();
    let mut batch = machine.spawn(&format!("'{HOPLINE}' route batch pipe"));
    std::io::Write::write_all(&mut pipe, b"add blackhole 10.1.0.0/16\nadd blackhole 10.2.0.0/1")
        .unwrap();
    expect_counter(&router, "/routes/manual", 1);
    batch.signal(Signal::SIGINT);
    assert_eq!(batch.wait().code(), Some(1));
    assert_has(&batch.log(), &["interrupted after line 1", "1 line took effect"]);
    assert_eq!(router.ask("show routes source manual"), "blackhole 10.1.0.0/16\n");
}

#[test]
fn the_log_counts_every_change_in_at_most_one_line_a_second() {
    let (machine, router) = unplugged("", "");
    let lines: String =
        table(10_000, "192.0.2.9").lines().map(|it| format!("add {it}\n")).collect();
    machine.write("batch", lines);
    let start = Instant::now();
    router.ask("route batch batch");
    let counts = || -> Vec<u64> {
        let count = |line: &str| line.split_once("by a batch: ")?.1.parse().ok();
        router.log().lines().filter_map(count).collect()
    };
    wait_until("the log has every change", || counts().iter().sum::<u64>() == 10_000);
    assert!(counts().len() as u64 <= start.elapsed().as_secs() + 1, "{:?}", counts());
}

#[test]
fn a_router_that_stops_logs_its_last_batch() {
    let (machine, mut router) = unplugged("", "");
    machine.write("batch", "add blackhole 10.1.0.0/16\n");
    router.ask("route batch batch");
    router.stop();
    assert_has(&router.log(), &["routes changed by a batch: 1\n"]);
}
