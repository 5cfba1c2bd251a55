//! Keeps the routes of one file: in the list for as long as each stands alone, and else in a table.

use std::{iter, sync::Arc};

use ipnet::IpNet;

use super::{
    script::Outcome,
    seen::Seen,
    table::{Clash, Entry, Table},
};
use crate::{
    Config, Error, Route, Target,
    error::{Fault, Source},
    route_list::{RouteList, conflict},
    syntax::{Attributes, Filter, Head, Verb},
};

/// What an entry says apart from its destination.
#[derive(Clone)]
pub(super) struct Tail {
    pub(super) target: Arc<Target>,
    pub(super) metric: u32,
    pub(super) attributes: Attributes,
    pub(super) order: Order,
    /// Whether the entry is dropped if its prefix is a subnet of its interface.
    pub(super) may_be_connected: bool,
    /// False if a next-hop object or other paths are still to complete the target.
    pub(super) is_final: bool,
}

/// What it means when two lines in a row have one prefix and metric.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Order {
    /// A person's mistake, unless the routes are equal.
    None,
    /// Linux has both, in that order.
    Linux,
    /// `route -6n` has printed two paths of one route, or rivals without what ranks them.
    Rows6,
}

impl Order {
    pub(super) fn of_listing(is_from_linux: bool) -> Self {
        if is_from_linux { Self::Linux } else { Self::None }
    }
}

pub(super) struct Store<'a> {
    config: &'a Config,
    file: &'a str,
    pub(super) list: &'a mut RouteList,
    /// The attributes of the routes in the list, IPv4's and then IPv6's, each with how many routes
    /// in a row have them.
    attributes: [Vec<(Attributes, usize)>; 2],
    /// The prefixes of the routes in the list.
    seen: Seen,
    table: Option<Table>,
    /// The line before, if Linux printed it.
    last: Option<Listed>,
    /// The first conflict among the routes that the table took from the list.
    conflict: Option<Error>,
}

struct Listed {
    prefix: IpNet,
    metric: u32,
    /// Equal targets are shared, so the address tells them apart.
    target: *const Target,
    joins: bool,
}

impl<'a> Store<'a> {
    pub(super) fn new(config: &'a Config, file: &'a str, list: &'a mut RouteList) -> Self {
        list.begin_file(file);
        Self {
            config,
            file,
            list,
            attributes: Default::default(),
            seen: Seen::default(),
            table: None,
            last: None,
            conflict: None,
        }
    }

    pub(super) fn warn(&mut self, source: Source, fault: &Fault) {
        self.list.warnings.push(|| source.warning(fault));
    }

    /// The outcome of a command that Linux would refuse.
    pub(super) fn refuse(&self, fault: Fault, line: usize) -> Outcome {
        Outcome::Refused(fault.in_line(self.file, line))
    }

    #[inline]
    pub(super) fn add(
        &mut self,
        head: &Head,
        prefix: IpNet,
        tail: Tail,
        line: usize,
    ) -> Result<Outcome, Fault> {
        let verb = match head.command.verb {
            Some(verb) => verb,
            None => self.verb_of_listing(head, prefix, &tail)?,
        };
        let Tail { target, metric, attributes, is_final, .. } = tail;
        if self.table.is_none() && is_final && self.only_adds(verb, prefix) {
            let runs = &mut self.attributes[usize::from(prefix.addr().is_ipv6())];
            match runs.last_mut() {
                Some((last, count)) if *last == attributes => *count += 1,
                _ => runs.push((attributes, 1)),
            }
            self.list.push(Route { prefix, metric, target }, line, head.destination)?;
            return Ok(Outcome::Done);
        }
        let objects = &self.table()?.objects;
        if head.command.verb.is_some() && target.awaits_paths() && !objects.has(attributes.object) {
            let cause = format!("there is no next hop {} above this line", attributes.object);
            return Ok(self.refuse(head.destination.fault(cause), line));
        }
        self.insert(verb, prefix, Entry::new(target, metric, attributes, line))
    }

    /// Whether `verb` leaves the routes in the list as they are. For a new prefix, every verb but
    /// `change` does what `add` does.
    #[inline]
    fn only_adds(&mut self, verb: Verb, prefix: IpNet) -> bool {
        match verb {
            Verb::Add => {
                self.seen.insert(prefix);
                true
            }
            Verb::Change => false,
            _ => self.seen.insert_unordered(prefix, self.list.prefixes_of_file()),
        }
    }

    /// The command that would put a line of a listing in its place.
    #[inline]
    fn verb_of_listing(&mut self, head: &Head, prefix: IpNet, tail: &Tail) -> Result<Verb, Fault> {
        let (metric, target, joins) =
            (tail.metric, Arc::as_ptr(&tail.target), tail.attributes.joins);
        let this = (tail.order != Order::None).then_some(Listed { prefix, metric, target, joins });
        let is_rival =
            |last: &Listed| last.prefix == prefix && last.metric == metric && last.target != target;
        match (std::mem::replace(&mut self.last, this).filter(is_rival), tail.order) {
            (None, _) | (_, Order::None) => Ok(Verb::Add),
            (Some(last), Order::Rows6) if !(last.joins && joins) => {
                let fault = head.destination.fault("this route has a rival with its metric");
                Err(fault.help(
                    "`route -6n` leaves out the `pref` and the table that would tell them apart; \
                     `ip -6 route` prints them",
                ))
            }
            _ => Ok(Verb::Append),
        }
    }

    fn insert(&mut self, verb: Verb, prefix: IpNet, entry: Entry) -> Result<Outcome, Fault> {
        let table = self.table.get_or_insert_default();
        let placed =
            |entry: &Entry| (format!("{}:{}", self.file, entry.line()), entry.route(prefix));
        Ok(match table.insert(verb, prefix, &entry, &mut self.list.targets)? {
            Ok(()) => Outcome::Done,
            Err(Clash::Repeated) => Outcome::Repeated,
            Err(Clash::Exists(rival)) => {
                let ((earlier, first), (later, second)) = (placed(&rival), placed(&entry));
                Outcome::Refused(conflict([(earlier, &first), (later, &second)]))
            }
            Err(Clash::Missing) => {
                let cause = format!("no route for {prefix} with this metric is there to change");
                self.refuse(Fault::new(0..0, cause).help("`replace` would add it"), entry.line())
            }
        })
    }

    /// The table, which at the first call takes the file's routes from the list.
    pub(super) fn table(&mut self) -> Result<&mut Table, Fault> {
        if self.table.is_none() {
            self.seen = Seen::default();
            let runs = std::mem::take(&mut self.attributes).into_iter().flatten();
            let attributes = runs.flat_map(|(attributes, count)| iter::repeat_n(attributes, count));
            for ((route, line), attributes) in self.list.take_file().zip(attributes) {
                let Route { prefix, metric, target } = route;
                let entry = Entry::new(target, metric, attributes, line);
                if let Outcome::Refused(error) = self.insert(Verb::Add, prefix, entry)? {
                    self.conflict.get_or_insert(error);
                }
            }
        }
        Ok(self.table.get_or_insert_default())
    }

    pub(super) fn flush(&mut self, filter: &Filter) -> Result<(), Fault> {
        self.table()?;
        self.table.get_or_insert_default().flush(filter, self.config, &mut self.list.targets)
    }

    pub(super) fn finish(self) -> Result<(), Error> {
        match (self.conflict, self.table) {
            (Some(conflict), _) => Err(conflict),
            (None, Some(table)) => table.finish(self.config, self.file, self.list),
            (None, None) => Ok(()),
        }
    }
}
