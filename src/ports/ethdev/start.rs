//! Configures and starts a device, with as much as it will take of what its port wants.

use std::hash::{BuildHasher, RandomState};

use anyhow::{Context, Result};
use hopline_dataplane::{Mac, limits::DEFAULT_MTU};
use hopline_dpdk::{Capabilities, Error, Setup};
use tracing::{debug, warn};

use super::{Ethdev, mtu::Mtu, quirks::Quirks};
use crate::ports::{
    attach,
    kind::Kind,
    plan::{Plan, mtu_within},
};

const LOCALLY_ADMINISTERED: u8 = 0x02;

/// What a port had before its device was opened this time.
#[derive(Clone, Copy)]
pub(super) struct Past {
    /// Zero if it had none.
    pub(super) mac: Mac,
    /// False if that was in another router, whose `mac` key may have chosen the address.
    pub(super) was_open: bool,
}

/// How a device has come to run.
#[derive(Clone, Copy, Debug)]
pub(in crate::ports) struct Started {
    pub(in crate::ports) setup: Setup,
    /// Whether a frame may arrive in several mbufs.
    pub(in crate::ports) chains_mbufs: bool,
    pub(super) mac: Mac,
    pub(super) mtu: Mtu,
}

pub(super) fn start(device: &impl Ethdev, plan: &Plan, mtu: u16, past: Past) -> Result<Started> {
    let capabilities = device.capabilities()?;
    let wanted = Mtu::new(plan, mtu, &capabilities, device.buffers())?;
    let own = device.mac()?;
    let setups = setups(plan, &capabilities, wanted);
    let mut errors = Vec::new();
    for &setup in &setups {
        let outcome = match device.configure(&setup) {
            Ok(()) => {
                let mac = set_mac(device, plan, own, choose_mac(plan, own, past))?;
                let is_nic = plan.kind == Kind::Nic;
                let negotiated = if is_nic { wanted.negotiate(device) } else { (wanted, None) };
                device.start().map(|()| (mac, negotiated))
            }
            Err(error) => Err(error),
        };
        match outcome {
            Ok((mac, (mtu, refusal))) => {
                if let Some(refusal) = refusal {
                    mtu.warn_of(wanted, &refusal, plan);
                }
                warn_of_fewer_queues(plan, &setups[0], &setup, &errors);
                if setup.vlan_filter {
                    // Frames with only a priority in their tag. Some devices pass them anyhow.
                    let _ = device.set_vlan(0, true);
                }
                return Ok(Started {
                    setup,
                    chains_mbufs: chains_mbufs(device, plan, mtu),
                    mac,
                    mtu,
                });
            }
            Err(error) => {
                debug!(?setup, "{plan}: {error}");
                errors.push(error);
            }
        }
    }
    // The last try has asked for the least, so its error names no want that could be dropped.
    Err(attach::explain(plan, errors.pop().expect("there is a set-up")))
}

/// The ways to run a device, the best first. No driver reports that it lacks receive interrupts,
/// or takes only a power of two of queues, or only as many for receive as for transmit.
fn setups(plan: &Plan, device: &Capabilities, mtu: Mtu) -> Vec<Setup> {
    let quirks = Quirks::of(device);
    let most = match plan.kind.fills_every_queue() {
        true => u16::MAX,
        false if quirks.one_queue => 1,
        false => plan.queues,
    };
    let (rx, tx) = (most.min(device.rx_queues), most.min(device.tx_queues));
    let mut queues = vec![(rx, tx)];
    if plan.kind == Kind::Nic {
        let power_of_two = |count: u16| 1 << count.max(1).ilog2();
        let pairs = power_of_two(rx.min(tx));
        queues.extend([(power_of_two(rx), tx), (pairs, pairs), (1, 1)]);
        queues.dedup();
    }
    // The uio drivers have one interrupt for the whole device, which DPDK itself reads.
    let may_interrupt = plan.may_sleep && plan.nic.as_ref().is_some_and(|nic| !nic.uses_uio);
    let interrupts: &[bool] = if may_interrupt { &[true, false] } else { &[false] };
    let with = |(rx_queues, tx_queues)| {
        interrupts.iter().map(move |&interrupts| Setup {
            rx_queues,
            tx_queues,
            descriptors: plan.descriptors(),
            mtu: mtu.configured(plan),
            only_pool: false,
            interrupts,
            vlan_filter: quirks.must_ask_for_vlans,
        })
    };
    queues.into_iter().flat_map(with).collect()
}

fn warn_of_fewer_queues(plan: &Plan, best: &Setup, taken: &Setup, errors: &[Error]) {
    if let Some(error) = errors.first().filter(|_| taken.rx_queues < best.rx_queues) {
        let (asked, taken) = (best.rx_queues, taken.rx_queues);
        warn!(
            "{plan} refuses {asked} queues, so only {taken} of the workers receive from it: {error}"
        );
    }
}

fn choose_mac(plan: &Plan, own: Mac, past: Past) -> Mac {
    // The kernel's end of a tap has the device's address, and some devices have none.
    let usable = Some(own).filter(|mac| mac.is_station() && plan.kind != Kind::Tap);
    let had = Some(past.mac).filter(|mac| mac.is_station());
    // Most virtual devices, and a virtual function that its host gives no address, make up another
    // each time that they are opened.
    let may_be_new = plan.makes_up_mac() || (plan.kind == Kind::Nic && past.was_open);
    let kept = had.filter(|_| may_be_new && own.0[0] & LOCALLY_ADMINISTERED != 0);
    plan.mac.or(kept).or(usable).or(had).unwrap_or_else(|| {
        let [a, b, c, d, e, ..] = RandomState::new().hash_one(own).to_ne_bytes();
        Mac([LOCALLY_ADMINISTERED, a, b, c, d, e])
    })
}

/// Returns the address that the device will receive on.
fn set_mac(device: &impl Ethdev, plan: &Plan, own: Mac, wanted: Mac) -> Result<Mac> {
    if let Some(link) = &plan.link {
        // The link filters for us. But a start switches promiscuous mode off unless it was asked
        // for, and it is not ours to switch off.
        if link.was_promiscuous() {
            device.promiscuous()?;
        }
        return Ok(wanted);
    }
    // Setting the MAC of these would change the kernel's end.
    let is_settable = !plan.kind.is_linux() && plan.kind != Kind::Tap;
    if wanted == own || (is_settable && device.set_mac(wanted).is_ok()) {
        return Ok(wanted);
    }
    if plan.kind == Kind::Nic && plan.mac.is_none() && own.is_station() {
        return Ok(own);
    }
    let widened = device.promiscuous();
    // A virtual device without that switch has no filter either.
    if plan.kind == Kind::Nic {
        widened.with_context(|| format!("the NIC receives only on {own}; remove `mac`"))?;
    }
    Ok(wanted)
}

/// A NIC whose driver does not tell may split any frame that is above the usual 2 KiB.
fn chains_mbufs(device: &impl Ethdev, plan: &Plan, mtu: Mtu) -> bool {
    let may_get_jumbo_frames = mtu.largest > mtu_within(Plan::buffers_for(DEFAULT_MTU));
    device.chains_mbufs().unwrap_or(plan.kind == Kind::Nic && may_get_jumbo_frames)
}
