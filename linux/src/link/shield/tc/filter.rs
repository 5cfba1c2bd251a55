//! One of a shield's tc filters, and its place among the others.

use std::{io, ops::Range};

use netlink_packet_core::DefaultNla;
use netlink_packet_route::{
    RouteNetlinkMessage,
    tc::{TcAttribute, TcBpfFlags, TcFilterBpfOption, TcHandle, TcHeader, TcOption},
};

use super::{CREATE, Direction, Shield, message, unless_gone};
use crate::{
    device::Device,
    link::filter,
    netlink::{Netlink, nested, number, text},
};

const TC_HEADER: usize = 20;
const TCA_CHAIN: u16 = 11;
const TCA_BPF_OPS_LEN: u16 = 4;
const TCA_BPF_OPS: u16 = 5;
/// `ETH_P_ALL`, as a filter's header has it.
const ALL_PROTOCOLS: u32 = 3_u16.to_be() as u32;
/// The handles that tell our filters from others of the same priority.
const HANDLES: Range<u16> = 0x4870..0x4878;

/// A qdisc, or a filter.
pub(super) struct Entry {
    pub(super) header: TcHeader,
    pub(super) kind: String,
    /// A frame starts in chain 0, and reaches another only from there.
    chain: u32,
}

impl Entry {
    pub(super) fn parse(payload: &[u8]) -> Option<Self> {
        let header = TcHeader::parse(payload).ok()?;
        let find = |kind| nested(payload.get(TC_HEADER..)?, kind);
        let chain = find(TCA_CHAIN).and_then(number).unwrap_or(0);
        Some(Self { header, kind: text(find(libc::TCA_KIND)?), chain })
    }

    pub(super) fn priority(&self) -> u32 {
        self.header.info >> 16
    }

    fn has_handle(&self, handle: TcHandle) -> bool {
        self.kind == "bpf" && self.header.handle == handle
    }

    /// Each priority is also listed by itself, without a handle.
    fn is_foreign_filter(&self) -> bool {
        let is_ours = { HANDLES }.any(|minor| self.has_handle(TcHandle { major: 0, minor }));
        self.header.handle != TcHandle::UNSPEC && !is_ours
    }
}

/// One side of a shield.
#[derive(Clone, Copy)]
pub(super) struct Filter {
    shield: Shield,
    direction: Direction,
    handle: TcHandle,
}

impl Filter {
    pub(super) fn new(shield: Shield, direction: Direction) -> Self {
        let number = match (shield, direction) {
            (Shield::Ip, Direction::Ingress) => 0,
            (Shield::Ipv6, Direction::Ingress) => 1,
            (Shield::Ipv6, Direction::Egress) => 2,
            (Shield::Ip, Direction::Egress) => 3,
        };
        Self { shield, direction, handle: TcHandle { major: 0, minor: HANDLES.start + number } }
    }

    /// A copy that does its work while it is moved.
    pub(super) fn stand_in(self) -> Self {
        Self { handle: TcHandle { major: 0, minor: self.handle.minor + 4 }, ..self }
    }

    pub(super) fn add(self, netlink: &mut Netlink, device: &Device) -> io::Result<()> {
        let priority = first_priority(&chain(self.direction, netlink, device)?);
        let mut filter = message(device, parent(self.direction));
        (filter.header.handle, filter.header.info) = (self.handle, priority << 16 | ALL_PROTOCOLS);
        let options = program(self.shield, self.direction).map(TcOption::Bpf).into();
        filter.attributes = vec![TcAttribute::Kind("bpf".into()), TcAttribute::Options(options)];
        netlink.change(RouteNetlinkMessage::NewTrafficFilter(filter), CREATE)
    }

    pub(super) fn find(self, netlink: &mut Netlink, device: &Device) -> io::Result<Option<Entry>> {
        Ok(chain(self.direction, netlink, device)?
            .into_iter()
            .find(|it| it.has_handle(self.handle)))
    }

    pub(super) fn remove(self, netlink: &mut Netlink, device: &Device) -> io::Result<()> {
        let Some(Entry { header, .. }) = self.find(netlink, device)? else { return Ok(()) };
        let mut filter = message(device, parent(self.direction));
        (filter.header.handle, filter.header.info) = (header.handle, header.info);
        unless_gone(netlink.change(RouteNetlinkMessage::DelTrafficFilter(filter), 0))
    }

    /// The filters of others that run before this one, if it is `present`.
    pub(super) fn earlier(self, present: &[Entry]) -> impl Iterator<Item = &Entry> {
        let place = present.iter().position(|it| it.has_handle(self.handle));
        present[..place.unwrap_or(0)].iter().filter(|it| it.is_foreign_filter())
    }
}

/// All the filters of one priority must have one kind and one protocol, so ours takes the first
/// priority that is free or has the like of it.
pub(super) fn first_priority(present: &[Entry]) -> u32 {
    present.iter().fold(1, |priority, other| {
        let is_alike = other.kind == "bpf" && other.header.info & 0xffff == ALL_PROTOCOLS;
        priority + u32::from(other.priority() == priority && !is_alike)
    })
}

/// The filters that every frame meets, in the order in which they run.
pub(super) fn chain(
    direction: Direction,
    netlink: &mut Netlink,
    device: &Device,
) -> io::Result<Vec<Entry>> {
    let mut found = filters(direction, netlink, device)?;
    found.retain(|filter| filter.chain == 0);
    Ok(found)
}

pub(super) fn filters(
    direction: Direction,
    netlink: &mut Netlink,
    device: &Device,
) -> io::Result<Vec<Entry>> {
    let request = RouteNetlinkMessage::GetTrafficFilter(message(device, parent(direction)));
    netlink.list(&request, Entry::parse)
}

fn parent(direction: Direction) -> TcHandle {
    let minor = match direction {
        Direction::Ingress => TcHandle::MIN_INGRESS,
        Direction::Egress => TcHandle::MIN_EGRESS,
    };
    TcHandle { major: u16::MAX, minor }
}

fn program(shield: Shield, direction: Direction) -> [TcFilterBpfOption; 3] {
    let (mut length, mut code) = (0_u16, Vec::new());
    for step in filter::drop_protocols(shield.ethertypes(), direction.exempt()) {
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
