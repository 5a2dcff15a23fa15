//! Loads a stored run, no more of it at a time than its driver has reserved memory for.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use runnel_db::params;
use runnel_types::{Json, Step, json, packed};
use tokio::sync::oneshot;
use ulid::Ulid;

use super::blobs::Prefetched;
use super::state::{Mode, Persistence, State};
use super::{Entry, Inbox, Journal, Journals, chunk, stored};
use crate::executions::Status;
use crate::{Database, Error, Result, Tx, waits};

/// The outcome of [`Journal::load_within`] for a run that has work to do.
pub enum Load {
    /// The run is in memory.
    Loaded(Box<Loaded>),
    /// Nothing was loaded, because the run's start, checkpoint and inbox take this many bytes.
    TooLarge(usize),
}

/// A run that has been loaded from the database, with all that its driver needs to recover it.
///
/// The entries that follow the checkpoint come in pages. The driver takes the [`entries`](Self::entries) of the first
/// page, and calls [`read_page`](Self::read_page) for as long as [`next_page_bytes`](Self::next_page_bytes) gives a
/// size.
pub struct Loaded {
    /// The run's journal, to which new entries can be appended.
    pub journal: Journal,
    /// The engine's state when the run last parked.
    pub checkpoint: Option<Vec<u8>>,
    /// The steps whose waits are open.
    pub waiting_steps: Vec<Step>,
    /// How long the run has been active, not counting the time that it was parked.
    pub active_ms: i64,
    /// What arrived for the run while it was not in memory.
    pub inbox: Inbox,
    /// The chunks of the current page, and the blobs that they refer to.
    chunks: Vec<PageChunk>,
    blobs: Arc<Mutex<Prefetched>>,
    /// The packed sizes of the chunks after the current page, and the number of the first of them.
    unread_sizes: VecDeque<usize>,
    first_unread: i64,
}

struct PageChunk {
    packed: Vec<u8>,
    /// The size of the chunk and of its blobs once they are unpacked.
    unpacked_bytes: usize,
}

impl Loaded {
    /// Takes the entries of the current page, unpacking one chunk at a time. The large inputs of nodes are left out,
    /// because the engine computes them again.
    pub fn entries(&mut self) -> impl Iterator<Item = Result<Vec<Entry>>> + use<> {
        let (journal, blobs) = (self.journal.clone(), self.blobs.clone());
        std::mem::take(&mut self.chunks).into_iter().map(move |chunk| {
            let (text, mut blobs) = (chunk::unpack(&chunk.packed)?, blobs.lock());
            let (mut entries, mut bytes): (Vec<Entry>, _) = (json::from_stored(&text)?, text.len());
            for entry in &mut entries {
                if let Entry::Returned(returned) = entry
                    && returned.input.is_reference()
                {
                    returned.input = Json::default();
                }
                bytes += entry.values_mut().map(|value| blobs.resolve(value)).sum::<Result<usize>>()?;
            }
            journal.state().appended += bytes;
            Ok(entries)
        })
    }

    /// Returns the packed size in bytes of the checkpoint and of the current page.
    pub fn size(&self) -> usize {
        let records = self.chunks.iter().map(|chunk| &chunk.packed).chain(&self.checkpoint);
        records.map(Vec::len).sum::<usize>() + self.blobs.lock().packed_bytes()
    }

    /// Returns the size in bytes that each chunk of the current page has once it and its blobs are unpacked.
    pub fn unpacked_sizes(&self) -> Vec<usize> {
        self.chunks.iter().map(|chunk| chunk.unpacked_bytes).collect()
    }

    /// Returns the packed size of the page that [`read_page`](Self::read_page) would read, if one is left.
    pub fn next_page_bytes(&self, max_bytes: usize) -> Option<usize> {
        let count = count_within(&self.unread_sizes, max_bytes).max(1);
        (!self.unread_sizes.is_empty()).then(|| self.unread_sizes.iter().take(count).sum())
    }

    /// Reads the next page, which is as many chunks as fit in `max_bytes` and at least one.
    pub async fn read_page(&mut self, max_bytes: usize) -> Result<()> {
        let (from, count) = (self.first_unread, count_within(&self.unread_sizes, max_bytes).max(1));
        let count = count.min(self.unread_sizes.len());
        let blobs = self.blobs.clone();
        let read = move |tx: &mut Tx, journal: &Journal| {
            read_chunks(tx, journal.start().id, from, count, max_bytes, &mut blobs.lock())
        };
        self.chunks = self.journal.apply(read).await?;
        let count = self.chunks.len().max(1).min(count);
        self.unread_sizes.drain(..count);
        self.first_unread += count as i64;
        Ok(())
    }
}

