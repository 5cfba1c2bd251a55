//! IPv6 on the control core. The messages here are written and read byte by byte, so that a fault
//! in the router's own layouts cannot hide.

mod advertise;
mod arbitrary;
mod follow;
mod host;
mod icmp;
mod mld;
mod nd;

use std::{net::Ipv6Addr, time::Duration};

use hopline_config::Loaded;
use hopline_control::{Emitted, NeighborState, Simulator};
use hopline_dataplane::{
    Mac,
    wire::{checksum, ethernet},
};

use crate::net::{Net, Sent, router_mac, topology};

/// A static neighbor on port 0.
const A: &str = "2001:db8::a";
/// A host on port 1.
const B: &str = "2001:db8:1::b";
/// The router on ports 0 and 1.
const OWN: [&str; 2] = ["2001:db8::1", "2001:db8:1::1"];
const LINK_LOCAL: [&str; 3] = ["fe80::ff:fe00:1", "fe80::ff:fe00:2", "fe80::ff:fe00:3"];

const ICMP: u8 = 58;
const ECHO: u8 = 128;
const SOLICIT: u8 = 135;
const ADVERT: u8 = 136;
const ROUTER: u8 = 0x80;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;

fn ip(text: &str) -> Ipv6Addr {
    text.parse().unwrap()
}

fn mac_of(host: &str) -> Mac {
    let [.., a, b, c, d] = ip(host).octets();
    Mac([2, 6, a, b, c, d])
}

fn solicited_node(host: &str) -> String {
    Ipv6Addr::from(ip("ff02::1:ff00:0").to_bits() | ip(host).to_bits() & 0xff_ffff).to_string()
}

/// Ports 0 and 1 have 2001:db8:N::1/64. `p2` has the other keys of the last interface.
fn config(p2: &str, rest: &str) -> Loaded {
    let port = |n| format!("[[interface]]\nname = 'p{n}'\ndevice = 'net_null{n}'\n");
    let dual = |n| format!("{}addresses = ['10.{n}.0.1/16', '2001:db8:{n}::1/64']\n", port(n));
    let a = format!("[[neighbor]]\naddress = '{A}'\nmac = '{}'", mac_of(A));
    let text = format!("{}{}{}{p2}\n{rest}\n{a}", dual(0), dual(1), port(2));
    hopline_config::parse(&text).unwrap()
}

/// A router at the moment of its start.
fn starting(p2: &str, rest: &str) -> Net {
    let mut loaded = config(p2, rest);
    let routes = loaded.take_routes();
    Net { router: Simulator::new_ip(Duration::ZERO, topology(loaded.config), routes).unwrap() }
}

/// A router that has been up for two minutes.
fn started(p2: &str, rest: &str) -> Net {
    let mut net = starting(p2, rest);
    net.wait_ms(120_000);
    net
}

fn packet(from: &str, to: &str, next_header: u8, hops: u8, payload: &[u8]) -> Vec<u8> {
    let [high, low] = u16::try_from(payload.len()).unwrap().to_be_bytes();
    let start = [0x60, 0, 0, 0, high, low, next_header, hops];
    [&start[..], &ip(from).octets(), &ip(to).octets(), payload].concat()
}

fn pseudo_header(addresses: &[u8], protocol: u8, length: usize) -> u16 {
    let length = u32::try_from(length).unwrap().to_be_bytes();
    checksum::sum(0, &[addresses, &length, &[0, protocol]].concat())
}

/// A packet of ICMPv6, UDP or TCP, with its checksum filled in.
fn summed(from: &str, to: &str, protocol: u8, hops: u8, message: &[u8]) -> Vec<u8> {
    let mut packet = packet(from, to, protocol, hops, message);
    let at = match protocol {
        6 => 16,
        17 => 6,
        _ => 2,
    };
    checksum::fill(pseudo_header(&packet[8..40], protocol, message.len()), &mut packet[40..], at);
    packet
}

fn icmp(from: &str, to: &str, hops: u8, kind: u8, body: &[u8]) -> Vec<u8> {
    summed(from, to, ICMP, hops, &[&[kind, 0, 0, 0], body].concat())
}

fn ping(from: &str, to: &str) -> Vec<u8> {
    icmp(from, to, 64, ECHO, b"\0\x01\0\x01ping")
}

/// UDP that is numbered in its source port.
fn udp(from: &str, to: &str, number: u16) -> Vec<u8> {
    summed(from, to, 17, 64, &[&number.to_be_bytes()[..], &[0, 9, 0, 8, 0, 0]].concat())
}

/// Puts an extension header behind the fixed one. `rest` is all of it but the first byte.
fn extended(inner: &[u8], kind: u8, rest: &[u8]) -> Vec<u8> {
    let mut packet = [&inner[..40], &[inner[6]], rest, &inner[40..]].concat();
    let length = u16::try_from(packet.len() - 40).unwrap();
    packet[4..7].copy_from_slice(&[&length.to_be_bytes()[..], &[kind]].concat());
    packet
}

/// The part of a packet's payload from `start` to `end`, as a fragment.
fn fragment(whole: &[u8], start: usize, end: usize) -> Vec<u8> {
    let payload = &whole[40..];
    let [high, low] =
        u16::try_from(start + usize::from(end < payload.len())).unwrap().to_be_bytes();
    extended(&[&whole[..40], &payload[start..end]].concat(), 44, &[0, high, low, 0, 0, 0, 7])
}

