//! A configuration joined to what its devices report.

use std::sync::Arc;

use hashbrown::HashMap;
use hopline_config::{self as config, Attachment, Config, DEFAULT_VRF, Device};
use hopline_dataplane::{
    Interface, InterfaceId, Interfaces, IpNeighbor, Mac, VrfId, limits, wire::ipv6,
};
use ipnet::{IpNet, Ipv6Net};

use crate::{HostDevice, follow::Admission};

/// What a device reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Link {
    /// Its MAC.
    pub mac: Mac,
    /// The longest IP packet that it carries.
    pub mtu: u16,
    /// Whether it has a carrier.
    pub up: bool,
}

/// Gives the names of a configuration the numbers that the tables use.
#[derive(Clone)]
pub struct Topology {
    config: Arc<Config>,
    /// In the order of the ports, which is that of the first configuration.
    devices: Vec<Device>,
    links: Vec<Link>,
    ids: HashMap<String, InterfaceId>,
    /// The port of each interface. A VLAN has that of its parent.
    ports: HashMap<String, usize>,
    /// The last id that a VLAN got. Ids go round, so a new VLAN starts with fresh counters.
    last_id: u16,
    vrfs: Vec<String>,
    /// The host's devices with the addresses that are followed, each with its interface's name.
    followed: Arc<[(String, HostDevice)]>,
    /// The interfaces that a command has enabled or disabled against the configuration.
    overrides: HashMap<String, bool>,
}

impl Topology {
    /// `links` has an entry for each interface with a device, in the file's order.
    pub fn new(config: Config, links: Vec<Link>) -> Self {
        let devices: Vec<_> = config.devices().map(|(_, device)| device.clone()).collect();
        assert_eq!(devices.len(), links.len(), "each device has a link");
        let empty = Self {
            config: Arc::default(),
            devices,
            links,
            ids: HashMap::new(),
            ports: HashMap::new(),
            last_id: 0,
            vrfs: Vec::new(),
            followed: Arc::default(),
            overrides: HashMap::new(),
        };
        empty.with_config(config)
    }

    /// The topology after a reload. `config` must have the same devices. Interfaces keep their ids.
    /// What [`Self::with_enabled`] has said of one holds until a configuration agrees, or lacks it.
    pub fn with_config(&self, config: Config) -> Self {
        let overridden =
            config.interfaces.iter().filter(|each| self.is_enabled(each) != each.enabled);
        let mut next = Self {
            overrides: overridden.map(|each| (each.name.clone(), !each.enabled)).collect(),
            ids: HashMap::new(),
            ports: self.ports_of(&config),
            vrfs: vec![DEFAULT_VRF.into()],
            ..self.clone()
        };
        let device_ids: Vec<_> = (0..).map(InterfaceId).take(limits::DEVICES).collect();
        let mut taken = vec![false; InterfaceId::COUNT];
        for id in device_ids.iter().chain(self.ids.values()) {
            taken[id.index()] = true;
        }
        for interface in &config.interfaces {
            let id = match &interface.attachment {
                Attachment::Device(_) => device_ids[next.ports[&interface.name]],
                Attachment::Vlan { .. } => {
                    let old = self.id(&interface.name).filter(|id| !device_ids.contains(id));
                    old.unwrap_or_else(|| next.fresh_id(&mut taken))
                }
            };
            next.ids.insert(interface.name.clone(), id);
            if next.vrf(&interface.vrf).is_none() {
                next.vrfs.push(interface.vrf.clone());
            }
        }
        next.config = Arc::new(config);
        next.with_host_devices(self.followed.iter().map(|(_, device)| device)).0
    }

