//! The words of `ip route add` and `ip route show`.

use hopline_base::AddressFamily;

use super::{
    Attributes, Draft, DraftPath, Head, Protocol, Scope, Table, attributes,
    keywords::{self, IGNORED, IGNORED_FLAGS, KEYWORDS, UNSUPPORTED},
};
use crate::{
    error::Fault,
    word::{Word, Words},
};

/// What a line says beyond its route.
#[derive(Default)]
pub(crate) struct Details<'a> {
    pub(crate) attributes: Attributes,
    /// The words in which `ip -details` describes the route's next-hop object.
    pub(crate) object: Option<Words<'a>>,
    /// Whether it has a word that `ip` prints only for IPv6.
    has_ipv6_word: bool,
    says_inet6: bool,
    /// The value of `src`.
    pub(crate) source: Option<Word<'a>>,
}

impl<'a> Head<'a> {
    /// Reads the words around the destination.
    pub(crate) fn ip_route(&self, warnings: &mut Vec<Fault>) -> Result<Draft<'a>, Fault> {
        Ok(self.detailed_ip_route(warnings)?.0)
    }

    pub(crate) fn detailed_ip_route(
        &self,
        warnings: &mut Vec<Fault>,
    ) -> Result<(Draft<'a>, Details<'a>), Fault> {
        // Of two faults in a line, the first should be reported.
        self.check()?;
        self.destination.prefix(AddressFamily::Ipv4)?;
        let mut parser = Parser {
            words: self.lead.clone(),
            is_command: self.command.verb.is_some(),
            draft: Draft::new(self.destination, self.kind),
            details: Details::default(),
            warnings,
        };
        parser.options()?;
        parser.words = self.rest.clone();
        parser.options()?;
        let Parser { mut draft, details, .. } = parser;
        draft.family = match (draft.family, self.command.family) {
            (Some(written), Some(stated)) if written != stated => {
                return Err(self.destination.not_of(stated));
            }
            (None, None) => self.family_of_default(&draft, &details, warnings),
            (written, stated) => written.or(stated),
        };
        // Linux prints `dev lo` in some routes that drop packets, or the paths of their object.
        if draft.drops() {
            draft.paths.retain(|path| !path.is_loopback() && details.attributes.object == 0);
        }
        Ok((draft, details))
    }

    /// `ip` prints `default` in both families, so the other words must tell which is meant.
    fn family_of_default(
        &self,
        draft: &Draft,
        details: &Details,
        warnings: &mut Vec<Fault>,
    ) -> Option<AddressFamily> {
        let is_command = self.command.verb.is_some();
        let Attributes { object, scope, .. } = details.attributes;
        match draft.family_of_gateways() {
            // This is how `ip` prints an IPv4 route, and yet as a command it adds an IPv6 route.
            Some(AddressFamily::Ipv6) if details.says_inet6 && !details.has_ipv6_word => {
                let family = if is_command { AddressFamily::Ipv6 } else { AddressFamily::Ipv4 };
                let cause = format!("`default via inet6` is taken as {}", family.default_route());
                warnings.push(self.destination.fault(cause).help("write 0.0.0.0/0 or ::/0"));
                Some(family)
            }
            Some(family) => Some(family),
            None if is_command => {
                details.source.and_then(Word::family).or(Some(AddressFamily::Ipv4))
            }
            None if details.has_ipv6_word => Some(AddressFamily::Ipv6),
            // An IPv4 route shows `dev lo` only when a next-hop object drops its packets.
            None if draft.drops() && draft.paths.iter().any(DraftPath::is_loopback) => {
                Some(if object == 0 { AddressFamily::Ipv6 } else { AddressFamily::Ipv4 })
            }
            None if scope == Scope::LINK => Some(AddressFamily::Ipv4),
            None => details.source.and_then(Word::family),
        }
    }

    /// The word after `table`.
    pub(crate) fn table(&self) -> Option<Word<'a>> {
        self.value("table")
    }

    /// True if Linux made the route for an address of its own.
    pub(crate) fn is_kernel_route(&self) -> bool {
        self.value("proto").map(Protocol::named) == Some(Protocol::KERNEL)
    }

    /// The word after the first `keyword` that is not itself the name of an interface or VRF. It
    /// can be found in a line that has faults too.
    fn value(&self, keyword: &str) -> Option<Word<'a>> {
        let mut words = self.rest.clone();
        loop {
            let word = words.next()?;
            if word.is(keyword) {
                return words.next();
            }
            if word.is_any(&["dev", "oif", "vrf"]) {
                words.next();
            }
        }
    }
}

