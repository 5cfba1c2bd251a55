//! Reads a route file as a stream, with no allocation for a line that is like an earlier one.
//!
//! `lines` and `json` cut it into entries. The `reader` tells a header from a route or a command,
//! `tail` makes a route of an entry, and the `store` keeps it. That needs only a list, until a
//! command changes an earlier route or a listing has two with one prefix and metric; from then on it
//! has a `table` like Linux's.

mod batch;
mod batch_parser;
mod cache;
mod gateways;
mod json;
mod lines;
mod other_tables;
mod reader;
mod script;
mod seen;
mod store;
mod table;
mod tail;

use std::io::Read;

pub use self::{
    batch::{BatchLines, RouteCommand},
    batch_parser::BatchParser,
};
use self::{
    json::Objects,
    lines::{LINES, Lines, content},
    reader::Reader,
};
use crate::{
    Config, Error,
    error::{Fault, Source},
    input::{self, MIB, ROUTE_FILE_BYTES},
    route_list::RouteList,
    syntax::{Verb, shell},
    word::Words,
};

/// The size of one route with all its `nexthop` lines.
const ENTRY_BYTES: usize = 16 << 10;

/// How much text has been read.
#[derive(Default)]
pub(crate) struct Size {
    bytes: u64,
    lines: usize,
}

impl Size {
    /// Adds a file that takes `stored` bytes on disk. All files may hold twice as much as one.
    pub(crate) fn add(&mut self, file: Self, stored: u64) -> Result<(), String> {
        self.bytes += file.bytes.max(stored);
        self.lines += file.lines;
        let (bytes, lines) = (2 * ROUTE_FILE_BYTES, 2 * LINES);
        if self.bytes > bytes || self.lines > lines {
            let limit = format!("{} MiB and {lines} lines", bytes / MIB);
            return Err(format!("the route files together are past the limit of {limit}"));
        }
        Ok(())
    }
}

/// Adds the routes of the file called `name` to `list`.
pub(crate) fn read(
    config: &Config,
    name: &str,
    raw: impl Read,
    list: &mut RouteList,
) -> Result<Size, Error> {
    let unreadable = |error| Error(format!("cannot read {name}: {error}"));
    let mut lines = Lines::new(input::decode(raw, ROUTE_FILE_BYTES).map_err(unreadable)?);
    let mut reader = Reader::new(config, name, list);
    let (mut entry, mut objects) = (Entry::default(), Objects::new(name));
    while let Some(line) = lines.next().map_err(unreadable)? {
        if objects.claim(line.bytes) {
            entry.hand_to(&mut reader, name)?;
            objects.read(&line, |source| reader.take_object(source))?;
            continue;
        }
        line.check_length().map_err(unreadable)?;
        let text = content(line.bytes);
        let Some(continues) = continues_route(&text) else { continue };
        if !continues && !entry.is_joined_to(line.number) {
            entry.hand_to(&mut reader, name)?;
        }
        entry.append(&text, line.number);
        if entry.text.len() > ENTRY_BYTES {
            let cause = format!("this route is longer than the limit of {ENTRY_BYTES} bytes");
            return Err(entry.source(name).error(&Fault::new(0..ENTRY_BYTES, cause)));
        }
    }
    entry.hand_to(&mut reader, name)?;
    objects.finish()?;
    reader.finish()?;
    Ok(Size { bytes: lines.bytes, lines: lines.count })
}

/// Whether `line` says more about the route above it. A blank line gives nothing.
fn continues_route(line: &str) -> Option<bool> {
    if line.starts_with(|c: char| c.is_ascii_digit()) {
        return Some(false);
    }
    let mut words = Words::new(line);
    let first = words.next()?;
    // `nexthop add` is a command of an `ip -batch` file.
    Some(first.is("nh_info") || first.is("nexthop") && words.next().and_then(Verb::named).is_none())
}

/// A line and those that continue it.
#[derive(Default)]
struct Entry {
    text: String,
    first_line: usize,
    last_line: usize,
}

impl Entry {
    /// Whether it ends in a way that makes a shell go on to line `number`.
    fn is_joined_to(&self, number: usize) -> bool {
        match self.text.as_bytes() {
            text if shell::ends_in_escape(text) => number == self.last_line + 1,
            text => matches!(text, [.., b'&', b'&'] | [.., b'|', b'|']),
        }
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

    fn hand_to(&mut self, reader: &mut Reader, name: &str) -> Result<(), Error> {
        if !self.text.is_empty() {
            reader.take(self.source(name))?;
            self.text.clear();
        }
        Ok(())
    }

    fn source<'a>(&'a self, name: &'a str) -> Source<'a> {
        Source { name: Some(name), text: &self.text, first_line: self.first_line }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_text_and_stored_bytes_count_towards_the_limit_of_all_files() {
        let config = crate::parse("[[interface]]\nname = 'a'\ndevice = 'a'").unwrap().config;
        let fits = |bytes_left: u64, lines_left: usize, stored| {
            let file = read(&config, "routes", &b"# one\n\n"[..], &mut RouteList::default());
            let mut total = Size { bytes: 512 * MIB - bytes_left, lines: 32_000_000 - lines_left };
            total.add(file.unwrap(), stored).is_ok()
        };
        assert!(fits(7, 2, 7));
        assert_eq!([fits(7, 1, 7), fits(4, 2, 0), fits(7, 2, 8)], [false; 3]);
    }
}
