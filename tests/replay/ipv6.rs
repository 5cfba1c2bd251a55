//! IPv6 and Neighbor Discovery in a replay.

use std::net::Ipv6Addr;

use etherparse::PacketBuilder;

use crate::{captures::*, *};

const CONFIG: &str = "
[[interface]]
name = 'lan'
device = 'absent0'
addresses = ['2001:db8:1::1/64']
advertise = true

[[interface]]
name = 'wan'
device = 'absent1'
addresses = ['2001:db8:2::1/64']
";

const CLIENT: &str = "2001:db8:1::7";
const SERVER: &str = "2001:db8:2::7";

fn octets(address: &str) -> [u8; 16] {
    address.parse::<Ipv6Addr>().expect("an address").octets()
}

fn host_mac(address: &str) -> Mac {
    let octets = octets(address);
    [2, 6, 0, 0, octets[5], octets[15]]
}

fn udp6([source, destination]: [Mac; 2], from: &str, to: &str, hop_limit: u8) -> Vec<u8> {
    let mut frame = Vec::new();
    let link = PacketBuilder::ethernet2(source, destination);
    let builder = link.ipv6(octets(from), octets(to), hop_limit).udp(7, 7);
    builder.write(&mut frame, b"data").expect("the payload fits");
    frame
}

/// A solicited Neighbor Advertisement.
fn advertisement(receiver: Mac, from: &str, to: &str) -> Vec<u8> {
    let mut frame = Vec::new();
    let link = PacketBuilder::ethernet2(host_mac(from), receiver);
    let builder = link.ipv6(octets(from), octets(to), 255).icmpv6_raw(136, 0, [0x60, 0, 0, 0]);
    let body = [&octets(from)[..], &[2, 1], &host_mac(from)].concat();
    builder.write(&mut frame, &body).expect("the payload fits");
    frame
}

#[test]
fn packets_wait_for_neighbor_discovery_and_the_trace_tells_of_it() {
    let packet = |to| (at(0), udp6([host_mac(CLIENT), LAN], CLIENT, to, 64));
    let inputs = [
        ("lan", pcap(&[packet(SERVER), packet("2001:db8:2::8")])),
        ("wan", pcap(&[(at(1500), advertisement(WAN, SERVER, "2001:db8:2::1"))])),
    ];
    let [folder, again] = [(); 2].map(|()| Folder::new(CONFIG));
    let (summary, _) = folder.replay(&inputs);
    let forwarded = udp6([WAN, host_mac(SERVER)], CLIENT, SERVER, 63);
    assert!(folder.sent("wan").contains(&(at(1500), forwarded)));
    assert!(summary["drops"]["neighbor_timeout"].as_u64() >= Some(1), "{summary}");
    again.replay(&inputs);
    assert!(["lan", "wan"].iter().all(|name| folder.sent(name) == again.sent(name)));

    let (trace, _) = folder.run("--in lan=in0 wan=in1 --out out --trace", 0);
    let parts = [
        "nd: who has 2001:db8:2::7, asks ",
        "nd: 2001:db8:2::7 is at 02:06:00:00:02:07",
        "nd: router advertisement",
        "punt: wait for neighbor discovery",
    ];
    assert_has(&trace, &parts);
}

#[test]
fn ipv6_shows_the_routers_mac_only_where_it_is_configured() {
    let mac = |config: &str, frames: &[Timed]| {
        Folder::new(config).replay(&[("lan", pcap(frames))]).0["interfaces"][0]["mac"].clone()
    };
    let packet = |mac, to| (at(0), udp6([host_mac(CLIENT), mac], CLIENT, to, 64));
    let mut frames = vec![packet([0, 9, 9, 9, 9, 9], SERVER)];
    frames.extend(["fe80::8", "2001:db8:1::8"].repeat(2).into_iter().map(|to| packet(WAN, to)));
    assert_eq!(mac(CONFIG, &frames), "00:09:09:09:09:09");
    assert_eq!(
        mac("[[interface]]\nname = 'lan'\ndevice = 'absent0'", &frames),
        "02:00:00:00:ff:01"
    );

    frames.push((at(0), advertisement(host_mac(CLIENT), "2001:db8:1::1", CLIENT)));
    assert_eq!(mac(CONFIG, &frames), "02:06:00:00:01:01", "an advertisement outweighs traffic");
}
