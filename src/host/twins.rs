//! The twins of one configuration.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use anyhow::{Context, Result};
use hopline_control::{Control, Routes};
use hopline_dataplane::{BURST, Interface, InterfaceId, wire::ipv6};
use hopline_linux::{Shield, Twin};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use super::vrfs::{self, Placement};
use crate::ports::Ports;

/// How many twins one round serves; epoll takes them in turn.
const TWINS_PER_ROUND: usize = 4;
/// More than a round can deliver, so that answers to a flood never fill a twin's queue.
const FRAMES_PER_TWIN: usize = 4 * BURST;

/// Each twin with the interface that it stands for. A reload makes a new set.
pub(crate) struct Twins {
    pub(super) pairs: HashMap<InterfaceId, (Interface, Arc<Twin>)>,
    /// The twins that must carry nothing, because the host could not keep their VRFs apart.
    pub(super) closed: HashSet<InterfaceId>,
    /// What [`Self::configure`] has left.
    placement: Placement,
    /// One system call finds the twins with frames, among thousands of VLANs too.
    pub(super) readable: Arc<Epoll>,
}

impl Twins {
    pub(super) fn none() -> Result<Self> {
        let readable =
            Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).context("cannot create an epoll")?;
        Ok(Self {
            pairs: HashMap::new(),
            closed: HashSet::new(),
            placement: <_>::default(),
            readable: readable.into(),
        })
    }

    /// The set for `routes`. A twin whose name stays is kept, so its daemons notice nothing.
    pub(super) fn successor(&self, routes: &Routes) -> Result<Self> {
        let (topology, mut next) = (routes.topology(), Self::none()?);
        let present = self.by_name();
        for configured in &topology.config().interfaces {
            let interface =
                topology.id(&configured.name).and_then(|id| routes.tables().interfaces().get(id));
            let Some((name, interface)) = configured.host_interface.as_ref().zip(interface) else {
                continue;
            };
            let kept = present.get(name.as_str()).filter(|(_, twin)| twin.exists());
            // Only `configure` can tell that a twin is safe to open.
            if kept.is_none_or(|(old, _)| self.closed.contains(&old.id)) {
                next.closed.insert(interface.id);
            }
            next.add(interface, name, kept.map(|(_, twin)| twin))
                .with_context(|| format!("interface {}", interface.name))?;
        }
        Ok(next)
    }

    fn add(&mut self, interface: &Interface, name: &str, kept: Option<&Arc<Twin>>) -> Result<()> {
        let twin = match kept {
            Some(twin) => twin.clone(),
            None => Twin::create(name, interface.mac, interface.mtu)?.into(),
        };
        self.insert(interface, twin)
    }

    pub(super) fn insert(&mut self, interface: &Interface, twin: Arc<Twin>) -> Result<()> {
        self.readable.add(&twin, EpollEvent::new(EpollFlags::EPOLLIN, interface.id.0.into()))?;
        self.pairs.insert(interface.id, (interface.as_configured(), twin));
        Ok(())
    }

    /// Makes each twin look like its interface, and leaves the host no other way to the links.
    pub(super) fn configure(&mut self, before: &Self, routes: &Routes, ports: &Ports) {
        let (topology, was_closed, before) = (routes.topology(), &before.closed, before.by_name());
        for link in (0..topology.links().len()).filter_map(|port| ports.link(port)) {
            report(link.set_shield(Shield::Ip, !self.pairs.is_empty()));
            report(link.review());
        }
        self.closed = vrfs::keep_apart(&self.list(), topology.vrfs());
        for (interface, twin) in self.pairs.values() {
            let old = before.get(twin.name()).map(|(old, _)| old);
            // Even setting the same MAC makes the host forget its neighbors.
            if old.is_some_and(|old| old.mac != interface.mac) {
                report(twin.set_mac(interface.mac));
            }
            report(twin.set_mtu(interface.mtu));
            if self.closed.contains(&interface.id) {
                close(interface, twin);
                continue;
            }
            if old.is_some_and(|old| was_closed.contains(&old.id)) {
                tracing::info!("{} overlaps no other VRF any more", twin.name());
            }
            if interface.has_ipv6() || old.is_some_and(Interface::has_ipv6) {
                set_ipv6(interface, twin);
            }
            report(twin.set_carrier(topology.is_up(interface)));
            report(twin.set_addresses(&interface.addresses));
        }
        self.placement = Placement::of(&self.list());
    }

    /// True if the host has changed addresses or Linux VRFs so that the twins must be placed anew.
    pub(super) fn are_misplaced(&self) -> bool {
        Placement::of(&self.list()) != self.placement
    }

    fn list(&self) -> Vec<(&Interface, &Twin)> {
        self.pairs.values().map(|(interface, twin)| (interface, &**twin)).collect()
    }

    pub(super) fn set_link(&self, port: usize, up: bool) {
        let on_port = self.pairs.values().filter(|(interface, _)| interface.port == port);
        for (interface, twin) in on_port.filter(|(it, _)| !self.closed.contains(&it.id)) {
            report(twin.set_carrier(up && interface.enabled));
        }
    }

    pub(super) fn get(&self, interface: InterfaceId) -> Option<&Twin> {
        self.pairs.get(&interface).map(|(_, twin)| &**twin)
    }

    /// A twin, with the interface that it should look like.
    pub(super) fn pair(&self, id: InterfaceId) -> Option<&(Interface, Arc<Twin>)> {
        self.pairs.get(&id)
    }

    /// The interfaces of the twins that `wanted` picks.
    pub(super) fn find(&self, wanted: impl Fn(&Twin) -> bool) -> Vec<InterfaceId> {
        self.pairs.iter().filter(|(_, (_, twin))| wanted(twin)).map(|(id, _)| *id).collect()
    }

    pub(super) fn is_closed(&self, interface: InterfaceId) -> bool {
        self.closed.contains(&interface)
    }

    /// A twin whose device is deleted would seem readable for ever.
    pub(super) fn stop_reading(&self, twin: &Twin) {
        // It fails only if this is done already.
        let _ = self.readable.delete(twin);
    }

    /// Linux takes frames from a TAP device without carrier too.
    pub(super) fn deliver(&self, interface: InterfaceId, frame: &[u8]) -> bool {
        !self.closed.contains(&interface)
            && self.get(interface).is_some_and(|twin| twin.send(frame))
    }

    pub(super) fn collect(&self, control: &mut Control, buffer: &mut [u8]) -> bool {
        if self.pairs.is_empty() {
            return false;
        }
        let mut events = [EpollEvent::empty(); TWINS_PER_ROUND];
        let ready = self.readable.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
        let mut worked = false;
        for id in
            events[..ready].iter().filter_map(|event| event.data().try_into().ok()).map(InterfaceId)
        {
            for _ in 0..FRAMES_PER_TWIN {
                let Some(frame) = self.get(id).and_then(|twin| twin.receive(buffer)) else { break };
                control.send_from_host(id, frame);
                worked = true;
            }
        }
        worked
    }

    fn by_name(&self) -> HashMap<&str, &(Interface, Arc<Twin>)> {
        self.pairs.values().map(|pair| (pair.1.name(), pair)).collect()
    }
}

/// The addresses go too: to the host they would hide the other VRF's neighbors.
fn close(interface: &Interface, twin: &Twin) {
    report(twin.set_carrier(false));
    report(twin.set_addresses(&[]));
    if interface.has_ipv6() && interface.mtu >= ipv6::MIN_MTU {
        report(twin.set_ipv6(&[]));
    }
}

/// Linux has no IPv6 on a device whose MTU is too small, and the port has warned of that.
fn set_ipv6(interface: &Interface, twin: &Twin) {
    if interface.mtu >= ipv6::MIN_MTU {
        report(twin.set_ipv6(&interface.addresses6));
    }
}

/// Forwarding goes on whatever becomes of a twin, which the host's administrator may even delete.
fn report(outcome: Result<(), hopline_linux::Error>) {
    if let Err(error) = outcome {
        tracing::error!("{error}");
    }
}
