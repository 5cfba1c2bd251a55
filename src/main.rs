//! The `hopline` command.

mod backoff;
mod check;
mod cli;
mod client;
mod devices;
mod doorbell;
mod handover;
mod help;
mod host;
mod manage;
mod ports;
mod replay;
mod router;
mod run;
mod systemd;

use std::{
    io::{self, IsTerminal, Write},
    process::ExitCode,
};

use tracing::Level;

use crate::cli::{Cli, Command};

fn main() -> ExitCode {
    let cli = Cli::read();
    start_logging(cli.log);
    let json = cli.options.json;
    // As in iputils, 1 is for a ping without a reply.
    let failure =
        if matches!(cli.command, Command::Client(client::Command::Ping(_))) { 2 } else { 1 };
    match execute(cli) {
        Ok(status) => status,
        Err(error) if is_closed_output(&error) => ExitCode::SUCCESS,
        Err(error) => {
            if json {
                client::print_json_error(&format!("{error:#}"));
            }
            let _ = writeln!(io::stderr(), "hopline: {error:#}");
            ExitCode::from(failure)
        }
    }
}

fn execute(Cli { command, options, log }: Cli) -> anyhow::Result<ExitCode> {
    match command {
        Command::Client(command) => return client::run(command, options),
        Command::Run { config, replace } => {
            run::run(&config, replace, options.named_socket(), log)?
        }
        Command::Devices => devices::list(options.json)?,
        Command::Check { config } => check::check(&config)?,
        Command::Replay(args) => replay::run(&args, options.json)?,
        Command::Completions { shell } => help::completions(shell)?,
        Command::Man => help::man()?,
    }
    Ok(ExitCode::SUCCESS)
}

fn start_logging(level: Level) {
    tracing_subscriber::fmt()
        .with_max_level(level)
        .with_target(false)
        .with_ansi(io::stderr().is_terminal())
        .with_writer(io::stderr)
        // Reporting a failed write would write to standard error again, and panic.
        .log_internal_errors(false)
        .init();
}

/// True if a reader such as `head` has seen enough. Other I/O errors come with a context.
fn is_closed_output(error: &anyhow::Error) -> bool {
    let outermost = error.chain().next().and_then(|error| error.downcast_ref::<io::Error>());
    outermost.is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
