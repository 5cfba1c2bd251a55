//! Traffic between two hosts, each of which has one link, `eth0`.

use std::{
    fs,
    io::{IoSlice, Read, Write},
    net::{Ipv4Addr, TcpListener, TcpStream, UdpSocket},
    os::fd::AsRawFd,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use hopline_bench::{Flow, gateway, mac_of, router_address};
use nix::{
    errno::Errno,
    ifaddrs::getifaddrs,
    sys::socket::{
        AddressFamily, MsgFlags, MultiHeaders, SockFlag, SockType, bind, sendmmsg, socket,
    },
};

use crate::{machine::join, namespace::Namespace, process::field};

const TURN: Duration = Duration::from_millis(400);
const TIMEOUT: Duration = Duration::from_secs(5);
const BATCH: usize = 64;

/// A neighbor on the far link that no host is, so that its packets cost the receiver little.
pub(crate) const SINK: Ipv4Addr = Ipv4Addr::new(198, 18, 1, 9);

/// The hosts on ports 0 and 1, which have the gateways' addresses.
pub(crate) struct Hosts {
    pub(crate) near: Namespace,
    pub(crate) far: Namespace,
}

impl Hosts {
    /// Sends 64-byte packets as fast as one CPU can. Returns the Mpps offered and delivered.
    pub(crate) fn packet_rate(&self) -> Result<[f64; 2]> {
        let before = self.far.run(frames_received)?;
        let offered = self.near.run(send_frames)?;
        let delivered = self.far.run(frames_received)? - before;
        Ok([offered, delivered].map(|count| count as f64 / TURN.as_secs_f64() / 1e6))
    }

    /// The rate of one TCP connection, in Gbit/s.
    pub(crate) fn tcp_rate(&self) -> Result<[f64; 1]> {
        let listener = self.far.run(|| Ok(TcpListener::bind((gateway(1), 0))?))?;
        self.near.run(|| {
            let mut sender = TcpStream::connect_timeout(&listener.local_addr()?, TIMEOUT)?;
            let (mut receiver, _) = listener.accept()?;
            sender.set_write_timeout(Some(TIMEOUT))?;
            receiver.set_read_timeout(Some(TIMEOUT))?;
            thread::scope(|scope| {
                // The sender stops when the receiver hangs up.
                scope.spawn(move || while sender.write_all(&[0; 1 << 17]).is_ok() {});
                let mut buffer = vec![0; 1 << 17];
                let mut receive = move |time| -> Result<f64> {
                    let (began, mut bytes) = (Instant::now(), 0);
                    while began.elapsed() < time {
                        bytes += receiver.read(&mut buffer).context("TCP has stalled")?;
                    }
                    Ok(bytes as f64 * 8.0 / began.elapsed().as_secs_f64() / 1e9)
                };
                // Slow start is left out.
                receive(TURN / 4)?;
                Ok([receive(TURN)?])
            })
        })
    }

    /// The times of `count` UDP round trips in microseconds, each after `gap` of quiet.
    pub(crate) fn round_trips(&self, count: usize, gap: Duration) -> Result<Vec<f64>> {
        let open = |port| {
            let socket = UdpSocket::bind((gateway(port), 0))?;
            socket.set_read_timeout(Some(TIMEOUT))?;
            Ok(socket)
        };
        let server = self.far.run(|| open(1))?;
        let echo = || {
            (0..count).try_for_each(|_| {
                server.send_to(&[0; 18], server.recv_from(&mut [0; 18])?.1).map(drop)
            })
        };
        self.near.run(|| {
            let client = open(0)?;
            client.connect(server.local_addr()?)?;
            let round_trip = |_| {
                thread::sleep(gap);
                let began = Instant::now();
                client.send(&[0; 18])?;
                client.recv(&mut [0; 18]).context("a round trip got no answer")?;
                Ok(began.elapsed().as_secs_f64() * 1e6)
            };
            thread::scope(|scope| {
                let echo = scope.spawn(echo);
                let times = (0..count).map(round_trip).collect::<Result<_>>()?;
                join(echo)?;
                Ok(times)
            })
        })
    }
}

fn frames_received() -> Result<usize> {
    let devices = fs::read_to_string("/proc/thread-self/net/dev")?;
    let packets = field(&devices, "eth0").and_then(|counts| counts.split_whitespace().nth(1));
    Ok(packets.context("eth0 has no counters")?.parse()?)
}

/// Returns how many it offered in a turn.
fn send_frames() -> Result<usize> {
    let mut links = getifaddrs()?.filter(|each| each.interface_name == "eth0");
    let link = links.find_map(|each| each.address?.as_link_addr().copied()).context("no eth0")?;
    let socket = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
    bind(socket.as_raw_fd(), &link)?;

    let frame = Flow::new(gateway(0), SINK, 1).frame(mac_of(gateway(0)), mac_of(router_address(0)));
    let batch = [[IoSlice::new(&frame)]; BATCH];
    let mut headers = MultiHeaders::<()>::preallocate(BATCH, None);
    let (began, mut offered, flags) = (Instant::now(), 0, MsgFlags::empty());
    while began.elapsed() < TURN {
        match sendmmsg(socket.as_raw_fd(), &mut headers, &batch, [None; BATCH], [], flags) {
            Ok(sent) => offered += sent.count(),
            // The link's queue is full.
            Err(Errno::ENOBUFS) => offered += 1,
            Err(error) => return Err(error.into()),
        }
    }
    Ok(offered)
}
