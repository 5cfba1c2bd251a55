//! The first steps on the NICs that need more than a binding. docs/devices.md has them in full.

use hopline_linux::Nic;

/// The PCI device ids of the ixgbevf, igbvf and iavf drivers.
const INTEL_FUNCTIONS: [u16; 19] = [
    0x10ed, 0x1515, 0x152e, 0x1530, 0x1564, 0x1565, 0x15a8, 0x15a9, 0x15b4, 0x15c5, 0x10ca, 0x1520,
    0x152d, 0x152f, 0x154c, 0x1571, 0x1889, 0x374d, 0x37cd,
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Guide {
    Ena,
    Gve,
    Netvsc,
    Mana,
    IntelFunction,
    Mlx5,
}

impl Guide {
    pub(super) fn of_nic(nic: &Nic) -> Option<Self> {
        match nic.id {
            (0x1d0f, _) => Some(Self::Ena),
            (0x1ae0, _) => Some(Self::Gve),
            (0x1414, _) => Some(Self::Mana),
            (0x8086, device) if INTEL_FUNCTIONS.contains(&device) => Some(Self::IntelFunction),
            _ => (nic.driver.as_deref() == Some("mlx5_core")).then_some(Self::Mlx5),
        }
    }

    pub(super) fn of_link(driver: Option<&str>) -> Option<Self> {
        (driver == Some("hv_netvsc")).then_some(Self::Netvsc)
    }

    pub(super) fn title(self) -> &'static str {
        match self {
            Self::Ena => "AWS (ena)",
            Self::Gve => "Google Cloud (gve)",
            Self::Netvsc => "Azure (netvsc)",
            Self::Mana => "Azure (mana)",
            Self::IntelFunction => "an Intel virtual function",
            Self::Mlx5 => "Mellanox (mlx5)",
        }
    }

    pub(super) fn steps(self) -> &'static [&'static str] {
        match self {
            Self::Ena => &[
                "keep the first network interface for logging in, and give Hopline the others",
                "turn each one's source/destination check off, or AWS drops what is routed",
                "install librte-net-ena; set `mtu = 9001` for jumbo frames, and leave `mac` out",
            ],
            Self::Gve => &[
                "create the instance with --can-ip-forward, and keep nic0 for logging in",
                "install librte-net-gve, and leave `mac` out; DPDK 22.11 has no jumbo frames on it",
                "give the interface its address as a /32, and reach the gateway with `onlink`",
            ],
            Self::Netvsc => &[
                "keep eth0 for logging in, and turn IP forwarding on for each other NIC in Azure",
                "name it as it is for the socket driver; for DPDK, take the last part of `readlink \
                 /sys/class/net/NAME/device` as its `device`",
                "for DPDK, run `driverctl -b vmbus set-override UUID uio_hv_generic`, and name its \
                 virtual function in `eal_args`: [\"-a\", \"ADDRESS\"]",
            ],
            Self::Mana => &[
                "leave it bound to mana, and name the hv_netvsc interface that has the same MAC",
                "DPDK needs its mana driver, which Debian 12 lacks, and `modprobe mana_ib`",
                "add [\"-a\", \"ADDRESS,mac=MAC\"] to `eal_args`, and take its Linux interface down",
            ],
            Self::IntelFunction => &[
                "on the host, run `ip link set PORT vf N mac MAC trust on spoofchk off`; without \
                 trust it gets few VLANs and groups, and no virtual MAC",
                "keep the host's port up, with an MTU of at least this interface's",
                "leave `vlan` unset on the host, so that the tags reach Hopline",
            ],
            Self::Mlx5 => &[
                "leave it bound to mlx5_core, and install librte-net-mlx5 and ibverbs-providers",
                "run `modprobe -a ib_uverbs mlx5_ib`, and remove the addresses of its Linux interface",
                "on Azure, name the hv_netvsc interface that has the same MAC instead",
            ],
        }
    }
}
