//! The words of `ip route add` and `ip route show`.

use super::{Draft, DraftPath, Head};
use crate::{
    error::Fault,
    word::{Word, Words},
};

const KEYWORDS: &[&str] = &["via", "dev", "metric", "vrf", "onlink", "nexthop", "weight"];

/// These take a value that records where a route came from, or tunes a host's own connections.
const IGNORED: &[&str] = &[
    "proto",
    "protocol",
    "src",
    "scope",
    "pref",
    "realm",
    "realms",
    "nhid",
    "advmss",
    "congctl",
    "cwnd",
    "fastopen_no_cookie",
    "features",
    "hoplimit",
    "initcwnd",
    "initrwnd",
    "quickack",
    "reordering",
    "rto_min",
    "rtt",
    "rttvar",
    "ssthresh",
    "window",
];

/// These tell the state of a route on the machine that printed it.
const IGNORED_FLAGS: &[&str] = &[
    "linkdown",
    "dead",
    "notify",
    "offload",
    "pervasive",
    "trap",
    "rt_offload",
    "rt_offload_failed",
    "rt_trap",
];

/// These would pick other packets or change them.
const UNSUPPORTED: &[&str] = &["tos", "dsfield", "from", "encap", "as"];

impl<'a> Head<'a> {
    /// Reads the words after the destination.
    pub(crate) fn ip_route(&self, warnings: &mut Vec<Fault>) -> Result<Draft<'a>, Fault> {
        let draft = Draft::new(self.destination, self.kind);
        let mut parser = Parser { words: self.rest.clone(), draft, warnings };
        while let Some(keyword) = parser.words.next() {
            parser.option(keyword)?;
        }
        Ok(parser.draft)
    }

    /// True if Linux made the route for an address of its own.
    pub(crate) fn is_kernel_route(&self) -> bool {
        let mut pairs = self.rest.clone().zip(self.rest.clone().skip(1));
        pairs.any(|(keyword, value)| keyword.is("proto") && value.is("kernel"))
    }
}

pub(super) fn is_keyword(word: Word) -> bool {
    word.is_any(KEYWORDS) || word.is_any(IGNORED)
}

struct Parser<'a, 'w> {
    words: Words<'a>,
    draft: Draft<'a>,
    warnings: &'w mut Vec<Fault>,
}

impl<'a> Parser<'a, '_> {
    fn option(&mut self, keyword: Word<'a>) -> Result<(), Fault> {
        match keyword.text.to_ascii_lowercase().as_str() {
            "via" => {
                if let Some(family) = self.words.accept(&["inet6"]) {
                    return Err(family.fault("IPv6 is not supported yet"));
                }
                self.words.accept(&["inet"]);
                let gateway = self.words.value_of(keyword)?;
                set(&mut self.path(keyword).via, gateway, keyword)
                    .map_err(|fault| fault.help("for ECMP, put `nexthop` before each `via`"))
            }
            "dev" | "oif" => {
                let name = self.words.value_of(keyword)?;
                set(&mut self.path(keyword).interface, name, keyword)
            }
            "weight" => {
                let weight =
                    self.words.value_of(keyword)?.number("a weight", DraftPath::WEIGHTS)?;
                set(&mut self.path(keyword).weight, weight, keyword)
            }
            "onlink" => {
                self.path(keyword).onlink = true;
                Ok(())
            }
            "nexthop" => self.next_hop(keyword),
            "metric" | "priority" | "preference" => {
                let metric = self.words.value_of(keyword)?.number("a metric", 0..=u32::MAX)?;
                set(&mut self.draft.metric, metric, keyword)
            }
            "vrf" => set(&mut self.draft.vrf, self.words.value_of(keyword)?, keyword),
            _ => self.foreign_option(keyword),
        }
    }

    /// The words that mean something to Linux alone.
    fn foreign_option(&mut self, keyword: Word<'a>) -> Result<(), Fault> {
        if keyword.is("table") {
            let table = self.words.value_of(keyword)?;
            if !table.is_any(&["main", "254"]) {
                let fault = table.fault(format!("table {table} is not Linux's main table"));
                return Err(fault.help("use `vrf NAME` for a table of its own"));
            }
        } else if keyword.is("mtu") {
            self.skip_value(keyword)?;
            let fault = keyword.fault("the MTU of a route is ignored");
            self.warnings.push(fault.help("set `mtu` on the interface"));
        } else if keyword.is("expires") {
            self.skip_value(keyword)?;
            self.warnings.push(keyword.fault("`expires` is ignored: the route stays"));
        } else if keyword.is_any(IGNORED) {
            self.skip_value(keyword)?;
        } else if keyword.is_any(UNSUPPORTED) {
            return Err(keyword.fault(format!("routes with {keyword} are not supported")));
        } else if !keyword.is_any(IGNORED_FLAGS) {
            let fault = keyword.fault(format!("unknown word {keyword}"));
            return Err(match keyword.address() {
                Ok(address) => fault.help(format!("for a gateway, write `via {address}`")),
                Err(_) if keyword.is_any(&["gw", "gateway"]) => fault.help("did you mean `via`?"),
                Err(_) => fault.suggest(keyword.text, KEYWORDS.iter().copied()),
            });
        }
        Ok(())
    }

    fn skip_value(&mut self, keyword: Word) -> Result<(), Fault> {
        self.words.accept(&["lock"]);
        // With its value missing, the keyword would swallow a word that matters.
        if self.words.value_of(keyword)?.is_any(KEYWORDS) {
            return Err(keyword.fault(format!("{keyword} needs a value after it")));
        }
        Ok(())
    }

    fn next_hop(&mut self, keyword: Word<'a>) -> Result<(), Fault> {
        if self.draft.paths.first().is_some_and(|path| !path.place.is("nexthop")) {
            let fault = keyword.fault("this route has a path outside any `nexthop`");
            return Err(fault.help("put `nexthop` before the first path too"));
        }
        self.draft.paths.push(DraftPath::new(keyword));
        Ok(())
    }

    /// The path that `keyword` is about.
    fn path(&mut self, keyword: Word<'a>) -> &mut DraftPath<'a> {
        if self.draft.paths.is_empty() {
            self.draft.paths.push(DraftPath::new(keyword));
        }
        self.draft.paths.last_mut().expect("there is a path now")
    }
}

fn set<T>(slot: &mut Option<T>, value: T, keyword: Word) -> Result<(), Fault> {
    match slot.replace(value) {
        Some(_) => Err(keyword.fault(format!("{keyword} is given twice"))),
        None => Ok(()),
    }
}
