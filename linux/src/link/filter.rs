//! The classic BPF programs for a link's packet sockets and tc filters.

use libc::sock_filter;

use crate::cbpf::{load_word, skip, verdict};

const TC_ACT_UNSPEC: u32 = u32::MAX;
const TC_ACT_SHOT: u32 = 2;

/// For a packet socket: accepts no frame.
pub(super) fn nothing() -> [sock_filter; 1] {
    [verdict(0)]
}

/// For a packet socket: accepts all but the frames that leave.
pub(super) fn arrivals() -> [sock_filter; 4] {
    let is_leaving = skip(libc::PACKET_OUTGOING.into(), 1, 0);
    [load(libc::SKF_AD_PKTTYPE), is_leaving, verdict(u32::MAX), verdict(0)]
}

/// For a packet socket: accepts what arrives on the device `index`, but for frames with an 802.1ad
/// tag. The kernel takes the tag out, and the driver would put it back as an 802.1Q tag.
pub(super) fn arrivals_on(index: u32) -> [sock_filter; 10] {
    [
        load(libc::SKF_AD_IFINDEX),
        skip(index, 0, 7),
        load(libc::SKF_AD_PKTTYPE),
        skip(libc::PACKET_OUTGOING.into(), 5, 0),
        load(libc::SKF_AD_VLAN_TAG_PRESENT),
        skip(0, 2, 0),
        load(libc::SKF_AD_VLAN_TPID),
        skip(libc::ETH_P_8021Q.cast_unsigned(), 0, 1),
        verdict(u32::MAX),
        verdict(0),
    ]
}

/// For tc: drops these protocols, tagged or not, unless a frame has the mark `exempt`. It leaves
/// the rest to other filters.
pub(super) fn drop_protocols(ethertypes: &[u16], exempt: Option<u32>) -> Vec<sock_filter> {
    let pass = |mark| [load(libc::SKF_AD_MARK), skip(mark, 0, 1), verdict(TC_ACT_UNSPEC)];
    let drop = |&ethertype: &u16| [skip(ethertype.into(), 0, 1), verdict(TC_ACT_SHOT)];
    let mut program: Vec<_> = exempt.into_iter().flat_map(pass).collect();
    program.push(load(libc::SKF_AD_PROTOCOL));
    program.extend(ethertypes.iter().flat_map(drop));
    program.push(verdict(TC_ACT_UNSPEC));
    program
}

/// Loads something that the kernel knows of the frame.
fn load(property: i32) -> sock_filter {
    load_word((libc::SKF_AD_OFF + property).cast_unsigned())
}
