//! Moves the arriving frames from one router's packet sockets to another's.
//!
//! Every packet socket on a link is offered every frame, the newest socket first, and all on one
//! CPU. Two filters cannot be changed at the same instant, nor read a flag at the same instant. So
//! the new sockets' filter reads the flag and notes it for its CPU, and the old sockets' filter
//! goes by that note. Each frame is then taken exactly once, whatever the drivers and their queues.

use std::{
    io,
    os::fd::{AsFd, AsRawFd, OwnedFd},
};

use hopline_base::wire::ethernet::VLAN;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::{
    bpf::{Cell, Hook, Instruction},
    filter, sockopt,
};
use crate::{Error, cbpf, error::Doing};

const SOCKET_FILTER: Hook = Hook { program_type: 1, attach_type: 0 };

/// Fields of `struct __sk_buff`.
const PACKET_TYPE_AT: i16 = 4;
const HAS_TAG_AT: i16 = 20;
const TAG_TYPE_AT: i16 = 28;

const TAKE: i32 = -1;
const LEAVE: i32 = 0;

const OLD: i32 = 0;
const NEW: i32 = 1;

/// The receiving sockets of two routers on one link.
pub struct Receivers {
    /// The link's index.
    pub link: u32,
    /// The sockets that get its frames now.
    pub old: Vec<OwnedFd>,
    /// The sockets that get none yet. They were bound later.
    pub new: Vec<OwnedFd>,
}

/// The choice between the old and the new sockets, for all links at once.
#[derive(Default)]
pub struct Switch {
    links: Vec<Receivers>,
    /// Missing without `CAP_BPF`.
    flag: Option<Cell>,
}

impl Switch {
    /// Changes nothing yet.
    pub fn new(links: Vec<Receivers>) -> Self {
        Self { links, flag: None }
    }

    /// From now on the frames go to the new sockets.
    pub fn flip(&mut self) -> Result<(), Error> {
        if self.links.is_empty() {
            return Ok(());
        }
        let flipped = match self.attach_programs() {
            Ok(flag) => self.flag.insert(flag).set(NEW),
            Err(error) => {
                tracing::warn!(
                    "a few frames may be forwarded twice, because an eBPF socket filter, which needs \
                     CAP_BPF, cannot be set: {error}"
                );
                self.links
                    .iter()
                    .try_for_each(|it| open(it.link, &it.new).and_then(|()| close(&it.old)))
            }
        };
        flipped.doing("move the frames to", "the new router's sockets")
    }

    /// True if no frame waits in the old sockets.
    pub fn is_drained(&self) -> bool {
        let old = self.links.iter().flat_map(|link| &link.old);
        let mut old: Vec<_> = old.map(|it| PollFd::new(it.as_fd(), PollFlags::POLLIN)).collect();
        let is_readable =
            |it: &PollFd| it.revents().is_some_and(|found| found.contains(PollFlags::POLLIN));
        poll(&mut old, PollTimeout::ZERO).is_ok() && !old.iter().any(is_readable)
    }

    /// Closes the old sockets' filters for good, so that the new router may set its own.
    pub fn finish(&self) -> Result<(), Error> {
        self.links.iter().try_for_each(|link| close(&link.old)).doing("close", "the old sockets")
    }

    /// Gives the frames back to the old sockets, whatever has been done before.
    pub fn undo(&self) -> Result<(), Error> {
        let flipped = self.flag.as_ref().map_or(Ok(()), |flag| flag.set(OLD));
        let each = self.links.iter().map(|it| open(it.link, &it.old).and(close(&it.new)));
        each.fold(flipped, Result::and).doing("move the frames back to", "the router's sockets")
    }

    fn attach_programs(&self) -> io::Result<Cell> {
        let (flag, note) = (Cell::shared()?, Cell::per_cpu()?);
        let (old, new) = (program(&note, None)?, program(&note, Some(&flag))?);
        for link in &self.links {
            for (sockets, program) in [(&link.old, &old), (&link.new, &new)] {
                for socket in sockets {
                    let program = program.as_raw_fd();
                    sockopt::set(socket, libc::SOL_SOCKET, libc::SO_ATTACH_BPF, &program)?;
                }
            }
        }
        Ok(flag)
    }
}

/// The filter of the new sockets if it has the `flag`, and else that of the old ones. Both leave
/// what [`filter::arrivals_on`] leaves.
fn program(note: &Cell, flag: Option<&Cell>) -> io::Result<OwnedFd> {
    let mut steps = vec![Instruction::load(PACKET_TYPE_AT)];
    steps.extend(Instruction::verdict_if(libc::PACKET_OUTGOING.into(), LEAVE));
    steps.extend([Instruction::load(HAS_TAG_AT), Instruction::skip_if(0, 4)]);
    steps.extend([Instruction::load(TAG_TYPE_AT), Instruction::skip_if(VLAN.to_be().into(), 2)]);
    steps.extend(Instruction::verdict(LEAVE));
    if let Some(flag) = flag {
        steps.extend(flag.load(LEAVE));
        steps.extend(note.store(LEAVE));
    }
    steps.extend(note.load(LEAVE));
    steps.extend(Instruction::verdict_if(if flag.is_some() { NEW } else { OLD }, TAKE));
    steps.extend(Instruction::verdict(LEAVE));
    SOCKET_FILTER.load(*b"hopline_switch\0\0", &steps, 0)
}

fn open(link: u32, sockets: &[OwnedFd]) -> io::Result<()> {
    sockets.iter().try_for_each(|socket| cbpf::attach(socket, &filter::arrivals_on(link)))
}

fn close(sockets: &[OwnedFd]) -> io::Result<()> {
    sockets.iter().try_for_each(|socket| cbpf::attach(socket, &filter::nothing()))
}