fn mac_option(kind: u8, mac: Mac) -> Vec<u8> {
    [&[kind, 1][..], &mac.0].concat()
}

fn about(flags: u8, target: &str, options: &[u8]) -> Vec<u8> {
    [&[flags, 0, 0, 0][..], &ip(target).octets(), options].concat()
}

fn solicitation(from: &str, target: &str) -> Vec<u8> {
    let options = if from == "::" { Vec::new() } else { mac_option(1, mac_of(from)) };
    icmp(from, &solicited_node(target), 255, SOLICIT, &about(0, target, &options))
}

fn advertisement(port: usize, target: &str, flags: u8, mac: Mac) -> Vec<u8> {
    let to = if flags & SOLICITED == 0 { "ff02::1" } else { LINK_LOCAL[port] };
    icmp(target, to, 255, ADVERT, &about(flags, target, &mac_option(2, mac)))
}

fn frame(port: usize, vlan: Option<u16>, packet: &[u8]) -> Vec<u8> {
    let destination = match packet[24..40] {
        [0xff, .., a, b, c, d] => Mac([0x33, 0x33, a, b, c, d]),
        _ => router_mac(port),
    };
    let source = Mac([2, 6, 0, 0, 0, 0]);
    ethernet::Header { destination, source, vlan, ethertype: ethernet::IPV6 }.frame(packet)
}

/// An IPv6 packet that has left the router.
#[derive(Debug)]
struct Out {
    at: Duration,
    port: usize,
    link: ethernet::Header,
    bytes: Vec<u8>,
}

impl Out {
    /// Checks the checksum of whole ICMPv6.
    fn new(sent: &Emitted) -> Option<Self> {
        let (link, bytes) = ethernet::Header::parse(&sent.frame).unwrap();
        if link.ethertype != ethernet::IPV6 {
            return None;
        }
        let bytes = bytes[..40 + usize::from(u16::from_be_bytes([bytes[4], bytes[5]]))].to_vec();
        let out = Self { at: sent.at, port: sent.port, link, bytes };
        let message = out.message();
        let sum = checksum::sum(pseudo_header(&out.bytes[8..40], ICMP, message.len()), message);
        assert!(message.is_empty() || sum == 0xffff, "{out:?}");
        Some(out)
    }

    /// The ICMPv6 message, which may be behind the hop-by-hop header of MLD.
    fn message(&self) -> &[u8] {
        match self.bytes[6] {
            ICMP => &self.bytes[40..],
            0 if self.bytes.get(40) == Some(&ICMP) => &self.bytes[48..],
            _ => &[],
        }
    }

    fn address(bytes: &[u8]) -> String {
        Ipv6Addr::from(*bytes.first_chunk::<16>().unwrap()).to_string()
    }

    fn source(&self) -> String {
        Self::address(&self.bytes[8..])
    }

    fn destination(&self) -> String {
        Self::address(&self.bytes[24..])
    }

    /// The target of a solicitation or advertisement.
    fn target(&self) -> String {
        Self::address(&self.message()[8..])
    }
}

impl Sent {
    fn ipv6(&self) -> Vec<Out> {
        self.0.iter().filter(|sent| !sent.to_host).filter_map(Out::new).collect()
    }

    fn of_kind(&self, kind: u8) -> Vec<Out> {
        self.ipv6().into_iter().filter(|out| out.message().first() == Some(&kind)).collect()
    }

    /// The one message of a type.
    #[track_caller]
    fn only(&self, kind: u8) -> Out {
        let [only] = self.of_kind(kind).try_into().unwrap();
        only
    }

    /// The type, code and next four bytes of each ICMPv6 error.
    fn errors(&self) -> Vec<(u8, u8, u32)> {
        let error = |out: Out| match *out.message() {
            [kind @ ..128, code, _, _, a, b, c, d, ..] => {
                Some((kind, code, u32::from_be_bytes([a, b, c, d])))
            }
            _ => None,
        };
        self.ipv6().into_iter().filter_map(error).collect()
    }

    /// The number and the MAC of each UDP packet.
    fn udp6(&self) -> Vec<(u16, Mac)> {
        let udp = self.ipv6().into_iter().filter(|out| out.bytes[6] == 17);
        udp.map(|it| (u16::from_be_bytes([it.bytes[40], it.bytes[41]]), it.link.destination))
            .collect()
    }
}

impl Net {
    fn send6(&mut self, port: usize, packet: &[u8]) -> Sent {
        self.router.receive(port, [&frame(port, None, packet)[..]]);
        self.sent()
    }

    /// A host answers a solicitation.
    fn answer6(&mut self, port: usize, host: &str) -> Sent {
        self.send6(port, &advertisement(port, host, SOLICITED | OVERRIDE, mac_of(host)))
    }

    fn state6(&self, host: &str) -> Option<NeighborState> {
        let mut all = self.router.control().ip_neighbors();
        all.find(|entry| entry.key.address == ip(host)).map(|entry| entry.state)
    }

    fn reload6(&mut self, p2: &str, rest: &str) -> Sent {
        let mut loaded = config(p2, rest);
        let routes = loaded.take_routes();
        self.router.reload_ip(loaded.config, routes).unwrap();
        self.sent()
    }
}
