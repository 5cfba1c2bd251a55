//! A control core that makes frames faster than the worker takes them.

use std::sync::Arc;

use hopline_control::{Control, Link, Routes, Surroundings, Time, Topology};
use hopline_dataplane::{
    BURST, Burst, Dataplane, HeapPacket, InterfaceId, Port, PuntQueue, Worker,
    wire::{arp::Operation, ethernet, ipv4},
};

use crate::net::{Net, arp, frame, header, icmp, ip, router_mac};

/// Receives one frame without end.
struct Flood(Vec<u8>);

impl Port for Flood {
    type Packet = HeapPacket;

    fn receive(&mut self, burst: &mut Burst<HeapPacket>) {
        burst.extend((0..BURST).map(|_| HeapPacket::new(&self.0)));
    }

    fn transmit(&mut self, burst: &mut Burst<HeapPacket>) {
        burst.clear();
    }
}

struct Heap;

impl Surroundings for Heap {
    type Packet = HeapPacket;

    fn allocate(&mut self, frame: &[u8]) -> Option<HeapPacket> {
        Some(HeapPacket::new(frame))
    }

    fn deliver(&mut self, _: InterfaceId, _: &[u8]) -> bool {
        true
    }
}

#[test]
fn neither_arp_on_two_links_nor_the_host_starves_pings() {
    let links = (0..3).map(|port| Link { mac: router_mac(port), mtu: 1500, up: true }).collect();
    let topology = Topology::new(Net::config("", "").config, links);
    let (routes, writer) = Routes::build(topology, Vec::new(), 1).unwrap();
    let dataplane = Arc::new(Dataplane::new(routes.tables().clone()));
    let mut control =
        Control::new(Time::ZERO, &routes, writer, dataplane.control_counters().clone());

    let request = |port| {
        let [host, router] = [9, 1].map(|last| ip(&format!("10.{port}.0.{last}")));
        frame(port, ethernet::ARP, &arp(Operation::Request, host, router).to_bytes())
    };
    let ping =
        frame(0, ethernet::IPV4, &header(ip("10.0.0.1"), ipv4::ICMP).packet(&icmp(8, 8)).unwrap());
    let ports = [ping.clone(), request(1), request(2)].map(Flood);
    let mut worker = Worker::new(0, dataplane.clone(), ports.into());

    let mut answered = Vec::new();
    for _ in 0..200 {
        worker.poll();
        let waiting = dataplane.punts_waiting(PuntQueue::Local);
        for _ in 0..4 {
            if control.has_room_for_host(&dataplane) {
                (0..BURST).for_each(|_| control.send_from_host(InterfaceId(0), &ping));
            }
            control.serve(Time::ZERO, &dataplane, &mut Heap);
        }
        answered.push(waiting - dataplane.punts_waiting(PuntQueue::Local));
    }
    assert!(answered[100..].iter().sum::<usize>() >= 100 * BURST / 4, "{answered:?}");
}
