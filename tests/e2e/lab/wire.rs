//! The far end of a router's link: frames in, frames out, and simulated hosts that answer ARP.

use std::{
    collections::{HashMap, VecDeque},
    net::Ipv4Addr,
    sync::{Arc, Weak},
    thread,
    time::{Duration, Instant},
};

use etherparse::Icmpv4Type;
use parking_lot::{Condvar, Mutex};

use super::{
    Arp, BROADCAST, Body, Frame, Mac, Namespace, PATIENCE, Packet, ip, mac_of,
    socket::{PacketSocket, link_address},
    wait_until,
};

/// How long a wire must stay silent to show that nothing is coming.
const SILENCE: Duration = Duration::from_millis(150);

/// Frames beyond this many unread ones are discarded, which bounds a flood's echo. ARP may
/// take half.
const INBOX: usize = 200_000;

/// One VLAN of a link, or its untagged frames. Clones share the link.
#[derive(Clone)]
pub(crate) struct Wire {
    link: Arc<Link>,
    vlan: Option<u16>,
    /// The MAC of the device at the router's end.
    pub(crate) router_mac: Mac,
    /// The namespace of this end, in which the device is `eth0`.
    pub(crate) far_end: Namespace,
}

struct Link {
    socket: PacketSocket,
    hosts: Mutex<HashMap<(Option<u16>, Ipv4Addr), Mac>>,
    inbox: Mutex<VecDeque<Frame>>,
    arrival: Condvar,
}

impl Wire {
    /// Gives `machine` a new link named `device`.
    pub(crate) fn plug(machine: &Namespace, device: &str) -> Self {
        let far_end = Namespace::new();
        machine.connect(device, &far_end, "eth0");
        let link = Arc::new(Link {
            socket: far_end.enter(|| PacketSocket::open("eth0")),
            hosts: Mutex::default(),
            inbox: Mutex::default(),
            arrival: Condvar::new(),
        });
        let weak = Arc::downgrade(&link);
        thread::spawn(move || Link::listen(&weak));
        let router_mac = machine.enter(|| link_address(device).addr().unwrap());
        Self { link, vlan: None, router_mac, far_end }
    }

    /// The frames of the same link that carry this tag.
    pub(crate) fn vlan(&self, id: u16) -> Self {
        Self { vlan: Some(id), ..self.clone() }
    }

    /// Adds a host that answers ARP with [`mac_of`] its address.
    pub(crate) fn host(&self, address: &str) {
        self.host_with_mac(address, mac_of(ip(address)));
    }

    pub(crate) fn host_with_mac(&self, address: &str, mac: Mac) {
        self.link.hosts.lock().insert((self.vlan, ip(address)), mac);
    }

    pub(crate) fn remove_host(&self, address: &str) {
        self.link.hosts.lock().remove(&(self.vlan, ip(address)));
    }

    /// The MAC of a host on this wire.
    pub(crate) fn mac(&self, address: &str) -> Mac {
        let address = ip(address);
        self.link.hosts.lock().get(&(self.vlan, address)).copied().unwrap_or(mac_of(address))
    }

    /// The frame in which a host hands `packet` to the router.
    pub(crate) fn frame(&self, packet: &Packet) -> Frame {
        let (to, from) = (self.router_mac, mac_of(packet.source()));
        Frame { to, from, vlan: self.vlan, body: Body::Ip(packet.clone()) }
    }

    /// The frame for an ARP message: a request is broadcast.
    pub(crate) fn arp_frame(&self, arp: Arp) -> Frame {
        let to = if arp.is_reply { self.router_mac } else { BROADCAST };
        Frame { to, from: arp.sender_mac, vlan: self.vlan, body: Body::Arp(arp) }
    }

    #[track_caller]
    pub(crate) fn send(&self, packet: &Packet) {
        self.send_frame(&self.frame(packet));
    }

    #[track_caller]
    pub(crate) fn send_arp(&self, arp: Arp) {
        self.send_frame(&self.arp_frame(arp));
    }

    #[track_caller]
    pub(crate) fn send_frame(&self, frame: &Frame) {
        self.send_bytes(&frame.bytes()).unwrap();
    }

    /// Fails if the link is down or full.
    pub(crate) fn send_bytes(&self, frame: &[u8]) -> nix::Result<usize> {
        self.link.socket.send(frame)
    }

    /// Removes the oldest frame that is `wanted`, waiting up to `limit` for one. Others stay.
    /// Only one thread may read a link.
    pub(crate) fn take(&self, limit: Duration, wanted: impl Fn(&Frame) -> bool) -> Option<Frame> {
        let deadline = Instant::now() + limit;
        let mut inbox = self.link.inbox.lock();
        let mut seen = 0;
        loop {
            let mut new = inbox.iter().skip(seen);
            if let Some(index) = new.position(|f| f.vlan == self.vlan && wanted(f)) {
                return inbox.remove(seen + index);
            }
            seen = inbox.len();
            if Instant::now() >= deadline {
                return None;
            }
            self.link.arrival.wait_until(&mut inbox, deadline);
        }
    }

    /// Removes all the frames that have arrived.
    pub(crate) fn drain(&self) -> Vec<Frame> {
        let mut inbox = self.link.inbox.lock();
        let (ours, others): (Vec<_>, Vec<_>) = inbox.drain(..).partition(|f| f.vlan == self.vlan);
        inbox.extend(others);
        ours
    }

    /// Waits for a frame; `what` names it in the failure.
    #[track_caller]
    pub(crate) fn expect(&self, what: &str, wanted: impl Fn(&Frame) -> bool) -> Frame {
        let Some(frame) = self.take(PATIENCE, wanted) else {
            let unread: Vec<_> = self.link.inbox.lock().iter().rev().take(5).cloned().collect();
            panic!("expected {what}; the newest unread frames are {unread:02x?}");
        };
        frame
    }

