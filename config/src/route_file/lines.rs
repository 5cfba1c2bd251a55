//! Cuts a text into lines, and takes out of each what has no meaning.

use std::{
    borrow::Cow,
    io::{self, BufRead, BufReader, Read},
};

use crate::syntax::shell;

pub(super) const LINE_BYTES: usize = 4096;
pub(super) const LINES: usize = 16_000_000;
const ESCAPE: u8 = 0x1b;

/// Lines that end in LF, CRLF or CR.
pub(super) struct Lines<R> {
    reader: BufReader<R>,
    line: Vec<u8>,
    after_cr: bool,
    is_cut: bool,
    pub(super) count: usize,
    pub(super) bytes: u64,
}

/// A line, or as much of it as is kept at once.
pub(super) struct Line<'a> {
    pub(super) number: usize,
    pub(super) bytes: &'a [u8],
    /// Whether more of it follows.
    is_cut: bool,
}

impl<R: Read> Lines<R> {
    pub(super) fn new(reader: R) -> Self {
        let reader = BufReader::with_capacity(64 << 10, reader);
        Self { reader, line: Vec::new(), after_cr: false, is_cut: false, count: 0, bytes: 0 }
    }

    pub(super) fn next(&mut self) -> io::Result<Option<Line<'_>>> {
        if self.after_cr && self.reader.fill_buf()?.first() == Some(&b'\n') {
            self.reader.consume(1);
        }
        if self.reader.fill_buf()?.is_empty() {
            return Ok(None);
        }
        self.count += usize::from(!self.is_cut);
        if self.count > LINES {
            return Err(io::Error::other(format!("it holds more than the limit of {LINES} lines")));
        }
        self.line.clear();
        while !self.extend_line()? {}
        self.bytes += self.line.len() as u64;
        Ok(Some(Line { number: self.count, bytes: &self.line, is_cut: self.is_cut }))
    }

    /// Adds what is buffered to the line, and tells whether that completed or filled it.
    fn extend_line(&mut self) -> io::Result<bool> {
        let buffer = self.reader.fill_buf()?;
        let room = LINE_BYTES - self.line.len();
        let seen = &buffer[..buffer.len().min(room + 1)];
        let end = memchr::memchr2(b'\n', b'\r', seen);
        self.is_cut = end.is_none() && seen.len() > room;
        let length = end.unwrap_or(seen.len().min(room));
        self.line.extend_from_slice(&seen[..length]);
        self.after_cr = seen.get(length) == Some(&b'\r');
        self.reader.consume(length + usize::from(end.is_some()));
        Ok(end.is_some() || self.is_cut || length == 0)
    }
}

impl Line<'_> {
    /// Only JSON may have long lines.
    pub(super) fn check_length(&self) -> io::Result<()> {
        if self.is_cut {
            let number = self.number;
            let cause = format!("line {number} is longer than the limit of {LINE_BYTES} bytes");
            return Err(io::Error::other(cause));
        }
        Ok(())
    }
}

/// The text of `line` without colors and comment. Bytes that are no UTF-8 become U+FFFD.
#[inline]
pub(super) fn content(line: &[u8]) -> Cow<'_, str> {
    if line.first().is_some_and(u8::is_ascii_digit) && memchr::memchr2(ESCAPE, b'#', line).is_none()
    {
        return decode(line.trim_ascii_end());
    }
    match without_colors(line) {
        Cow::Borrowed(line) => decode(without_comment(line)),
        Cow::Owned(line) => decode(without_comment(&line)).into_owned().into(),
    }
}

/// The strict decoder is much the faster one, and so has the first try.
#[inline]
fn decode(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::from)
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
        _ => line[..shell::comment(line).unwrap_or(line.len())].trim_ascii_end(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_line_after_the_limit_is_refused() {
        let mut lines = Lines { count: 15_999_999, ..Lines::new(&b"\r\n\r\n"[..]) };
        assert!(lines.next().unwrap().is_some());
        let error = lines.next().err().expect("an error").to_string();
        assert!(error.contains("limit of 16000000 lines"), "{error}");
    }
}
