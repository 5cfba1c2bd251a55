//! Hides a link's IPv4 and ARP traffic from the host's stack.
//!
//! An ingress filter runs after packet sockets have had their copy. This is a tc filter, because
//! tcx, which would go with the process, needs Linux 6.6.

use std::io;

use netlink_packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::{
    RouteNetlinkMessage,
    tc::{TcAttribute, TcBpfFlags, TcFilterBpfOption, TcHandle, TcMessage, TcOption},
};

use super::{filter, journal::Change};
use crate::{device::Device, netlink::Netlink};

const TCA_BPF_OPS_LEN: u16 = 4;
const TCA_BPF_OPS: u16 = 5;
const ALL_PROTOCOLS: u16 = 3;
/// Tells our filter from others of the same priority.
const HANDLE: TcHandle = TcHandle { major: 0, minor: 0x4870 };
const INGRESS: TcHandle = TcHandle { major: u16::MAX, minor: TcHandle::MIN_INGRESS };
const EGRESS: TcHandle = TcHandle { major: u16::MAX, minor: TcHandle::MIN_EGRESS };

pub(super) fn raise(netlink: &mut Netlink, device: &Device) -> io::Result<()> {
    let create = NLM_F_CREATE | NLM_F_EXCL;
    match netlink.change(RouteNetlinkMessage::NewQueueDiscipline(qdisc(device)), create) {
        Ok(()) => Change::Qdisc.record(netlink, device)?,
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => (),
        Err(error) => return Err(error),
    }
    Change::Shield.record(netlink, device)?;
    let mut message = ingress_filter(device);
    message.attributes.push(TcAttribute::Options(program().map(TcOption::Bpf).into()));
    netlink.change(RouteNetlinkMessage::NewTrafficFilter(message), create)
}

pub(super) fn remove_filter(netlink: &mut Netlink, device: &Device) -> io::Result<()> {
    unless_gone(netlink.change(RouteNetlinkMessage::DelTrafficFilter(ingress_filter(device)), 0))
}

/// Leaves the qdisc in place if somebody else has hung a filter on it since.
pub(super) fn remove_qdisc(netlink: &mut Netlink, device: &Device) -> io::Result<()> {
    let mut in_use = false;
    for parent in [INGRESS, EGRESS] {
        let filters = RouteNetlinkMessage::GetTrafficFilter(message(device, parent));
        netlink.dump(filters, |_| in_use = true)?;
    }
    if in_use {
        return Ok(());
    }
    unless_gone(netlink.change(RouteNetlinkMessage::DelQueueDiscipline(qdisc(device)), 0))
}

fn unless_gone(removed: io::Result<()>) -> io::Result<()> {
    match removed.as_ref().map_err(io::Error::raw_os_error) {
        Err(Some(libc::ENOENT | libc::EINVAL)) => Ok(()),
        _ => removed,
    }
}

fn message(device: &Device, parent: TcHandle) -> TcMessage {
    let mut message = TcMessage::with_index(device.index.cast_signed());
    message.header.parent = parent;
    message
}

fn qdisc(device: &Device) -> TcMessage {
    let mut message = message(device, TcHandle::CLSACT);
    message.header.handle = TcHandle { major: u16::MAX, minor: 0 };
    message.attributes.push(TcAttribute::Kind("clsact".into()));
    message
}

fn ingress_filter(device: &Device) -> TcMessage {
    let first_priority = 1 << 16;
    let mut message = message(device, INGRESS);
    message.header.handle = HANDLE;
    message.header.info = first_priority | u32::from(ALL_PROTOCOLS.to_be());
    message.attributes.push(TcAttribute::Kind("bpf".into()));
    message
}

fn program() -> [TcFilterBpfOption; 3] {
    let (mut length, mut code) = (0_u16, Vec::new());
    for step in filter::drop_routed_protocols() {
        length += 1;
        code.extend(step.code.to_ne_bytes());
        code.extend([step.jt, step.jf]);
        code.extend(step.k.to_ne_bytes());
    }
    [
        TcFilterBpfOption::Other(DefaultNla::new(TCA_BPF_OPS_LEN, length.to_ne_bytes().into())),
        TcFilterBpfOption::Other(DefaultNla::new(TCA_BPF_OPS, code)),
        TcFilterBpfOption::Flags(TcBpfFlags::DirectAction),
    ]
}
