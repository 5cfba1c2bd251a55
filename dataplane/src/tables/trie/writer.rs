//! Changes the trie in place.
//!
//! A node changes slot by slot, and a window is replaced whole. Whatever is new is complete before
//! one store makes it reachable, so each address goes from its old next hop straight to its new one.

use std::{ops::RangeInclusive, sync::atomic::AtomicU32};

use super::{
    layout::{Entry, NODE_BUDGET, NODES, ROOT_BYTES, Trie, WINDOWS},
    runs::{Block, Middle, Run, Runs, touching},
};
use crate::{
    epoch::{Epochs, Slots},
    tables::NextHopId,
};

/// The depth of a /48, the longest prefix that the Internet routes.
const SITE_BYTES: u8 = 6;

/// Hands out the nodes and windows of one trie.
pub struct TrieWriter {
    epochs: Epochs,
    nodes: Slots,
    windows: Slots,
    nodes_in_use: usize,
    pub(super) node_budget: usize,
    /// What the current change takes out of the trie. Readers can reach it until the change ends.
    unlinked: Vec<Entry>,
}

impl TrieWriter {
    pub(super) fn new(epochs: &Epochs) -> Self {
        Self {
            epochs: epochs.clone(),
            nodes: Slots::new(epochs, 0..NODES),
            windows: Slots::new(epochs, 0..WINDOWS),
            nodes_in_use: 0,
            node_budget: NODE_BUDGET,
            unlinked: Vec::new(),
        }
    }

    pub(super) fn epochs(&self) -> &Epochs {
        &self.epochs
    }

    /// Gives the addresses of `range` a next hop.
    pub(super) fn set(&mut self, trie: &Trie, range: RangeInclusive<u128>, next_hop: NextHopId) {
        let ((first, last), leaf) = (range.into_inner(), Entry::leaf(next_hop));
        let mut change = Change { trie, writer: self, first, last, leaf };
        let shift = 128 - 8 * ROOT_BYTES;
        for index in first >> shift..=last >> shift {
            let block = Block { first: index << shift, depth: ROOT_BYTES };
            change.write_slot(&trie.root[(block.first >> shift) as usize], block);
        }
        for entry in self.unlinked.drain(..) {
            if entry.is_node() {
                self.nodes.retire(entry.node_index());
                self.nodes_in_use -= 1;
            } else {
                self.windows.retire(entry.window_index());
            }
        }
    }

    /// How many nodes and how many windows are in use.
    #[cfg(test)]
    pub(super) fn in_use(&self) -> (usize, usize) {
        (NODES - self.nodes.available(), WINDOWS - self.windows.available())
    }
}

/// The addresses from `first` to `last` on their way to the next hop in `leaf`.
struct Change<'a> {
    trie: &'a Trie,
    writer: &'a mut TrieWriter,
    first: u128,
    last: u128,
    leaf: Entry,
}

