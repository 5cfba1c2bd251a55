//! Finds the objects in the output of `ip -json`, which is one line of any length. They are parsed
//! one at a time, so memory does not grow with the array.

use super::lines::Line;
use crate::{
    Error,
    error::{Fault, Source},
    syntax::{foreign, json},
};

/// The size of one route.
const OBJECT_BYTES: usize = 64 << 10;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const DOS_END_OF_FILE: u8 = 0x1a;

/// The objects of arrays, or objects by themselves as `jq` prints them.
#[derive(Default)]
pub(super) struct Objects<'a> {
    file: &'a str,
    is_in_array: bool,
    /// The object that is being read.
    text: Vec<u8>,
    depth: usize,
    is_in_string: bool,
    is_escaped: bool,
    /// The line of the object's start, or of the latest byte between objects.
    line: usize,
}

impl<'a> Objects<'a> {
    pub(super) fn new(file: &'a str) -> Self {
        Self { file, ..Self::default() }
    }

    /// Whether `line` starts or continues JSON. An IPv6 address may start with a bracket too.
    #[inline]
    pub(super) fn claim(&self, line: &[u8]) -> bool {
        self.is_open()
            || match line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(line).trim_ascii_start() {
                [b'[', rest @ ..] => matches!(rest.trim_ascii_start(), [] | [b'{' | b']', ..]),
                start => matches!(start, [b'{', ..]),
            }
    }

    /// Gives `take` each object that ends in `line`, in the words of `ip route`.
    pub(super) fn read(
        &mut self,
        line: &Line,
        mut take: impl FnMut(Source) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut rest = line.bytes;
        while let [byte, after @ ..] = rest {
            if self.depth == 0 && *byte != b'{' {
                self.line = line.number;
                rest = self.between_objects(rest, after)?;
                continue;
            } else if self.depth == 0 {
                self.line = line.number;
                self.text.clear();
            }
            let end = rest.iter().position(|&byte| self.ends_object(byte));
            let part;
            (part, rest) = rest.split_at(end.map_or(rest.len(), |end| end + 1));
            self.text.extend_from_slice(part);
            if self.text.len() > OBJECT_BYTES {
                let limit = format!("an object is longer than the limit of {OBJECT_BYTES} bytes");
                return Err(self.refusal(format!("{}: {limit}", json::NOT_A_ROUTE)));
            } else if end.is_some() {
                let text = json::line(&self.text).map_err(|cause| self.refusal(cause))?;
                take(Source { name: Some(self.file), text: &text, first_line: self.line })?;
            }
        }
        Ok(())
    }

    pub(super) fn finish(&self) -> Result<(), Error> {
        if self.is_open() { Err(self.refusal("the JSON is cut short".into())) } else { Ok(()) }
    }

    fn is_open(&self) -> bool {
        self.is_in_array || self.depth > 0
    }

    /// Passes over the start of `rest`, of which `after` is all but the first byte.
    fn between_objects<'b>(&mut self, rest: &'b [u8], after: &'b [u8]) -> Result<&'b [u8], Error> {
        match (rest[0], self.is_in_array) {
            (b'[', false) | (b']', true) => self.is_in_array = !self.is_in_array,
            (b' ' | b'\t' | b',' | DOS_END_OF_FILE, _) => {}
            (b'#', _) => return Ok(&[]),
            _ => {
                let fault = || self.refusal(format!("{}: expected an object", json::NOT_A_ROUTE));
                return rest.strip_prefix(BYTE_ORDER_MARK).ok_or_else(fault);
            }
        }
        Ok(after)
    }

    /// Follows one byte of an object.
    fn ends_object(&mut self, byte: u8) -> bool {
        match byte {
            _ if self.is_escaped => self.is_escaped = false,
            b'"' => self.is_in_string = !self.is_in_string,
            _ if self.is_in_string => self.is_escaped = byte == b'\\',
            b'{' => self.depth += 1,
            b'}' => self.depth -= 1,
            _ => {}
        }
        self.depth == 0
    }

    fn refusal(&self, cause: String) -> Error {
        let fault = foreign::recognise(&String::from_utf8_lossy(&self.text));
        fault.unwrap_or_else(|| Fault::new(0..0, cause)).in_line(self.file, self.line)
    }
}
