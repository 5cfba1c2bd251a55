//! What every stage works with.

use std::sync::Arc;

use crate::{
    Counters, DropReason, Guard, InterfaceId, Observer, Tables, shared::Current, tables::Usage,
};

/// One worker's view of one set of tables. It borrows a [`Guard`], so no stage can look anything up
/// outside a read section, and every id that it finds keeps its meaning.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub(crate) tables: &'a Tables,
    pub(crate) usage: &'a Usage,
    pub(crate) counters: &'a Counters,
    pub(crate) observers: &'a [Arc<dyn Observer>],
}

impl<'a> Context<'a> {
    pub(crate) fn new(
        _: &'a Guard<'_>,
        current: &'a Current,
        worker: usize,
        counters: &'a Counters,
    ) -> Self {
        let Current { tables, observers } = current;
        Self { tables, usage: tables.usage(worker), counters, observers }
    }

    /// Counts a packet that is dropped before the transmit stage.
    pub(super) fn count_drop(&self, ingress: InterfaceId, reason: DropReason) {
        self.counters.dropped(reason).add(1);
        self.counters.interface(ingress).dropped.add(1);
    }
}
