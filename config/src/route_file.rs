//! Reads a route file as a stream, with no allocation for a line that is like an earlier one.

use std::{borrow::Cow, io::Read, sync::Arc};

use hashbrown::{HashMap, HashSet};
use ipnet::Ipv4Net;

use crate::{
    Config, Error, Route, Target,
    error::{Fault, Source},
    input::{self, Lines},
    route_list::RouteList,
    syntax::{Head, Layout},
    word::{Word, Words, host_bits},
};

/// The size of one route with all its `nexthop` lines.
const ENTRY_BYTES: usize = 16 << 10;
/// How much text the cache of tails may hold.
const CACHE_BYTES: usize = 2 << 20;
const ESCAPE: u8 = 0x1b;

/// Adds the routes of the file called `name` to `list`.
pub(crate) fn read(
    config: &Config,
    name: &str,
    raw: impl Read,
    list: &mut RouteList,
) -> Result<(), Error> {
    let unreadable = |error| Error(format!("cannot read {name}: {error}"));
    let mut lines = Lines::new(input::decode(raw, input::ROUTE_FILE_BYTES).map_err(unreadable)?);
    list.begin_file(name);
    let mut reader = Reader { config, name, list, layout: None, cache: Cache::default() };
    let mut entry = Entry::default();
    while let Some((number, line)) = lines.next().map_err(unreadable)? {
        let line = without_colors(line);
        let line = without_comment(&line);
        // The strict decoder is much the faster one.
        let line = str::from_utf8(line).map_or_else(|_| String::from_utf8_lossy(line), Into::into);
        let starts_route = line.starts_with(|c: char| c.is_ascii_digit());
        let first = if starts_route { None } else { Words::new(&line).next() };
        if !starts_route && first.is_none() {
            continue;
        }
        if !entry.continues_with(first, number) {
            reader.take(&entry)?;
            entry.text.clear();
        }
        entry.append(&line, number);
        if entry.text.len() > ENTRY_BYTES {
            let cause = format!("this route is longer than the limit of {ENTRY_BYTES} bytes");
            return Err(entry.source(name).error(&Fault::new(0..ENTRY_BYTES, cause)));
        }
    }
    if entry.text.is_empty() {
        list.warnings.push(|| format!("{name} holds no routes"));
        return Ok(());
    }
    reader.take(&entry)
}

/// Drops the escape sequences of `ip -color`.
fn without_colors(line: &[u8]) -> Cow<'_, [u8]> {
    if memchr::memchr(ESCAPE, line).is_none() {
        return line.into();
    }
    let (mut plain, mut rest) = (Vec::new(), line);
    while let [byte, after @ ..] = rest {
        rest = after;
        if let (ESCAPE, [b'[', code @ ..]) = (*byte, after)
            && let Some(end) = code.iter().position(|c| !c.is_ascii_digit() && *c != b';')
            && code[end] == b'm'
        {
            rest = &code[end + 1..];
        } else {
            plain.push(*byte);
        }
    }
    plain.into()
}

/// A comment may be in any encoding, so it goes before the line is decoded.
fn without_comment(line: &[u8]) -> &[u8] {
    match line.trim_ascii_start() {
        [b';' | b'!', ..] | [b'/', b'/', ..] => &[],
        _ => line[..memchr::memchr(b'#', line).unwrap_or(line.len())].trim_ascii_end(),
    }
}

/// A line and those that continue it.
#[derive(Default)]
struct Entry {
    text: String,
    first_line: usize,
    last_line: usize,
}

impl Entry {
    fn continues_with(&self, first: Option<Word>, number: usize) -> bool {
        first.is_some_and(|word| word.is("nexthop"))
            || self.text.ends_with('\\') && number == self.last_line + 1
    }

    fn append(&mut self, line: &str, number: usize) {
        if self.text.is_empty() {
            self.first_line = number;
        } else {
            // The lines between stay as blank ones, so that a fault's line number is right.
            self.text.extend((self.last_line..number).map(|_| '\n'));
        }
        self.text.push_str(line);
        self.last_line = number;
    }

