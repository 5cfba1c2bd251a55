//! How the control core's frames and transit traffic share a port that is slow or refuses frames.
#![allow(clippy::unwrap_used)]

use std::{collections::VecDeque, net::Ipv4Addr, sync::Arc};

use hopline_dataplane::{
    wire::{ethernet, ipv4},
    *,
};

const MAC: Mac = Mac([2; 6]);
const DEVICE: InterfaceId = InterfaceId(0);
// The TOS byte tells the kinds of traffic apart.
const TRANSIT: u8 = 1;
const OWN: u8 = 2;
const PRIORITY: u8 = 3;

/// A link that takes frames in order while it has room, and stops at one that is too long.
struct Link {
    arriving: VecDeque<HeapPacket>,
    sent: Vec<Vec<u8>>,
    room: usize,
    max_frame: usize,
    /// If false, [`Port::can_send`] accepts frames that are too long.
    knows_its_limit: bool,
}

impl Port for Link {
    type Packet = HeapPacket;

    fn receive(&mut self, burst: &mut Burst<HeapPacket>) {
        burst.extend(self.arriving.drain(..burst.remaining_capacity().min(self.arriving.len())));
    }

    fn transmit(&mut self, burst: &mut Burst<HeapPacket>) {
        let fitting = burst.iter().take_while(|packet| packet.frame().len() <= self.max_frame);
        let count = fitting.count().min(self.room);
        self.room -= count;
        self.sent.extend(burst.drain(..count).map(|packet| packet.frame().to_vec()));
    }

    fn can_send(&self, packet: &HeapPacket) -> bool {
        !self.knows_its_limit || packet.frame().len() <= self.max_frame
    }
}

/// A router with one port, which sends everything back to a gateway there.
struct Router {
    dataplane: Arc<Dataplane<HeapPacket>>,
    worker: Worker<Link>,
    sequence: u64,
}

impl Router {
    fn new(max_frame: usize, knows_its_limit: bool) -> Self {
        let interface = Interface {
            id: DEVICE,
            name: "a".into(),
            port: 0,
            vlan: None,
            mac: MAC,
            mtu: 1500,
            vrf: VrfId(0),
            addresses: Vec::new(),
            addresses6: Vec::new(),
            hairpin: true,
            proxy_arp: false,
            source_check: SourceCheck::Off,
            has_twin: false,
            enabled: true,
            followed: <_>::default(),
        };
        let (mut routes, mut neighbors) =
            Tables::create(Interfaces::new(vec![interface]), 1, 1, &Epochs::default());
        let key = NeighborKey { scope: DEVICE, address: Ipv4Addr::new(10, 0, 0, 2).into() };
        let gateway = routes.add_next_hop(NextHop::Gateway(key));
        neighbors.set_gateway(gateway, Some(Adjacency { mac: Mac([4; 6]), interface: DEVICE }));
        routes.set_coarse(VrfId(0), Ipv4Addr::UNSPECIFIED..=Ipv4Addr::BROADCAST, gateway);

        let dataplane = Arc::new(Dataplane::new(routes.tables().clone()));
        let link = Link {
            arriving: VecDeque::new(),
            sent: Vec::new(),
            room: 0,
            max_frame,
            knows_its_limit,
        };
        Self { worker: Worker::new(0, dataplane.clone(), vec![link]), dataplane, sequence: 0 }
    }

    fn inject(&mut self, frame: &[u8], class: TxClass) {
        self.sequence += 1;
        let (packet, sequence) = (HeapPacket::new(frame), self.sequence);
        assert!(
            self.dataplane
                .inject(Injected { packet, port: 0, egress: DEVICE, class, sequence })
                .is_ok()
        );
    }

    /// Lets `transit` packets arrive, and the link find room for `room` frames.
    fn tick(&mut self, transit: usize, room: usize) {
        let link = self.worker.port(0);
        link.room = room;
        link.arriving.extend((0..transit).map(|_| HeapPacket::new(&frame(TRANSIT, 0, 100))));
        self.worker.poll();
    }

    fn sent(&mut self, tos: u8) -> usize {
        self.worker.port(0).sent.iter().filter(|frame| frame[ethernet::HEADER + 1] == tos).count()
    }

    fn dropped(&self, reason: DropReason) -> u64 {
        self.dataplane.totals().sum(|counters| counters.dropped(reason))
    }
}

