//! Tells what each entry of a file is, and does what it says.

use super::{
    script::{Outcome, Script},
    store::Store,
    table::Wanted,
    tail::Tails,
};
use crate::{
    Config, Error,
    address::host_bits,
    error::{Fault, Source},
    route_list::RouteList,
    syntax::{Command, DraftNextHop, Filter, Head, Layout, Object, Row, Verb, foreign, shell},
    word::Words,
};

pub(super) struct Reader<'a> {
    name: &'a str,
    script: Script,
    statements: Statements<'a>,
    is_empty: bool,
}

/// Reads single routes and commands.
struct Statements<'a> {
    config: &'a Config,
    tails: Tails<'a>,
    store: Store<'a>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(config: &'a Config, name: &'a str, list: &'a mut RouteList) -> Self {
        let tails = Tails::new(config);
        let statements = Statements { config, tails, store: Store::new(config, name, list) };
        Self { name, script: Script::default(), statements, is_empty: true }
    }

    /// Takes an entry of text.
    #[inline]
    pub(super) fn take(&mut self, source: Source) -> Result<(), Error> {
        self.is_empty = false;
        let Self { script, statements, .. } = self;
        let is_route = source.text.starts_with(|c: char| c.is_ascii_digit());
        let outcome = if script.has_exited {
            return Ok(());
        } else if is_route {
            statements.route(Command::default(), Words::new(source.text), source)
        } else if shell::is_needed(source.text) {
            // A command in a list must know at once whether it has failed.
            statements
                .store
                .table()
                .map(drop)
                .and_then(|()| script.run(source.text, |words| statements.run(words, source)))
        } else {
            script.run_alone(Words::new(source.text), |words| statements.run(words, source))
        };
        match outcome {
            Ok(Outcome::Done) => Ok(()),
            other => self.report(other, source),
        }
    }

    /// Takes an object of JSON, in which a shell's characters mean nothing.
    pub(super) fn take_object(&mut self, source: Source) -> Result<(), Error> {
        self.is_empty = false;
        if self.script.has_exited {
            return Ok(());
        }
        let outcome = self.statements.listed(Words::new(source.text), source);
        self.report(outcome, source)
    }

    fn report(&mut self, outcome: Result<Outcome, Fault>, source: Source) -> Result<(), Error> {
        match outcome {
            Ok(Outcome::Done | Outcome::Unknown | Outcome::Repeated) => Ok(()),
            Ok(Outcome::Absent(fault)) => {
                self.statements.store.warn(source, &fault);
                Ok(())
            }
            Ok(Outcome::Refused(error)) => Err(error),
            Err(fault) => Err(source.error(&foreign::recognise(source.text).unwrap_or(fault))),
        }
    }

    pub(super) fn finish(self) -> Result<(), Error> {
        let Statements { tails, mut store, .. } = self.statements;
        if self.is_empty {
            store.list.warnings.push(|| format!("{} holds no routes", self.name));
        }
        tails.finish(self.name, &mut store)?;
        store.finish()
    }
}

