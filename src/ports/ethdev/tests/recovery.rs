//! Devices that fail in service.

use hopline_dpdk::Fault;

use super::{drivers::*, *};

impl Rig {
    fn fail(&self, fault: Option<Fault>) {
        self.card.with(|state| state.fault = fault);
    }

    fn counts(&self) -> (Option<&'static str>, u64, u64) {
        let health = self.health();
        (health.fault(), health.faults, health.recoveries)
    }
}

#[test]
fn a_device_is_down_at_once_and_comes_back_with_all_that_it_had() {
    let faults = [Fault::ResetRequested, Fault::Error, Fault::Removed];
    for (driver, fault) in ALL.into_iter().flat_map(|driver| faults.map(|fault| (driver, fault))) {
        let driver = Driver { pf_mtu: None, ..driver };
        let rig = Rig::started(driver, |plan| {
            (plan.mtu, plan.has_vlans) = (driver.max_mtu.min(8000), true);
        });
        rig.want(Wanted { macs: [VRRP].into(), vlans: [10].into(), ..with_twin() });
        let (mac, mtu) = (rig.port.mac(), rig.port.mtu());
        let frames = [(mac, None, mtu), (mac, Some(10), mtu), (VRRP, None, 64), (OSPF, None, 64)];
        let arriving = || frames.map(|(to, vlan, length)| rig.card.receives(to, vlan, length));
        let before = arriving();
        assert!(before == [true; 4] || driver.vlans == Vlans::NoFilter, "{}", driver.name);

        rig.fail(Some(fault));
        assert!(!rig.port.is_up());
        assert_eq!(rig.run(1), [2]);
        assert!(rig.port.is_up() && rig.card.probes.get() == 2);
        assert_eq!((rig.port.mac(), arriving()), (mac, before), "{}", driver.name);
        assert_eq!(rig.counts(), (None, 1, 1));
    }
}

#[test]
fn a_missing_device_is_tried_ever_less_often_and_reported_once() {
    let rig = Rig::started(I40E, |_| {});
    rig.is_plugged_in.set(false);
    rig.fail(Some(Fault::Removed));
    assert_eq!(rig.counts(), (Some("removed"), 1, 0));
    rig.expect_warning("is out of service: removed");
    assert_eq!(rig.run(40), [2, 4, 8, 16, 32, 64, 128, 228, 328]);
    assert!(rig.card.state.borrow().is_none(), "the kernel waits until it is closed");
    assert_eq!((rig.warnings().len(), rig.port.is_up()), (1, false));

    rig.is_plugged_in.set(true);
    assert_eq!(rig.run(20), [28]);
    assert_eq!(rig.counts(), (None, 1, 1));
}

#[test]
fn a_device_that_keeps_failing_waits_longer_until_it_has_been_stable() {
    let rig = Rig::started(IAVF, |_| {});
    let wait = |seconds| {
        rig.fail(Some(Fault::ResetRequested));
        rig.run(seconds)
    };
    assert_eq!([wait(1), wait(1), wait(61), wait(1)], [[2], [3], [5], [2]]);
    assert_eq!(rig.counts(), (None, 4, 4));
}

#[test]
fn a_driver_that_recovers_by_itself_is_left_alone_and_then_given_the_changes() {
    let rig = Rig::started(Driver { pf_mtu: None, ..IXGBEVF }, |_| {});
    rig.fail(Some(Fault::Recovering));
    rig.want(with_vlans([10]));
    rig.port.raise_mtu(&rig.plan, 1600).unwrap();
    assert!(rig.run(30).is_empty() && !rig.port.is_up() && rig.port.losses().missed == 0);
    assert_eq!(rig.counts(), (Some("recovering"), 1, 0));

    rig.fail(None);
    assert!(rig.run(1).is_empty() && rig.port.is_up() && rig.receives(Some(10), 1600));
    assert_eq!(rig.counts(), (None, 1, 1));
}

#[test]
fn a_recovering_device_is_closed_only_if_its_driver_gives_up() {
    let rig = Rig::started(I40E, |_| {});
    rig.fail(Some(Fault::Recovering));
    assert!(rig.run(600).is_empty());
    rig.fail(Some(Fault::Error));
    assert_eq!((rig.run(1), rig.counts()), (vec![2], (None, 1, 1)));
}

#[test]
fn what_a_reload_changes_while_the_device_is_away_holds_when_it_is_back() {
    let rig = Rig::started(IAVF, |_| {});
    rig.is_plugged_in.set(false);
    rig.fail(Some(Fault::Removed));
    rig.run(1);
    rig.want(with_vlans([30]));
    rig.port.raise_mtu(&rig.plan, 1900).unwrap();
    assert!(rig.port.raise_mtu(&rig.plan, 9000).is_err(), "the buffers stay as they are");
    rig.is_plugged_in.set(true);
    rig.run(1);
    assert!(rig.receives(Some(30), 1900) && rig.port.mtu() == 1900);
}

#[test]
fn the_mtu_follows_what_the_host_allows_at_each_reset() {
    let rig = Rig::started(Driver { pf_mtu: Some(9000), ..IXGBEVF }, |plan| plan.mtu = 9000);
    for mtu in [1500, 9000] {
        rig.card.driver.set(Driver { pf_mtu: Some(mtu), ..IXGBEVF });
        rig.fail(Some(Fault::ResetRequested));
        rig.run(1);
        assert!(rig.receives(None, mtu) && rig.port.mtu() == mtu);
    }
}

#[test]
fn losses_add_up_across_resets_and_a_failed_device_is_not_read() {
    let rig = Rig::started(I40E, |_| {});
    for (fault, total) in [(Fault::ResetRequested, 5), (Fault::Removed, 10)] {
        rig.card.with(|state| state.missed = 5);
        assert_eq!(rig.port.losses().missed, total);
        rig.fail(Some(fault));
        assert_eq!(rig.port.losses().missed, total);
        rig.run(1);
        assert_eq!(rig.port.losses().missed, total, "a counter never falls");
    }
}

#[test]
fn a_device_that_a_failed_replacement_has_kept_is_recovered_too() {
    let rig = Rig::started(I40E, |_| {});
    drop(rig.port.close());
    assert!(rig.run(1).is_empty(), "it is the other router's for now");
    rig.port.give_up(&rig.plan, rig.now.get());
    assert_eq!((rig.run(1), rig.counts()), (vec![1], (None, 1, 1)));
}
