//! The lines of a batch.

use std::sync::Arc;

use hopline_config::{BatchLines, BatchParser, RouteCommand, parse};

use crate::{DUAL_STACK, config_of, dual_stack};

fn lines(bytes: &[u8]) -> Vec<String> {
    let show = |line: std::io::Result<_>| match line {
        Ok((number, text)) => format!("{number}: {text}"),
        Err(error) => error.to_string(),
    };
    BatchLines::new(bytes).expect("a known encoding").map(show).collect()
}

#[test]
fn a_command_has_the_number_of_its_first_line_in_any_encoding() {
    let text = "\u{feff}# one\r\nadd a # two\r\r\nadd \\\nb\n \nadd c";
    let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &utf16] {
        assert_eq!(lines(bytes), ["2: add a", "4: add b", "7: add c"]);
    }
}

#[test]
fn an_unfinished_or_endless_command_ends_the_batch() {
    assert_eq!(
        lines(b"add a\nadd b \\\n"),
        ["1: add a", "line 2 ends in `\\`, and nothing follows"]
    );
    let endless = "word \\\n".repeat(1000) + "\nadd a";
    assert_eq!(lines(endless.as_bytes()), ["line 1 is longer than the limit of 4096 bytes"]);
}

#[test]
fn a_verb_may_come_with_or_without_route() {
    let config = dual_stack();
    let read = |line: &str| config.route_command(line, None).map(|(command, _)| command);
    let words = "blackhole ::/0 metric 5";
    let route = config.ip_route(words).unwrap().0;
    for (verb, expected) in [
        ("add", RouteCommand::Add(route.clone())),
        ("REPLACE", RouteCommand::Replace(route)),
        ("del", read(&format!("route del {words}")).unwrap()),
    ] {
        for lead in ["-6", "-6 route", "ip -6 ro"] {
            assert_eq!(
                read(&format!("{lead} {verb} blackhole default metric 5")).unwrap(),
                expected
            );
        }
    }
    for line in
        ["10.0.0.0/8 via 192.0.2.9", "route", "flush all", "route change default", "link up"]
    {
        assert!(read(line).unwrap_err().to_string().contains("`replace` or `del`"), "{line}");
    }
}

#[test]
fn a_deletion_takes_the_paths_that_linux_would() {
    let config = dual_stack();
    let ipv4 = "10.0.0.0/8 metric 5 nexthop via 192.0.2.8 nexthop via 192.0.2.9";
    let ipv6 = "fd00::/8 nexthop via fe80::8%lan nexthop via fe80::9%lan";
    for (route, line, left) in [
        (ipv4, "del 10/8 via 192.0.2.8", 0),
        (ipv4, "del 10/8 via 192.0.2.9", 2),
        (ipv4, "del 10/8 nexthop via 192.0.2.8", 2),
        (ipv4, "del 10/8 metric 0", 0),
        (ipv6, "del fd00::/8 via fe80::9 dev lan", 1),
        (ipv6, "del fd00::/8 nexthop via fe80::9%lan nexthop via fe80::8%lan", 0),
        (ipv6, "del fd00::/8 dev lan", 0),
    ] {
        let route = config.ip_route(route).unwrap().0;
        let RouteCommand::Delete(it) = config.route_command(line, None).unwrap().0 else {
            panic!("{line}");
        };
        let rest = if it.matches(&route) { it.remainder(&route) } else { Some(route) };
        assert_eq!(rest.map_or(0, |rest| rest.target.paths().len()), left, "{line}");
    }
    for word in ["proto static", "scope link", "nhid 3", "src 192.0.2.1"] {
        let line = format!("del 10/8 {word}");
        let error = config.route_command(&line, None).unwrap_err().to_string();
        assert!(error.contains("keeps no") && error.contains(&format!("| {line}")), "{error}");
    }
}

#[test]
fn an_ipv6_route_that_would_beat_a_subnet_on_linux_gets_a_warning() {
    for (metric, warnings) in [(255, 1), (256, 0)] {
        let words = format!("2001:db8:1::/64 via 2001:db8:3::1 metric {metric}");
        let route = format!(
            "[[route]]\nprefix = '2001:db8:1::/64'\nvia = '2001:db8:3::1'\nmetric = {metric}"
        );
        let loaded = parse(&format!("{DUAL_STACK}{route}")).unwrap();
        let of_batch = loaded.config.route_command(&format!("add {words}"), None).unwrap().1;
        assert_eq!([loaded.warnings.len(), of_batch.len()], [warnings; 2]);
    }
}

#[test]
fn a_line_means_the_same_whatever_lines_came_before() {
    let config = Arc::new(dual_stack());
    let mut parser = BatchParser::new(config.clone(), None);
    let prefixes = "10.1.0.0/16 10/8 10.1.2.3/16 10.1.2.3 192.0.2.0/24 default 0.0.0.0/0 10.1/33 \
                    fd00::/8 ::/0 fd00::1/8 2001:db8:1::/64 fe80::/64 ff02::/16 fd01::/16 1.2.3.0/24 \
                    192.0.2.7 192.0.2.8";
    let lines = [
        "add @ via 192.0.2.9",
        "add @ via 192.0.2.8 metric 7",
        "add @ dev lan",
        "add @ via 192.0.2.9 mtu 1400",
        "-4 route replace blackhole @",
        "append via fe80::9%lan @ metric 20",
        "add\t@\tvia 192.0.2.9",
        "add via @ 10.9.0.0/16",
        "del @ via 192.0.2.9",
        "del prohibit @ scope link",
    ];
    let mut accepted = 0;
    for line in lines.repeat(2) {
        for line in prefixes.split_whitespace().map(|prefix| line.replace('@', prefix)) {
            let expected = config.route_command(&line, None).map_err(|error| error.to_string());
            assert_eq!(parser.parse(&line).map_err(|error| error.to_string()), expected, "{line}");
            accepted += usize::from(expected.is_ok());
        }
    }
    assert!(accepted > 100, "{accepted}");

    parser.follow(&config_of(&DUAL_STACK.replace("192.0.2.", "192.0.3.")).into());
    assert!(parser.parse("add 10.1.0.0/16 via 192.0.2.9").is_err());
}