impl Statements<'_> {
    /// Takes anything that does not start with a prefix.
    fn run(&mut self, mut words: Words, source: Source) -> Result<Outcome, Fault> {
        let whole = words.clone();
        let command = Command::parse(&mut words)?;
        match (command.object, command.verb) {
            (_, None) if self.header(words.as_str(), source) => Ok(Outcome::Done),
            (_, None) if command.family.is_none() => self.listed(words, source),
            (_, Some(Verb::Show)) => Ok(Outcome::Unknown),
            (Object::NextHop, verb) => self.next_hop(verb, words, source),
            (_, Some(Verb::Delete)) => self.delete(&Head::after(command, words)?),
            (_, Some(Verb::Flush)) => match Filter::parse(self.config, command.family, words)? {
                Some(filter) => self.store.flush(&filter).map(|()| Outcome::Done),
                None => Ok(Outcome::Done),
            },
            _ => self.add(&Head::after(command, words)?, &whole, source),
        }
    }

    /// Takes a line of `ip route` or `ip nexthop`.
    fn listed(&mut self, words: Words, source: Source) -> Result<Outcome, Fault> {
        if !words.peek().is_some_and(|word| word.is("id")) {
            return self.route(Command::default(), words, source);
        }
        // A machine has next hops on all its interfaces, and most may be of no route here.
        let draft = DraftNextHop::parse(words)?;
        match self.tails.next_hop(draft, source, &mut self.store) {
            Ok((id, object)) => self.store.table()?.objects.insert(id, object)?,
            Err(fault) => self.store.warn(source, &fault.better_help("this next hop is skipped")),
        }
        Ok(Outcome::Done)
    }

    /// Takes `line` if it is one that `route` and `netstat` print above their rows.
    fn header(&mut self, line: &str, source: Source) -> bool {
        let layout = Layout::from_header(line);
        if Layout::is_title(line) {
            let cause = "`route` and `netstat` leave out some paths and types of routes";
            self.store.warn(source, &Fault::new(0..0, cause).help("`ip route` prints all"));
        } else if layout.is_some() || Row::is_header(line) {
            self.tails.set_layout(layout);
        } else {
            return Layout::is_about_cache(line);
        }
        true
    }

    #[inline]
    fn route(&mut self, command: Command, words: Words, source: Source) -> Result<Outcome, Fault> {
        self.add(&Head::after(command, words.clone())?, &words, source)
    }

    /// Adds the route of `head`, which is in `whole`.
    #[inline]
    fn add(&mut self, head: &Head, whole: &Words, source: Source) -> Result<Outcome, Fault> {
        let Some((written, tail)) = self.tails.read(head, whole, source, &mut self.store)? else {
            return Ok(Outcome::Done);
        };
        let prefix = written.trunc();
        if prefix != written {
            self.store.warn(source, &host_bits(head.destination, written));
        }
        if tail.may_be_connected && self.config.is_connected(prefix, &tail.target) {
            return Ok(Outcome::Done);
        }
        self.store.add(head, prefix, tail, source.first_line)
    }

    fn delete(&mut self, head: &Head) -> Result<Outcome, Fault> {
        let (draft, details) = head.detailed_ip_route(&mut Vec::new())?;
        let wanted =
            Wanted { selector: self.config.selector(&draft)?, attributes: details.attributes };
        if self.store.table()?.delete(&wanted)? {
            return Ok(Outcome::Done);
        }
        Ok(Outcome::Absent(head.destination.fault("no such route is above this line")))
    }

    fn next_hop(
        &mut self,
        verb: Option<Verb>,
        words: Words,
        source: Source,
    ) -> Result<Outcome, Fault> {
        if verb == Some(Verb::Flush) && words.peek().is_none() {
            self.store.table()?.delete_objects(None)?;
            return Ok(Outcome::Done);
        }
        let draft = DraftNextHop::parse(words)?;
        let place = draft.route.destination;
        if matches!(verb, Some(Verb::Delete | Verb::Flush)) {
            let is_done = self.store.table()?.delete_objects(Some(draft.id))?;
            let absent = || Outcome::Absent(place.fault("no such next hop is above this line"));
            return Ok(if is_done { Outcome::Done } else { absent() });
        } else if !matches!(verb, Some(Verb::Add | Verb::Replace)) {
            return Err(place.fault("a next hop takes `add`, `replace`, `del` or `flush`"));
        }
        let (id, object) = self.tails.next_hop(draft, source, &mut self.store)?;
        let objects = &mut self.store.table()?.objects;
        match objects.conflict(id, &object, verb == Some(Verb::Replace)) {
            Some(cause) => Ok(self.store.refuse(place.fault(cause), source.first_line)),
            None => objects.insert(id, object).map(|()| Outcome::Done),
        }
    }
}
