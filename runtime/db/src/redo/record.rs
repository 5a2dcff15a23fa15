//! The records of the redo log. This is a stored format, which later releases must be able to read.
//!
//! A segment is [`MAGIC`] followed by records. A record is its length, its CRC-32, and then its content: the name of the
//! database's file, its position before and after the batch, and the batch's statements with their parameters. Numbers
//! are little-endian, and texts and blobs begin with their length.

use std::sync::Arc;

use ulid::Ulid;

use super::RedoLog;
use crate::Value;
use crate::value::size;

pub(super) const MAGIC: &[u8] = b"runnel redo 1\n";

/// The length and the checksum.
const HEADER_BYTES: usize = 8;

/// A larger batch syncs its own database. Its fsync is then a small part of its cost, and it delays no other database.
const MAX_RECORD_BYTES: usize = 64 << 10;

const NULL: u8 = 0;
const INTEGER: u8 = 1;
const REAL: u8 = 2;
const TEXT: u8 = 3;
const BLOB: u8 = 4;

/// Collects the statements with which a transaction changes its database.
///
/// They must have the same effect when they run again on the same rows, so they may use neither the clock nor chance.
/// Each recorded batch stores a new *position* in the database, and a replay applies a record only to the position
/// before it. A batch that is not recorded breaks that chain. The next one then stores a random position and is synced
/// by itself, which starts a new chain.
pub(crate) struct Recorder {
    pub(crate) log: Arc<RedoLog>,
    name: String,
    /// The position that the last batch has stored, unless the chain is broken.
    position: Option<Ulid>,
    /// The open transaction's statements so far, or `None` if it is not being recorded.
    statements: Option<Vec<u8>>,
    /// For each open savepoint, the length of `statements` when it began.
    savepoints: Vec<usize>,
}

impl Recorder {
    pub(crate) fn new(log: Arc<RedoLog>, name: String) -> Self {
        Self { log, name, position: None, statements: None, savepoints: Vec::new() }
    }

    pub(crate) fn begin(&mut self) {
        self.statements = self.log.is_worthwhile().then(|| Vec::with_capacity(2048));
        self.savepoints.clear();
    }

    /// Gives up recording the open transaction.
    pub(crate) fn abandon(&mut self) {
        self.statements = None;
    }

    /// Records a statement that is about to run. Returns the length to [`truncate`](Self::truncate) to if it changes
    /// nothing, or `None` if it is not recorded.
    pub(crate) fn push(&mut self, sql: &str, params: &[Value]) -> Option<usize> {
        let bytes = self.statements.as_mut().filter(|_| !sql.starts_with("SELECT"))?;
        let before = bytes.len();
        if before + sql.len() + params.iter().map(size).sum::<usize>() > MAX_RECORD_BYTES {
            self.abandon();
            return None;
        }
        put(bytes, sql.as_bytes());
        bytes.extend((params.len() as u32).to_le_bytes());
        for value in params {
            let (tag, content): (u8, &[u8]) = match value {
                Value::Null => (NULL, &[]),
                Value::Integer(number) => (INTEGER, &number.to_le_bytes()),
                Value::Real(number) => (REAL, &number.to_le_bytes()),
                Value::Text(text) => (TEXT, text.as_bytes()),
                Value::Blob(blob) => (BLOB, blob),
            };
            bytes.push(tag);
            put(bytes, content);
        }
        Some(before)
    }

    pub(crate) fn truncate(&mut self, len: usize) {
        self.statements.iter_mut().for_each(|bytes| bytes.truncate(len));
    }

    pub(crate) fn on_savepoint(&mut self) {
        self.savepoints.push(self.statements.as_ref().map_or(0, Vec::len));
    }

    pub(crate) fn on_release(&mut self) {
        self.savepoints.pop();
    }

    pub(crate) fn on_rollback_to_savepoint(&mut self) {
        self.truncate(self.savepoints.last().copied().unwrap_or_default());
    }

    /// Ends a transaction that has changed something, and breaks the chain until [`Self::on_commit`]. Returns the
    /// position to store if the batch was recorded, together with its record if it continues a chain.
    pub(crate) fn finish(&mut self) -> Option<(Ulid, Option<Vec<u8>>)> {
        let (previous, statements) = (self.position.take(), self.statements.take()?);
        let Some(previous) = previous else { return Some((Ulid::generate(), None)) };
        let position = Ulid(previous.0.wrapping_add(1));
        let mut record = Vec::with_capacity(statements.len() + 128);
        record.extend([0; HEADER_BYTES]);
        put(&mut record, self.name.as_bytes());
        record.extend(previous.to_bytes().into_iter().chain(position.to_bytes()).chain(statements));
        let (header, content) = record.split_at_mut(HEADER_BYTES);
        header[..4].copy_from_slice(&(content.len() as u32).to_le_bytes());
        header[4..].copy_from_slice(&crc32fast::hash(content).to_le_bytes());
        Some((position, Some(record)))
    }

    pub(crate) fn on_commit(&mut self, position: Ulid) {
        self.position = Some(position);
    }
}

fn put(bytes: &mut Vec<u8>, content: &[u8]) {
    bytes.extend((content.len() as u32).to_le_bytes());
    bytes.extend_from_slice(content);
}

/// One batch of one database, as it is read back.
pub(super) struct Record<'a> {
    pub(super) name: &'a str,
    pub(super) previous: Ulid,
    pub(super) position: Ulid,
    statements: Reader<'a>,
}

impl<'a> Record<'a> {
    /// Reads the records that follow a segment's [`MAGIC`], up to the first that is incomplete or damaged. A power cut
    /// leaves such a record only where nothing has been acknowledged.
    pub(super) fn read_all(bytes: &'a [u8]) -> impl Iterator<Item = Self> {
        let mut segment = Reader(bytes);
        std::iter::from_fn(move || {
            let (len, checksum) = (segment.number()?, segment.number()?);
            let mut content = Reader(segment.0.split_off(..len as usize).filter(|it| crc32fast::hash(it) == checksum)?);
            let name = content.text()?;
            let (previous, position) = (Ulid::from_bytes(content.array()?), Ulid::from_bytes(content.array()?));
            Some(Self { name, previous, position, statements: content })
        })
    }

    /// Returns the statements with their parameters, or `None` if they are malformed.
    pub(super) fn statements(mut self) -> Option<Vec<(&'a str, Vec<Value>)>> {
        let (reader, mut statements) = (&mut self.statements, Vec::new());
        while !reader.0.is_empty() {
            statements.push((reader.text()?, (0..reader.number()?).map(|_| reader.value()).collect::<Option<_>>()?));
        }
        Some(statements)
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn number(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    fn bytes(&mut self) -> Option<&'a [u8]> {
        let len = self.number()?;
        self.0.split_off(..len as usize)
    }

    fn text(&mut self) -> Option<&'a str> {
        str::from_utf8(self.bytes()?).ok()
    }

    fn value(&mut self) -> Option<Value> {
        let ([tag], content) = (self.array()?, self.bytes()?);
        Some(match tag {
            NULL => Value::Null,
            INTEGER => Value::Integer(i64::from_le_bytes(content.try_into().ok()?)),
            REAL => Value::Real(f64::from_le_bytes(content.try_into().ok()?)),
            TEXT => Value::Text(str::from_utf8(content).ok()?.into()),
            BLOB => Value::Blob(content.into()),
            _ => return None,
        })
    }
}
