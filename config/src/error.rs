//! Diagnostics: what is wrong, where, and how to fix it.

use std::{fmt::Write, ops::Range};

use annotate_snippets::{AnnotationKind, Group, Level, Renderer, Snippet};

/// Why a file, a route or a neighbor was refused. It displays as the whole diagnostic, in plain
/// text: the cause on the first line, then the place, the offending text and any help.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(crate) String);

impl Error {
    /// For a route with IPv6 in it that was given to a function for IPv4 alone.
    pub(crate) fn only_ipv4(route: &str) -> Self {
        Self(format!("{} uses IPv6, where only IPv4 is expected", quote(route)))
    }
}

/// Something wrong in a text, found by code that does not know where the text came from.
#[derive(Clone, Debug)]
pub(crate) struct Fault {
    span: Range<usize>,
    cause: String,
    help: Option<String>,
}

impl Fault {
    pub(crate) fn new(span: Range<usize>, cause: impl Into<String>) -> Self {
        Self { span, cause: cause.into(), help: None }
    }

    /// For a text that holds too many of something.
    pub(crate) fn past_limit(limit: usize, what: &str) -> Self {
        Self::new(0..0, format!("more than the limit of {limit} {what}"))
    }

    pub(crate) fn at(self, span: Range<usize>) -> Self {
        Self { span, ..self }
    }

    /// The error for a fault that is found when the text of its line is gone.
    pub(crate) fn in_line(&self, file: &str, line: usize) -> Error {
        let help = self.help.iter().map(|help| format!("\n  = help: {help}"));
        Error(format!("{}\n --> {file}:{line}{}", self.cause, help.collect::<String>()))
    }

    /// Says how to fix it, unless the fault has such help already.
    pub(crate) fn help(mut self, help: impl Into<String>) -> Self {
        self.help.get_or_insert_with(|| help.into());
        self
    }

    /// Replaces any help that the fault has.
    pub(crate) fn better_help(self, help: &str) -> Self {
        Self { help: Some(help.to_owned()), ..self }
    }

    /// Offers the one of `known` that `typed` is a typo for, or else lists them if they are few.
    pub(crate) fn suggest<'a>(self, typed: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        let known: Vec<&str> = known.into_iter().collect();
        match closest(typed, &known) {
            Some(likely) => self.help(format!("did you mean `{likely}`?")),
            None if (1..=16).contains(&known.len()) => {
                self.help(format!("the choices are: {}", known.join(", ")))
            }
            None => self,
        }
    }
}

/// For a value that came from no text.
impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        Self(one_line(&fault))
    }
}

fn one_line(fault: &Fault) -> String {
    match &fault.help {
        Some(help) => format!("{}; {help}", fault.cause),
        None => fault.cause.clone(),
    }
}

fn closest<'a>(typed: &str, known: &[&'a str]) -> Option<&'a str> {
    let typed: String = typed.chars().take(64).flat_map(char::to_lowercase).collect();
    let distance = |word: &str| {
        let word = word.to_lowercase();
        let edits = strsim::damerau_levenshtein(&typed, &word);
        let shorter = typed.len().min(word.len());
        let shortened = shorter >= 3 && (word.contains(&typed) || typed.contains(&word));
        (edits <= (shorter / 3).max(1) || shortened).then_some(edits)
    };
    known.iter().filter_map(|&word| Some((distance(word)?, word))).min().map(|(_, word)| word)
}

/// A user's text as it goes into a message: short, and with nothing that a terminal would obey.
pub(crate) fn quote(text: &str) -> String {
    let mut quoted = String::from("`");
    for (count, c) in text.chars().enumerate() {
        match c {
            _ if count == 60 => return quoted + "...`",
            '"' | '\'' | '\\' => quoted.push(c),
            _ => quoted.extend(c.escape_debug()),
        }
    }
    quoted + "`"
}

/// A text that faults point into.
#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    /// The file, if there is one.
    pub(crate) name: Option<&'a str>,
    pub(crate) text: &'a str,
    /// The number of the text's first line in the file.
    pub(crate) first_line: usize,
}

impl Source<'_> {
    /// What `read` makes of a line that is in no file, with its warnings.
    pub(crate) fn read_line<T>(
        text: &str,
        read: impl FnOnce(&mut Vec<Fault>) -> Result<T, Fault>,
    ) -> Result<(T, Vec<String>), Error> {
        let (source, mut faults) = (Source { name: None, text, first_line: 1 }, Vec::new());
        let value = read(&mut faults).map_err(|fault| source.error(&fault))?;
        let mut warnings = Warnings::default();
        faults.iter().for_each(|fault| warnings.push(|| source.warning(fault)));
        Ok((value, warnings.finish()))
    }

    pub(crate) fn error(&self, fault: &Fault) -> Error {
        let at = self.text.floor_char_boundary(fault.span.start);
        let start = self.text[..at].rfind('\n').map_or(0, |newline| newline + 1);
        let line = self.text[start..].lines().next().unwrap_or_default();
        let within = |offset: usize| line.floor_char_boundary(offset.max(at) - start);
        let snippet = Snippet::source(line)
            .path(self.name)
            .line_start(self.line_at(at))
            .line_numbering(self.name.is_some())
            .annotation(AnnotationKind::Primary.span(within(at)..within(fault.span.end)));
        let report = Group::with_title(Level::ERROR.no_name().primary_title(&fault.cause))
            .element(snippet)
            .elements(fault.help.iter().map(|help| Level::HELP.message(help)));
        Error(Renderer::plain().render(&[report]))
    }

    /// One line, fit for a log.
    pub(crate) fn warning(&self, fault: &Fault) -> String {
        let mut line = String::new();
        if let Some(name) = self.name {
            let _ = write!(line, "{name}:{}: ", self.line_at(fault.span.start));
        }
        line + &one_line(fault)
    }

    fn line_at(&self, offset: usize) -> usize {
        self.first_line + count_lines(&self.text.as_bytes()[..offset.min(self.text.len())])
    }
}

pub(crate) fn count_lines(bytes: &[u8]) -> usize {
    memchr::memchr_iter(b'\n', bytes).count()
}

/// The first warnings of a load, and a count of the rest.
#[derive(Default)]
pub(crate) struct Warnings {
    shown: Vec<String>,
    hidden: usize,
}

impl Warnings {
    const MOST: usize = 20;

    pub(crate) fn push(&mut self, render: impl FnOnce() -> String) {
        if self.shown.len() < Self::MOST {
            self.shown.push(render());
        } else {
            self.hidden += 1;
        }
    }

    pub(crate) fn finish(mut self) -> Vec<String> {
        if self.hidden > 0 {
            self.shown.push(format!("and {} more warnings", self.hidden));
        }
        self.shown
    }
}