    #[track_caller]
    pub(crate) fn expect_none(&self, unwanted: impl Fn(&Frame) -> bool) {
        assert_eq!(self.take(SILENCE, unwanted), None, "the router should not have sent this");
    }

    /// Nothing but ARP arrives.
    #[track_caller]
    pub(crate) fn expect_no_packet(&self) {
        Self::expect_silence(&[self]);
    }

    /// Nothing but ARP arrives on any of the wires.
    #[track_caller]
    pub(crate) fn expect_silence(wires: &[&Self]) {
        thread::sleep(SILENCE);
        for wire in wires {
            let stray = wire.take(Duration::ZERO, |frame| frame.arp().is_none());
            assert_eq!(stray, None, "the router should not have sent this");
        }
    }

    /// Repeats `packet` until the router, catching up with a change, sends it out on `exit` to
    /// `mac`. No copy is left unread there.
    #[track_caller]
    pub(crate) fn send_until_routed(&self, packet: &Packet, exit: &Self, mac: Mac) {
        let is_copy = |frame: &Frame| frame.packet().is_some_and(|p| p.payload == packet.payload);
        let mut attempt = 0;
        wait_until("the packet takes the expected way", || {
            attempt += 1;
            let copy = packet.clone().id(attempt);
            let _ = self.send_bytes(&self.frame(&copy).bytes());
            exit.take(SILENCE, |f| f.to == mac && f.packet() == Some(&copy.forwarded())).is_some()
        });
        while exit.take(Duration::ZERO, is_copy).is_some() {}
    }

    /// Asks for `target` and expects the router to answer with its MAC on this wire.
    #[track_caller]
    pub(crate) fn expect_arp_answer(&self, sender: &str, target: &str) {
        let request = Arp::request(sender, target);
        self.send_arp(request);
        let body = Body::Arp(request.reply(self.router_mac));
        let reply = Frame { to: request.sender_mac, from: self.router_mac, vlan: self.vlan, body };
        assert_eq!(self.expect("an ARP reply", |frame| frame.answers_for(target)), reply);
    }

    #[track_caller]
    pub(crate) fn expect_no_arp_answer(&self, sender: &str, target: &str) {
        self.send_arp(Arp::request(sender, target));
        self.expect_none(|frame| frame.answers_for(target));
    }

    /// The next frame other than ARP, which must hold a well-formed packet.
    #[track_caller]
    pub(crate) fn expect_packet(&self) -> Packet {
        let frame = self.expect("a packet", |frame| frame.arp().is_none());
        let Body::Ip(packet) = frame.body else { panic!("not a sound packet: {frame:02x?}") };
        packet
    }

    /// The next packet is `sent` on its way to `next_hop`, changed only as forwarding requires.
    #[track_caller]
    pub(crate) fn expect_forwarded(&self, sent: &Packet, next_hop: &str) {
        let (to, from) = (self.mac(next_hop), self.router_mac);
        let expected = Frame { to, from, vlan: self.vlan, body: Body::Ip(sent.forwarded()) };
        assert_eq!(self.expect("a forwarded packet", |frame| frame.arp().is_none()), expected);
    }

    /// The next packet is an ICMP error of this `kind` from `reporter` that quotes `cause`.
    #[track_caller]
    pub(crate) fn expect_error(&self, kind: Icmpv4Type, reporter: &str, cause: &Packet) {
        let error = self.expect_packet();
        let (found, quote) = error.as_icmp();
        assert_eq!(found, kind);
        assert_eq!((error.source(), error.destination()), (ip(reporter), cause.source()));
        assert!(error.header.total_len <= 576, "RFC 1812 4.3.2.3: the error is too long");
        assert!(quote.len() >= cause.header.header_len() + 8, "RFC 792: the quote is too short");
        // RFC 1812 4.3.2.3 lets the quote show the header as forwarding had already changed it.
        let quotes = |packet: &Packet| packet.bytes().starts_with(quote);
        assert!(quotes(cause) || quotes(&cause.forwarded()), "wrong quote: {quote:02x?}");
    }

    /// The next packet is the reply to an echo `request`.
    #[track_caller]
    pub(crate) fn expect_echo_reply(&self, request: &Packet) {
        let reply = self.expect_packet();
        let (Icmpv4Type::EchoRequest(echo), data) = request.as_icmp() else { panic!("no echo") };
        assert_eq!(reply.as_icmp(), (Icmpv4Type::EchoReply(echo), data));
        assert_eq!(
            (reply.source(), reply.destination()),
            (request.destination(), request.source())
        );
    }
}

impl Link {
    /// Runs until the last `Wire` is dropped.
    fn listen(link: &Weak<Self>) {
        let mut buffer = vec![0; 1 << 17];
        while let Some(link) = link.upgrade() {
            let Some(frame) = link.socket.receive(&mut buffer) else { continue };
            link.answer_arp(&frame);
            let mut inbox = link.inbox.lock();
            if inbox.len() < if frame.arp().is_some() { INBOX / 2 } else { INBOX } {
                inbox.push_back(frame);
                link.arrival.notify_all();
            }
        }
    }

    fn answer_arp(&self, frame: &Frame) {
        if let Some(request) = frame.arp().filter(|arp| !arp.is_reply)
            && let Some(&mac) = self.hosts.lock().get(&(frame.vlan, request.target))
            && [BROADCAST, mac].contains(&frame.to)
        {
            let body = Body::Arp(request.reply(mac));
            let reply = Frame { to: request.sender_mac, from: mac, vlan: frame.vlan, body };
            // A link that is down or full loses the reply, as a real one would.
            let _ = self.socket.send(&reply.bytes());
        }
    }
}