impl Change<'_> {
    /// Applies the change to the slot for `block`. True if that gets another entry.
    #[inline]
    fn write_slot(&mut self, slot: &AtomicU32, block: Block) -> bool {
        let old = Entry::load(slot);
        let new = if old == self.leaf { old } else { self.write(old, block) };
        if new != old {
            new.store(slot);
        }
        new != old
    }

    /// Applies the change to a block that it touches. Returns what takes the place of `entry`.
    fn write(&mut self, entry: Entry, block: Block) -> Entry {
        if self.first <= block.first && block.last() <= self.last {
            self.unlink_all(entry);
            self.leaf
        } else if entry.is_node() {
            self.write_node(entry, block)
        } else {
            self.write_runs(entry, block)
        }
    }

    /// Applies the change to a node. It covers the slots between its first and its last one whole.
    fn write_node(&mut self, node: Entry, block: Block) -> Entry {
        let (trie, first, last) = (self.trie, block.octet(self.first), block.octet(self.last));
        let mut changed = self.write_slot(trie.slot(node, first), block.child(first));
        if first < last {
            for octet in first + 1..last {
                changed |= self.overwrite_slot(trie.slot(node, octet));
            }
            changed |= self.write_slot(trie.slot(node, last), block.child(last));
        }
        if changed { self.shrink(node, block).unwrap_or(node) } else { node }
    }

    /// Gives all addresses of a slot the next hop. True if that is another entry.
    fn overwrite_slot(&mut self, slot: &AtomicU32) -> bool {
        let old = Entry::load(slot);
        if old != self.leaf {
            self.leaf.store(slot);
            self.unlink_all(old);
        }
        old != self.leaf
    }

    /// Applies the change to a next hop or a window.
    fn write_runs(&mut self, entry: Entry, block: Block) -> Entry {
        let (mut old, mut new) = (Runs::default(), Runs::default());
        old.push_block(self.trie, block, entry);
        for (run, last) in old.with_ends(block) {
            if last < self.first || self.last < run.first {
                new.push(run.first, run.entry);
            } else if run.entry.is_node() {
                let inner = Block { first: run.first, depth: run.entry.depth() };
                let written = self.write(run.entry, inner);
                new.push_block(self.trie, inner, written);
                self.unlink_window(written);
            } else {
                if run.first < self.first {
                    new.push(run.first, run.entry);
                }
                new.push(run.first.max(self.first), self.leaf);
                if self.last < last {
                    new.push(self.last + 1, run.entry);
                }
            }
        }
        if new == old {
            return entry;
        }
        self.unlink_window(entry);
        self.build(block, &new.0)
    }

    /// Replaces a node by a next hop or a window, if that is all that it needs to be.
    fn shrink(&mut self, node: Entry, block: Block) -> Option<Entry> {
        if self.is_within_budget(block) {
            // The slots beside the change come first, since they are in the cache.
            let near = block.octet(self.first);
            let mut slots = (0..=u8::MAX).map(|distance| self.trie.slot(node, near ^ distance));
            if slots.any(|slot| Entry::load(slot) != self.leaf) {
                return None;
            }
            self.writer.unlinked.push(node);
            return Some(self.leaf);
        }
        let (mut runs, mut previous) = (Runs::default(), None);
        for (octet, entry) in self.trie.entries(node) {
            if previous != Some(entry) {
                runs.push_block(self.trie, block.child(octet), entry);
                if runs.0.len() > 3 {
                    return None;
                }
            }
            previous = Some(entry);
        }
        let runs = &runs.0[..];
        if runs.len() > 1 && Middle::of(block, runs).runs.len() > 1 {
            return None;
        }
        self.trie.entries(node).for_each(|(_, entry)| self.unlink_window(entry));
        self.writer.unlinked.push(node);
        Some(self.build(block, runs))
    }

    /// Makes the entry for a block with these runs.
    fn build(&mut self, block: Block, runs: &[Run]) -> Entry {
        if let [only] = runs {
            return only.entry;
        }
        if self.prefers_node(block, runs) {
            return self.new_node(block, runs);
        }
        let Middle { before, runs: middle, range, after } = Middle::of(block, runs);
        let (range, inside) = match middle {
            [] => (range, Entry::default()),
            [only] => (range, only.entry),
            _ => {
                let inner = Block::around(&range);
                let node = self.new_node(inner, touching(runs, inner));
                if inner.depth == block.depth {
                    return node;
                }
                (inner.first..=inner.last(), node)
            }
        };
        let window = Entry::window(take(&mut self.writer.windows));
        self.trie.window(window).set(&range, [before, inside, after]);
        window
    }

    /// True if the runs get a node even where a window would hold them.
    fn prefers_node(&self, block: Block, runs: &[Run]) -> bool {
        let is_site = |run: &Run| Block::holding(run.first, SITE_BYTES).first == run.first;
        self.is_within_budget(block) && runs[1..].iter().all(is_site)
    }

    fn is_within_budget(&self, block: Block) -> bool {
        block.depth < SITE_BYTES && self.writer.nodes_in_use < self.writer.node_budget
    }

    fn new_node(&mut self, block: Block, runs: &[Run]) -> Entry {
        let node = Entry::node(take(&mut self.writer.nodes), block.depth);
        self.writer.nodes_in_use += 1;
        // Only the slot in which a run starts can hold several. The run fills those that follow.
        let starts = runs.iter().map(|run| block.octet(run.first));
        let ends = starts.clone().skip(1).chain([u8::MAX]);
        let mut built = None;
        for ((run, start), end) in runs.iter().zip(starts).zip(ends) {
            if built != Some(start) {
                let child = block.child(start);
                self.build(child, touching(runs, child)).store(self.trie.slot(node, start));
                built = Some(start);
            }
            (start..end).for_each(|octet| run.entry.store(self.trie.slot(node, octet + 1)));
        }
        node
    }

    /// Gives up `entry` if it is a window, but not the node that it may lead to.
    fn unlink_window(&mut self, entry: Entry) {
        if entry.is_window() {
            self.writer.unlinked.push(entry);
        }
    }

    /// Gives up `entry` and all below it.
    fn unlink_all(&mut self, entry: Entry) {
        if entry.is_leaf() {
            return;
        }
        self.writer.unlinked.push(entry);
        if entry.is_window() {
            self.unlink_all(self.trie.window(entry).entries()[1]);
        } else {
            self.trie.entries(entry).for_each(|(_, below)| self.unlink_all(below));
        }
    }
}

fn take(slots: &mut Slots) -> usize {
    slots.take_or_wait().expect("the route table keeps within limits::IPV6_PREFIXES")
}
