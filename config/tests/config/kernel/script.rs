//! Random `ip` commands about a few prefixes, so that they often meet. Many fail.

use fastrand::Rng;

/// What the commands of one family choose from.
struct Choices {
    option: &'static str,
    prefixes: &'static [&'static str],
    gateways: &'static [&'static str],
    /// The paths that `route` cannot print.
    rare: &'static [&'static str],
    objects: &'static [&'static str],
    root: &'static str,
}

const IPV4: Choices = Choices {
    option: "-4",
    prefixes: &["default", "10/8", "10.1.0.0/16", "10.1.2.3"],
    gateways: &["via 192.0.2.7", "via 192.0.2.8 dev eth0", "via 198.51.100.7", "via 172.16.0.9"],
    rare: &["via inet6 fe80::7 dev eth1", "via 172.31.0.1 dev eth0 onlink", "nhid 5", "nhid 7"],
    objects: &["nhid 1", "nhid 2", "nhid 3", "nhid 4"],
    root: "10/8",
};

const IPV6: Choices = Choices {
    option: "-6",
    prefixes: &["default", "fd00::/8", "fd01::/16", "fd01:2::3"],
    gateways: &[
        "via fe80::7 dev eth0",
        "via fe80::7 dev eth1",
        "via 2001:db8:1::7",
        "via 2001:db8:2::7",
    ],
    rare: &["via 2001:db8:77::1 dev eth0 onlink"],
    objects: &["nhid 5", "nhid 6", "nhid 7", "nhid 8"],
    root: "fd00::/8",
};

const OBJECTS: &[&[&str]] = &[
    &["nexthop VERB id 1 via 192.0.2.11 dev eth0", "nexthop VERB id 1 via 198.51.100.11 dev eth1"],
    &["nexthop VERB id 2 via 198.51.100.12 dev eth1", "nexthop VERB via 192.0.2.12 dev eth0 id 2"],
    &["nex VERB id 3 group 1/2,3", "nexthop VERB id 3 group 2"],
    &["nexthop VERB id 4 blackhole", "nexthop VERB id 4 dev eth1"],
    &["nexthop VERB id 5 via fe80::15 dev eth0", "nexthop VERB id 5 via fe80::15 dev eth1"],
    &["nexthop VERB id 6 via 2001:db8:2::16 dev eth1 proto bgp"],
    &["nexthop VERB id 7 group 5,2/6"],
    &["-6 nexthop VERB id 8 blackhole"],
];

/// About `count` commands. If `is_plain`, they make nothing that `route` could not print.
pub(super) fn random(seed: u64, count: usize, is_plain: bool) -> Vec<String> {
    let mut generator = Generator { rng: Rng::with_seed(seed), is_plain };
    let mut commands = vec!["route add 172.16.0.9 dev eth1".to_owned()];
    commands.extend(OBJECTS.iter().map(|each| each[0].replace("VERB", "add")));
    commands.extend((0..count).map(|_| generator.command()));
    commands.iter().map(|command| format!("ip {command} 2>/dev/null")).collect()
}

struct Generator {
    rng: Rng,
    is_plain: bool,
}

impl Generator {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn command(&mut self) -> String {
        let family = self.pick(&[&IPV4, &IPV6]);
        let start = format!("{} {}", family.option, self.pick(&["route", "r", "ro"]));
        match self.rng.u8(..24) {
            0 => format!("nexthop del id {}", self.rng.u8(1..=8)),
            1 | 2 => {
                let object = self.pick(OBJECTS);
                self.pick(object).replace("VERB", self.pick(&["add", "replace"]))
            }
            // Routes with `nhid` have another protocol, since `ip` cannot flush them.
            3 => {
                format!("{start} flush {} proto {}", self.filter(family), self.pick(&["boot", "4"]))
            }
            4..=9 => format!("{start} {} {}", self.pick(&["del", "d"]), self.route(family, true)),
            _ => {
                let verbs = ["add", "a", "append", "ap", "prepend", "p", "replace", "r", "chg"];
                let verbs =
                    if self.is_plain && family.option == "-6" { &verbs[..2] } else { &verbs };
                format!("{start} {} {}", self.pick(verbs), self.route(family, false))
            }
        }
    }

    fn filter(&mut self, family: &Choices) -> String {
        let root = family.root;
        match self.rng.u8(..4) {
            0 => self.pick(family.prefixes).to_owned(),
            1 => format!("match {}", self.pick(&family.prefixes[1..])),
            2 => self.pick(&["type blackhole", "metric 5", "cache"]).to_owned(),
            _ => {
                let gateway = self.pick(&family.gateways[1..]);
                format!("root {root} {}", self.pick(&["type unicast", "scope link", gateway, ""]))
            }
        }
    }

    fn route(&mut self, family: &Choices, is_partial: bool) -> String {
        let prefix = self.pick(family.prefixes);
        let metric =
            self.pick(&["", "", "", "metric 5", "met 6", "prio 1024", "metric 4278198272"]);
        let protocol = self.pick(&["", "", "", "proto static"]);
        let preference = self.pick(&["", "", "", "pref low", "pref high"]);
        let options = format!("{metric} {protocol}");
        let paths = match self.rng.u8(..if is_partial { 18 } else { 12 }) {
            0 => {
                return format!("{} {prefix} {options}", self.pick(&["bl", "unreach", "prohibit"]));
            }
            1 => format!("{} {preference}", self.pick(&["dev eth0", "dev eth1"])),
            2 | 3 => format!("{} {preference}", self.pick(family.objects)),
            4 if !self.is_plain => self.pick(family.rare).to_owned(),
            5 | 6 => {
                let first = self.rng.usize(..family.gateways.len());
                let [one, other] =
                    [0, 1].map(|n| family.gateways[(first + n) % family.gateways.len()]);
                let paths = format!("nexthop {one} weight {}", self.rng.u8(1..4));
                return format!("{prefix} {options} {paths} nexthop {other}");
            }
            12.. => String::new(),
            _ => self.pick(family.gateways).to_owned(),
        };
        let options = if paths.contains("nhid") { format!("{metric} proto bgp") } else { options };
        match self.rng.u8(..4) {
            0 => format!("{options} {paths} to {prefix}"),
            _ => format!("{prefix} {paths} {options}"),
        }
    }
}