    /// The topology with the addresses of the host's `devices`, in place of those that it had of the
    /// host. Also says why it does not take some.
    pub fn with_host_devices<'a>(
        &self,
        devices: impl IntoIterator<Item = &'a HostDevice>,
    ) -> (Self, Vec<String>) {
        let macs: HashMap<_, _> =
            self.config.devices().map(|(each, _)| (self.ports[&each.name], each.mac)).collect();
        let own = |interface: &config::Interface| {
            let port = self.ports[&interface.name];
            let ipv6 = ipv6_addresses(interface, macs[&port].unwrap_or(self.links[port].mac));
            interface.all_addresses().chain(ipv6.into_iter().map(IpNet::V6)).collect()
        };
        let Admission { devices, refusals } = Admission::of(devices.into_iter(), &self.config, own);
        (Self { followed: devices.into(), ..self.clone() }, refusals)
    }

    /// The host's devices with the addresses that are followed, each with the name of its interface.
    pub fn followed(&self) -> &[(String, HostDevice)] {
        &self.followed
    }

    fn ports_of(&self, config: &Config) -> HashMap<String, usize> {
        let mut ports = HashMap::new();
        for (interface, device) in config.devices() {
            let port = self.devices.iter().position(|known| known == device);
            ports.insert(interface.name.clone(), port.expect("a reload keeps the devices"));
        }
        for interface in &config.interfaces {
            if let Attachment::Vlan { parent, .. } = &interface.attachment {
                ports.insert(interface.name.clone(), ports[parent]);
            }
        }
        ports
    }

    fn fresh_id(&mut self, taken: &mut [bool]) -> InterfaceId {
        while taken[usize::from(self.last_id)] {
            let next = self.last_id + 1;
            self.last_id = if usize::from(next) < InterfaceId::COUNT { next } else { 0 };
        }
        taken[usize::from(self.last_id)] = true;
        InterfaceId(self.last_id)
    }

    /// The topology after the devices have reported something new.
    pub fn with_links(&self, links: Vec<Link>) -> Self {
        Self { links, ..self.clone() }
    }

    /// The topology with an interface in or out of service, whatever the configuration says.
    pub fn with_enabled(&self, interface: &config::Interface, enabled: bool) -> Self {
        let mut next = self.clone();
        match enabled == interface.enabled {
            true => next.overrides.remove(&interface.name),
            false => next.overrides.insert(interface.name.clone(), enabled),
        };
        next
    }

    /// The interface's own setting, by the configuration or [`Self::with_enabled`]. An enabled VLAN
    /// is still out of service while its parent is.
    pub fn is_enabled(&self, interface: &config::Interface) -> bool {
        self.overrides.get(&interface.name).copied().unwrap_or(interface.enabled)
    }

    /// True if an interface is in service, and its device has a carrier.
    pub fn is_up(&self, interface: &Interface) -> bool {
        interface.enabled && self.links[interface.port].up
    }

    /// The interface to name for a neighbor that has not answered. All the links of a shared subnet
    /// are asked, so it is the first that is up.
    pub fn link_to(&self, interfaces: &Interfaces, key: IpNeighbor) -> InterfaceId {
        let mut links = interfaces.links(&key).iter().filter_map(|id| interfaces.get(*id));
        links.find(|link| self.is_up(link)).map_or(key.scope, |link| link.id)
    }

    /// The configuration.
    pub fn config(&self) -> &Arc<Config> {
        &self.config
    }

    /// What each port's device reported.
    pub fn links(&self) -> &[Link] {
        &self.links
    }

    /// The id of an interface.
    pub fn id(&self, name: &str) -> Option<InterfaceId> {
        self.ids.get(name).copied()
    }

    /// The port that an interface sends and receives by.
    pub fn port(&self, name: &str) -> Option<usize> {
        self.ports.get(name).copied()
    }

    /// The id of a VRF.
    pub fn vrf(&self, name: &str) -> Option<VrfId> {
        self.vrfs.iter().position(|known| known == name).map(VrfId)
    }

    /// The names of the VRFs, in the order of their ids.
    pub fn vrfs(&self) -> &[String] {
        &self.vrfs
    }

    /// The interfaces as the workers need them.
    pub(crate) fn interfaces(&self) -> Interfaces {
        let by_name: HashMap<_, _> = self.config.interfaces.iter().map(|i| (&i.name, i)).collect();
        let interfaces = self.config.interfaces.iter().map(|each| match &each.attachment {
            Attachment::Device(_) => self.interface(each, each, None),
            Attachment::Vlan { parent, id } => self.interface(each, by_name[parent], Some(*id)),
        });
        let mut interfaces: Vec<_> = interfaces.collect();
        let places: HashMap<_, _> =
            self.config.interfaces.iter().map(|i| &i.name).zip(0..).collect();
        for (name, device) in self.followed.iter() {
            device.add_to(&mut interfaces[places[name]]);
        }
        Interfaces::new(interfaces)
    }

    fn interface(
        &self,
        own: &config::Interface,
        device: &config::Interface,
        vlan: Option<u16>,
    ) -> Interface {
        let port = self.ports[&own.name];
        let link = self.links[port];
        let mac = device.mac.unwrap_or(link.mac);
        Interface {
            id: self.ids[&own.name],
            name: own.name.clone(),
            port,
            vlan,
            mac,
            mtu: [own.mtu, device.mtu].into_iter().flatten().fold(link.mtu, u16::min),
            vrf: self.vrf(&own.vrf).unwrap_or_default(),
            addresses: own.addresses.clone(),
            addresses6: ipv6_addresses(own, mac),
            hairpin: own.hairpin,
            proxy_arp: own.proxy_arp,
            source_check: own.source_check,
            has_twin: own.host_interface.is_some(),
            enabled: self.is_enabled(own) && self.is_enabled(device),
            followed: <_>::default(),
        }
    }
}

/// The link-local address comes first, and is made from `mac` unless one is given.
fn ipv6_addresses(interface: &config::Interface, mac: Mac) -> Vec<Ipv6Net> {
    let (mut addresses, global): (Vec<Ipv6Net>, Vec<Ipv6Net>) =
        interface.addresses6.iter().partition(|net| net.addr().is_unicast_link_local());
    if interface.ipv6 && addresses.is_empty() {
        addresses.push(Ipv6Net::new_assert(ipv6::link_local(mac), 64));
    }
    addresses.extend(global);
    addresses
}
