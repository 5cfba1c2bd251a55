//! The command line.

use std::{env, path::PathBuf};

use clap::{CommandFactory, Parser, Subcommand, error::ErrorKind};
use tracing::Level;

use crate::client;

/// A fast IPv4 and IPv6 router on DPDK.
#[derive(Parser)]
#[command(name = "hopline", version)]
pub(crate) struct Cli {
    /// How much to log: error, warn, info, debug or trace
    #[arg(long, global = true, env = "HOPLINE_LOG", default_value = "info", value_name = "LEVEL")]
    pub(crate) log: Level,

    #[command(flatten)]
    pub(crate) options: client::Options,

    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Route until SIGINT or SIGTERM; SIGHUP reloads
    Run {
        /// The configuration file
        config: PathBuf,
        /// Take over from the running router, which then exits
        ///
        /// It is the one on the file's runtime.socket, or on --socket. If this process fails, that
        /// router goes on. If none runs, this is a plain start.
        #[arg(long)]
        replace: bool,
    },
    /// List this machine's NICs and Linux interfaces, and what each still needs
    Devices,
    /// Validate a configuration and its route files; needs no root and no devices
    Check {
        /// The configuration file
        config: PathBuf,
    },
    /// Run captures through the router offline; needs no root and no devices
    Replay(crate::replay::Args),
    #[command(flatten)]
    Client(client::Command),
    /// Print the script that completes these commands in a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Print the manual page, for `man -l -`
    Man,
}

impl Command {
    fn replaces(&self) -> bool {
        matches!(self, Self::Run { replace: true, .. })
    }

    fn takes_family(&self) -> bool {
        matches!(self, Self::Client(command) if command.takes_family())
    }
}

impl Cli {
    /// The process's arguments. Exits if they are wrong, or ask for help.
    pub(crate) fn read() -> Self {
        Self::try_parse().and_then(Self::checked).unwrap_or_else(|error| {
            if error.use_stderr() && env::args_os().any(|word| word == "--json") {
                client::print_json_error(error.to_string().trim_start_matches("error: ").trim());
            }
            error.exit()
        })
    }

    /// A global option may stand anywhere, but must not be ignored where it means nothing.
    fn checked(self) -> Result<Self, clap::Error> {
        let usage_error = match &self.command {
            _ if self.options.ipv4 && self.options.ipv6 => "give -4 or -6, or neither for both",
            _ if self.options.family().is_some() && !self.command.takes_family() => {
                "-4 and -6 are for route, neighbor, ping, traceroute, and show interfaces, routes or neighbors"
            }
            Command::Client(command) => match command.usage_error() {
                Some(usage_error) => usage_error,
                None => return Ok(self),
            },
            _ if self.options.named_socket().is_some() && !self.command.replaces() => {
                "--socket is for commands that talk to a router; a router's own is runtime.socket"
            }
            Command::Devices | Command::Replay(_) => return Ok(self),
            _ if self.options.json => "this command has no JSON output",
            _ => return Ok(self),
        };
        Err(Self::command().error(ErrorKind::ArgumentConflict, usage_error))
    }
}
