//! Sockets that are opened and used the way DPDK's af_packet driver does it.
#![allow(unsafe_code, clippy::cast_possible_truncation)]

use std::{
    os::fd::{AsFd, AsRawFd, OwnedFd},
    sync::atomic::{AtomicU32, Ordering::SeqCst},
};

use hopline_linux::{Link, LinkPlan, Shield};
use memmap2::{MmapOptions, MmapRaw};
use nix::{
    net::if_::if_nametoindex,
    poll::{PollFd, PollFlags, PollTimeout, poll},
    sys::socket::{AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType, send, socket},
};

use crate::{
    namespace::{forbid_bpf, isolate, sh, wait_until},
    twin::who_has,
};

const FRAME: usize = 2048;
const FRAMES: usize = 512;

struct Driver {
    socket: OwnedFd,
    rings: MmapRaw,
    sent: usize,
}

impl Driver {
    fn open(device: &str) -> Self {
        let flags = SockFlag::SOCK_CLOEXEC;
        let socket =
            socket(AddressFamily::Packet, SockType::Raw, flags, SockProtocol::EthAll).unwrap();
        let set = |name, value: &[u32]| {
            let (fd, length) = (socket.as_raw_fd(), size_of_val(value) as u32);
            // SAFETY: `value` is readable for `length` bytes.
            let result = unsafe {
                libc::setsockopt(fd, libc::SOL_PACKET, name, value.as_ptr().cast(), length)
            };
            assert_eq!(result, 0, "option {name}");
        };
        let shape = [FRAME * FRAMES, 1, FRAME, FRAMES].map(|size| size as u32);
        set(libc::PACKET_VERSION, &[1]);
        set(libc::PACKET_LOSS, &[1]);
        set(libc::PACKET_RX_RING, &shape);
        set(libc::PACKET_TX_RING, &shape);
        // SAFETY: the structure holds only integers.
        let mut address: libc::sockaddr_ll = unsafe { std::mem::zeroed() };
        address.sll_family = AddressFamily::Packet as u16;
        address.sll_ifindex = if_nametoindex(device).unwrap().cast_signed();
        let length = size_of_val(&address) as u32;
        // SAFETY: `address` is readable for `length` bytes.
        let bound = unsafe { libc::bind(socket.as_raw_fd(), (&raw const address).cast(), length) };
        assert_eq!(bound, 0);
        let flags = libc::PACKET_FANOUT_FLAG_DEFRAG | libc::PACKET_FANOUT_FLAG_ROLLOVER;
        set(libc::PACKET_FANOUT, &[flags << 16 | 7]);
        let rings = MmapOptions::new().len(2 * FRAME * FRAMES).map_raw(&socket).unwrap();
        Self { socket, rings, sent: 0 }
    }

    fn slot(&self, slot: usize) -> &[AtomicU32; FRAME / 4] {
        // SAFETY: callers stay within the two rings, whose slots are aligned.
        unsafe { &*self.rings.as_ptr().add(slot * FRAME).cast() }
    }

    /// False if the ring is full.
    fn send(&mut self, frame: &[u8]) -> bool {
        let [status, length, _, _, _, _, _, _, data @ ..] = self.slot(FRAMES + self.sent % FRAMES);
        if status.load(SeqCst) != libc::TP_STATUS_AVAILABLE {
            return false;
        }
        for (word, bytes) in data.iter().zip(frame.as_chunks().0) {
            word.store(u32::from_ne_bytes(*bytes), SeqCst);
        }
        length.store(frame.len() as u32, SeqCst);
        status.store(libc::TP_STATUS_SEND_REQUEST, SeqCst);
        let _ = send(self.socket.as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT);
        self.sent += 1;
        true
    }

    /// The lengths of all frames so far.
    fn received(&self) -> Vec<u32> {
        let slots = (0..FRAMES).map(|slot| self.slot(slot));
        slots
            .take_while(|slot| slot[0].load(SeqCst) != 0)
            .map(|slot| slot[1].load(SeqCst))
            .collect()
    }
}

