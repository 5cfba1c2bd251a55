//! `capture`: copies of the frames of one interface.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;
use crossbeam_queue::ArrayQueue;
use hopline_dataplane::{
    InterfaceId, Observer, Tables, limits,
    wire::{Offload, Segments, ethernet},
};

use super::{Watcher, fields::Fields, filter::Filter, queue::WatchQueue};
use crate::manage::{
    Answer, Manager,
    protocol::{self, Direction, Event, FrameHeader, Reply},
};

/// How many frames may wait for the client.
const QUEUE: usize = 4096;
const LONGEST_FRAME: usize = limits::MAX_MTU as usize + ethernet::HEADER + 2 * ethernet::TAG;

type Frame = (FrameHeader, Vec<u8>);

struct Capture {
    interface: InterfaceId,
    direction: Direction,
    filter: Filter,
    snap_length: usize,
    /// Made beforehand, so that no worker allocates.
    buffers: ArrayQueue<Vec<u8>>,
    queue: WatchQueue<Frame>,
}

impl Manager {
    pub(in crate::manage) fn capture(
        &self,
        request: &protocol::Capture,
        answer: &mut Answer,
    ) -> Result<()> {
        let names = self.names();
        let capture = Capture {
            interface: names.interface(&request.interface)?.id,
            direction: request.direction,
            filter: Filter::parse(&request.filter.join(" "), &names)?,
            snap_length: request.snap_length.min(LONGEST_FRAME),
            buffers: ArrayQueue::new(QUEUE),
            queue: WatchQueue::new(QUEUE, request.until.count),
        };
        drop(names);
        while capture.buffers.push(Vec::with_capacity(capture.snap_length)).is_ok() {}
        self.watch(capture, request.until, answer)
    }
}

impl Capture {
    /// As in Linux, a device shows all its frames, and a VLAN its own without their tag. A frame
    /// with an offload is shown as a wire would carry it: in segments, with their checksums.
    fn see(&self, tables: &Tables, port: usize, frame: &[u8], offload: Option<Offload>) {
        let interface = tables.interfaces().get(self.interface);
        let Some(interface) = interface.filter(|interface| interface.port == port) else { return };
        let fields = Fields::of(tables, port, frame);
        let is_vlan = interface.vlan.is_some();
        if is_vlan && fields.interface != Some(self.interface) || !self.filter.matches(&fields) {
            return;
        }
        let segments = offload.and_then(|offload| Segments::of_frame(frame, offload));
        let Some(segments) = segments.filter(|segments| segments.length(0) <= LONGEST_FRAME) else {
            return self.queue.offer(|| self.copy(frame, is_vlan));
        };
        let mut buffer = [0; LONGEST_FRAME];
        for index in 0..segments.count() {
            self.queue.offer(|| {
                let segment = &mut buffer[..segments.length(index)];
                segments.write(index, segment);
                self.copy(segment, is_vlan)
            });
        }
    }

    fn copy(&self, frame: &[u8], without_tag: bool) -> Option<Frame> {
        let (head, rest) = match without_tag {
            true => (&frame[..ethernet::TYPE_AT], &frame[ethernet::TYPE_AT + ethernet::TAG..]),
            false => (frame, &[][..]),
        };
        let time = SystemTime::now().duration_since(UNIX_EPOCH).ok()?;
        let mut bytes = self.buffers.pop()?;
        for part in [head, rest] {
            bytes.extend_from_slice(&part[..part.len().min(self.snap_length - bytes.len())]);
        }
        let length = (head.len() + rest.len()).try_into().unwrap_or(u32::MAX);
        Some((FrameHeader { time, length, captured: bytes.len() }, bytes))
    }
}

impl Observer for Capture {
    fn arrived(&self, tables: &Tables, port: usize, frame: &[u8]) {
        if self.direction != Direction::Out {
            self.see(tables, port, frame, None);
        }
    }

    fn leaving(&self, tables: &Tables, port: usize, frame: &[u8]) {
        if self.direction != Direction::In {
            self.see(tables, port, frame, None);
        }
    }

    fn arrived_offloaded(&self, tables: &Tables, port: usize, frame: &[u8], offload: Offload) {
        if self.direction != Direction::Out {
            self.see(tables, port, frame, Some(offload));
        }
    }

    fn leaving_offloaded(&self, tables: &Tables, port: usize, frame: &[u8], offload: Offload) {
        if self.direction != Direction::In {
            self.see(tables, port, frame, Some(offload));
        }
    }
}

impl Watcher for Capture {
    type Item = Frame;

    fn queue(&self) -> &WatchQueue<Frame> {
        &self.queue
    }

    fn write(&self, (header, mut bytes): Frame, out: &mut Vec<u8>) -> Result<()> {
        Reply::Item(Event::Packet(header)).write(out)?;
        out.extend(&bytes);
        bytes.clear();
        let _ = self.buffers.push(bytes);
        Ok(())
    }
}
