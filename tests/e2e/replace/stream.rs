//! Numbered UDP of both families between two Linux hosts, in both directions.

use std::{
    net::UdpSocket,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use crate::lab::{Namespace, TIMEOUT, net::*, wait_until};

/// The most packets that a flow has in flight. No queue on the path is this short, so a slow
/// machine loses nothing.
const IN_FLIGHT: u32 = 64;
const MOST_PACKETS: u32 = 2_000_000;
const LONGEST: Duration = Duration::from_secs(120);
/// After this long without an arrival, the sender goes on without the packets in flight.
const STALL: Duration = Duration::from_millis(300);

/// What has gone wrong with the packets.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Faults {
    pub(super) lost: usize,
    pub(super) duplicated: usize,
}

/// Four flows in the background, which stop on drop.
pub(super) struct Stream {
    stopped: Arc<AtomicBool>,
    /// How many packets of each flow have arrived.
    arrived: Arc<[AtomicU32; 4]>,
    thread: Option<JoinHandle<Vec<Flow>>>,
}

struct Flow {
    from: UdpSocket,
    to: UdpSocket,
    /// How often each packet has arrived.
    seen: Vec<u8>,
    in_flight: u32,
    last_arrival: Instant,
}

impl Flow {
    fn new((near, from): (&Namespace, &str), (far, to): (&Namespace, &str)) -> Self {
        let [from, to] = [(near, from), (far, to)]
            .map(|(host, address)| host.enter(|| UdpSocket::bind((address, 0)).unwrap()));
        to.set_nonblocking(true).unwrap();
        Self { from, to, seen: Vec::new(), in_flight: 0, last_arrival: Instant::now() }
    }

    fn send(&mut self) {
        if self.last_arrival.elapsed() > STALL {
            (self.in_flight, self.last_arrival) = (IN_FLIGHT - 1, Instant::now());
        }
        let number = u32::try_from(self.seen.len()).unwrap();
        if self.in_flight < IN_FLIGHT && number < MOST_PACKETS {
            self.from.send_to(&number.to_ne_bytes(), self.to.local_addr().unwrap()).unwrap();
            self.seen.push(0);
            self.in_flight += 1;
        }
    }

    fn receive(&mut self, arrived: &AtomicU32) {
        let mut bytes = [0; 4];
        while self.to.recv(&mut bytes).is_ok() {
            let number = u32::from_ne_bytes(bytes) as usize;
            self.seen[number] += 1;
            self.in_flight = (self.seen.len() - 1 - number).try_into().unwrap();
            self.last_arrival = Instant::now();
            arrived.fetch_add(1, Relaxed);
        }
    }
}

impl Stream {
    /// `far` are the addresses of `server`. Returns once packets arrive.
    pub(super) fn start(client: &Namespace, server: &Namespace, far: [&str; 2]) -> Self {
        let mut flows = Vec::new();
        for (near, far) in [CLIENT, CLIENT6].into_iter().zip(far) {
            client.expect_answer(far);
            let (near, far) = ((client, near), (server, far));
            flows.extend([Flow::new(near, far), Flow::new(far, near)]);
        }
        let mut stream = Self { stopped: <_>::default(), arrived: <_>::default(), thread: None };
        let (stopped, arrived) = (stream.stopped.clone(), stream.arrived.clone());
        stream.thread = Some(thread::spawn(move || {
            let start = Instant::now();
            while !stopped.load(Relaxed) && start.elapsed() < LONGEST {
                for (flow, arrived) in flows.iter_mut().zip(&*arrived) {
                    flow.send();
                    flow.receive(arrived);
                }
                thread::sleep(Duration::from_micros(20));
            }
            let end = Instant::now();
            for (flow, arrived) in flows.iter_mut().zip(&*arrived) {
                while flow.seen.last() == Some(&0) && end.elapsed() < TIMEOUT {
                    thread::sleep(Duration::from_millis(1));
                    flow.receive(arrived);
                }
            }
            flows
        }));
        stream.expect_more();
        stream
    }

    /// Waits until each flow has delivered more than it can have had in flight.
    #[track_caller]
    pub(super) fn expect_more(&self) {
        for arrived in &*self.arrived {
            let goal = arrived.load(Relaxed) + 2 * IN_FLIGHT;
            wait_until("packets arrive", || arrived.load(Relaxed) >= goal);
        }
    }

    #[track_caller]
    pub(super) fn stop(mut self) -> Faults {
        self.expect_more();
        self.stopped.store(true, Relaxed);
        let flows = self.thread.take().unwrap().join().unwrap();
        let count = |is| flows.iter().flat_map(|flow| &flow.seen).filter(is).count();
        let [lost, duplicated] = [|times: &&u8| **times == 0, |times: &&u8| **times > 1].map(count);
        Faults { lost, duplicated }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.stopped.store(true, Relaxed);
    }
}