/// Reads `count` chunks with their blobs. It stops early after the chunk that brings the blobs to `max_bytes`.
fn read_chunks(
    tx: &mut Tx,
    run_id: Ulid,
    from: i64,
    count: usize,
    max_bytes: usize,
    blobs: &mut Prefetched,
) -> Result<Vec<PageChunk>> {
    blobs.turn_page();
    let (mut chunks, mut fetched) = (Vec::new(), 0);
    for packed in stored::chunks(tx, run_id, from, count)? {
        let sizes = blobs.fetch(tx, run_id, &packed)?;
        chunks.push(PageChunk { unpacked_bytes: packed::unpacked_len(&packed) + sizes.unpacked, packed });
        fetched += sizes.fetched;
        if fetched > max_bytes {
            break;
        }
    }
    Ok(chunks)
}

/// Counts how many of the first sizes add up to at most `max_bytes`.
fn count_within(sizes: &VecDeque<usize>, max_bytes: usize) -> usize {
    let totals = sizes.iter().scan(0, |total, size| {
        *total += size;
        Some(*total)
    });
    totals.take_while(|total| *total <= max_bytes).count()
}

impl Journal {
    /// Loads a run of any size, with all its entries in one page. Otherwise it is like [`Self::load_within`].
    pub async fn load(database: &Database, run_id: Ulid) -> Result<Option<Loaded>> {
        let load = Self::load_within(database, run_id, usize::MAX).await?;
        Ok(if let Some(Load::Loaded(loaded)) = load { Some(*loaded) } else { None })
    }

    /// Loads a queued or running run and marks it as running, unless that takes more than `max_bytes`. Returns `None`
    /// for any other run. If the run still has a journal in memory, that journal is written and closed first.
    pub async fn load_within(database: &Database, run_id: Ulid, max_bytes: usize) -> Result<Option<Load>> {
        let (sender, receiver) = oneshot::channel();
        let handle = database.clone();
        database.submit(move |writer| {
            let loaded = writer.apply(|tx| {
                Journals::stop(tx, run_id)?;
                tx.atomically(|tx| load(tx, &handle, run_id, max_bytes))
            });
            let _ = sender.send(loaded);
        });
        receiver.await.unwrap_or(Err(Error::Closed))
    }
}

fn load(tx: &mut Tx, database: &Database, run_id: Ulid, max_bytes: usize) -> Result<Option<Load>> {
    let sql = "SELECT status, active_ms,
                   (SELECT substr(entries, 1, ?2) FROM journal WHERE execution_id = ?1 AND chunk = 0),
                   coalesce((SELECT length(state) FROM checkpoint WHERE execution_id = ?1), 0)
                   + coalesce((SELECT sum(length(CAST(cause AS BLOB))) FROM signal WHERE execution_id = ?1), 0)
               FROM execution WHERE id = ?1 AND coalesce(queue_state, 'admitted') = 'admitted'";
    let Some(mut row) = tx.query_one(sql, params![run_id, packed::HEADER_BYTES as i64])? else { return Ok(None) };
    if !matches!(Status::from_column(row.next()?)?, Status::Queued | Status::Running) {
        return Ok(None);
    }
    let active_ms = row.next()?;
    let start_header = row.next::<Option<Vec<u8>>>()?.unwrap_or_default();
    let mut bytes = packed::unpacked_len(&start_header) + row.next::<i64>()? as usize;
    let mut blobs = Prefetched::default();
    if bytes <= max_bytes && chunk::has_references(&start_header) {
        for first in stored::chunks(tx, run_id, 0, 1)? {
            bytes += blobs.fetch(tx, run_id, &first)?.unpacked;
        }
    }
    if bytes > max_bytes {
        return Ok(Some(Load::TooLarge(bytes)));
    }
    let (from, checkpoint) =
        match tx.query_one("SELECT next_chunk, state FROM checkpoint WHERE execution_id = ?", params![run_id])? {
            Some(mut row) => (row.next()?, Some(row.next()?)),
            None => (0, None),
        };
    let mut unread_sizes = VecDeque::from(stored::chunk_sizes(tx, run_id, from)?);
    let next_chunk = from + unread_sizes.len() as i64;
    let count = count_within(&unread_sizes, max_bytes - bytes);
    let chunks = read_chunks(tx, run_id, from, count, max_bytes - bytes, &mut blobs)?;
    unread_sizes.drain(..chunks.len());

    let state = State { next_chunk, persistence: Persistence::NeedsCleanup, ..State::default() };
    let journal = Journal::new(database, stored::start(tx, run_id)?, Mode::Live, state);
    let armed = waits::open(tx, run_id)?.into_iter().map(|wait| wait.step).collect();
    let inbox = journal.inbox(tx)?;
    journal.mark_running(tx)?;
    tx.journals.enlist(&journal);
    tx.journals.register(&journal);
    let first_unread = from + chunks.len() as i64;
    blobs.remember(&journal.start().trigger);
    let blobs = Arc::new(Mutex::new(blobs));
    let loaded = Loaded {
        journal,
        checkpoint,
        waiting_steps: armed,
        active_ms,
        inbox,
        chunks,
        blobs,
        unread_sizes,
        first_unread,
    };
    Ok(Some(Load::Loaded(Box::new(loaded))))
}
