//! What the host's devices are to the router, and which addresses they offer it.

use std::collections::{HashMap, HashSet};

use hopline_config::Config;
use hopline_control::{HostAddress, HostDevice, HostRole};
use hopline_linux::stack::{Address, Device, Stack};

/// The host's stack, seen from one configuration.
pub(crate) struct Survey<'a> {
    pub(super) stack: &'a Stack,
    pub(super) config: &'a Config,
    /// By index.
    pub(super) twins: HashMap<u32, &'a Device>,
}

impl<'a> Survey<'a> {
    pub(crate) fn new(stack: &'a Stack, config: &'a Config) -> Self {
        let names: HashSet<_> =
            config.interfaces.iter().flat_map(|it| &it.host_interface).collect();
        let twins = stack.devices.iter().filter(|device| names.contains(&device.name));
        Self { stack, config, twins: twins.map(|twin| (twin.index, twin)).collect() }
    }

    /// The devices whose addresses may be followed.
    pub(crate) fn host_devices(&self) -> Vec<HostDevice> {
        let host_device = |device: &Device| {
            let role = self.role(device)?;
            // A VRRP backup may keep its addresses and take their device down. Its MAC stays known,
            // so that its first frames as master leave with it.
            let is_active = device.is_enabled && !device.is_held_down || role == HostRole::Twin;
            let usable = device.addresses.iter().filter(|it| is_active && !it.is_tentative());
            let address = |it: &Address| HostAddress { address: it.subnet(), route: it.route() };
            let (name, addresses) = (device.name.clone(), usable.map(address).collect());
            Some(HostDevice { name, index: device.index, role, addresses })
        };
        self.stack.devices.iter().filter_map(host_device).collect()
    }

    pub(super) fn role(&self, device: &Device) -> Option<HostRole> {
        match device.kind.as_str() {
            _ if self.twins.contains_key(&device.index) => Some(HostRole::Twin),
            "macvlan" | "ipvlan" => {
                Some(HostRole::Macvlan(self.twin_below(device)?.name.clone(), device.mac))
            }
            "loopback" => Some(HostRole::Loopback(None)),
            "vrf" => {
                let members = self.twins.values().filter(|it| it.controller == Some(device.index));
                Some(HostRole::Loopback(Some(members.map(|twin| &twin.name).min()?.clone())))
            }
            _ => None,
        }
    }

    pub(super) fn twin_below(&self, device: &Device) -> Option<&'a Device> {
        self.twins.get(&device.lower?).copied()
    }
}
