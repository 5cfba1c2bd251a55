//! The network that most frame-by-frame tests use: one router and three wires.
//!
//! | Wire  | The router's addresses        | MTU  | Simulated hosts  |
//! |-------|-------------------------------|------|------------------|
//! | `lan` | 192.0.2.1/24, 10.1.0.1/16     | 1500 | `CLIENT`         |
//! | `wan` | 198.51.100.1/24, 10.2.0.1/16  | 1500 | `SERVER`, `ISP`  |
//! | `dsl` | 203.0.113.1/24, 100.64.0.0/31 | 1280 | `BRANCH`, `PEER` |
//!
//! The constants that end in 6 are for networks with IPv6, which tests build themselves.

use super::{Frame, Namespace, Packet, Router, Setup, Traffic, Wire, stall::Stall};

pub(crate) const LAN: &str = "192.0.2.1";
pub(crate) const CLIENT: &str = "192.0.2.2";
pub(crate) const WAN: &str = "198.51.100.1";
pub(crate) const SERVER: &str = "198.51.100.2";
pub(crate) const ISP: &str = "198.51.100.254";
pub(crate) const DSL: &str = "203.0.113.1";
pub(crate) const BRANCH: &str = "203.0.113.2";
pub(crate) const PEER: &str = "100.64.0.1";

pub(crate) const LAN6: &str = "2001:db8:0:1::1";
pub(crate) const CLIENT6: &str = "2001:db8:0:1::2";
pub(crate) const WAN6: &str = "2001:db8:0:2::1";
pub(crate) const SERVER6: &str = "2001:db8:0:2::2";

/// The links of [`Setup::two_subnets`], with `CLIENT` and `SERVER` on them.
pub(crate) fn lan_and_wan(machine: &Namespace) -> (Wire, Wire) {
    let (lan, wan) = (Wire::plug(machine, "lan0"), Wire::plug(machine, "wan0"));
    lan.host(CLIENT);
    wan.host(SERVER);
    (lan, wan)
}

pub(crate) struct Net {
    pub(crate) router: Router,
    pub(crate) machine: Namespace,
    pub(crate) lan: Wire,
    pub(crate) wan: Wire,
    pub(crate) dsl: Wire,
}

impl Net {
    pub(crate) fn start(setup: Setup) -> Self {
        Self::with(setup, "", "")
    }

    /// `routes` is a route file.
    pub(crate) fn with_routes(setup: Setup, routes: &str) -> Self {
        Self::with(setup, "", routes)
    }

    /// `more` ends the configuration file: first keys of the interface `lan`, then any tables.
    pub(crate) fn with(setup: Setup, more: &str, routes: &str) -> Self {
        Self::with_wan(setup, more, routes, |machine| Wire::plug(machine, "wan0"))
    }

    /// The same, with a WAN that can be stalled.
    pub(crate) fn stallable(setup: Setup, more: &str, routes: &str) -> (Self, Stall) {
        let net = Self::with_wan(setup, more, routes, |machine| Stall::plug(setup, machine));
        let stall = Stall::of(setup, &net);
        (net, stall)
    }

    fn with_wan(setup: Setup, more: &str, routes: &str, plug: impl Fn(&Namespace) -> Wire) -> Self {
        let machine = Namespace::new();
        let [lan, dsl] = ["lan0", "dsl0"].map(|device| Wire::plug(&machine, device));
        let wan = plug(&machine);
        machine.run("ip link set dsl0 mtu 1280");
        let hosts = [(&lan, CLIENT), (&wan, SERVER), (&wan, ISP), (&dsl, BRANCH), (&dsl, PEER)];
        for (wire, address) in hosts {
            wire.host(address);
        }

        machine.write("routes.txt", routes);
        let config = [
            "route_files = ['routes.txt']\n",
            &setup.runtime(),
            &setup.interface("dsl", &["203.0.113.1/24", "100.64.0.0/31"]),
            &setup.interface("wan", &["198.51.100.1/24", "10.2.0.1/16"]),
            &setup.interface("lan", &["192.0.2.1/24", "10.1.0.1/16"]),
            more,
        ];
        Self { router: Router::start(&machine, &config.concat()), machine, lan, wan, dsl }
    }

    /// A packet from `CLIENT` reaches `SERVER`, and is the next that arrives there.
    #[track_caller]
    pub(crate) fn expect_transit(&self) {
        let packet = Packet::udp_flow(CLIENT, SERVER, 50_000, b"in transit");
        self.lan.send(&packet);
        self.wan.expect_forwarded(&packet, SERVER);
    }

    /// Starts a numbered stream from `CLIENT` to an address on the WAN or behind it.
    #[track_caller]
    pub(crate) fn stream_to(&self, destination: &str) -> Traffic {
        Traffic::resolved_stream(
            &self.router,
            &self.lan,
            &Packet::udp(CLIENT, destination),
            &self.wan,
        )
    }

    /// These frames from the LAN cause no packet on any wire, and the router works on.
    #[track_caller]
    pub(crate) fn expect_ignored(&self, frames: impl IntoIterator<Item = Frame>) {
        frames.into_iter().for_each(|frame| self.lan.send_frame(&frame));
        self.expect_transit();
        Wire::expect_silence(&[&self.lan, &self.wan, &self.dsl]);
    }

    #[track_caller]
    pub(crate) fn expect_dropped(&self, packets: impl IntoIterator<Item = Packet>) {
        self.expect_ignored(packets.into_iter().map(|packet| self.lan.frame(&packet)));
    }
}