/// Until both ends of the pair are up, the kernel drops what is sent.
fn wait_for_carrier() {
    wait_until(|| sh("ip link").matches("state UP").count() == 2);
}

/// Our end of the pair, and a plain socket on the other.
fn pair(plan: &LinkPlan) -> (Link, Driver, Driver) {
    let link = Link::open("near", plan).unwrap();
    let near = link.adopt_sockets(|| Driver::open("near"));
    wait_for_carrier();
    (link, near, Driver::open("far"))
}

#[test]
fn fragments_arrive_as_they_are_and_our_own_frames_do_not() {
    let _turn = isolate();
    let (_link, near, _) = pair(&LinkPlan::default());
    sh("ip address add 192.0.2.9/24 dev far; ip address add 198.51.100.9/24 dev near
        ip neighbor add 192.0.2.1 lladdr 02:00:00:00:00:0a dev far
        ip neighbor add 198.51.100.1 lladdr 02:00:00:00:00:01 dev near");
    let host = std::net::UdpSocket::bind("0.0.0.0:0").unwrap();
    host.send_to(&[0; 10], "198.51.100.1:9").unwrap();
    host.send_to(&[0; 2000], "192.0.2.1:9").unwrap();
    wait_until(|| near.received().len() >= 2);
    assert_eq!(near.received(), [1514, 562]);
}

#[test]
fn a_clashing_fanout_group_is_avoided_and_overflows_are_counted() {
    let _turn = isolate();
    sh("ip link add side up type veth peer name side2");
    let stranger = Driver::open("side");
    let link = Link::open("near", &LinkPlan::default()).unwrap();
    let queues = link.adopt_sockets(|| [Driver::open("near"), Driver::open("near")]);
    drop(stranger);
    wait_for_carrier();
    let mut far = Driver::open("far");
    (0..FRAMES + 100).for_each(|_| wait_until(|| far.send(&who_has(1))));
    wait_until(|| link.overflows() == 100);
    // One flow stays on one queue, even a full one.
    assert_eq!(queues.iter().map(|queue| queue.received().len()).sum::<usize>(), FRAMES);
    assert_eq!(link.overflows(), 100);
}

#[test]
fn the_shield_hides_frames_from_the_host_alone() {
    // Only tcx gets ahead of a filter that accepts everything.
    let has_tcx = sh("(uname -r; echo 6.6) | sort --version-sort").starts_with("6.6");
    let accept_all = "tc qdisc add dev near ingress
        tc filter add dev near ingress prio 1 protocol all u32 match u32 0 0 flowid 1:1";
    hides_frames_beside(if has_tcx { accept_all } else { "" }, || ());
}

#[test]
fn tc_filters_shield_where_tcx_cannot() {
    for qdisc in ["ingress", "clsact"] {
        let others = format!(
            "tc qdisc add dev near {qdisc}
            tc filter add dev near ingress prio 1 protocol ip u32 match ip dport 7 0xffff
            tc filter add dev near ingress prio 2 protocol ipv6 bpf bytecode '1,6 0 0 0'"
        );
        std::thread::spawn(move || hides_frames_beside(&others, forbid_bpf)).join().unwrap();
    }
}

#[test]
fn a_tc_shield_that_is_removed_comes_back() {
    let _turn = isolate();
    forbid_bpf();
    let (link, ..) = pair(&LinkPlan { shield: true, ..LinkPlan::default() });
    for removal in ["tc qdisc delete dev near clsact", "tc filter delete dev near egress"] {
        sh(removal);
        link.review().unwrap();
        for direction in ["ingress", "egress"] {
            assert!(sh(&format!("tc filter show dev near {direction}")).contains("bpf"));
        }
    }
    drop(link);
    assert!(!sh("tc qdisc show dev near").contains("clsact"));
}

/// `others` is a script that adds other filters, and `then` runs after it.
fn hides_frames_beside(others: &str, then: fn()) {
    let _turn = isolate();
    sh(&format!("ip address add 192.0.2.1/24 dev near\n{others}"));
    let filters = || sh("tc filter show dev near ingress; tc filter show dev near egress");
    let before = filters();
    then();
    let (link, near, mut far) = pair(&LinkPlan { shield: true, ..LinkPlan::default() });
    // A veth delivers a frame before the call that sends it returns.
    far.send(&who_has(1));
    wait_until(|| near.received().len() == 1);
    assert_eq!((far.received(), sh("ip neighbor show dev near")), (vec![], String::new()));
    link.set_shield(Shield::Ip, false).unwrap();
    far.send(&who_has(1));
    wait_until(|| far.received().len() == 1);
    assert_eq!(filters(), before);
}

#[test]
fn the_host_neither_speaks_nor_hears_ipv6_behind_its_shield() {
    for then in [|| (), forbid_bpf] {
        std::thread::spawn(move || neither_speaks_nor_hears_ipv6(then)).join().unwrap();
    }
}

fn neither_speaks_nor_hears_ipv6(then: fn()) {
    let _turn = isolate();
    let far = Driver::open("far");
    then();
    sh("cd /proc/sys/net/ipv6; echo 100 | tee neigh/near/retrans_time_ms neigh/far/retrans_time_ms
        echo 0 | tee conf/near/disable_ipv6 conf/near/router_solicitation_delay");
    let (link, near, _) = pair(&LinkPlan { ipv6: true, ..LinkPlan::default() });
    // By then the host has tried to send a probe and a report.
    wait_until(|| sh("ip -6 address show dev near -tentative").contains("fe80::ff:fe00:a"));
    assert_eq!(far.received(), [0_u32; 0]);

    // The shields share a qdisc, which must outlast the first to go.
    link.set_shield(Shield::Ip, true).unwrap();
    link.set_shield(Shield::Ip, false).unwrap();
    sh("sysctl -w net.ipv6.conf.far.disable_ipv6=0; ip address add fe80::b/64 dev far nodad");
    let ping = "ping -c 1 -W 0.2 fe80::ff:fe00:a%far >/dev/null && echo answered || true";
    assert_eq!(sh(ping), "");
    assert_ne!(near.received(), [0_u32; 0]);
    assert_eq!(sh("ip -6 neighbor show dev near"), "");
    link.set_shield(Shield::Ipv6, false).unwrap();
    wait_until(|| sh(ping) == "answered\n");
    assert_eq!(sh("tc qdisc show dev near ingress"), "");
}

#[test]
fn a_stalled_link_never_blocks_the_sender() {
    let _turn = isolate();
    let (_link, mut near, _far) = pair(&LinkPlan::default());
    sh("tc qdisc add dev near root tbf rate 8bit burst 1600 limit 10m");
    let frame = [who_has(1), vec![0; 1400]].concat();
    assert!((0..2 * FRAMES).any(|_| !near.send(&frame)));
    let mut writable = [PollFd::new(near.socket.as_fd(), PollFlags::POLLOUT)];
    assert_eq!(poll(&mut writable, PollTimeout::ZERO), Ok(1));
}

#[test]
fn works_again_after_down_and_up() {
    let _turn = isolate();
    let (link, mut near, mut far) = pair(&LinkPlan::default());
    sh("ip link set near down; ip link set near up");
    wait_for_carrier();
    wait_until(|| link.status().up);
    near.send(&who_has(1));
    far.send(&who_has(1));
    wait_until(|| far.received().len() == 1 && near.received().len() == 1);
}

#[test]
fn a_frame_above_the_mtu_of_the_peer_does_not_block_the_rest() {
    let _turn = isolate();
    sh("ip link set far mtu 1000");
    let (link, mut near, far) = pair(&LinkPlan::default());
    for padding in [1400, 0, 1200, 800] {
        assert!(near.send(&[who_has(1), vec![0; padding]].concat()));
    }
    wait_until(|| link.status().up && far.received() == [60, 860]);
}
