//! Large frames and unfinished checksums, as Linux hosts send them, on every way out.

use std::{
    fs::File,
    io::Write,
    net::{SocketAddr, UdpSocket},
    os::fd::AsRawFd,
};

use nix::{
    libc,
    sys::socket::{setsockopt, sockopt::UdpGsoSegment},
};

use crate::lab::{
    Frame, HOPLINE, Namespace, Packet, Router, Setup, TIMEOUT, Wire, any_ip, net::*, send_file,
    wait_until,
};

const FILE: u32 = 2_000_000;

/// The two addresses of host number `host` on link number `link`. The router is number 1.
fn addresses(link: usize, host: u8) -> [String; 2] {
    [format!("10.0.{link}.{host}"), format!("2001:db8:{link}::{host}")]
}

fn interface(link: usize, keys: &str) -> String {
    let [ipv4, ipv6] = addresses(link, 1);
    format!("[[interface]]\nname = 'i{link}'\naddresses = ['{ipv4}/24', '{ipv6}/64']\n{keys}\n")
}

fn give_addresses(host: &Namespace, device: &str, link: usize) {
    let ([ipv4, ipv6], [router, router6]) = (addresses(link, 2), addresses(link, 1));
    host.enable_ipv6(device);
    host.run(&format!(
        "ip link set {device} up && ip address add {ipv4}/24 dev {device} \
         && ip address add {ipv6}/64 dev {device} \
         && ip route add default via {router} && ip route add default via {router6}"
    ));
}

/// A host behind the new device `eN`.
fn host(machine: &Namespace, link: usize) -> Namespace {
    let host = Namespace::new();
    machine.connect(&format!("e{link}"), &host, "eth0");
    give_addresses(&host, "eth0", link);
    host
}

/// A router with a host on each link. `keys` are those of each link's interface.
fn star<const N: usize>(keys: [&str; N]) -> (Router, Namespace, [Namespace; N]) {
    let machine = Namespace::new();
    let hosts = std::array::from_fn(|link| host(&machine, link));
    let table = |(link, keys)| interface(link, &format!("device = 'e{link}'\n{keys}"));
    let config: String = keys.into_iter().enumerate().map(table).collect();
    (Router::start(&machine, &config), machine, hosts)
}

/// Between each two of `hosts`, both ways and in both families.
#[track_caller]
fn exchange_files(hosts: &[Namespace]) {
    for (link, receiver) in hosts.iter().enumerate() {
        for (_, sender) in hosts.iter().enumerate().filter(|(other, _)| *other != link) {
            addresses(link, 2).iter().for_each(|to| send_file(sender, receiver, to, FILE));
        }
    }
}

fn statistic(host: &Namespace, name: &str) -> u64 {
    host.run(&format!("cat /sys/class/net/eth0/statistics/{name}")).trim().parse().unwrap()
}

#[track_caller]
fn expect_nothing_refused(router: &Router) {
    let counters = router.json("show counters");
    for reason in ["transmit_refused", "too_big", "bad_header", "no_buffer"] {
        assert_eq!(counters["drops"][reason], 0, "{reason}");
    }
}

/// A tap stands for the devices that only DPDK drives.
#[test]
fn tcp_passes_between_any_two_drivers() {
    let machine = Namespace::new();
    let mut hosts: Vec<_> = (0..3).map(|link| host(&machine, link)).collect();
    let drivers = ["socket", "af_packet", "af_xdp"].into_iter().enumerate();
    let table =
        |(link, driver)| interface(link, &format!("device = 'e{link}'\ndriver = '{driver}'"));
    let config =
        drivers.map(table).collect::<String>() + &interface(3, "device = 'net_tap0,iface=e3'");
    let router = Router::start(&machine, &config);
    hosts.push(Namespace::new());
    machine.run("ip link add eth0 link e3 type macvlan");
    machine.move_link("eth0", &hosts[3]);
    give_addresses(&hosts[3], "eth0", 3);

    exchange_files(&hosts);
    expect_nothing_refused(&router);
}

