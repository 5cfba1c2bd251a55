//! Tells on standard error how far a pass over large inputs has come.

use std::{
    cell::Cell,
    io::{self, IsTerminal, Read, Write},
    rc::Rc,
};

/// Less than this is done before anybody wonders.
const LARGE: u64 = 32 << 20;

/// One pass over all inputs.
#[derive(Clone)]
pub(super) struct Progress {
    task: &'static str,
    total: u64,
    done: Rc<Cell<u64>>,
}

impl Progress {
    pub(super) fn new(task: &'static str, total: u64) -> Self {
        Self { task, total, done: Rc::default() }
    }

    /// Counts what is read from `file`.
    pub(super) fn watch<R: Read>(&self, file: R) -> impl Read + use<R> {
        Watched(file, self.clone())
    }

    /// A terminal gets one line that changes, and a log a line for every tenth.
    fn advance(&self, bytes: u64) {
        let before = self.done.replace(self.done.get() + bytes);
        if self.total < LARGE {
            return;
        }
        let [old, new] = [before, before + bytes].map(|done| (done * 100 / self.total).min(100));
        let mut out = io::stderr();
        let (step, end) = if out.is_terminal() && new < 100 { (1, '\r') } else { (10, '\n') };
        if old / step != new / step {
            let _ = write!(out, "{}: {new}% of {} MiB{end}", self.task, self.total >> 20);
        }
    }
}

struct Watched<R>(R, Progress);

impl<R: Read> Read for Watched<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|count| self.1.advance(*count as u64))
    }
}
