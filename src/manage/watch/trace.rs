//! `trace`: each stage's decision about arriving frames.

use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;
use hopline_dataplane::{Observer, Tables, explain_offloaded, wire::Offload};

use super::{Watcher, fields::Fields, filter::Filter, queue::WatchQueue};
use crate::manage::{
    Answer, Manager,
    protocol::{Event, Reply, Until},
    report::{Step, Traced},
};

/// Few, since a worker spends microseconds on each.
const QUEUE: usize = 256;

struct Trace {
    filter: Filter,
    queue: WatchQueue<Traced>,
}

impl Manager {
    pub(in crate::manage) fn trace(
        &self,
        filter: &[String],
        until: Until,
        answer: &mut Answer,
    ) -> Result<()> {
        let filter = Filter::parse(&filter.join(" "), &self.names())?;
        self.watch(Trace { filter, queue: WatchQueue::new(QUEUE, until.count) }, until, answer)
    }
}

impl Observer for Trace {
    fn arrived(&self, tables: &Tables, port: usize, frame: &[u8]) {
        self.see(tables, port, frame, None);
    }

    fn arrived_offloaded(&self, tables: &Tables, port: usize, frame: &[u8], offload: Offload) {
        self.see(tables, port, frame, Some(offload));
    }
}

impl Trace {
    /// The worker explains the frame itself: a moment later, ARP may have changed the answer.
    fn see(&self, tables: &Tables, port: usize, frame: &[u8], offload: Option<Offload>) {
        let fields = Fields::of(tables, port, frame);
        if !self.filter.matches(&fields) {
            return;
        }
        self.queue.offer(|| {
            let steps = explain_offloaded(tables, port, frame, offload).into_iter();
            let steps = steps.map(|step| Step { stage: step.stage.name().into(), text: step.text });
            Some(Traced {
                time: SystemTime::now().duration_since(UNIX_EPOCH).ok()?.as_secs_f64(),
                interface: tables.interfaces().get(fields.interface?)?.name.clone(),
                steps: steps.collect(),
            })
        });
    }
}

impl Watcher for Trace {
    type Item = Traced;

    fn queue(&self) -> &WatchQueue<Traced> {
        &self.queue
    }

    fn write(&self, traced: Traced, out: &mut Vec<u8>) -> Result<()> {
        Ok(Reply::Item(Event::Packet(traced)).write(out)?)
    }
}
