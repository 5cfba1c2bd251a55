//! Their part of the command line.

use std::{
    env,
    path::{Path, PathBuf},
    time::Duration,
};

use clap::{Args, Subcommand, ValueHint, value_parser};
use hopline_base::AddressFamily;
use hopline_config::DEFAULT_SOCKET;

use super::{batch::Batch, ping::Ping, time::time, traceroute::Traceroute};
use crate::manage::protocol::Direction;

#[derive(Args)]
pub(crate) struct Options {
    /// The router's socket [default: $HOPLINE_SOCKET, or /run/hopline/hopline.sock]
    #[arg(long, global = true, value_name = "PATH", value_hint = ValueHint::FilePath)]
    socket: Option<PathBuf>,

    /// Print JSON, for errors too
    #[arg(long, global = true)]
    pub(crate) json: bool,

    /// Only IPv4 routes, neighbors or addresses
    #[arg(short = '4', global = true)]
    pub(crate) ipv4: bool,

    /// Only IPv6 routes, neighbors or addresses; `default` is then ::/0
    #[arg(short = '6', global = true)]
    pub(crate) ipv6: bool,
}

impl Options {
    /// The socket that the command line names.
    pub(crate) fn named_socket(&self) -> Option<&Path> {
        self.socket.as_deref()
    }

    pub(crate) fn family(&self) -> Option<AddressFamily> {
        self.ipv4.then_some(AddressFamily::Ipv4).or(self.ipv6.then_some(AddressFamily::Ipv6))
    }

    /// A command's words, after those that stand for `-4` or `-6`.
    pub(super) fn with_family(&self, words: Vec<String>) -> Vec<String> {
        let family = self.family().into_iter().flat_map(|family| ["family", family.word()]);
        family.map(String::from).chain(words).collect()
    }

    /// The same for a line of a route file, which may start with `-4` or `-6` itself.
    pub(super) fn route_line(&self, words: Vec<String>) -> Vec<String> {
        self.family_option().map(String::from).into_iter().chain(words).collect()
    }

    fn family_option(&self) -> Option<&'static str> {
        self.family().map(|family| if family == AddressFamily::Ipv4 { "-4" } else { "-6" })
    }

    pub(super) fn socket(&self) -> PathBuf {
        let inherited = || env::var_os("HOPLINE_SOCKET").filter(|path| !path.is_empty());
        self.socket.clone().or_else(|| inherited().map(Into::into)).unwrap_or(DEFAULT_SOCKET.into())
    }
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Apply the edited configuration whole or not at all, and print what changed
    #[command(after_help = "Example: hopline reload --dry-run")]
    Reload {
        /// Only print what would change, or why it would be refused
        #[arg(short = 'n', long)]
        dry_run: bool,
    },
    /// Have the router start its executable anew, and hand over to that
    ///
    /// This is `run --replace` for a router that is a service: the new process gets the old one's
    /// configuration file, privileges and log.
    Upgrade,
    /// Print the router's state
    #[command(subcommand)]
    Show(Show),
    /// Take an interface out of service, or put it back
    #[command(subcommand)]
    Interface(Interface),
    /// Change or query the routes, in the words of `ip route`
    #[command(subcommand)]
    Route(Route),
    /// Change or list the neighbors, in the words of `ip neighbor`
    #[command(subcommand, aliases = ["neigh", "neighbour"])]
    Neighbor(Neighbor),
    /// Send echo requests from the router itself
    ///
    /// It exits with 0 if a reply came, with 1 if none did, and with 2 if it could not start.
    Ping(Ping),
    /// Print the routers on the way to an address
    Traceroute(Traceroute),
    /// Print each stage's decision about the next few packets that arrive
    Trace(Trace),
    /// Write an interface's frames as pcap, for `tcpdump -r -` and Wireshark
    Capture(Capture),
    /// Watch rates, drops and worker load
    Top {
        /// The time between readings
        #[arg(short, long, default_value = "1s", value_name = "TIME", value_parser = time)]
        interval: Duration,
    },
}

impl Command {
    /// What is wrong between its arguments, if anything.
    pub(crate) fn usage_error(&self) -> Option<&'static str> {
        match self {
            Self::Traceroute(it) if it.first > it.max_hops => {
                Some("the first TTL is above --max-hops")
            }
            Self::Traceroute(it) => it.destination.usage_error(),
            Self::Ping(it) => it.destination.usage_error(),
            _ => None,
        }
    }

    /// Whether `-4` and `-6` mean something to it.
    pub(crate) fn takes_family(&self) -> bool {
        matches!(
            self,
            Self::Route(_)
                | Self::Neighbor(_)
                | Self::Ping(_)
                | Self::Traceroute(_)
                | Self::Show(Show::Interfaces | Show::Routes(_) | Show::Neighbors(_))
        )
    }
}

#[derive(Subcommand)]
pub(crate) enum Show {
    /// Each interface's state, addresses and traffic
    #[command(alias = "interface")]
    Interfaces,
    /// The routes, as a route file
    #[command(alias = "route")]
    Routes(RouteFilter),
    /// The neighbors that ARP and Neighbor Discovery have found, and the static ones
    #[command(aliases = ["neighbor", "neighbours", "arp"])]
    Neighbors(NeighborFilter),
    /// Packets in and out, drops by reason, queues and buffers
    Counters,
    /// Each stage's packets and drops
    Pipeline,
    /// Each worker's CPU, packets and load
    Workers,
    /// The configuration in force, with the changes made by commands, as TOML
    Config,
}

