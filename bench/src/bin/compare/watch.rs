//! What a running `hopline trace` or `hopline capture` costs a worker.

use std::process::Command;

use anyhow::{Context, Result};

use crate::{
    Options,
    contender::{Contender, Program, Testbed},
    process::Process,
    report::{describe, section},
    samples::{Samples, take_turns},
};

/// The wire carries no TCP.
const COMMANDS: [&str; 5] = [
    "trace tcp port 179",
    "trace -c 4000000000",
    "capture p0 tcp port 179",
    "capture p0 -Q in",
    "capture p0",
];

/// A router, and the command that watches it.
struct Watched {
    router: Contender,
    client: Option<Process>,
}

impl Watched {
    fn start(options: &Options, testbed: &Testbed, words: &str) -> Result<Self> {
        let mut router = testbed.start(Program::HOPLINE)?;
        let mut command = Command::new(&options.hopline);
        command.arg("--socket").arg(router.socket()).args(words.split(' '));
        let client = router.process.during(|_| {
            let mut client = Process::spawn_without_stdout(&mut command)?;
            // It says so once the workers are watching.
            client.wait_for_output()?;
            Ok(client)
        })?;
        Ok(Self { router, client: Some(client) })
    }

    fn turn(&mut self) -> Result<[f64; 1]> {
        let [rate, _] = self.router.turn()?;
        self.client
            .as_mut()
            .map_or(Ok(()), Process::check_alive)
            .context("the watching command")?;
        Ok([rate])
    }
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let table = options.full_table()?;
    let testbed = Testbed::plain(options, &table)?;
    let mut contenders = vec![Watched { router: testbed.start(Program::HOPLINE)?, client: None }];
    for words in COMMANDS {
        contenders.push(Watched::start(options, &testbed, words).context(words)?);
    }
    let rates = take_turns(&describe(&table), options.rounds, &mut contenders, Watched::turn)?;

    let names = ["None".into()].into_iter().chain(COMMANDS.map(|words| format!("`{words}`")));
    let row = |(name, [rate]): (String, &[Samples; 1])| {
        vec![name, format!("{rate:.1}"), rate.over(&rates[0][0]).to_string()]
    };
    let note = "`scripts/bench watch`, on the hot wire with the full IPv4 table. A quarter of the \
                packets arrive on `p0`, and none is TCP. The command's output is discarded.";
    let rows: Vec<_> = names.zip(&rates).map(row).collect();
    section("Trace and capture", note, &["Command", "Mpps", "Ratio"], &rows);
    Ok(())
}