    fn source<'a>(&'a self, name: &'a str) -> Source<'a> {
        Source { name: Some(name), text: &self.text, first_line: self.first_line }
    }
}

/// What an entry says apart from its destination.
#[derive(Clone)]
struct Tail {
    target: Arc<Target>,
    metric: u32,
    /// The length of the mask, if that has a column of its own.
    length: Option<u8>,
    /// Whether the entry is dropped if its prefix is a subnet of its interface.
    may_be_connected: bool,
}

/// A table of a million routes has few distinct tails, and each is parsed and resolved once.
#[derive(Default)]
struct Cache {
    tails: HashMap<String, Tail>,
    bytes: usize,
    key: String,
    targets: HashSet<Arc<Target>>,
}

impl Cache {
    fn get(&mut self, text: &str, destination: Word) -> Option<Tail> {
        self.key.clear();
        self.key.extend([&text[..destination.start], "#", &text[destination.end..]]);
        self.tails.get(&self.key).cloned()
    }

    /// Remembers the tail that `get` has just missed.
    fn insert(&mut self, tail: Tail) {
        if self.bytes > CACHE_BYTES {
            self.forget_tails();
        }
        self.bytes += self.key.len();
        self.tails.insert(self.key.clone(), tail);
    }

    fn forget_tails(&mut self) {
        self.tails = HashMap::new();
        self.bytes = 0;
    }
}

struct Reader<'a> {
    config: &'a Config,
    name: &'a str,
    list: &'a mut RouteList,
    /// From the latest header line.
    layout: Option<Layout>,
    cache: Cache,
}

impl Reader<'_> {
    fn take(&mut self, entry: &Entry) -> Result<(), Error> {
        let source = entry.source(self.name);
        if !source.text.starts_with(|c: char| c.is_ascii_digit()) {
            if source.text.is_empty() || Layout::is_title(source.text) {
                return Ok(());
            }
            if let Some(layout) = Layout::from_header(source.text) {
                self.layout = Some(layout);
                self.cache.forget_tails();
                return Ok(());
            }
        }
        self.add_route(source).map_err(|fault| source.error(&fault))
    }

    fn add_route(&mut self, source: Source) -> Result<(), Fault> {
        let head = Head::parse(source.text)?;
        let tail = match self.cache.get(source.text, head.destination) {
            Some(tail) => tail,
            None => self.parse_tail(&head, source)?,
        };
        let written = match tail.length {
            Some(length) => network(head.destination, length)?,
            None => head.destination.prefix()?,
        };
        let prefix = written.trunc();
        if prefix != written {
            self.list.warnings.push(|| source.warning(&host_bits(head.destination, written)));
        }
        if tail.may_be_connected && self.config.is_connected(prefix, &tail.target) {
            return Ok(());
        }
        let route = Route { prefix, metric: tail.metric, target: tail.target };
        self.list.push(route, source.first_line, head.destination)
    }

    fn parse_tail(&mut self, head: &Head, source: Source) -> Result<Tail, Fault> {
        let mut warnings = Vec::new();
        let (draft, length) = if head.has_columns(self.layout) {
            head.columns(self.config, self.layout).map(|(draft, length)| (draft, Some(length)))?
        } else {
            // Of two faults in a line, the first should be reported.
            head.destination.prefix()?;
            (head.ip_route(&mut warnings)?, None)
        };
        let target = self.config.resolve(&draft)?;
        let target = Arc::clone(self.cache.targets.get_or_insert(Arc::new(target)));
        warnings.iter().for_each(|fault| self.list.warnings.push(|| source.warning(fault)));
        let metric = draft.metric.unwrap_or(0);
        let may_be_connected = metric == 0 || length.is_some() || head.is_kernel_route();
        let tail = Tail { target, metric, length, may_be_connected };
        self.cache.insert(tail.clone());
        Ok(tail)
    }
}

/// The prefix of a destination whose mask is in another column.
fn network(destination: Word, length: u8) -> Result<Ipv4Net, Fault> {
    if destination.is("default") && length == 0 {
        return Ok(Ipv4Net::default());
    }
    Ok(Ipv4Net::new_assert(destination.address()?, length))
}
