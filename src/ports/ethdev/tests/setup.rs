//! What each driver ends up with.

use super::{drivers::*, *};

#[test]
fn every_driver_starts_plainly_without_a_warning() {
    for driver in ALL {
        let rig = Rig::started(driver, |_| {});
        rig.want(Wanted::default());
        assert!(rig.receives(None, 1500) && rig.port.is_up(), "{}", driver.name);
        assert_eq!(rig.warnings(), [""; 0], "{}", driver.name);
    }
}

#[test]
fn a_clouds_nic_runs_with_a_twin_and_says_once_what_it_may_miss() {
    for driver in [ENA, GVE, MANA] {
        let rig = Rig::started(driver, |_| {});
        rig.want(with_twin());
        rig.want(Wanted { groups: [OSPF, Mac([0x33; 6])].into(), ..with_twin() });
        assert!(rig.receives(None, 1500));
        rig.expect_warning("may filter out the multicast that");
    }
}

#[test]
fn a_twin_gets_its_routing_protocols_even_where_all_multicast_is_ignored() {
    for driver in [I40E, IAVF, IXGBEVF, IGBVF, MLX5, VMXNET3] {
        let rig = Rig::started(driver, |_| {});
        rig.want(with_twin());
        assert!(rig.card.receives(OSPF, None, 100), "{}", driver.name);
        assert!(!rig.card.with(|it| it.promiscuous) && rig.warnings().is_empty());
    }
}

#[test]
fn the_multicast_filter_opens_no_wider_than_it_must() {
    let width = |driver, count: u8| {
        let rig = Rig::started(driver, |_| {});
        let groups = (0..count).map(|group| Mac([0x33, 0x33, 0, 0, 0, group]));
        rig.want(Wanted { groups: groups.clone().collect(), ..Wanted::default() });
        assert!(groups.into_iter().all(|group| rig.card.receives(group, None, 100)));
        rig.card.with(|it| (it.all_multicast, it.promiscuous))
    };
    let trusted = Driver { all_multicast: Support::Works, ..IXGBEVF };
    assert_eq!([width(trusted, 30), width(trusted, 31)], [(false, false), (true, false)]);
    assert_eq!([width(VMXNET3, 0), width(VMXNET3, 1)], [(false, false), (true, false)]);
    assert_eq!(width(Driver { all_multicast: Support::Missing, ..VMXNET3 }, 1), (false, true));
}

#[test]
fn a_jumbo_mtu_reaches_the_device_however_its_driver_passes_it_on() {
    for driver in [I40E, ENA, GVE, IAVF, IGBVF, MLX5, Driver { set_mtu: Support::Refused, ..I40E }]
    {
        let rig = Rig::started(driver, |plan| plan.mtu = 8000);
        assert!(rig.receives(None, 8000) && rig.port.mtu() == 8000, "{}", driver.name);
        assert!(rig.warnings().is_empty());
    }
}

#[test]
fn the_default_mtu_yields_to_a_smaller_device_and_a_configured_one_does_not() {
    let small = Driver { max_mtu: 1460, ..GVE };
    assert_eq!(Rig::started(small, |_| {}).port.mtu(), 1460);
    let error = Rig::new(small, |plan| plan.mtu = 1600).open().unwrap_err();
    assert!(error.to_string().contains("at most 1460"), "{error}");
}

#[test]
fn a_vf_keeps_receiving_when_it_starts_with_more_than_the_pfs_mtu() {
    let rig = Rig::started(IXGBEVF, |plan| plan.has_vlans = true);
    rig.want(with_vlans([10]));
    assert!(rig.receives(None, 1500) && rig.receives(Some(10), 1496));
    rig.expect_warning("refuses an MTU of 1504");

    let rig = Rig::started(IXGBEVF, |plan| plan.mtu = 9000);
    assert!(rig.receives(None, 1500) && rig.port.mtu() == 1500);
    rig.expect_warning("refuses an MTU of 9000, and runs with 1500");
}

