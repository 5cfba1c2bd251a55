//! What passes between a link and the host, in both families.

mod floods;
mod groups;
mod protocols;
mod vrfs;

use std::net::IpAddr;

use hopline_config::Loaded;
use hopline_dataplane::{
    InterfaceId, Mac,
    wire::{
        ethernet,
        ipv4::{self, TCP, UDP},
        ipv6,
    },
};

use crate::{
    net::{Sent, router_mac},
    rig::Rig,
};

const BFD: u16 = 3784;
const BGP: u16 = 179;
const OSPF: u8 = 89;
const SYN: u8 = 0x02;
const ACK: u8 = 0x10;
const PEER_MAC: Mac = Mac([2, 0, 0, 0, 9, 9]);
const TWINS: [InterfaceId; 2] = [InterfaceId(0), InterfaceId(1)];

#[derive(Clone, Copy, Debug)]
enum Family {
    V4,
    V6,
}

const FAMILIES: [Family; 2] = [Family::V4, Family::V6];

impl Family {
    /// The router is host 1 in the subnets 0 to 2.
    fn at(self, subnet: u8, host: u16) -> IpAddr {
        let [high, low] = host.to_be_bytes();
        match self {
            Self::V4 => [10, subnet, high, low].into(),
            Self::V6 => [0x2001, 0xdb8, subnet.into(), 0, 0, 0, 0, host].into(),
        }
    }

    /// A group of the link.
    fn group(self, number: u8) -> IpAddr {
        match self {
            Self::V4 => [224, 0, 0, number].into(),
            Self::V6 => [0xff02, 0, 0, 0, 0, 0, 0, number.into()].into(),
        }
    }
}

/// Ports 0 and 1 have twins, and port 1 the keys `p1`. Host 2 on port 0 is a static neighbor.
fn config(p1: &str) -> Loaded {
    let port = |n| {
        format!(
            "[[interface]]\nname = 'p{n}'\ndevice = 'net_null{n}'\n\
             addresses = ['10.{n}.0.1/16', '2001:db8:{n}::1/64']\n"
        )
    };
    let twinned = |n| format!("{}host_interface = 'p{n}-host'\n", port(n));
    let neighbors = FAMILIES.map(|family| {
        format!("[[neighbor]]\naddress = '{}'\nmac = '{PEER_MAC}'\n", family.at(0, 2))
    });
    let text = format!("{}{}{p1}\n{}{}", twinned(0), twinned(1), port(2), neighbors.concat());
    hopline_config::parse(&text).unwrap()
}

fn packet(source: IpAddr, destination: IpAddr, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let packet = match (source, destination) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            ipv4::Header { source, destination, protocol, tos: 0, ttl: 255, ident: 1 }
                .packet(payload)
        }
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            let (next_header, traffic_class, flow_label, hop_limit) = (protocol, 0, 0, 255);
            ipv6::Header { source, destination, next_header, traffic_class, flow_label, hop_limit }
                .packet(payload)
        }
        _ => None,
    };
    packet.unwrap()
}

fn udp((source, from): (IpAddr, u16), (destination, to): (IpAddr, u16)) -> Vec<u8> {
    let header = [from, to, 32, 0].map(u16::to_be_bytes).concat();
    packet(source, destination, UDP, &[&header[..], &[0; 24]].concat())
}

fn tcp((source, from): (IpAddr, u16), (destination, to): (IpAddr, u16), flags: u8) -> Vec<u8> {
    let header = [from, to, 0, 0, 0, 0, 0x5000 | u16::from(flags), 0, 0, 0];
    packet(source, destination, TCP, &header.map(u16::to_be_bytes).concat())
}

fn frame(source: Mac, destination: Mac, packet: &[u8]) -> Vec<u8> {
    let ethertype = if packet[0] >> 4 == 4 { ethernet::IPV4 } else { ethernet::IPV6 };
    ethernet::Header { destination, source, vlan: None, ethertype }.frame(packet)
}

/// A packet as it arrives on `port`, for the router's MAC or its group's.
fn arriving(port: usize, packet: &[u8]) -> Vec<u8> {
    let destination = match (packet[0] >> 4, packet[16], packet[24]) {
        (4, 224.., _) => Mac([1, 0, 0x5e, packet[17] & 0x7f, packet[18], packet[19]]),
        (6, _, 0xff) => Mac([0x33, 0x33, packet[36], packet[37], packet[38], packet[39]]),
        _ => router_mac(port),
    };
    frame(PEER_MAC, destination, packet)
}

/// A packet as the host sends it on the twin of `port`.
fn leaving(port: usize, packet: &[u8]) -> Vec<u8> {
    frame(router_mac(port), PEER_MAC, packet)
}

impl Rig {
    /// What the host gets, and on which twins, when a frame arrives on `port`.
    fn host_gets(&mut self, port: usize, frame: &[u8]) -> &[(InterfaceId, Vec<u8>)] {
        self.twins.frames.clear();
        self.queue(port, [frame.to_vec()]);
        self.run();
        &self.twins.frames
    }

    /// Whether a frame that arrives on `port` is given to that port's twin, as it is.
    fn reaches_host(&mut self, port: usize, frame: &[u8]) -> bool {
        self.host_gets(port, frame).iter().any(|(twin, got)| twin.index() == port && got == frame)
    }

    fn host_sends(&mut self, port: usize, frame: &[u8]) -> Sent {
        self.control.send_from_host(TWINS[port], frame);
        self.run()
    }
}

impl Sent {
    /// The ports that a frame has left by.
    fn ports_of(&self, frame: &[u8]) -> Vec<usize> {
        self.0.iter().filter(|sent| sent.frame == frame).map(|sent| sent.port).collect()
    }
}
