//! The positions of the children of long lists and objects, which make a lookup independent of their length.
//!
//! An index is built when a container is first read, and is kept with its buffer.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::scan;
use super::value::Buffer;

/// A shorter container is scanned for each lookup, which takes less time than finding its index.
pub(super) const MIN_INDEXED_BYTES: usize = 1024;
/// The memory of an index apart from its positions, including its entry in [`Indexes`].
const INDEX_BYTES: usize = 128;

/// The children of one container. Positions are 32 bits wide to halve the size of an index.
pub(super) struct Index {
    /// Where each child begins, followed by the end of the container.
    starts: Box<[u32]>,
    /// For an object, the numbers of its members in the order of their keys.
    by_key: Box<[u32]>,
}

/// The indexes of one buffer, by the position of their container.
#[derive(Default)]
pub(super) struct Indexes {
    built: BTreeMap<usize, Arc<Index>>,
    bytes: usize,
}

impl Index {
    fn build(text: &[u8], container: Range<usize>) -> Self {
        let starts = scan::children(text, container.clone()).map(|child| child.start).chain([container.end]);
        let starts: Box<[u32]> = starts.map(|start| start as u32).collect();
        let members = if text[container.start] == b'{' { starts.len() - 1 } else { 0 };
        let mut by_key: Box<[u32]> = (0..members as u32).collect();
        by_key.sort_unstable_by_key(|member| key_content(text, starts[*member as usize] as usize));
        Self { starts, by_key }
    }

    pub(super) fn count(&self) -> usize {
        self.starts.len() - 1
    }

    pub(super) fn child(&self, number: usize) -> Option<Range<usize>> {
        Some(*self.starts.get(number)? as usize..*self.starts.get(number + 1)? as usize - 1)
    }

    /// Finds the member with a key, which is given with its escapes but without its quotes.
    pub(super) fn member(&self, text: &[u8], key: &[u8]) -> Option<Range<usize>> {
        let key_of = |member: &u32| key_content(text, self.starts[*member as usize] as usize);
        self.child(self.by_key[self.by_key.binary_search_by(|member| key_of(member).cmp(key)).ok()?] as usize)
    }
}

/// Returns the key of the member that begins at `start`, with its escapes but without its quotes.
pub(super) fn key_content(text: &[u8], start: usize) -> &[u8] {
    let key = scan::key(text, start);
    key.get(1..key.len() - 1).unwrap_or_default()
}

impl Buffer {
    /// Returns the index of a container, or `None` if the container is to be scanned instead.
    pub(super) fn index(&self, container: Range<usize>) -> Option<Arc<Index>> {
        if container.len() < MIN_INDEXED_BYTES || u32::try_from(container.end).is_err() {
            return None;
        }
        if let Some(index) = self.cache().indexes.lock().built.get(&container.start) {
            return Some(index.clone());
        }
        let index = Arc::new(Index::build(self.text.as_bytes(), container.clone()));
        let bytes = INDEX_BYTES + size_of::<u32>() * (index.starts.len() + index.by_key.len());
        let (allowance, mut indexes) = (self.index_allowance(), self.cache().indexes.lock());
        if indexes.bytes + bytes > allowance {
            *indexes = Indexes::default();
        }
        if indexes.built.insert(container.start, index.clone()).is_none() {
            indexes.bytes += bytes;
        }
        Some(index)
    }

    pub(super) fn has_index(&self, container: usize) -> bool {
        self.cache().indexes.lock().built.contains_key(&container)
    }

    /// Returns the most memory that the buffer's indexes may take. It is counted as part of the buffer from the start,
    /// so that the size of a value never changes. It is enough to index every child, unless hundreds of long containers
    /// are nested in each other.
    pub(super) fn index_allowance(&self) -> usize {
        if self.text.len() < MIN_INDEXED_BYTES || self.text.starts_with('"') {
            return 0;
        }
        *self.cache().index_allowance.get_or_init(|| {
            let separators = self.text.bytes().filter(|byte| matches!(byte, b',' | b':')).count();
            size_of::<u32>() * separators + INDEX_BYTES * (8 + self.text.len() / MIN_INDEXED_BYTES)
        })
    }
}
