//! Reads a batch on a thread of its own, and gathers the lines that are there into requests.

use std::{
    fs::File,
    io::{self, Read},
    mem,
    path::Path,
    sync::Arc,
    thread,
    time::Duration,
};

use anyhow::{Context, Result};
use hopline_config::BatchLines;
use parking_lot::{Condvar, Mutex};

use crate::manage::protocol::REQUEST_BYTES;

/// A request takes no more lines once it has this many bytes. The longest line still fits, even if
/// JSON spells each of its bytes with six.
const FULL: usize = REQUEST_BYTES - 7 * BatchLines::LONGEST;

/// What the reading thread has ready. It keeps one request ahead of the router.
#[derive(Default)]
pub(super) struct Input {
    ready: Mutex<Ready>,
    changed: Condvar,
}

#[derive(Default)]
struct Ready {
    part: Part,
    /// How the input has ended after these lines, if it has.
    end: Option<io::Result<()>>,
}

/// The lines of one request.
#[derive(Default)]
pub(super) struct Part {
    pub(super) text: String,
    /// Where each is in the file.
    pub(super) numbers: Vec<usize>,
    /// At least what they take in JSON.
    bytes: usize,
}

impl Input {
    /// Without a path it reads standard input. A pipe will do too.
    pub(super) fn open(path: Option<&Path>) -> Result<Arc<Self>> {
        let source: Box<dyn Read + Send> = match path {
            Some(path) => Box::new(
                File::open(path).with_context(|| format!("cannot read {}", path.display()))?,
            ),
            None => Box::new(io::stdin()),
        };
        let input = Arc::new(Self::default());
        let shared = input.clone();
        thread::spawn(move || {
            let end = shared.read_all(source);
            shared.ready.lock().end = Some(end);
            shared.changed.notify_one();
        });
        Ok(input)
    }

    fn read_all(&self, source: impl Read) -> io::Result<()> {
        for line in BatchLines::new(source)? {
            let (number, text) = line?;
            let mut ready = self.ready.lock();
            self.changed.wait_while(&mut ready, |ready| ready.part.bytes >= FULL);
            ready.part.push(number, &text);
            self.changed.notify_one();
        }
        Ok(())
    }

    /// The lines that have come, which are none if `wait` is over first. `None` at the end.
    pub(super) fn next(&self, wait: Duration) -> io::Result<Option<Part>> {
        let mut ready = self.ready.lock();
        let is_idle = |ready: &mut Ready| ready.part.numbers.is_empty() && ready.end.is_none();
        self.changed.wait_while_for(&mut ready, is_idle, wait);
        if ready.part.numbers.is_empty()
            && let Some(end) = ready.end.take()
        {
            return end.map(|()| None);
        }
        self.changed.notify_one();
        Ok(Some(mem::take(&mut ready.part)))
    }
}

impl Part {
    fn push(&mut self, number: usize, text: &str) {
        self.text.extend([text, "\n"]);
        self.numbers.push(number);
        let is_escaped = |byte| matches!(byte, ..b' ' | b'"' | b'\\');
        // A narrow sum is the fastest, and holds the longest line.
        let escapes: u16 = text.bytes().map(|byte| u16::from(is_escaped(byte))).sum();
        self.bytes += text.len() + 5 * usize::from(escapes) + 2;
    }
}
