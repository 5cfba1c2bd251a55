//! How each driver behaves, as read in the source of DPDK 22.11 and of Linux's host drivers.

/// What a driver does with a call that changes a setting.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Support {
    Works,
    Missing,
    Refused,
    /// The call succeeds, and changes nothing.
    Ignored,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Queues {
    Any,
    /// `configure` refuses others.
    PowerOfTwo,
    /// `configure` takes any number, and `start` then refuses others.
    PowerOfTwoAtStart,
    /// A power of two, and as many for transmit.
    EqualPowerOfTwo,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Vlans {
    /// All pass while the filter is off.
    FilteredIfAsked,
    /// The same, and untagged frames are lost once the filter has an entry.
    FilteredWithoutUntagged,
    /// The host passes those that are asked for, and grants this many.
    FilteredByHost(usize),
    NoFilter,
}

#[derive(Clone, Copy)]
pub(super) struct Driver {
    pub(super) name: &'static str,
    pub(super) max_queues: (u16, u16),
    pub(super) queues: Queues,
    pub(super) has_interrupts: bool,
    pub(super) max_mtu: u16,
    pub(super) room_for_tag: bool,
    /// The MTU until `set_mtu`, if the driver ignores that of `configure`.
    pub(super) initial_mtu: Option<u16>,
    pub(super) set_mtu: Support,
    pub(super) takes_mtu_while_running: bool,
    /// The MTU of a VF's physical function. A VF that asks for more receives nothing.
    pub(super) pf_mtu: Option<u16>,
    pub(super) reports_chaining: bool,
    pub(super) macs: Support,
    pub(super) has_random_mac: bool,
    pub(super) vlans: Vlans,
    /// How many groups its list keeps. Of a longer one it drops the rest.
    pub(super) multicast_list: Option<usize>,
    pub(super) all_multicast: Support,
    pub(super) promiscuous: Support,
}

/// A physical port. It has no multicast list.
pub(super) const I40E: Driver = Driver {
    name: "net_i40e",
    max_queues: (64, 64),
    queues: Queues::Any,
    has_interrupts: true,
    max_mtu: 9702,
    room_for_tag: true,
    initial_mtu: None,
    set_mtu: Support::Works,
    takes_mtu_while_running: false,
    pf_mtu: None,
    reports_chaining: true,
    macs: Support::Works,
    has_random_mac: false,
    vlans: Vlans::FilteredIfAsked,
    multicast_list: None,
    all_multicast: Support::Works,
    promiscuous: Support::Works,
};

/// A cloud's device has no filter to set: the cloud decides what reaches it.
const IN_A_CLOUD: Driver = Driver {
    room_for_tag: false,
    macs: Support::Missing,
    vlans: Vlans::NoFilter,
    all_multicast: Support::Missing,
    promiscuous: Support::Missing,
    ..I40E
};

pub(super) const ENA: Driver = Driver {
    name: "net_ena",
    max_mtu: 9216,
    initial_mtu: Some(1500),
    takes_mtu_while_running: true,
    reports_chaining: false,
    ..IN_A_CLOUD
};

/// The driver of DPDK 23.11, which has jumbo frames.
pub(super) const GVE: Driver = Driver {
    name: "net_gve",
    has_interrupts: false,
    max_mtu: 8896,
    initial_mtu: Some(1460),
    reports_chaining: false,
    ..IN_A_CLOUD
};

pub(super) const MANA: Driver = Driver {
    name: "net_mana",
    max_queues: (16, 6),
    queues: Queues::EqualPowerOfTwo,
    max_mtu: 1500,
    set_mtu: Support::Missing,
    ..IN_A_CLOUD
};

/// A virtual function that its host does not trust and gives no MAC.
const UNTRUSTED: Driver = Driver {
    has_random_mac: true,
    vlans: Vlans::FilteredByHost(8),
    all_multicast: Support::Ignored,
    ..I40E
};

pub(super) const IAVF: Driver = Driver {
    name: "net_iavf",
    multicast_list: Some(64),
    promiscuous: Support::Ignored,
    ..UNTRUSTED
};

/// On an 82599 whose own MTU is 1500.
pub(super) const IXGBEVF: Driver = Driver {
    name: "net_ixgbe_vf",
    max_queues: (4, 4),
    queues: Queues::PowerOfTwoAtStart,
    room_for_tag: false,
    takes_mtu_while_running: true,
    pf_mtu: Some(1500),
    multicast_list: Some(30),
    promiscuous: Support::Missing,
    ..UNTRUSTED
};

pub(super) const IGBVF: Driver = Driver {
    name: "net_e1000_igb_vf",
    max_queues: (1, 1),
    room_for_tag: false,
    set_mtu: Support::Missing,
    multicast_list: Some(30),
    promiscuous: Support::Ignored,
    ..UNTRUSTED
};

/// Before the driver came to pass on the configured MTU.
pub(super) const MLX5: Driver = Driver {
    name: "mlx5_pci",
    initial_mtu: Some(1500),
    takes_mtu_while_running: true,
    vlans: Vlans::FilteredWithoutUntagged,
    multicast_list: Some(127),
    ..I40E
};

/// It would take an MTU while it runs, but `hopline-dpdk` refuses in its place.
pub(super) const VMXNET3: Driver =
    Driver { name: "net_vmxnet3", queues: Queues::PowerOfTwo, ..I40E };

pub(super) const ALL: [Driver; 9] = [I40E, ENA, GVE, MANA, IAVF, IXGBEVF, IGBVF, MLX5, VMXNET3];