#[test]
fn a_vf_keeps_receiving_when_a_reload_asks_for_more_than_the_pfs_mtu() {
    let rig = Rig::started(IXGBEVF, |_| {});
    assert!(rig.port.raise_mtu(&rig.plan, 1600).is_err());
    assert!(rig.receives(None, 1500) && rig.port.mtu() == 1500);
    rig.want(with_vlans([10]));
    rig.want(with_vlans([10, 11]));
    assert!(rig.receives(Some(11), 1496));
    rig.expect_warning("refuses an MTU of 1504");
}

#[test]
fn the_first_vlan_of_a_running_device_gets_room_for_its_tag() {
    let rig = Rig::started(Driver { pf_mtu: Some(9000), ..IXGBEVF }, |_| {});
    rig.want(with_vlans([10]));
    rig.port.raise_mtu(&rig.plan, 1600).unwrap();
    assert!(rig.receives(Some(10), 1600) && rig.warnings().is_empty());
}

#[test]
fn vlans_arrive_beside_untagged_frames_on_every_driver() {
    for driver in ALL {
        let rig = Rig::started(driver, |plan| plan.has_vlans = true);
        rig.want(with_vlans([10, 20]));
        rig.want(with_vlans([20, 30]));
        for vlan in [None, Some(0), Some(20), Some(30)] {
            assert!(rig.receives(vlan, 1400), "{}: {vlan:?}", driver.name);
        }
    }
}

#[test]
fn a_host_that_grants_few_vlans_costs_only_the_others() {
    let rig = Rig::started(IAVF, |plan| plan.has_vlans = true);
    rig.want(with_vlans(1..=10));
    assert!(rig.receives(Some(7), 1500) && !rig.receives(Some(8), 1500));
    rig.expect_warning("VLAN 8 and 2 more");
    rig.want(with_vlans(11..=17));
    assert!(rig.receives(Some(17), 1500), "those that have gone make room");
}

#[test]
fn each_driver_gets_the_most_queues_that_it_takes() {
    let queues = |driver, workers| {
        let rig = Rig::new(driver, |plan| plan.queues = workers);
        let setup = rig.open().unwrap().setup;
        (setup.rx_queues, setup.tx_queues, setup.interrupts, rig.warnings().len())
    };
    assert_eq!(queues(I40E, 7), (7, 7, true, 0));
    assert_eq!(queues(GVE, 7), (7, 7, false, 0));
    assert_eq!(queues(VMXNET3, 7), (4, 7, true, 1));
    assert_eq!(queues(IXGBEVF, 3), (2, 3, true, 1));
    assert_eq!(queues(IXGBEVF, 7), (4, 4, true, 0));
    assert_eq!(queues(MANA, 3), (2, 2, true, 1));
    assert_eq!(queues(MANA, 8), (4, 4, true, 1));
}

#[test]
fn a_driver_that_does_not_tell_is_taken_to_chain_jumbo_frames() {
    let chains = |driver, mtu| Rig::new(driver, |plan| plan.mtu = mtu).open().unwrap().chains_mbufs;
    assert_eq!([chains(GVE, 8000), chains(GVE, 1500), chains(I40E, 8000)], [true, false, false]);
}

#[test]
fn a_mac_is_set_or_let_in_some_other_way_or_refused_with_advice() {
    let with_mac = |driver| Rig::new(driver, |plan| plan.mac = Some(VRRP));
    for (driver, promiscuous) in [(I40E, false), (Driver { macs: Support::Refused, ..I40E }, true)]
    {
        let rig = with_mac(driver);
        rig.open().unwrap();
        assert!(rig.card.receives(VRRP, None, 100));
        assert_eq!(rig.card.with(|it| it.promiscuous), promiscuous);
    }
    let error = with_mac(ENA).open().unwrap_err().to_string();
    assert!(error.contains("only on 04:04:04:04:04:04; remove `mac`"), "{error}");
}

#[test]
fn a_virtual_mac_that_cannot_be_let_in_is_a_warning() {
    let rig = Rig::started(ENA, |_| {});
    rig.want(Wanted { macs: [VRRP].into(), ..Wanted::default() });
    rig.expect_warning("the virtual MAC 00:00:5e:00:01:07");
}