#[derive(Subcommand)]
pub(crate) enum Interface {
    /// Take it out of service, as if its link were down; a device takes its VLANs along
    ///
    /// This lasts through reloads, until the router stops or the file says the same.
    #[command(after_help = "Example: hopline interface down wan")]
    Down {
        /// The interface
        name: String,
    },
    /// Put it into service, even if the file has `enabled = false`
    #[command(after_help = "Example: hopline interface up wan")]
    Up {
        /// The interface
        name: String,
    },
}

#[derive(Subcommand)]
pub(crate) enum Route {
    /// The same as `show routes`
    #[command(aliases = ["list", "ls"], after_help = "Example: hopline route show 10.0.0.0/8 dev wan")]
    Show(RouteFilter),
    /// Add a route; it lasts through reloads, until the router stops
    Add(RouteWords),
    /// Add a route in place of any with the same prefix and metric, without a gap
    Replace(RouteWords),
    /// Delete the preferred route among those that the words fit
    #[command(alias = "delete")]
    Del(RouteWords),
    /// Apply a file of changes in order, as `ip -batch` does
    ///
    /// It stops at the first line that fails, and prints how many took effect.
    Batch(Batch),
    /// Print where the workers send a packet
    Get {
        /// ADDRESS [vrf NAME] [from ADDRESS] [ipproto PROTOCOL] [sport PORT] [dport PORT]
        /// [flowlabel LABEL]
        ///
        /// A link-local address names its link, as in fe80::1%lan or with dev INTERFACE.
        #[arg(required = true)]
        words: Vec<String>,
    },
}

#[derive(Args)]
pub(crate) struct RouteFilter {
    /// [PREFIX | ADDRESS] [vrf NAME] [dev INTERFACE] [via ADDRESS] [source SOURCE]
    ///
    /// A prefix picks the routes inside it, and an address those that hold it. A source is
    /// connected, config, manual or kernel.
    pub(super) words: Vec<String>,
}

#[derive(Args)]
pub(crate) struct RouteWords {
    /// A line of a route file, such as: 10.0.0.0/8 via 192.0.2.9 metric 10
    ///
    /// For IPv6: 2001:db8::/32 via fe80::1 dev wan. An IPv4 route may have an IPv6 gateway:
    /// 10.0.0.0/8 via inet6 fe80::1 dev wan.
    #[arg(required = true)]
    pub(super) words: Vec<String>,
}

#[derive(Subcommand)]
pub(crate) enum Neighbor {
    /// The same as `show neighbors`
    #[command(aliases = ["list", "ls"], after_help = "Example: hopline -6 neighbor show dev lan")]
    Show(NeighborFilter),
    /// Add a static neighbor, in place of any other with its address
    #[command(alias = "replace")]
    Add {
        /// ADDRESS lladdr MAC [dev INTERFACE] [vrf NAME]
        ///
        /// A link-local address may name its interface itself, as in fe80::1%lan.
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Delete one neighbor, static or learned
    #[command(alias = "delete")]
    Del {
        /// ADDRESS [dev INTERFACE] [vrf NAME]
        #[arg(required = true)]
        words: Vec<String>,
    },
    /// Forget learned neighbors; static ones stay
    Flush(NeighborFilter),
}

#[derive(Args)]
pub(crate) struct NeighborFilter {
    /// [PREFIX | ADDRESS] [dev INTERFACE] [vrf NAME]
    pub(super) words: Vec<String>,
}

#[derive(Args)]
pub(crate) struct Trace {
    /// Which packets, in tcpdump's words, such as: dev lan and udp and dst net 10.0.0.0/8
    ///
    /// It knows [src|dst] host|net|port, ether [src|dst] MAC, icmp, icmp6, tcp, udp, proto NUMBER,
    /// ip, ip6, arp, vlan [ID], dev INTERFACE, vrf NAME, and, or, not, and parentheses.
    pub(super) filter: Vec<String>,
    /// Stop after this many packets
    #[arg(short, long, default_value_t = 10, value_parser = value_parser!(u64).range(1..))]
    pub(super) count: u64,
    /// Stop after this time, such as 5s
    #[arg(short, long, value_name = "TIME", value_parser = time)]
    pub(super) timeout: Option<Duration>,
}

#[derive(Args)]
pub(crate) struct Capture {
    /// A device, with all its VLANs, or one VLAN
    #[arg(value_name = "IFACE")]
    pub(super) interface: String,
    /// Which frames, as for trace
    pub(super) filter: Vec<String>,
    /// Write to this file instead of standard output
    #[arg(short, long, short_alias = 'o', aliases = ["out", "output"], value_name = "FILE")]
    pub(super) write: Option<PathBuf>,
    /// Stop after this many frames
    #[arg(short, long, value_parser = value_parser!(u64).range(1..))]
    pub(super) count: Option<u64>,
    /// Stop after this time, such as 5s
    #[arg(short, long, value_name = "TIME", value_parser = time)]
    pub(super) timeout: Option<Duration>,
    /// Frames that arrive, that leave, or both
    #[arg(short = 'Q', long, default_value = "both")]
    pub(super) direction: Direction,
    /// Keep this many bytes of each frame
    #[arg(short, long, default_value_t = u16::MAX, value_name = "BYTES")]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    pub(super) snap_length: u16,
}
