//! What passes over the management socket: one line of JSON in, lines of JSON out.

use std::{
    io::{self, Write},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::Hello;

/// Raised when a message changes in a way that the other side could misread.
const VERSION: u32 = 1;

/// The longest request.
pub(crate) const REQUEST_BYTES: usize = 64 << 10;

/// A command. Its `words` are read by the router, which knows the interfaces and VRFs.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub(crate) enum Request {
    Status,
    Config,
    Reload,
    /// Not a field of `Reload`, which an older router would overlook.
    ReloadDryRun,
    Interface {
        name: String,
        enabled: bool,
    },
    Routes {
        words: Vec<String>,
    },
    RouteAdd {
        words: Vec<String>,
    },
    RouteReplace {
        words: Vec<String>,
    },
    RouteDel {
        words: Vec<String>,
    },
    RouteBatch(Batch),
    RouteGet {
        words: Vec<String>,
    },
    Neighbors {
        words: Vec<String>,
    },
    NeighborAdd {
        words: Vec<String>,
    },
    NeighborDel {
        words: Vec<String>,
    },
    NeighborFlush {
        words: Vec<String>,
    },
    Trace {
        filter: Vec<String>,
        until: Until,
    },
    Capture(Capture),
    Ping(Ping),
    Traceroute(Traceroute),
    /// From a router that is to take this one's place. The rest is in `handover`.
    Replace(Hello),
    Upgrade,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Capture {
    pub(crate) interface: String,
    pub(crate) filter: Vec<String>,
    pub(crate) direction: Direction,
    pub(crate) snap_length: usize,
    pub(crate) until: Until,
}

/// Some lines of `route batch`. Each part is a request of its own, so the router holds nothing for a
/// batch in between, and no line can arrive cut short.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Batch {
    /// A line feed ends each.
    pub(crate) lines: String,
    /// Whether to go on after one that fails.
    pub(crate) force: bool,
    /// `inet` or `inet6`, for `-4` or `-6`.
    pub(crate) family: Option<String>,
}

/// What a ping or a traceroute is aimed at.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Target {
    /// `ADDRESS [vrf NAME] [dev INTERFACE]`
    pub(crate) words: Vec<String>,
    /// Each is an address, an interface or a VRF.
    pub(crate) sources: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Ping {
    pub(crate) target: Target,
    pub(crate) count: Option<u64>,
    pub(crate) size: u16,
    pub(crate) interval: Duration,
    pub(crate) timeout: Duration,
    pub(crate) deadline: Option<Duration>,
    pub(crate) ttl: u8,
    pub(crate) may_fragment: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Traceroute {
    pub(crate) target: Target,
    pub(crate) first_ttl: u8,
    pub(crate) max_ttl: u8,
    pub(crate) queries: u8,
    pub(crate) wait: Duration,
    pub(crate) icmp: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Direction {
    In,
    Out,
    #[value(alias = "inout")]
    Both,
}

/// When a trace or capture ends, unless its client ends it by shutting down its sending half.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Until {
    pub(crate) count: Option<u64>,
    pub(crate) timeout: Option<Duration>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    /// False from a client that can read only IPv4 addresses.
    #[serde(default)]
    ipv6: bool,
    #[serde(flatten)]
    request: T,
}

impl Request {
    /// True if it changes what a new router is given, and so cannot be done during a handover.
    pub(super) fn is_change(&self) -> bool {
        use Request::*;
        match self {
            Reload | RouteAdd { .. } | RouteReplace { .. } | RouteDel { .. } => true,
            Interface { .. } | RouteBatch(_) => true,
            NeighborAdd { .. } | NeighborDel { .. } | NeighborFlush { .. } => true,
            Status | Config | Routes { .. } | RouteGet { .. } | Neighbors { .. } => false,
            ReloadDryRun | Ping(_) | Traceroute(_) => false,
            Trace { .. } | Capture(_) | Replace(_) | Upgrade => false,
        }
    }

    pub(crate) fn encode(&self) -> Result<Vec<u8>> {
        let versioned = Versioned { version: VERSION, ipv6: true, request: self };
        let mut line = serde_json::to_vec(&versioned)?;
        line.push(b'\n');
        ensure!(line.len() <= REQUEST_BYTES, "the command is longer than {REQUEST_BYTES} bytes");
        Ok(line)
    }

    /// The version is judged first, since the rest may mean something else in another one. Also
    /// says whether the client can read IPv6 addresses.
    pub(super) fn decode(line: &[u8]) -> Result<(Self, bool)> {
        let Versioned { version, ipv6, request } =
            serde_json::from_slice(line).context("bad request")?;
        ensure!(
            version == VERSION,
            "the router is Hopline {} and speaks protocol {VERSION}, not {version}; \
             use that version's command, or restart the router",
            env!("CARGO_PKG_VERSION")
        );
        Ok((serde_json::from_value(request).context("bad request")?, ipv6))
    }
}

/// An answer is any number of items, and then one of the others. So a client can tell an answer
/// that was cut short from a whole one.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Reply<T> {
    Item(T),
    Done,
    Error(String),
}

impl<T: Serialize> Reply<T> {
    pub(crate) fn write(&self, out: &mut impl Write) -> io::Result<()> {
        serde_json::to_writer(&mut *out, self)?;
        out.write_all(b"\n")
    }
}

/// True for the error with which a router refuses a `command` that is newer than it is.
pub(crate) fn is_unknown_command(error: &str, command: &str) -> bool {
    error.contains(&format!("unknown variant `{command}`"))
}

/// The items of a trace or capture.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Event<T> {
    Started,
    Packet(T),
    Ended { packets: u64, missed: u64 },
}

/// A packet of a capture. The frame's first `captured` bytes follow the line, as they are.
#[derive(Serialize, Deserialize)]
pub(crate) struct FrameHeader {
    /// Since 1970.
    pub(crate) time: Duration,
    pub(crate) length: u32,
    pub(crate) captured: usize,
}
