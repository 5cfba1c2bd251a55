//! Which of the host's addresses the router takes as its own.

use std::net::IpAddr;

use hashbrown::{HashMap, HashSet};
use hopline_config::{self as config, Config};
use hopline_dataplane::{
    Interface, Mac, VirtualMac,
    wire::{ipv4, ipv6},
};
use ipnet::IpNet;

use crate::address::is_link_local;

/// The most addresses that are taken from one device, and the most macvlans above one twin. Both
/// are searched one by one.
const ADDRESSES: usize = 1024;
const MACVLANS: usize = 512;

/// A device of the host whose addresses the router may take.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostDevice {
    /// Its name in the kernel.
    pub name: String,
    /// The kernel's number for it.
    pub index: u32,
    /// What it is to the router.
    pub role: HostRole,
    /// Its addresses.
    pub addresses: Vec<HostAddress>,
}

/// What a device of the host is to the router.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HostRole {
    /// The `host_interface` of an interface.
    Twin,
    /// A device with this MAC above the twin of this name.
    Macvlan(String, Mac),
    /// `lo`; or the Linux VRF that the twin of this name is in.
    Loopback(Option<String>),
}

/// An address that the host has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostAddress {
    /// The address, with the length of its subnet.
    pub address: IpNet,
    /// The prefix and metric of the connected route that comes with it, if one does.
    pub route: Option<(IpNet, u32)>,
}

/// What the router takes of the host's devices, and why it does not take the rest.
#[derive(Default)]
pub(crate) struct Admission {
    /// Each device with the name of its interface.
    pub(crate) devices: Vec<(String, HostDevice)>,
    pub(crate) refusals: Vec<String>,
}

impl Admission {
    /// `own` gives the addresses that an interface has without the host.
    pub(crate) fn of<'a>(
        devices: impl Iterator<Item = &'a HostDevice>,
        config: &Config,
        own: impl Fn(&config::Interface) -> HashSet<IpNet>,
    ) -> Self {
        let twins =
            config.interfaces.iter().filter_map(|it| Some((it.host_interface.as_ref()?, it)));
        let (twins, mut macvlans): (HashMap<_, _>, _) = (twins.collect(), HashMap::new());
        let mut this = Self::default();
        for device in devices {
            let interface = match &device.role {
                HostRole::Twin => twins.get(&device.name).copied(),
                HostRole::Macvlan(twin, _) | HostRole::Loopback(Some(twin)) => {
                    twins.get(twin).copied()
                }
                HostRole::Loopback(None) => holder_of_loopbacks(config),
            };
            let own = interface.map(&own).unwrap_or_default();
            let is_new = |each: &&HostAddress| is_new(each.address, &device.role, interface, &own);
            let addresses = device.addresses.iter().filter(is_new).copied().collect();
            let mut device = HostDevice { addresses, ..device.clone() };
            let cause = match interface {
                None => "no interface is in the default VRF".into(),
                Some(interface) if config.import_table(&interface.vrf).is_none() => {
                    format!("VRF {} has no `import_table`", interface.vrf)
                }
                Some(interface) => {
                    let is_macvlan = matches!(device.role, HostRole::Macvlan(..));
                    let count: &mut usize = macvlans.entry(&interface.name).or_default();
                    *count += usize::from(is_macvlan);
                    if !is_macvlan || *count <= MACVLANS {
                        this.admit(interface, device);
                        continue;
                    }
                    format!("a twin may have {MACVLANS} macvlans")
                }
            };
            this.refuse(&mut device, |_| true, &cause);
        }
        this
    }

    fn admit(&mut self, interface: &config::Interface, mut device: HostDevice) {
        self.refuse(&mut device, is_martian, "it is not the address of a host");
        if !interface.ipv6 && !matches!(device.role, HostRole::Loopback(_)) {
            let cause = format!("{} has no IPv6; give it `ipv6 = true`", interface.name);
            self.refuse(&mut device, |address| address.is_ipv6(), &cause);
        }
        let beyond: HashSet<_> =
            device.addresses.iter().skip(ADDRESSES).map(|each| each.address.addr()).collect();
        let cause = format!("a device may have {ADDRESSES} addresses");
        self.refuse(&mut device, |address| beyond.contains(&address), &cause);
        if !device.addresses.is_empty() || matches!(device.role, HostRole::Macvlan(..)) {
            self.devices.push((interface.name.clone(), device));
        }
    }

    fn refuse(&mut self, device: &mut HostDevice, chosen: impl Fn(IpAddr) -> bool, cause: &str) {
        let mut refused = device.addresses.extract_if(.., |each| chosen(each.address.addr()));
        let Some(HostAddress { address, .. }) = refused.next() else { return };
        let more = match refused.count() {
            0 => String::new(),
            count => format!(" and {count} more"),
        };
        self.refusals.push(format!("not following {address}{more} on {}: {cause}", device.name));
    }
}

/// Packets for a loopback address that arrive without a twin go to this interface's.
fn holder_of_loopbacks(config: &Config) -> Option<&config::Interface> {
    let vrf = config.host_vrf();
    let in_vrf = config.interfaces.iter().filter(|each| each.vrf == vrf);
    in_vrf.min_by_key(|each| (each.host_interface.is_none(), !each.ipv6))
}

/// False for the addresses that Hopline and Linux put on a device by themselves. keepalived copies
/// the twin's link-local address to its macvlan.
fn is_new(
    address: IpNet,
    role: &HostRole,
    interface: Option<&config::Interface>,
    own: &HashSet<IpNet>,
) -> bool {
    let ip = address.addr();
    match role {
        HostRole::Loopback(_) => !ip.is_loopback() && !is_link_local(ip),
        _ if is_link_local(ip) => {
            interface.is_some_and(|it| it.ipv6) && own.iter().all(|own| own.addr() != ip)
        }
        HostRole::Twin => !own.contains(&address),
        HostRole::Macvlan(..) => true,
    }
}

fn is_martian(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => ipv4::is_martian_source(address),
        IpAddr::V6(address) => ipv6::is_martian(address) || address.is_multicast(),
    }
}

impl HostDevice {
    /// Gives `interface` what this device has.
    pub(crate) fn add_to(&self, interface: &mut Interface) {
        let addresses = self.addresses.iter().map(|each| each.address);
        match self.role {
            HostRole::Loopback(_) => return interface.followed.loopbacks.extend(addresses),
            HostRole::Macvlan(_, mac) if mac != interface.mac => {
                let addresses = addresses.clone().map(|address| address.addr()).collect();
                interface.followed.virtual_macs.push(VirtualMac { mac, addresses });
            }
            HostRole::Macvlan(..) | HostRole::Twin => {}
        }
        let mut had: HashSet<_> = interface.ip_addresses().map(|own| own.addr()).collect();
        for address in addresses.filter(|address| had.insert(address.addr())) {
            interface.followed.addresses.push(address);
            match address {
                IpNet::V4(address) => interface.addresses.push(address),
                IpNet::V6(address) => interface.addresses6.push(address),
            }
        }
    }
}
