//! Finds interfaces and VRFs by name.

use crate::{Attachment, Config, DEFAULT_VRF, Device, Error, Interface, error::Fault, word::Word};

impl Config {
    /// The interface that a route file would mean by `name`.
    pub fn interface(&self, name: &str) -> Result<&Interface, Error> {
        Ok(self.find_interface(Word::detached(name))?)
    }

    /// The VRF that is named, or else that of the interface, or else the default one.
    pub(crate) fn choose_vrf(
        &self,
        vrf: Option<Word>,
        interface: Option<Word>,
    ) -> Result<&str, Fault> {
        match (vrf, interface) {
            (Some(name), _) => self.vrfs().find(|vrf| name.is(vrf)).ok_or_else(|| {
                let mut known: Vec<&str> = self.vrfs().collect();
                known.sort_unstable();
                known.dedup();
                name.fault(format!("no interface is in a VRF {name}")).suggest(name.text, known)
            }),
            (None, Some(name)) => Ok(&self.find_interface(name)?.vrf),
            (None, None) => Ok(DEFAULT_VRF),
        }
    }

    /// The names of all VRFs, with repeats.
    pub(crate) fn vrfs(&self) -> impl Iterator<Item = &str> {
        self.interfaces.iter().map(|interface| interface.vrf.as_str()).chain([DEFAULT_VRF])
    }

    /// The interface that `name` or the zone of `host` gives. If both do, they must agree.
    pub(crate) fn named_link(
        &self,
        vrf: &str,
        name: Option<Word>,
        host: Option<Word>,
    ) -> Result<Option<&Interface>, Fault> {
        let named = name.map(|name| self.find_interface_in(vrf, name)).transpose()?;
        let Some(zone) = host.and_then(Word::zone) else { return Ok(named) };
        let zoned = self.find_interface_in(vrf, zone)?;
        match named {
            Some(Interface { name, .. }) if *name != zoned.name => {
                Err(zone.fault(format!("this address is on {}, not on {name}", zoned.name)))
            }
            _ => Ok(Some(zoned)),
        }
    }

    fn find_interface_in(&self, vrf: &str, name: Word) -> Result<&Interface, Fault> {
        let interface = self.find_interface(name)?;
        check_vrf(interface, vrf, name).map(|()| interface)
    }

    /// By its own name or, failing that, by the name that Linux knows it under.
    pub(crate) fn find_interface(&self, name: Word) -> Result<&Interface, Fault> {
        let all = || self.interfaces.iter();
        all()
            .find(|interface| name.is(&interface.name))
            .or_else(|| all().find(|each| linux_names(each).any(|linux| name.text == linux)))
            .or_else(|| all().find(|each| linux_names(each).any(|linux| name.is(linux))))
            .ok_or_else(|| {
                let known = all().map(|interface| interface.name.as_str());
                name.fault(format!("there is no interface {name}")).suggest(name.text, known)
            })
    }

    pub(crate) fn interface_named(&self, name: &str) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.name == name)
    }

    pub(crate) fn same_interface(&self, name: &str) -> Result<&Interface, Error> {
        self.interface_named(name).ok_or_else(|| Error(format!("there is no interface {name}")))
    }
}

pub(crate) fn check_vrf(interface: &Interface, vrf: &str, place: Word) -> Result<(), Fault> {
    let Interface { name, vrf: own, .. } = interface;
    if own == vrf {
        return Ok(());
    }
    Err(place.fault(format!("{name} is in VRF {own}, not in VRF {vrf}")))
}

impl Interface {
    /// All the names that a route may give it by.
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        linux_names(self).chain([self.name.as_str()])
    }
}

fn linux_names(interface: &Interface) -> impl Iterator<Item = &str> {
    let device = match &interface.attachment {
        Attachment::Device(Device::Linux { name, .. }) => Some(name.as_str()),
        _ => None,
    };
    device.into_iter().chain(interface.host_interface.as_deref())
}