#[test]
fn large_frames_pass_whole_and_count_once() {
    let (router, machine, hosts) = star(["", ""]);
    exchange_files(&hosts);
    let [packets, bytes] = ["rx_packets", "rx_bytes"].map(|name| statistic(&hosts[1], name));
    assert!(bytes / packets > 3000, "{bytes} bytes came in {packets} frames");
    wait_until("the router has counted as the host has", || {
        router.json("show interfaces")[1]["tx_packets"] == statistic(&hosts[1], "rx_packets")
    });
    expect_nothing_refused(&router);
    assert!(!machine.run("ip link show").contains("xdp"));
}

/// No buffer holds such a frame.
#[test]
fn frames_above_64_kib_arrive_as_their_segments() {
    let (router, _, [sender, receiver]) = star(["", ""]);
    sender.run("ip link set eth0 gso_max_size 200000");
    let capture = sender.spawn("tcpdump -n -i eth0 -c 1 -s 100 greater 70000");
    capture.wait_for_log("listening");
    wait_until("such a frame has been sent", || {
        send_file(&sender, &receiver, &addresses(1, 2)[1], 4 * FILE);
        capture.log().contains("1 packet captured")
    });
    expect_nothing_refused(&router);
    assert_eq!(router.json("show interfaces")[0]["rx_errors"], 0);
}

#[test]
fn tcp_finds_a_smaller_mtu_on_the_way() {
    let (_router, _, hosts) = star(["", "mtu = 1300"]);
    exchange_files(&hosts);
    for address in addresses(1, 2) {
        assert!(hosts[0].run(&format!("ip route get {address}")).contains("mtu 1300"));
    }
}

#[test]
fn tcp_passes_bridges_and_macvlans_and_a_vdev_says_that_it_cannot() {
    let machine = Namespace::new();
    let hosts = [0, 1].map(|link| host(&machine, link));
    machine.run(
        "ip link add lan type bridge && ip link set e0 master lan \
         && ip link add wan link e1 type macvlan",
    );
    let config = |keys| {
        interface(0, &format!("device = 'lan'\n{keys}"))
            + &interface(1, &format!("device = 'wan'\n{keys}"))
    };
    let mut router = Router::start(&machine, &config(""));
    exchange_files(&hosts);
    assert_eq!(router.warnings(), "");
    router.stop();

    let router = Router::start(&machine, &config("driver = 'af_packet'"));
    for warning in ["lan is a bridge", "wan is a macvlan"] {
        assert!(router.log().contains(warning), "{}", router.log());
    }
}

#[test]
fn tcp_passes_in_a_tunnel_between_the_hosts() {
    let (router, _, hosts) = star(["", "", "driver = 'af_packet'"]);
    // The vdev finishes no checksum inside a tunnel.
    hosts[2].run("ethtool -K eth0 tx off");
    let tunnels = [(1, 0, "noudpcsum"), (1, 0, "udpcsum"), (1, 1, ""), (2, 0, "udpcsum")];
    for (id, (far, family, option)) in (1..).zip(tunnels) {
        for (end, other) in [(0, far), (far, 0)] {
            let remote = &addresses(other, 2)[family];
            hosts[end].run(&format!(
                "ip link add v{id} up mtu 1400 type vxlan id {id} remote {remote} dstport 470{id} \
                 {option} && ip address add 172.16.{id}.{}/24 dev v{id}",
                end + 1
            ));
        }
        send_file(&hosts[0], &hosts[far], &format!("172.16.{id}.{}", far + 1), FILE);
        send_file(&hosts[far], &hosts[0], &format!("172.16.{id}.1"), FILE);
    }
    expect_nothing_refused(&router);
}

