//! The first pass over the inputs: when they start, what is odd in them, and what the devices that
//! replay lacks would have reported.

use std::{cmp::Reverse, collections::BTreeMap, net::Ipv4Addr, time::Duration};

use anyhow::{Result, bail};
use hopline_config::{Attachment, Config, Interface};
use hopline_control::Link;
use hopline_dataplane::{
    Mac,
    wire::{
        arp::{Arp, Operation},
        ethernet,
        ipv4::Ipv4,
    },
};
use ipnet::Ipv4Net;

use super::{capture::not_ethernet, input::Input, progress::Progress};

/// How many MACs are weighed for one port.
const CANDIDATES: usize = 4096;

/// What the inputs show.
pub(super) struct Survey {
    /// The time of the first frame.
    pub(super) start: Duration,
    /// Whether some time is finer than a microsecond.
    pub(super) nanoseconds: bool,
    /// One for each port.
    pub(super) links: Vec<Link>,
    pub(super) warnings: Vec<String>,
}

impl Survey {
    pub(super) fn take(config: &Config, inputs: &[Input], progress: Progress) -> Result<Self> {
        let mut ports: Vec<Port> =
            config.devices().map(|(each, _)| Port::new(config, each)).collect();
        let mut warnings = Vec::new();
        let (mut starts, mut nanoseconds) = (Vec::new(), false);
        for input in inputs {
            let tally = Tally::take(input, &mut ports[input.port], &progress)?;
            let name = input.path.display();
            warnings.extend(tally.oddities().map(|oddity| format!("{name}: {oddity}")));
            starts.extend(tally.start);
            nanoseconds |= tally.nanoseconds;
        }
        let links = ports.iter().zip(1..).map(|(port, number)| port.link(number)).collect();
        let start = starts.into_iter().min().unwrap_or_default();
        Ok(Self { start, nanoseconds, links, warnings })
    }
}

/// What one input holds.
#[derive(Default)]
struct Tally {
    start: Option<Duration>,
    nanoseconds: bool,
    filled: u64,
    out_of_order: u64,
    foreign: BTreeMap<String, u64>,
}

impl Tally {
    fn take(input: &Input, port: &mut Port, progress: &Progress) -> Result<Self> {
        let mut capture = input.open(progress)?;
        let (mut tally, mut latest) = (Self::default(), Duration::ZERO);
        // The second pass meets the same error, and reports it after the frames before it.
        while let Ok(Some(frame)) = capture.next() {
            tally.start.get_or_insert(frame.time);
            tally.nanoseconds |= frame.time.subsec_nanos() % 1000 != 0;
            tally.filled += u64::from(frame.filled);
            tally.out_of_order += u64::from(frame.time < latest);
            latest = latest.max(frame.time);
            port.weigh(&frame.bytes);
        }
        if let (None, Some(link)) = (tally.start, capture.foreign.keys().next()) {
            bail!("{} {}", input.path.display(), not_ethernet(link));
        }
        Ok(Self { foreign: capture.foreign, ..tally })
    }

    fn oddities(&self) -> impl Iterator<Item = String> {
        let skipped = (self.foreign.iter())
            .map(|(link, &count)| (count, format!("skipped as not Ethernet (link type {link})")));
        let others = [
            (self.filled, "cut short by the snap length, and filled up with zeros".to_owned()),
            (self.out_of_order, "out of time order, and played in the file's order".to_owned()),
        ];
        let counted = skipped.chain(others).filter(|(count, _)| *count > 0).map(|(count, what)| {
            format!("{count} {} {what}", if count == 1 { "packet" } else { "packets" })
        });
        counted.chain(self.start.is_none().then(|| "it holds no packets".to_owned()))
    }
}

/// Why a MAC seems to be the router's. ARP outweighs any amount of traffic.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Evidence {
    arp: u64,
    traffic: u64,
}

/// A device with its VLANs.
struct Port<'a> {
    device: &'a Interface,
    addresses: Vec<Ipv4Net>,
    candidates: BTreeMap<Mac, Evidence>,
}

impl<'a> Port<'a> {
    fn new(config: &Config, device: &'a Interface) -> Self {
        let on_device = |each: &&Interface| match &each.attachment {
            Attachment::Device(_) => each.name == device.name,
            Attachment::Vlan { parent, .. } => *parent == device.name,
        };
        let addresses = config.interfaces.iter().filter(on_device).flat_map(|each| &each.addresses);
        Self { device, addresses: addresses.copied().collect(), candidates: BTreeMap::new() }
    }

    fn weigh(&mut self, frame: &[u8]) {
        let parsed = ethernet::Header::parse(frame).filter(|_| self.device.mac.is_none());
        let Some((link, payload)) = parsed else { return };
        if link.ethertype == ethernet::ARP
            && let Some(arp) = Arp::parse(payload)
        {
            if self.owns(arp.sender) && arp.operation == Operation::Reply {
                self.credit(arp.sender_mac, |evidence| evidence.arp += 1);
            } else if self.owns(arp.target) {
                self.credit(link.destination, |evidence| evidence.arp += 1);
            }
        } else if link.ethertype == ethernet::IPV4
            && let Ok(to) = Ipv4::parse(payload).map(Ipv4::destination)
            && (self.owns(to) || !self.addresses.iter().any(|subnet| subnet.contains(&to)))
        {
            self.credit(link.destination, |evidence| evidence.traffic += 1);
        }
    }

    fn owns(&self, address: Ipv4Addr) -> bool {
        self.addresses.iter().any(|subnet| subnet.addr() == address)
    }

    fn credit(&mut self, mac: Mac, credit: impl FnOnce(&mut Evidence)) {
        let has_room = self.candidates.len() < CANDIDATES || self.candidates.contains_key(&mac);
        if mac.is_station() && has_room {
            credit(self.candidates.entry(mac).or_default());
        }
    }

    fn link(&self, number: u8) -> Link {
        let likeliest = self.candidates.iter().max_by_key(|&(mac, why)| (why, Reverse(mac)));
        let mac = self.device.mac.or(likeliest.map(|(mac, _)| *mac));
        let mtu = self.device.mtu.unwrap_or(hopline_dataplane::limits::DEFAULT_MTU);
        Link { mac: mac.unwrap_or(Mac([2, 0, 0, 0, 0xff, number])), mtu, up: true }
    }
}
