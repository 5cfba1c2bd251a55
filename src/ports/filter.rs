//! Fits a device's receive filter to its interfaces: their virtual MACs, VLANs and groups.

use std::collections::HashSet;

use anyhow::Result;
use hopline_control::multicast_macs;
use hopline_dataplane::{Interface, Interfaces, Mac};
use hopline_linux::{Frames, Link};

/// Intel's virtual functions drop the rest of a longer list without a word.
const LONGEST_SURE_LIST: usize = 30;

/// What the host's daemons listen to. A virtual function that its host does not trust is granted
/// all multicast in word only, and gets just the groups on its list.
const DAEMONS_GROUPS: [[u8; 6]; 17] = [
    [0x01, 0x00, 0x5e, 0, 0, 1],    // all hosts
    [0x01, 0x00, 0x5e, 0, 0, 2],    // all routers, LDP
    [0x01, 0x00, 0x5e, 0, 0, 5],    // OSPF
    [0x01, 0x00, 0x5e, 0, 0, 6],    // OSPF's designated routers
    [0x01, 0x00, 0x5e, 0, 0, 9],    // RIP
    [0x01, 0x00, 0x5e, 0, 0, 18],   // VRRP
    [0x33, 0x33, 0, 0, 0, 5],       // OSPFv3
    [0x33, 0x33, 0, 0, 0, 6],       // OSPFv3's designated routers
    [0x33, 0x33, 0, 0, 0, 9],       // RIPng
    [0x33, 0x33, 0, 0, 0, 18],      // VRRP
    [0x33, 0x33, 0, 1, 0, 2],       // DHCPv6
    [0x33, 0x33, 0, 1, 0, 6],       // Babel
    [0x01, 0x80, 0xc2, 0, 0, 0x0e], // LLDP
    [0x01, 0x80, 0xc2, 0, 0, 0x14], // IS-IS level 1
    [0x01, 0x80, 0xc2, 0, 0, 0x15], // IS-IS level 2
    [0x09, 0x00, 0x2b, 0, 0, 4],    // ES-IS
    [0x09, 0x00, 0x2b, 0, 0, 5],    // IS-IS on point-to-point links
];

/// The switches of a receive filter. A device may lack any of them.
pub(super) trait ReceiveFilter {
    fn set_extra_mac(&self, mac: Mac, wanted: bool) -> Result<()>;
    fn set_vlan(&self, vlan: u16, wanted: bool) -> Result<()>;
    fn set_groups(&self, old: &HashSet<Mac>, new: &HashSet<Mac>) -> Result<()>;
    fn all_multicast(&self) -> Result<()>;
    fn promiscuous(&self) -> Result<()>;
}

/// What a device must let in beside the frames for its own MAC.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Wanted {
    pub(super) macs: HashSet<Mac>,
    pub(super) vlans: HashSet<u16>,
    pub(super) groups: HashSet<Mac>,
    pub(super) all_groups: bool,
}

impl Wanted {
    /// Linux sees to a link's VLANs, and its preparation to the twins' multicast.
    pub(super) fn of_link(interfaces: &[&Interface], all: &Interfaces) -> Self {
        // On a shared subnet the router answers for the hosts of the other links, and so must hear
        // the solicitations for any address.
        let is_shared = |interface: &&Interface| {
            let own = interface.addresses6.iter();
            own.map(|net| all.neighbor(interface.id, net.addr())).any(|it| all.links(&it).len() > 1)
        };
        let with_ipv6 = interfaces.iter().copied().filter(|interface| interface.has_ipv6());
        let macs = interfaces.iter().flat_map(|interface| &interface.followed.virtual_macs);
        Self {
            macs: macs.map(|each| each.mac).collect(),
            vlans: HashSet::new(),
            groups: with_ipv6.clone().flat_map(multicast_macs).collect(),
            all_groups: with_ipv6.into_iter().any(|interface| is_shared(&interface)),
        }
    }

    pub(super) fn of_device(interfaces: &[&Interface], all: &Interfaces) -> Self {
        let mut wanted = Self::of_link(interfaces, all);
        wanted.vlans.extend(interfaces.iter().filter_map(|interface| interface.vlan));
        if interfaces.iter().any(|interface| interface.has_twin) {
            wanted.groups.extend(DAEMONS_GROUPS.map(Mac));
            wanted.all_groups = true;
        }
        wanted
    }
}

/// What one device has been asked for, so that it is asked once, and a refusal is reported once.
#[derive(Default)]
pub(super) struct Filter {
    asked: Wanted,
    /// Whether it has agreed to take every group, if it has been asked to.
    takes_all_groups: Option<bool>,
    has_refused_list: bool,
}

impl Filter {
    /// Opens the filter no wider than the device makes necessary. Returns what it may still keep
    /// out, each with the cause.
    pub(super) fn set(&mut self, device: &impl ReceiveFilter, wanted: Wanted) -> Vec<String> {
        let macs = self.set_macs(device, &wanted.macs);
        let vlans = self.set_vlans(device, &wanted.vlans);
        let groups = self.set_groups(device, &wanted);
        self.asked = wanted;
        macs.into_iter().chain(vlans).chain(groups).collect()
    }

