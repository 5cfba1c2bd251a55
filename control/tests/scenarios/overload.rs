//! A control core that makes frames faster than the worker takes them.

use hopline_dataplane::{
    BURST, InterfaceId, PuntQueue,
    wire::{arp::Operation, ethernet},
};

use crate::{
    net::{Net, arp, arp_frame, frame, ip, ping},
    rig::Rig,
};

#[test]
fn neither_arp_on_two_links_nor_the_host_starves_pings() {
    let mut rig = Rig::new(Net::config("", ""));
    let request = |port| {
        let [host, router] = [9, 1].map(|last| ip(&format!("10.{port}.0.{last}")));
        arp_frame(port, arp(Operation::Request, host, router))
    };
    let ping = frame(0, ethernet::IPV4, &ping("10.0.0.1"));
    let floods = [ping.clone(), request(1), request(2)];

    let mut answered = Vec::new();
    for _ in 0..200 {
        for (port, frame) in floods.iter().enumerate() {
            rig.queue(port, vec![frame.clone(); BURST]);
        }
        rig.worker.poll();
        let waiting = rig.dataplane.punts_waiting(PuntQueue::Local);
        for _ in 0..4 {
            if rig.control.has_room_for_host(&rig.dataplane) {
                (0..BURST).for_each(|_| rig.control.send_from_host(InterfaceId(0), &ping));
            }
            rig.serve();
        }
        answered.push(waiting - rig.dataplane.punts_waiting(PuntQueue::Local));
    }
    assert!(answered[100..].iter().sum::<usize>() >= 100 * BURST / 4, "{answered:?}");
}