impl From<Attributes> for Details<'_> {
    fn from(attributes: Attributes) -> Self {
        Self { attributes, ..Self::default() }
    }
}

struct Parser<'a, 'w> {
    words: Words<'a>,
    /// Whether keywords may be abbreviated.
    is_command: bool,
    draft: Draft<'a>,
    details: Details<'a>,
    warnings: &'w mut Vec<Fault>,
}

impl<'a> Parser<'a, '_> {
    fn options(&mut self) -> Result<(), Fault> {
        while let Some(keyword) = self.words.next() {
            let name = keywords::find(keyword, self.is_command).ok_or_else(|| unknown(keyword))?;
            self.option(name, keyword)?;
        }
        Ok(())
    }

    fn option(&mut self, name: &str, keyword: Word<'a>) -> Result<(), Fault> {
        match name {
            "via" => {
                self.details.says_inet6 |= self.words.peek().is_some_and(|word| word.is("inet6"));
                let gateway = gateway(&mut self.words, keyword)?;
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
            _ => self.linux_option(name, keyword),
        }
    }

    /// The words that mean something to Linux alone.
    fn linux_option(&mut self, name: &str, keyword: Word<'a>) -> Result<(), Fault> {
        if UNSUPPORTED.contains(&name) {
            return Err(keyword.fault(format!("routes with `{name}` are not supported")));
        } else if IGNORED_FLAGS.contains(&name) {
            return Ok(());
        } else if name == "nh_info" {
            self.take_object();
            return Ok(());
        }
        let value = self.value(keyword)?;
        let Details { attributes, has_ipv6_word, source, .. } = &mut self.details;
        *has_ipv6_word |= matches!(name, "pref" | "error");
        match name {
            "table" if Table::named(value) != Table::Main => return Err(Table::not_main(value)),
            "proto" | "protocol" => attributes.protocol = Protocol::named(value),
            "scope" => attributes.scope = Scope::named(value),
            "pref" => attributes.preference = attributes::preference(value),
            "nhid" => attributes.object = value.number("an id", 0..=u32::MAX)?,
            "src" => *source = Some(value),
            "features" => _ = self.words.accept(&["tcp_usec_ts"]),
            "mtu" => {
                let fault = keyword.fault("the MTU of a route is ignored");
                self.warnings.push(fault.help("set `mtu` on the interface"));
            }
            "expires" => self.warnings.push(keyword.fault("`expires` is ignored: the route stays")),
            _ => debug_assert!(name == "table" || IGNORED.contains(&name)),
        }
        Ok(())
    }

    fn value(&mut self, keyword: Word) -> Result<Word<'a>, Fault> {
        self.words.accept(&["lock"]);
        let value = self.words.value_of(keyword)?;
        // With its value missing, the keyword would swallow a word that matters.
        if value.is_any(KEYWORDS) {
            return Err(keyword.fault(format!("{keyword} needs a value after it")));
        }
        Ok(value)
    }

    /// Sets aside the words after `nh_info`, up to the route's paths.
    fn take_object(&mut self) {
        let all = self.words.clone();
        while self.words.peek().is_some_and(|word| !word.is("nexthop")) {
            self.words.next();
        }
        self.details.object = Some(self.words.peek().map_or(all.clone(), |end| all.before(end)));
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

/// The address after `via`, which may have its family before it.
pub(super) fn gateway<'a>(words: &mut Words<'a>, via: Word) -> Result<Word<'a>, Fault> {
    let name = words.accept(&["inet", "inet6"]);
    let gateway = words.value_of(via)?;
    match name.and_then(|name| AddressFamily::named(name.text)) {
        Some(family) if family != AddressFamily::of(gateway.host()?) => Err(gateway.not_of(family)),
        _ => Ok(gateway),
    }
}

fn unknown(word: Word) -> Fault {
    let fault = word.fault(format!("unknown word {word}"));
    match word.host() {
        Ok(address) => fault.help(format!("for a gateway, write `via {address}`")),
        Err(_) if word.is_any(&["gw", "gateway"]) => fault.help("did you mean `via`?"),
        Err(_) => fault.suggest(word.text, KEYWORDS.iter().copied()),
    }
}

fn set<T>(slot: &mut Option<T>, value: T, keyword: Word) -> Result<(), Fault> {
    match slot.replace(value) {
        Some(_) => Err(keyword.fault(format!("{keyword} is given twice"))),
        None => Ok(()),
    }
}
