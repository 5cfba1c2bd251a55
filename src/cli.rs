//! The command line.

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use tracing::Level;

/// A fast IPv4 router on DPDK.
#[derive(Parser)]
#[command(name = "hopline", version)]
pub(crate) struct Cli {
    /// How much to log: error, warn, info, debug or trace
    #[arg(long, global = true, env = "HOPLINE_LOG", default_value = "info", value_name = "LEVEL")]
    pub(crate) log: Level,

    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Route until SIGINT or SIGTERM; SIGHUP reloads
    Run {
        /// The configuration file
        config: PathBuf,
    },
    /// List this machine's NICs and Linux interfaces, and what each still needs
    Devices {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Validate a configuration and its route files; needs no root and no devices
    Check {
        /// The configuration file
        config: PathBuf,
    },
    /// Run captures through the router offline; needs no root and no devices
    Replay(crate::replay::Args),
}
