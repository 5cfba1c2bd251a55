//! Random scripts, and the tables that they make in every form, against the running kernel. These
//! tests need root, iproute2 and net-tools. `HOPLINE_SEEDS=1000` makes them try more.

mod answers;
mod script;

use std::{env, process::Command};

use hopline_config::Config;

use self::answers::Answer;
use crate::config_of;

const CONFIG: &str = "
[[interface]]
name = 'lan'
device = 'eth0'
addresses = ['192.0.2.1/24', '2001:db8:1::1/64']

[[interface]]
name = 'wan'
device = 'eth1'
addresses = ['198.51.100.1/24', '2001:db8:2::1/64']
";

const SETUP: &str = "
echo 1 > /proc/sys/net/ipv4/ip_forward
echo 1 > /proc/sys/net/ipv6/conf/all/forwarding
for each in all default; do echo 0 > /proc/sys/net/ipv4/conf/$each/rp_filter; done
ip -batch - <<END
link set lo up
link add eth0 up type veth peer name far0
link add eth1 up type veth peer name far1
link set far0 up
link set far1 up
address add 192.0.2.1/24 dev eth0
address add 198.51.100.1/24 dev eth1
address add 2001:db8:1::1/64 dev eth0 nodad
address add 2001:db8:2::1/64 dev eth1 nodad
END
";

/// The commands whose output has all of each route.
const WHOLE_FORMS: &[&str] = &[
    "ip route; ip -6 route",
    "ip -details route; ip -6 -details route",
    "ip -oneline route; ip -6 -oneline route",
    "ip -oneline -details route show table all",
    "ip -Numeric -details route show table all",
    "ip -color=always -stats route show table all",
    "ip route show table all",
    "ip -json route; ip -6 -json route",
    "ip -json -pretty -details route show table all",
    "ip -json -Numeric route show table all",
    "echo 0 > /proc/sys/net/ipv4/nexthop_compat_mode; ip nexthop; ip -details route; ip -6 route",
    "ip -json route show table all; ip -json nexthop",
];

/// The commands that leave something out, each with whether it prints IPv6.
const LOSSY_FORMS: &[(&str, bool)] = &[
    ("route -n", false),
    ("route -n | tail -n +3", false),
    ("route", false),
    ("route -nee", false),
    ("route -FCn", false),
    ("netstat -rn", false),
    ("netstat -rn | tail -n +3", false),
    ("netstat -re", false),
    ("route -6n", true),
    ("netstat -6r", true),
];

/// What the refusal of a lossy form may say.
const LOSSES: &[&str] =
    &["leaves out an IPv6 gateway", "leaves out `onlink`", "leaves out the `pref`"];

fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..env::var("HOPLINE_SEEDS").map_or(usual, |count| count.parse().expect("a number"))
}

/// The kernel's answers after `script`, and then what each of `commands` prints, in a network
/// namespace that has no link out.
fn ask_kernel(script: &str, commands: &[&str]) -> (Vec<Answer>, Vec<String>) {
    let printing: String = commands.iter().map(|each| format!("echo @@; {each}\n")).collect();
    let all = format!("set -e{SETUP}set +e\n{script}\n{}\nset -e\n{printing}", answers::question());
    let mut shell = Command::new("unshare");
    // With no attempts, `route` asks no name server.
    shell.args(["--net", "sh", "-c", &all]).env("LC_ALL", "C").env("RES_OPTIONS", "attempts:0");
    let output = shell.output().expect("unshare");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let text = String::from_utf8(output.stdout).expect("text");
    let mut parts = text.split("@@\n");
    (answers::of_kernel(parts.next().unwrap_or_default()), parts.map(String::from).collect())
}

#[track_caller]
fn assert_same(config: &Config, text: &str, expected: &[Answer], seed: u64) {
    let routes = config.parse_ip_routes(text.as_bytes());
    let routes = routes.unwrap_or_else(|error| panic!("seed {seed}: {error}\n{text}"));
    for (ours, kernel) in answers::of_routes(&routes).iter().zip(expected) {
        assert!(ours == kernel, "seed {seed}:\n{text}\n  ours: {ours:?}\nkernel: {kernel:?}");
    }
}

#[test]
fn a_script_means_what_it_means_to_ip() {
    let config = config_of(CONFIG);
    for seed in seeds(4) {
        // A later command may hide a mistake, so the table is compared all along.
        let lines = script::random(seed, 120, false);
        let steps: Vec<String> = lines.chunks(4).map(|step| step.join("\n") + "\n").collect();
        let ask = |step| format!("set +e\n{step}{}\nset -e", answers::question());
        let asked: Vec<String> = steps.iter().map(ask).collect();
        let (_, printed) = ask_kernel("", &asked.iter().map(String::as_str).collect::<Vec<_>>());
        assert_eq!(printed.len(), steps.len());
        for (done, printed) in printed.iter().enumerate() {
            assert_same(&config, &steps[..=done].concat(), &answers::of_kernel(printed), seed);
        }
    }
}

#[test]
fn every_form_gives_the_kernels_answers_or_names_what_it_lost() {
    let config = config_of(CONFIG);
    let lossy = LOSSY_FORMS.iter().map(|(form, _)| *form);
    let forms: Vec<&str> = lossy.chain(WHOLE_FORMS.iter().copied()).collect();
    let mut loaded = [0; LOSSY_FORMS.len()];
    for seed in seeds(6) {
        let mut script = script::random(seed, 60, seed % 2 == 0).join("\n");
        script += "\nip route add throw 10.1.0.0/16 table 7";
        let (expected, printed) = ask_kernel(&script, &forms);
        let (lossy, whole) = printed.split_at(LOSSY_FORMS.len());
        assert_eq!(whole.len(), WHOLE_FORMS.len());
        for text in whole {
            assert_same(&config, text, &expected, seed);
            assert_same(&config, &text.replace('\n', "\r\n"), &expected, seed);
        }
        for ((text, &(form, is_ipv6)), loaded) in lossy.iter().zip(LOSSY_FORMS).zip(&mut loaded) {
            match config.parse_ip_routes(text.as_bytes()).map_err(|error| error.to_string()) {
                Err(error) => {
                    assert!(LOSSES.iter().any(|it| error.contains(it)), "{error}\n{text}")
                }
                Ok(routes) => {
                    *loaded += 1;
                    let pairs = answers::of_routes(&routes).into_iter().zip(&expected);
                    for (ours, kernel) in pairs.filter(|(it, _)| it.address.is_ipv6() == is_ipv6) {
                        assert!(
                            ours.is_like(kernel),
                            "{form}, {seed}: {ours:?} {kernel:?}\n{text}"
                        );
                    }
                }
            }
        }
    }
    assert!(loaded.iter().all(|&count| count > 0), "a form is always refused: {loaded:?}");
}
