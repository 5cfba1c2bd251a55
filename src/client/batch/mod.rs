//! `route batch`.

mod input;

use std::{
    io::{self, IsTerminal, Write},
    path::PathBuf,
    process::ExitCode,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, ValueHint};
use serde::Serialize;
use signal_hook::{
    consts::{SIGINT, SIGTERM},
    flag,
};

use self::input::{Input, Part};
use super::{Session, connection::Refused, plural, remark};
use crate::manage::{
    protocol::{self, Request},
    report::{Applied, Remark},
};

/// How often the progress is shown, and an idle input looks for Ctrl-C.
const TICK: Duration = Duration::from_millis(100);
/// How many failures `--json` lists, and how many warnings are shown.
const LISTED: usize = 100;

#[derive(Args)]
#[command(
    after_help = "Example: echo 'route add 10.0.0.0/8 via 192.0.2.9' | hopline route batch -"
)]
pub(crate) struct Batch {
    /// Lines of add, replace and del, with or without `route` before them; - is standard input
    #[arg(value_hint = ValueHint::FilePath)]
    file: PathBuf,
    /// Go on after a line that fails
    #[arg(short, long)]
    force: bool,
}

/// How far a batch has come. This is the output of `--json`.
#[derive(Default, Serialize)]
struct Tally {
    applied: u64,
    failed: usize,
    /// The number of the last line that was tried.
    last_line: usize,
    failures: Vec<Remark>,
    warnings: Vec<Remark>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

/// A running batch.
struct Run {
    /// The file, in messages.
    name: String,
    force: bool,
    tally: Tally,
    progress: Progress,
}

impl Session {
    pub(super) fn route_batch(&mut self, Batch { file, force }: Batch) -> Result<ExitCode> {
        let path = Some(&*file).filter(|path| path.as_os_str() != "-");
        let input = Input::open(path)?;
        let mut run = Run {
            name: file.display().to_string(),
            force,
            tally: <_>::default(),
            progress: Progress::new(),
        };
        let outcome = self.apply_all(&input, &mut run);
        run.progress.clear();
        let Run { mut tally, .. } = run;
        if let Err(error) = outcome {
            remark(&format!("hopline: {error:#}"));
            tally.error = Some(format!("{error:#}"));
        }
        let status = if tally.error.is_none() { ExitCode::SUCCESS } else { ExitCode::FAILURE };
        self.print(tally, |tally| format!("{} took effect\n", plural(tally.applied, "line")))?;
        Ok(status)
    }

    fn apply_all(&self, input: &Input, run: &mut Run) -> Result<()> {
        let is_interrupted = interruption()?;
        while let Some(part) =
            input.next(TICK).with_context(|| format!("cannot read {}", run.name))?
        {
            ensure!(
                !is_interrupted.load(Relaxed),
                "interrupted after line {}",
                run.tally.last_line
            );
            let Part { text: lines, numbers, .. } = part;
            let (Some(first), Some(last)) = (numbers.first(), numbers.last()) else { continue };
            let family = self.options.family().map(|family| family.word().into());
            let answer = self.connect(&Request::RouteBatch(protocol::Batch {
                lines,
                force: run.force,
                family,
            }))?;
            let applied = answer.only().map_err(|error| match error.is::<Refused>() {
                true => error.context(format!("stopped before line {first}")),
                false => {
                    error.context(format!("lines {first} to {last} may have taken effect too"))
                }
            });
            run.note(applied?, &numbers)?;
        }
        ensure!(run.tally.failed == 0, "{} failed", plural(run.tally.failed as u64, "line"));
        Ok(())
    }
}

impl Run {
    /// Takes in the answer to the lines with these `numbers`. An error stops the batch.
    fn note(
        &mut self,
        Applied { applied, failures, warnings }: Applied,
        numbers: &[usize],
    ) -> Result<()> {
        let (name, tally) = (&self.name, &mut self.tally);
        let in_file =
            |it: Remark| Remark { line: numbers.get(it.line).copied().unwrap_or(0), ..it };
        tally.applied += applied;
        tally.failed += failures.len();
        tally.last_line = numbers.last().copied().unwrap_or(tally.last_line);
        for warning in warnings.into_iter().map(in_file).take(LISTED - tally.warnings.len()) {
            self.progress.clear();
            let message = warning.message.trim_start_matches("warning: ");
            remark(&format!("warning: {name}:{}: {message}", warning.line));
            tally.warnings.push(warning);
        }
        for failure in failures.into_iter().map(in_file) {
            let (line, message) =
                (failure.line, format!("{name}:{}: {}", failure.line, failure.message));
            tally.failures.extend((tally.failures.len() < LISTED).then_some(failure));
            if !self.force {
                tally.last_line = line;
                return Err(anyhow!(message).context(format!("stopped at line {line}")));
            }
            self.progress.clear();
            remark(&format!("hopline: {message}"));
        }
        self.progress.show(tally);
        Ok(())
    }
}

/// Is set by Ctrl-C. A second one ends the command at once.
fn interruption() -> io::Result<Arc<AtomicBool>> {
    let is_set = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        flag::register_conditional_default(signal, is_set.clone())?;
        flag::register(signal, is_set.clone())?;
    }
    Ok(is_set)
}

/// One line on a terminal that changes.
struct Progress {
    /// `None` if standard error is no terminal.
    due: Option<Instant>,
    is_shown: bool,
}

impl Progress {
    fn new() -> Self {
        Self { due: io::stderr().is_terminal().then(|| Instant::now() + TICK), is_shown: false }
    }

    fn show(&mut self, Tally { applied, failed, .. }: &Tally) {
        if let Some(due) = self.due.as_mut().filter(|due| **due <= Instant::now()) {
            (*due, self.is_shown) = (Instant::now() + TICK, true);
            let _ = write!(io::stderr(), "\r{applied} lines applied, {failed} failed");
        }
    }

    fn clear(&mut self) {
        if std::mem::take(&mut self.is_shown) {
            let _ = write!(io::stderr(), "\r\x1b[K");
        }
    }
}
