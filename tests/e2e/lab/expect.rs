//! What a test can expect on a wire.

use std::{thread, time::Duration};

use super::{
    Arp, Body, Family, Frame, IpPacket, Mac, Packet, Solicitation, TIMEOUT, Wire, any_ip,
    wait_until,
};

/// How long a wire must stay silent to show that nothing is coming.
const SILENCE: Duration = Duration::from_millis(150);

impl Wire {
    /// Waits for a frame; `what` names it in the failure.
    #[track_caller]
    pub(crate) fn expect(&self, what: &str, wanted: impl Fn(&Frame) -> bool) -> Frame {
        let Some(frame) = self.take(TIMEOUT, wanted) else {
            panic!("expected {what}; the newest unread frames are {:02x?}", self.unread());
        };
        frame
    }

    #[track_caller]
    pub(crate) fn expect_none(&self, unwanted: impl Fn(&Frame) -> bool) {
        assert_eq!(self.take(SILENCE, unwanted), None, "the router should not have sent this");
    }

    /// No traffic arrives.
    #[track_caller]
    pub(crate) fn expect_no_packet(&self) {
        Self::expect_silence(&[self]);
    }

    /// No traffic arrives on any of the wires.
    #[track_caller]
    pub(crate) fn expect_silence(wires: &[&Self]) {
        thread::sleep(SILENCE);
        for wire in wires {
            let stray = wire.take(Duration::ZERO, |frame| wire.is_traffic(frame));
            assert_eq!(stray, None, "the router should not have sent this");
        }
    }

    /// Repeats `packet` until the router, catching up with a change, sends it out on `exit` to
    /// `mac`. No copy is left unread there.
    #[track_caller]
    pub(crate) fn send_until_routed(&self, packet: &Packet, exit: &Self, mac: Mac) {
        let is_copy = |frame: &Frame| frame.packet().is_some_and(|p| p.payload == packet.payload);
        let mut attempt = 0;
        wait_until("the packet goes to the expected next hop", || {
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

    /// Solicits `target` and expects a router's answer, with its MAC on this wire.
    #[track_caller]
    pub(crate) fn expect_advertisement(&self, sender: &str, target: &str) {
        let solicitation = Solicitation::new(sender, target);
        self.send_frame(&solicitation.frame(self.vlan));
        let answer = solicitation.answer(self.router_mac, true, self.vlan);
        self.expect(&format!("{answer:02x?}"), |frame| *frame == answer);
    }

    /// The next frame of traffic, which must hold a well-formed IPv4 packet.
    #[track_caller]
    pub(crate) fn expect_packet(&self) -> Packet {
        self.expect_ip()
    }

    #[track_caller]
    fn expect_ip<F: Family>(&self) -> IpPacket<F> {
        let frame = self.expect("a packet", |frame| self.is_traffic(frame));
        let Some(packet) = F::in_body(&frame.body) else {
            panic!("not a sound packet: {frame:02x?}")
        };
        packet.clone()
    }

    /// The next packet is `sent` on its way to `next_hop`, changed only as forwarding requires.
    #[track_caller]
    pub(crate) fn expect_forwarded<F: Family>(&self, sent: &IpPacket<F>, next_hop: &str) {
        let (to, from) = (self.mac(next_hop), self.router_mac);
        let expected = Frame { to, from, vlan: self.vlan, body: F::into_body(sent.forwarded()) };
        assert_eq!(self.expect("a forwarded packet", |frame| self.is_traffic(frame)), expected);
    }

    /// The next packet is an ICMP error of this `kind` from `reporter` that quotes `cause`.
    #[track_caller]
    pub(crate) fn expect_error<F: Family>(
        &self,
        kind: F::Icmp,
        reporter: &str,
        cause: &IpPacket<F>,
    ) {
        let error = self.expect_ip::<F>();
        let (found, quote) = error.as_icmp();
        assert_eq!(found, kind);
        assert_eq!((error.source(), error.destination()), (any_ip(reporter), cause.source()));
        assert!(error.bytes().len() <= F::LONGEST_ERROR, "the error is too long");
        assert!(quote.len() >= cause.header.bytes().len() + 8, "RFC 792: the quote is too short");
        // RFC 1812 4.3.2.3 lets the quote show the header as forwarding had already changed it.
        let quotes = |packet: &IpPacket<F>| packet.bytes().starts_with(quote);
        assert!(quotes(cause) || quotes(&cause.forwarded()), "wrong quote: {quote:02x?}");
    }

    /// The next packet is the reply to an echo `request`.
    #[track_caller]
    pub(crate) fn expect_echo_reply<F: Family>(&self, request: &IpPacket<F>) {
        let reply = self.expect_ip::<F>();
        assert_eq!(reply.as_icmp(), request.echo_reply());
        assert_eq!(
            (reply.source(), reply.destination()),
            (request.destination(), request.source())
        );
    }
}