    /// What is left in a filter does no harm, since the workers check MAC and VLAN too.
    fn set_macs(&self, device: &impl ReceiveFilter, wanted: &HashSet<Mac>) -> Vec<String> {
        for &mac in self.asked.macs.difference(wanted) {
            let _ = device.set_extra_mac(mac, false);
        }
        let refusal = |&mac: &Mac| {
            let error = device.set_extra_mac(mac, true).or_else(|_| device.promiscuous()).err()?;
            Some(format!("the frames for the virtual MAC {mac}: {error}"))
        };
        wanted.difference(&self.asked.macs).filter_map(refusal).collect()
    }

    fn set_vlans(&self, device: &impl ReceiveFilter, wanted: &HashSet<u16>) -> Option<String> {
        for &vlan in self.asked.vlans.difference(wanted) {
            let _ = device.set_vlan(vlan, false);
        }
        let mut new: Vec<_> = wanted.difference(&self.asked.vlans).copied().collect();
        new.sort_unstable();
        let refusal = |vlan| device.set_vlan(vlan, true).err().map(|error| (vlan, error));
        let refusals: Vec<_> = new.into_iter().filter_map(refusal).collect();
        let ((vlan, error), more) = refusals.split_first()?;
        // This helps on virtio. A virtual function may say yes, and go on filtering.
        let _ = device.promiscuous();
        let more =
            if more.is_empty() { String::new() } else { format!(" and {} more", more.len()) };
        Some(format!("VLAN {vlan}{more}, until its host allows the function its VLANs: {error}"))
    }

    fn set_groups(&mut self, device: &impl ReceiveFilter, wanted: &Wanted) -> Option<String> {
        let needs_no_list = self.has_refused_list && self.takes_all_groups == Some(true);
        if wanted.groups != self.asked.groups && !needs_no_list {
            self.has_refused_list = device.set_groups(&self.asked.groups, &wanted.groups).is_err();
        }
        let is_listed = !self.has_refused_list && wanted.groups.len() <= LONGEST_SURE_LIST;
        if (is_listed && !wanted.all_groups) || self.takes_all_groups.is_some() {
            return None;
        }
        let widened = device.all_multicast().or_else(|_| device.promiscuous());
        self.takes_all_groups = Some(widened.is_ok());
        let lost = match is_listed {
            true => "the multicast of a shared subnet, and the host's less common groups",
            false => "the multicast that Neighbor Discovery and the host's daemons need",
        };
        widened.err().map(|error| format!("{lost}: {error}"))
    }
}

impl ReceiveFilter for Link {
    fn set_extra_mac(&self, mac: Mac, wanted: bool) -> Result<()> {
        let frames = Frames::For(mac);
        Ok(if wanted { self.receive(frames) } else { self.stop_receiving(frames) }?)
    }

    /// A packet socket gets every VLAN.
    fn set_vlan(&self, _: u16, _: bool) -> Result<()> {
        Ok(())
    }

    fn set_groups(&self, old: &HashSet<Mac>, new: &HashSet<Mac>) -> Result<()> {
        new.difference(old).try_for_each(|&group| self.set_extra_mac(group, true))?;
        old.difference(new).try_for_each(|&group| self.set_extra_mac(group, false))
    }

    fn all_multicast(&self) -> Result<()> {
        Ok(self.receive(Frames::Multicast)?)
    }

    fn promiscuous(&self) -> Result<()> {
        Ok(self.receive(Frames::All)?)
    }
}

#[cfg(test)]
mod tests {
    use hopline_control::{Routes, Topology};

    use super::*;

    /// What the first of two devices wants, with these keys on it, and the second in this subnet.
    fn wanted(keys: &str, second: &str) -> Wanted {
        let interface = |n, address| {
            format!(
                "[[interface]]\nname = 'i{n}'\ndevice = 'net_null{n}'\naddresses = ['{address}/64']\n"
            )
        };
        let text = interface(0, "2001:db8::1") + keys + &interface(1, second);
        let config = hopline_config::parse(&text).unwrap().config;
        let link = hopline_control::Link { mac: Mac([2; 6]), mtu: 1500, up: true };
        let (routes, _) = Routes::build(Topology::new(config, vec![link; 2]), vec![], 0).unwrap();
        let all = routes.tables().interfaces();
        Wanted::of_device(&all.iter().filter(|it| it.port == 0).collect::<Vec<_>>(), all)
    }

    #[test]
    fn a_shared_subnet_needs_every_group() {
        let [alone, shared] = ["2001:db8:1::1", "2001:db8::1"].map(|second| wanted("", second));
        assert_eq!((alone.groups.len(), alone.all_groups, shared.all_groups), (5, false, true));
    }

    #[test]
    fn a_twin_on_a_vlan_needs_the_vlan_and_every_group_and_fits_a_short_list() {
        let vlan = "[[interface]]\nname = 'v'\nparent = 'i0'\nvlan = 7\nhost_interface = 'v0'\n";
        let wanted = wanted(vlan, "2001:db8:1::1");
        assert_eq!((wanted.vlans, wanted.all_groups), ([7].into(), true));
        assert!(wanted.groups.contains(&Mac([1, 0, 0x5e, 0, 0, 5])));
        assert!(wanted.groups.len() <= LONGEST_SURE_LIST);
    }
}
