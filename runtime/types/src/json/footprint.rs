//! Counts the memory of a changing set of values, with each shared buffer counted once.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use super::Json;
use super::value::{Buffer, Hole};

/// The memory that some values keep alive.
///
/// Its owner calls [`add`](Self::add) when it begins to hold a value, and [`remove`](Self::remove) before it lets go of
/// that value. Neither depends on the length of the value.
#[derive(Debug, Default)]
pub struct Footprint {
    bytes: usize,
    /// How many values and counted buffers refer to each buffer, by the buffer's address.
    references: BTreeMap<usize, usize>,
}

impl Footprint {
    /// Returns the memory of the values in bytes, including the indexes that reading them may build.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Counts a value.
    pub fn add(&mut self, value: &Json) {
        let Some(buffer) = &value.buffer else { return };
        if is_tracked(value, buffer) {
            let references = self.references.entry(Arc::as_ptr(buffer).addr()).or_default();
            *references += 1;
            if *references > 1 {
                return;
            }
        }
        self.bytes += own_bytes(buffer);
        buffer.holes.iter().for_each(|hole| self.add(&hole.value));
    }

    /// Stops counting a value that was added.
    pub fn remove(&mut self, value: &Json) {
        let Some(buffer) = &value.buffer else { return };
        if is_tracked(value, buffer) {
            match self.references.entry(Arc::as_ptr(buffer).addr()) {
                Entry::Occupied(last) if *last.get() == 1 => drop(last.remove()),
                Entry::Occupied(mut shared) => return *shared.get_mut() -= 1,
                Entry::Vacant(_) => return,
            }
        }
        self.bytes = self.bytes.saturating_sub(own_bytes(buffer));
        buffer.holes.iter().for_each(|hole| self.remove(&hole.value));
    }
}

/// A small value with a buffer of its own is counted for each holder, which keeps the map off the path of small runs.
fn is_tracked(value: &Json, buffer: &Buffer) -> bool {
    value.is_large() || value.range.len() < buffer.text.len()
}

fn own_bytes(buffer: &Buffer) -> usize {
    size_of::<Buffer>() + buffer.text.len() + buffer.holes.len() * size_of::<Hole>() + buffer.index_allowance()
}

impl Json {
    /// Returns the memory that this value alone keeps alive.
    pub fn heap_bytes(&self) -> usize {
        let mut footprint = Footprint::default();
        footprint.add(self);
        footprint.bytes()
    }
}
