//! As much of the shell as a list of `ip` commands uses. Nothing is ever run or expanded.

use std::ops::Range;

use crate::{error::Fault, word::Word};

const PLAIN: &str = "no shell reads a route file; run the script, and save what `ip route` prints";
const IDLE: &[&str] = &["set", "echo", "printf", "sleep", "true", ":"];

/// The commands of one line.
pub(crate) struct List {
    /// The line, with spaces in place of its quotes and redirections.
    pub(crate) text: String,
    pub(crate) steps: Vec<Step>,
}

/// One command of a [`List`].
pub(crate) struct Step {
    pub(crate) span: Range<usize>,
    pub(crate) then: Then,
    /// Whether its errors are sent elsewhere, and so are expected.
    pub(crate) is_silenced: bool,
}

/// When the next command runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Then {
    Always,
    /// `&&`
    OnSuccess,
    /// `||`
    OnFailure,
}

/// A command that is not `ip`.
pub(crate) enum Builtin {
    /// It changes no route.
    Idle,
    Exit,
}

impl Builtin {
    pub(crate) fn named(word: Word) -> Result<Option<Self>, Fault> {
        if word.is_any(IDLE) {
            Ok(Some(Self::Idle))
        } else if word.is("exit") {
            Ok(Some(Self::Exit))
        } else if word.is_any(&["if", "for", "while", "case", "export", "sysctl"])
            || word.text.contains('=')
        {
            Err(word.fault(format!("{word} is not an `ip` command")).help(PLAIN))
        } else {
            Ok(None)
        }
    }
}

/// Whether `text` has a character that means something to a shell.
pub(crate) fn is_needed(text: &str) -> bool {
    // Without an early exit this is vectorized.
    text.bytes().fold(false, |found, byte| found | is_special(byte))
}

/// Where the comment of `line` starts. After a plain route that is at any `#`. In a line that takes
/// a shell, it is at one that starts a word outside quotes.
pub(crate) fn comment(line: &[u8]) -> Option<usize> {
    let first = memchr::memchr(b'#', line)?;
    let before = line[..first].trim_ascii_start();
    let program = before.split(u8::is_ascii_whitespace).next().unwrap_or_default();
    let is_builtin = IDLE.iter().any(|name| name.as_bytes().eq_ignore_ascii_case(program));
    let is_listed = before.first().is_some_and(u8::is_ascii_digit);
    if is_listed || !is_builtin && !before.iter().copied().any(is_special) {
        return Some(first);
    }
    let (mut at, mut starts_word) = (0, true);
    while let Some(&byte) = line.get(at) {
        at += 1;
        match byte {
            b'#' if starts_word => return Some(at - 1),
            b'\\' => at += 1,
            b'\'' | b'"' => at += closing_quote(byte, &line[at..]).map_or(0, |end| end + 1),
            _ => {}
        }
        starts_word = byte.is_ascii_whitespace() || b";&|".contains(&byte);
    }
    None
}

/// Whether `text` ends in a backslash that is not itself escaped.
pub(crate) fn ends_in_escape(text: &[u8]) -> bool {
    text.iter().rev().take_while(|&&byte| byte == b'\\').count() % 2 == 1
}

/// Where the `quote` that was opened just before `text` is closed.
fn closing_quote(quote: u8, text: &[u8]) -> Option<usize> {
    memchr::memchr_iter(quote, text).find(|&at| quote == b'\'' || !ends_in_escape(&text[..at]))
}

fn is_special(byte: u8) -> bool {
    matches!(byte, b';' | b'&' | b'|' | b'<' | b'>' | b'\'' | b'"' | b'$' | b'`' | b'(')
}

impl List {
    pub(crate) fn parse(line: &str) -> Result<Self, Fault> {
        let mut list = Self { text: String::with_capacity(line.len()), steps: Vec::new() };
        let mut is_silenced = false;
        while let Some(plain) = line[list.text.len()..].bytes().position(is_special) {
            let at = list.text.len() + plain;
            list.text.push_str(&line[list.text.len()..at]);
            match line.as_bytes()[at..] {
                _ if ends_in_escape(list.text.as_bytes()) => list.text.push_str(&line[at..=at]),
                [b'&', b'&', ..] => list.end_step(2, Then::OnSuccess, &mut is_silenced),
                [b'|', b'|', ..] => list.end_step(2, Then::OnFailure, &mut is_silenced),
                [b';', ..] => list.end_step(1, Then::Always, &mut is_silenced),
                [b'>', ..] | [b'&', b'>', ..] => is_silenced |= list.redirection(&line[at..]),
                [b'\'' | b'"', ..] => list.quoted(&line[at..])?,
                _ => return Err(unsupported(at, &line[at..])),
            }
        }
        list.text.push_str(&line[list.text.len()..]);
        list.end_step(0, Then::Always, &mut is_silenced);
        Ok(list)
    }

    fn end_step(&mut self, operator: usize, then: Then, is_silenced: &mut bool) {
        let start = self.steps.last().map_or(0, |step| step.span.end);
        let is_silenced = std::mem::take(is_silenced);
        self.steps.push(Step { span: start..self.text.len(), then, is_silenced });
        self.blank(operator);
    }

    /// Passes over the `> FILE` that `rest` starts with, and tells whether errors go there.
    fn redirection(&mut self, rest: &str) -> bool {
        let descriptor = match self.text.as_bytes() {
            [.., b' ' | b'\t' | b'\n', digit @ (b'1' | b'2')] => Some(*digit),
            _ => None,
        };
        if descriptor.is_some() {
            self.text.pop();
            self.blank(1);
        }
        let file = rest.trim_start_matches(['>', '&']).trim_start_matches([' ', '\t']);
        let after = file.trim_start_matches(|c: char| !c.is_whitespace() && !";&|".contains(c));
        self.blank(rest.len() - after.len());
        descriptor == Some(b'2') || rest.starts_with('&')
    }

    /// Copies the quoted text that `rest` starts with.
    fn quoted(&mut self, rest: &str) -> Result<(), Fault> {
        let (at, quote) = (self.text.len(), rest.as_bytes()[0]);
        let unclosed = || Fault::new(at..at + 1, "this quote is not closed");
        let length = closing_quote(quote, &rest.as_bytes()[1..]).ok_or_else(unclosed)?;
        let inside = &rest[1..1 + length];
        let expands = |&at: &usize| quote == b'"' && !ends_in_escape(&inside.as_bytes()[..at]);
        if let Some(offset) = memchr::memchr2_iter(b'$', b'`', inside.as_bytes()).find(expands) {
            return Err(unsupported(at + 1 + offset, &inside[offset..]));
        }
        self.blank(1);
        self.text.push_str(inside);
        self.blank(1);
        Ok(())
    }

    fn blank(&mut self, length: usize) {
        self.text.extend(std::iter::repeat_n(' ', length));
    }
}

fn unsupported(at: usize, rest: &str) -> Fault {
    let what = match rest.as_bytes()[0] {
        b'$' | b'`' => "a variable or a substitution",
        b'|' => "a pipe",
        b'<' => "a redirection of input",
        b'&' => "a background job",
        _ => "a function or a subshell",
    };
    Fault::new(at..at + 1, format!("this is {what}, which needs a shell")).help(PLAIN)
}
