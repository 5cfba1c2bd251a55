//! Set-up and recovery, on fakes of the drivers whose hardware is not at hand.

mod drivers;
mod fake;
mod recovery;
mod setup;

use std::{
    cell::Cell,
    io,
    rc::Rc,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use hopline_config::Device;
use hopline_dataplane::Mac;
use hopline_linux::Nic;
use parking_lot::Mutex;
use tracing::{Level, subscriber::DefaultGuard};

use self::{
    drivers::Driver,
    fake::{Card, Fake},
};
use super::{EthdevPort, Health, Started};
use crate::ports::{filter::Wanted, kind::Kind, plan::Plan};

const OSPF: Mac = Mac([1, 0, 0x5e, 0, 0, 5]);
const VRRP: Mac = Mac([0, 0, 0x5e, 0, 1, 7]);

/// A port on a fake NIC, with its own clock and log.
struct Rig {
    plan: Plan,
    card: Rc<Card>,
    port: EthdevPort<Fake>,
    now: Cell<Instant>,
    is_plugged_in: Cell<bool>,
    log: Log,
    _logging: DefaultGuard,
}

impl Rig {
    fn new(driver: Driver, change: impl FnOnce(&mut Plan)) -> Self {
        let mut plan = Plan {
            name: "wan".into(),
            device: Device::Pci("0000:03:00.0".into()),
            kind: Kind::Nic,
            link: None,
            nic: Some(Nic::default()),
            origin: None,
            mac: None,
            default_mtu: 1500,
            mtu: 1500,
            has_vlans: false,
            may_sleep: true,
            queues: 1,
            node: None,
        };
        change(&mut plan);
        let log = Log::default();
        let writer = log.clone();
        let logger = tracing_subscriber::fmt().with_max_level(Level::WARN);
        Self {
            port: EthdevPort::new(&plan),
            plan,
            card: Card::new(driver),
            now: Instant::now().into(),
            is_plugged_in: true.into(),
            log,
            _logging: tracing::subscriber::set_default(
                logger.with_writer(move || writer.clone()).finish(),
            ),
        }
    }

    fn started(driver: Driver, change: impl FnOnce(&mut Plan)) -> Self {
        let rig = Self::new(driver, change);
        rig.open().unwrap_or_else(|error| panic!("{}: {error:#}", driver.name));
        rig
    }

    fn open(&self) -> Result<Started> {
        ensure!(self.is_plugged_in.get(), "there is no NIC");
        self.port.open(&self.plan, self.card.probe(self.plan.buffers()))
    }

    fn want(&self, wanted: Wanted) {
        self.port.set_filter(&self.plan, wanted);
    }

    fn health(&self) -> Health {
        self.port.health(&self.plan, self.now.get())
    }

    /// Lets time pass as the router does. Returns when it tried to open the device, in tenths of a
    /// second from now.
    fn run(&self, seconds: u32) -> Vec<u32> {
        let mut tries = Vec::new();
        for tick in 1..=seconds * 10 {
            self.now.set(self.now.get() + Duration::from_millis(100));
            let open = || {
                tries.push(tick);
                self.open().map(drop)
            };
            self.port.recover(&self.plan, || self.now.get(), || drop(self.port.close()), open);
        }
        tries
    }

    /// Whether a packet for the router's own MAC would arrive.
    fn receives(&self, vlan: Option<u16>, length: u16) -> bool {
        self.card.receives(self.port.mac(), vlan, length)
    }

    /// The warnings since the last call.
    fn warnings(&self) -> Vec<String> {
        let text = String::from_utf8(std::mem::take(&mut *self.log.0.lock())).unwrap();
        text.lines().map(Into::into).collect()
    }

    #[track_caller]
    fn expect_warning(&self, words: &str) {
        let warnings = self.warnings();
        let [warning] = &warnings[..] else { panic!("not one warning: {warnings:#?}") };
        assert!(warning.contains(words) && warning.contains("interface wan"), "{warning}");
    }
}

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl io::Write for Log {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        self.0.lock().write(text)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn with_twin() -> Wanted {
    Wanted { groups: [OSPF].into(), all_groups: true, ..Wanted::default() }
}

fn with_vlans(vlans: impl IntoIterator<Item = u16>) -> Wanted {
    Wanted { vlans: vlans.into_iter().collect(), ..Wanted::default() }
}
