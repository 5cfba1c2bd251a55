//! The text of `--trace`.

use std::{
    fmt::Display,
    io::{self, BufWriter, Write},
    time::Duration,
};

use hopline_control::Emitted;
use hopline_dataplane::{Counters, DropReason, Interface, Step, Tables, describe, explain};

use super::{capture::Frame, input::Input, unless_closed};

/// Prints events in the order that they happen.
pub(super) struct Trace {
    out: BufWriter<Box<dyn Write>>,
    /// The control core's drops so far, by reason.
    drops: Vec<u64>,
}

impl Trace {
    pub(super) fn new(out: Box<dyn Write>) -> Self {
        Self { out: BufWriter::new(out), drops: vec![0; DropReason::ALL.len()] }
    }

    /// Must come before the router has the frame, which may change the tables.
    pub(super) fn arrived(
        &mut self,
        now: Duration,
        tables: &Tables,
        input: &Input,
        frame: &Frame,
    ) -> io::Result<()> {
        self.event(now, format_args!("packet {} of {}", frame.number, input.path.display()))?;
        explain(tables, input.port, &frame.bytes).iter().try_for_each(|Step { stage, text }| {
            unless_closed(writeln!(self.out, "  {:<9} {text}", stage.name()))
        })
    }

    pub(super) fn sent(&mut self, now: Duration, by: &Interface, sent: &Emitted) -> io::Result<()> {
        let verb = if sent.to_host { "gave the host" } else { "sent" };
        self.event(now, format_args!("{verb} {}", describe(by, &sent.frame)))
    }

    /// Tells of the control core's drops since the last call. They may come long after an arrival.
    pub(super) fn dropped(&mut self, now: Duration, counters: &Counters) -> io::Result<()> {
        for (index, reason) in DropReason::ALL.iter().enumerate() {
            let total = counters.dropped(*reason).get();
            let count = total - std::mem::replace(&mut self.drops[index], total);
            if count > 0 {
                let (name, meaning) = (reason.name(), reason.meaning());
                self.event(now, format_args!("dropped {count}, {name}: {meaning}"))?;
            }
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        unless_closed(writeln!(self.out).and_then(|()| self.out.flush()))
    }

    fn event(&mut self, now: Duration, text: impl Display) -> io::Result<()> {
        unless_closed(writeln!(self.out, "{}.{:06} {text}", now.as_secs(), now.subsec_micros()))
    }
}
