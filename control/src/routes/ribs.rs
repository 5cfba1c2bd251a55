//! The routes of one VRF. A prefix picks the RIB of its family here, and nowhere else.

use std::net::{Ipv4Addr, Ipv6Addr};

use hopline_dataplane::{NextHop, NextHopId, RouteWriter, VrfId};
use ipnet::IpNet;

use super::{
    candidates::{Candidate, Candidates},
    error::RouteError,
    port_set::PortSet,
    rib::Rib,
};

/// A [`Rib`] for each family. Each method is that of the prefix's own.
pub(super) struct Ribs {
    ipv4: Rib<Ipv4Addr>,
    ipv6: Rib<Ipv6Addr>,
}

impl Ribs {
    pub(super) fn new(vrf: VrfId) -> Self {
        Self { ipv4: Rib::new(vrf), ipv6: Rib::new(vrf) }
    }

    pub(super) fn get(&self, prefix: IpNet) -> &Candidates {
        match prefix {
            IpNet::V4(prefix) => self.ipv4.get(prefix),
            IpNet::V6(prefix) => self.ipv6.get(prefix),
        }
    }

    /// The prefixes that follow `after`. IPv4 comes first.
    pub(super) fn iter(&self, after: Option<IpNet>) -> impl Iterator<Item = (IpNet, &Candidates)> {
        let (ipv4, ipv6) = match after {
            None => (Some(self.ipv4.iter(None)), self.ipv6.iter(None)),
            Some(IpNet::V4(after)) => (Some(self.ipv4.iter(Some(after))), self.ipv6.iter(None)),
            Some(IpNet::V6(after)) => (None, self.ipv6.iter(Some(after))),
        };
        ipv4.into_iter().flatten().chain(ipv6)
    }

    #[inline]
    pub(super) fn missing_reserved(&self, family_of: IpNet) -> Vec<(IpNet, NextHop)> {
        match family_of {
            IpNet::V4(_) => self.ipv4.missing_reserved(),
            IpNet::V6(_) => self.ipv6.missing_reserved(),
        }
    }

    #[inline]
    pub(super) fn insert(
        &mut self,
        prefix: IpNet,
        new: Candidate,
        writer: &mut RouteWriter,
    ) -> Result<(), RouteError> {
        match prefix {
            IpNet::V4(prefix) => self.ipv4.insert(prefix, new, writer),
            IpNet::V6(prefix) => self.ipv6.insert(prefix, new, writer),
        }
    }

    pub(super) fn remove(
        &mut self,
        prefix: IpNet,
        old: &[Candidate],
        down: PortSet,
    ) -> Option<NextHopId> {
        match prefix {
            IpNet::V4(prefix) => self.ipv4.remove(prefix, old, down),
            IpNet::V6(prefix) => self.ipv6.remove(prefix, old, down),
        }
    }

    pub(super) fn compile(&self, prefix: IpNet, down: PortSet, writer: &mut RouteWriter) {
        match prefix {
            IpNet::V4(prefix) => self.ipv4.compile(prefix, down, writer),
            IpNet::V6(prefix) => self.ipv6.compile(prefix, down, writer),
        }
    }

    pub(super) fn compile_all(&self, down: PortSet, writer: &mut RouteWriter) {
        self.ipv4.compile_all(down, writer);
        self.ipv6.compile_all(down, writer);
    }
}