/// Sends twenty datagrams in one large frame, and expects each of them.
#[track_caller]
fn send_train(sender: &Namespace, receiver: &Namespace, address: &str) {
    let data: Vec<u8> = (0..=250).cycle().take(19 * 1400 + 33).collect();
    let to = SocketAddr::from((any_ip(address), 5000));
    let any = if to.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
    let (from, at) =
        (sender.enter(|| UdpSocket::bind(any)), receiver.enter(|| UdpSocket::bind(to)));
    let (from, at) = (from.unwrap(), at.unwrap());
    at.set_read_timeout(Some(TIMEOUT)).unwrap();
    setsockopt(&from, UdpGsoSegment, &1400).unwrap();
    from.send_to(&data, to).unwrap();
    let mut buffer = [0; 2000];
    for datagram in data.chunks(1400) {
        let length = at.recv(&mut buffer).unwrap_or_else(|_| panic!("none came to {address}"));
        assert!(buffer[..length] == *datagram);
    }
}

/// The first to each host waits for its neighbor.
#[test]
fn a_large_udp_frame_reaches_any_link_and_the_host() {
    let twin = "host_interface = 'twin'";
    let (_router, machine, hosts) = star([twin, "", "driver = 'af_packet'", "mtu = 1280"]);
    hosts[0].sysctl("ipv4/ip_no_pmtu_disc", "1");
    for _ in 0..2 {
        for (receiver, link, station) in [(&hosts[1], 1, 2), (&hosts[2], 2, 2), (&machine, 0, 1)] {
            addresses(link, station).iter().for_each(|to| send_train(&hosts[0], receiver, to));
        }
        // Its segments are fragmented.
        send_train(&hosts[0], &hosts[3], &addresses(3, 2)[0]);
    }
}

#[test]
fn a_capture_has_the_segments_with_their_checksums() {
    let (_router, machine, [sender, receiver]) = star(["", ""]);
    let to = &addresses(1, 2)[0];
    send_train(&sender, &receiver, to);
    let mut capture = machine.spawn(&format!("'{HOPLINE}' capture i1 -c 20 -w out.pcap udp"));
    capture.wait_for_log("capturing");
    send_train(&sender, &receiver, to);
    assert!(capture.wait().success());
    let text = machine.run("tcpdump -n -vv -r - < out.pcap");
    assert_eq!(text.matches("udp sum ok").count(), 20, "{text}");
}

/// A tap whose writer, like a virtual machine, puts a virtio-net header before each frame.
#[allow(unsafe_code)]
fn open_tap(name: &[u8]) -> File {
    let tap = File::options().read(true).write(true).open("/dev/net/tun").unwrap();
    let flags = u16::try_from(libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR).unwrap();
    let mut request = [0; size_of::<libc::ifreq>()];
    request[..name.len()].copy_from_slice(name);
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&flags.to_ne_bytes());
    // SAFETY: the kernel reads and writes one `ifreq`, which is the size of `request`.
    assert_eq!(unsafe { libc::ioctl(tap.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) }, 0);
    tap
}

/// An old guest may send a datagram with UDP fragmentation offload. The kernel cannot describe such
/// a frame to a packet socket, whose ring then takes no frame again.
#[test]
fn a_frame_that_stops_the_kernels_ring_stops_the_link_only_briefly() {
    const FRAGMENT_UDP: [u8; 10] = [1, 3, 42, 0, 0, 4, 34, 0, 6, 0];
    const MAC: [u8; 6] = [2, 0, 0, 0, 0, 0xaa];
    let machine = Namespace::new();
    let (tap, wan) = (machine.enter(|| open_tap(b"lan0")), Wire::plug(&machine, "wan0"));
    machine.run("ip link set lan0 address 02:00:00:00:00:aa");
    wan.host(SERVER);
    let router = Router::start(&machine, &Setup::Socket.two_subnets());
    let send = |header: [u8; 10], packet: &Packet| {
        let frame = Frame { to: MAC, ..wan.frame(packet) };
        (&tap).write_all(&[&header[..], &frame.bytes()].concat()).unwrap();
    };

    for _ in 0..2 {
        send(FRAGMENT_UDP, &Packet::udp_sized(CLIENT, SERVER, 3000));
        wan.drain();
        wait_until("packets pass", || {
            send([0; 10], &Packet::udp(CLIENT, SERVER));
            wan.drain().iter().any(|frame| frame.packet().is_some())
        });
    }
    assert!(router.log().matches("without rings").count() <= 1, "{}", router.log());
}
