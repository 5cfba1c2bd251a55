//! The manual page, the completions, and the docs' lists.

use hopline_dataplane::DropReason;

use super::*;

#[test]
fn the_manual_page_covers_every_command() {
    let machine = Namespace::new();
    machine.run(&format!("'{HOPLINE}' man > hopline.8"));
    let rendered = machine.try_run("MANWIDTH=200 man --warnings -l hopline.8");
    assert_eq!(rendered.stderr, "");
    let page = rendered.success();
    assert_has(&page, &["hopline route get", "hopline show pipeline", "--snap-length", "--socket"]);

    let help = machine.run(&format!("'{HOPLINE}' -h"));
    let commands = help.split("Commands:\n").nth(1).unwrap().lines();
    let commands: Vec<_> = commands.map_while(|line| line.split_whitespace().next()).collect();
    assert!(commands.contains(&"help"), "{help}");
    for command in commands {
        assert!(command == "help" || page.contains(&format!("hopline {command}")), "{command}");
    }
}

#[test]
fn bash_completes_commands() {
    let machine = Namespace::new();
    let script = format!(
        "source <('{HOPLINE}' completions bash)
        COMP_WORDS=(hopline show pi) COMP_CWORD=2
        _hopline hopline pi show
        echo $COMPREPLY"
    );
    machine.write("complete.sh", script);
    assert_eq!(machine.run("bash complete.sh"), "pipeline\n");
    for shell in ["zsh", "fish"] {
        assert_has(&machine.run(&format!("'{HOPLINE}' completions {shell}")), &["capture"]);
    }
}

#[test]
fn every_drop_reason_has_advice() {
    let page = include_str!("../../../docs/troubleshooting.md");
    for reason in DropReason::ALL {
        assert!(page.contains(&format!("| `{}` |", reason.name())), "{reason:?} has no row");
    }
}

#[test]
fn every_json_field_is_documented() {
    fn check(value: &Value) {
        match value {
            Value::Array(elements) => elements.iter().for_each(check),
            Value::Object(fields) => fields.iter().for_each(|(name, value)| {
                let page = include_str!("../../../docs/json.md");
                assert!(page.contains(&format!("`{name}`")), "{name} is not documented");
                if name != "drops" {
                    check(value);
                }
            }),
            _ => {}
        }
    }
    let (_machine, router) = unplugged(IPV6, "");
    let changes =
        ["route add default via 192.0.2.9", "neighbor add 192.0.2.9 lladdr 02:00:00:00:00:09"];
    let others =
        ["route get 10.9.0.1", "reload", "interface up lan", "ping -c 1 ::1", "traceroute ::1"];
    for command in changes.into_iter().chain(others) {
        check(&router.json(command));
    }
    for what in ["interfaces", "routes", "neighbors", "counters", "pipeline", "workers"] {
        check(&router.json(&format!("show {what}")));
    }
}
