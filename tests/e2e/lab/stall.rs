//! A link that is up, takes frames, and never finishes sending them, so that its ring fills.
//!
//! The frames wait in a queue that does not drain. Both drivers bypass their own device's queue,
//! so it has to be further on: for af_packet below a macvlan, and for af_xdp, which needs a veth,
//! at the far end.

use super::{Namespace, Setup, Wire, net::Net, socket::link_address};

pub(crate) struct Stall {
    /// The machine with the device `sink`, which all the frames pass.
    place: Namespace,
    is_far: bool,
}

impl Stall {
    pub(super) fn plug(setup: Setup, machine: &Namespace) -> Wire {
        if setup == Setup::AfXdp {
            let wire = Wire::plug(machine, "wan0");
            wire.far_end.run("ip link add sink up type veth peer name end && ip link set end up");
            return wire;
        }
        let mut wire = Wire::plug(machine, "sink");
        machine.run("ip link add wan0 up link sink type macvlan");
        wire.router_mac = machine.enter(|| link_address("wan0").addr().unwrap());
        wire
    }

    pub(super) fn of(setup: Setup, net: &Net) -> Self {
        let is_far = setup == Setup::AfXdp;
        Self { place: if is_far { &net.wan.far_end } else { &net.machine }.clone(), is_far }
    }

    pub(crate) fn begin(&self) {
        self.place.run("tc qdisc add dev sink root tbf rate 8bit burst 2000 limit 50000000");
        if self.is_far {
            self.place.run(
                "tc qdisc add dev eth0 ingress && tc filter add dev eth0 ingress protocol ip \
                 u32 match u32 0 0 action mirred egress redirect dev sink",
            );
        }
    }

    pub(crate) fn end(&self) {
        if self.is_far {
            self.place.run("tc qdisc delete dev eth0 ingress");
        }
        self.place.run("tc qdisc delete dev sink root");
    }
}