fn frame(tos: u8, ident: u16, length: usize) -> Vec<u8> {
    let (source, destination) = (Ipv4Addr::new(192, 0, 2, 1), Ipv4Addr::new(198, 51, 100, 1));
    let header = ipv4::Header { source, destination, protocol: ipv4::UDP, tos, ttl: 9, ident };
    let link =
        ethernet::Header { destination: MAC, source: MAC, vlan: None, ethertype: ethernet::IPV4 };
    link.frame(&header.packet(&vec![0; length - link.size() - ipv4::HEADER]).unwrap())
}

/// Floods a link that takes 10 frames a tick. Returns how many of each kind left.
fn compete(own_per_tick: usize, own_length: usize, transit_per_tick: usize) -> (usize, usize) {
    let mut router = Router::new(1514, true);
    for _ in 0..2000 {
        (0..own_per_tick).for_each(|_| router.inject(&frame(OWN, 0, own_length), TxClass::Fair));
        router.tick(transit_per_tick, 10);
    }
    (router.sent(OWN), router.sent(TRANSIT))
}

#[test]
fn two_floods_get_the_same_number_of_bytes() {
    let (own, transit) = compete(30, 300, 30);
    assert!(own + transit == 20_000 && own.abs_diff(5000) < 300, "{own} and {transit}");
}

#[test]
fn a_flood_of_either_kind_takes_nothing_from_a_trickle_of_the_other() {
    let ((_, transit), (own, _)) = (compete(30, 100, 3), compete(3, 100, 30));
    assert!(transit > 5990 && own > 5990, "{transit} and {own} of 6000");
}

#[test]
fn a_frame_that_can_never_leave_holds_nothing_up_for_long() {
    for (knows_its_limit, reason) in
        [(true, DropReason::TransmitRefused), (false, DropReason::TransmitFull)]
    {
        let mut router = Router::new(200, knows_its_limit);
        router.inject(&frame(OWN, 0, 201), TxClass::Fair);
        for _ in 0..200 {
            router.inject(&frame(OWN, 0, 200), TxClass::Fair);
            router.tick(5, usize::MAX);
        }
        assert_eq!(
            (router.sent(TRANSIT), router.sent(OWN), router.dropped(reason)),
            (1000, 200, 1)
        );
    }
}

#[test]
fn a_slow_link_gets_a_released_queue_whole_and_in_order() {
    let mut router = Router::new(1514, true);
    let released: Vec<_> = (0..256).map(|ident| frame(OWN, ident, 60)).collect();
    released.iter().for_each(|frame| router.inject(frame, TxClass::Fair));
    for tick in 1..=128 {
        router.tick(0, 2);
        assert_eq!(router.dataplane.departed(0), 2 * tick);
    }
    assert_eq!(router.worker.port(0).sent, released);
}

#[test]
fn priority_frames_pass_both_floods() {
    let mut router = Router::new(1514, true);
    for _ in 0..100 {
        (0..30).for_each(|_| router.inject(&frame(OWN, 0, 60), TxClass::Fair));
        router.tick(30, 2);
    }
    router.inject(&frame(PRIORITY, 0, 60), TxClass::Priority);
    router.tick(30, 1);
    assert_eq!(router.sent(PRIORITY), 1);
}

#[test]
fn a_dead_port_gives_its_buffers_back() {
    let mut router = Router::new(1514, true);
    (0..300).for_each(|_| router.inject(&frame(OWN, 0, 60), TxClass::Fair));
    (0..3000).for_each(|_| router.tick(0, 0));
    assert_eq!(
        (router.dropped(DropReason::TransmitFull), router.dataplane.departed(0)),
        (300, 300)
    );
}

#[test]
fn a_transit_packet_that_can_never_leave_takes_no_others_with_it() {
    let mut router = Router::new(200, true);
    router.worker.port(0).arriving.push_back(HeapPacket::new(&frame(TRANSIT, 0, 201)));
    router.tick(5, 4);
    let drops = [DropReason::TransmitRefused, DropReason::TransmitFull];
    assert_eq!((router.sent(TRANSIT), drops.map(|reason| router.dropped(reason))), (4, [1, 1]));
}

#[test]
fn a_waiting_frame_has_not_departed_because_a_later_one_was_dropped() {
    let mut router = Router::new(200, true);
    for length in [200, 201, 200] {
        router.inject(&frame(OWN, 0, length), TxClass::Fair);
    }
    for (room, departed) in [(0, 0), (1, 2), (1, 3)] {
        router.tick(0, room);
        assert_eq!(router.dataplane.departed(0), departed);
    }
    assert_eq!((router.sent(OWN), router.dropped(DropReason::TransmitRefused)), (2, 1));
}
