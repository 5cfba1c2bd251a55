//! The twins while one router replaces another.
//!
//! Both hold their descriptors then, and both may write to them. Only one reads, and neither
//! changes a device until it knows that it stays.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use anyhow::Result;
use hopline_control::Routes;
use hopline_dataplane::{Interface, Mac};
use hopline_linux::Twin;
use ipnet::IpNet;

use super::{Host, Twins};
use crate::ports::Ports;

/// A twin of the router that is being replaced, as that one has set it up.
pub(crate) struct OfferedTwin {
    pub(crate) twin: Arc<Twin>,
    pub(crate) mac: Mac,
    pub(crate) addresses: Vec<IpNet>,
    /// It must carry nothing.
    pub(crate) is_closed: bool,
}

impl Twins {
    /// Those of the `offered` twins that `routes` names.
    pub(super) fn inherit(offered: Vec<OfferedTwin>, routes: &Routes) -> Result<Self> {
        let (topology, mut twins) = (routes.topology(), Self::none()?);
        let ids: HashMap<_, _> = (topology.config().interfaces.iter())
            .filter_map(|it| Some((it.host_interface.as_deref()?, topology.id(&it.name)?)))
            .collect();
        for OfferedTwin { twin, mac, addresses, is_closed } in offered {
            let now = ids.get(twin.name()).and_then(|id| routes.tables().interfaces().get(*id));
            let Some(now) = now else { continue };
            let mut before = Interface {
                mac,
                addresses: Vec::new(),
                addresses6: Vec::new(),
                ..now.as_configured()
            };
            twin.inherit_addresses(&addresses);
            for address in addresses {
                match address {
                    IpNet::V4(address) => before.addresses.push(address),
                    IpNet::V6(address) => before.addresses6.push(address),
                }
            }
            twins.closed.extend(is_closed.then_some(now.id));
            twins.pairs.insert(now.id, (before, twin));
        }
        Ok(twins)
    }
}

impl Host {
    pub(crate) fn offer(&self) -> Vec<OfferedTwin> {
        let twins = self.twins.load();
        let offer = |(interface, twin): &(Interface, Arc<Twin>)| OfferedTwin {
            twin: twin.clone(),
            mac: interface.mac,
            addresses: interface.ip_addresses().collect(),
            is_closed: twins.closed.contains(&interface.id),
        };
        twins.pairs.values().filter(|(_, twin)| twin.exists()).map(offer).collect()
    }

    /// True while another router has the twins and links too.
    pub(crate) fn is_shared(&self) -> bool {
        self.last_configured.load().is_some()
    }

    /// Changes no device from now on. The caller holds the routes.
    pub(crate) fn share(&self) {
        self.last_configured.store(Some(self.twins.load_full()));
    }

    /// While reading is paused, what the host sends stays in the twins for the other router.
    pub(crate) fn pause_reading(&self, is_paused: bool) {
        self.is_reading_paused.store(is_paused, Relaxed);
    }

    /// Notes the addresses that the new router is about to put on the twins, by name. If it then
    /// fails, [`Self::take_charge`] removes them and does not take them for the host's.
    pub(crate) fn expect_addresses(&self, coming: &HashMap<String, Vec<IpNet>>, routes: &Routes) {
        for (own, twin) in self.twins.load().pairs.values() {
            let Some(now) = routes.tables().interfaces().get(own.id) else { continue };
            let coming = coming.get(twin.name()).into_iter().flatten().copied();
            let new = coming.filter(|address| now.ip_addresses().all(|had| had != *address));
            twin.inherit_addresses(&Vec::from_iter(own.ip_addresses().chain(new)));
        }
    }

    /// Ends the sharing, and fits the devices to `routes`.
    pub(crate) fn take_charge(&self, routes: &Routes, ports: &Ports) -> Result<()> {
        let before = self.last_configured.swap(None).unwrap_or_else(|| self.twins.load_full());
        self.install_over(&before, self.prepare(routes)?, routes, ports);
        Ok(())
    }

    /// Lets go of the twins that the new router has taken.
    pub(crate) fn leave(&self, is_taken: impl Fn(&str) -> bool) -> Result<()> {
        let (all, mut rest) = (self.twins.load(), Twins::none()?);
        rest.closed = all.closed.clone();
        for (interface, twin) in all.pairs.values().filter(|(_, twin)| !is_taken(twin.name())) {
            rest.insert(interface, twin.clone())?;
        }
        self.twins.store(rest.into());
        self.pause_reading(false);
        Ok(())
    }
}
