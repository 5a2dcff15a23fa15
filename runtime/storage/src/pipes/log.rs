//! The pipe log, which keeps refused rows on local disk and retries them until they are written or discarded.
//!
//! Every step can be repeated after a crash. An entry is deleted from the database only once the file holds it, and a
//! row that is written a second time is skipped because its id exists.

use std::io;
use std::ops::Bound;
use std::path::PathBuf;
use std::sync::Arc;

use runnel_db::params;
use runnel_types::{Code, Fault, Timestamp};
use serde::Serialize;
use serde_json::json;
use tokio::runtime::Handle;
use tokio::sync::Mutex;
use ulid::Ulid;

use super::file::{LogFile, Record};
use super::{EntryStatus, PipeLogEntry, set_timer};
use crate::data::{Page, paging};
use crate::encoding::from_text;
use crate::{Database, Error, Result, Tx};

/// The most rows that one write retries. It is small, so that runs do not wait long for the writer.
const BATCH: usize = 50;

/// The most bytes in a batch or a page, unless a single entry is larger.
const BATCH_BYTES: usize = 8 << 20;

/// The most discarded rows that are kept, newest first. A pipe that is broken for months must not fill the disk.
const MAX_DISCARDED: usize = 100_000;

const LISTING: &str = "pipes.entries";

/// One tenant's pipe log.
///
/// The host creates it when it opens the tenant, and calls [`Self::replay`] whenever the log's timer fires. The API
/// calls the other methods. The file is read on first use, and each call first moves newly refused rows from the
/// database to the file.
#[derive(Clone)]
pub struct PipeLog {
    path: PathBuf,
    database: Database,
    file: Arc<Mutex<Option<LogFile>>>,
}

/// The size of the log, and when it next has work.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Status {
    /// The number of rows that will be retried.
    pub pending: usize,
    /// The number of rows that are no longer retried.
    pub discarded: usize,
    /// The size of the file.
    pub size_bytes: u64,
    /// When the next row is retried.
    pub next_attempt_at: Option<Timestamp>,
}

/// Selects the rows that [`PipeLog::replay`] retries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replay {
    /// The pending rows whose retry is due.
    Due,
    /// All pending rows.
    Pending,
    /// All pending and discarded rows.
    All,
}

/// The result of [`PipeLog::replay`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Replayed {
    /// The number of rows that are now in their tables.
    pub replayed: usize,
    /// The number of rows that were refused and are still pending.
    pub failed: usize,
    /// The number of rows that were refused and will not be retried.
    pub discarded: usize,
}

impl PipeLog {
    /// Creates the log that is kept in the file at `path` and writes its rows to `database`.
    pub fn new(path: PathBuf, database: Database) -> Self {
        Self { path, database, file: Arc::default() }
    }

    /// Returns the size of the log and the time of its next retry.
    pub async fn status(&self) -> Result<Status> {
        self.with_open_log(|OpenLog { file, .. }| {
            let (pending, discarded) = (file.pending.len(), file.discarded.len());
            Ok(Status { pending, discarded, size_bytes: file.size, next_attempt_at: next_due(file) })
        })
        .await
    }

    /// Lists entries, oldest first.
    pub async fn entries(
        &self,
        status: Option<EntryStatus>,
        limit: Option<u32>,
        cursor: Option<String>,
    ) -> Result<Page<PipeLogEntry>> {
        let limit = paging::limit(limit, paging::MAX_ITEMS)?;
        let after = paging::decode_cursor::<Ulid>(LISTING, &cursor)?.map_or(Bound::Unbounded, Bound::Excluded);
        self.with_open_log(move |open| {
            let wanted = |is_pending| status.is_none_or(|status| (status == EntryStatus::Pending) == is_pending);
            let later = open.file.locations.range((after, Bound::Unbounded));
            let mut ids = later.filter(|(_, location)| wanted(location.due_at.is_some())).map(|(id, _)| *id);
            let items = open.read(&mut ids, limit)?;
            let last = items.last().filter(|_| ids.next().is_some());
            let next_cursor = last.map(|last| paging::encode_cursor(LISTING, &last.piped.id)).transpose()?;
            Ok(Page { items, next_cursor })
        })
        .await
    }

    /// Retries rows. Call it with [`Replay::Due`] on each [`crate::Notice::PipeLog`].
    pub async fn replay(&self, which: Replay) -> Result<Replayed> {
        self.with_open_log(move |open| {
            let until = if which == Replay::Due { open.database.now() } else { Timestamp::MAX };
            let due = open.file.pending.iter().take_while(|(due_at, _)| *due_at <= until).map(|(_, id)| *id);
            let mut ids: Vec<_> =
                due.chain(open.file.discarded.iter().copied().take_while(|_| which == Replay::All)).collect();
            ids.sort_unstable();
            let (mut ids, mut replayed) = (ids.into_iter(), Replayed::default());
            while ids.len() > 0 {
                let batch = open.read(&mut ids, BATCH)?;
                let records = open
                    .write(move |tx| batch.into_iter().map(|entry| attempt(tx, entry)).collect::<Result<Vec<_>>>())?;
                for record in &records {
                    match record {
                        Record::Ack(_) => replayed.replayed += 1,
                        Record::Entry(entry) if entry.status == EntryStatus::Pending => replayed.failed += 1,
                        Record::Entry(_) => replayed.discarded += 1,
                    }
                }
                open.file.append(&records).map_err(log_unavailable)?;
            }
            open.compact_and_set_timer().map(|()| replayed)
        })
        .await
    }

    /// Removes a row from the log without writing it, and returns whether it was there.
    pub async fn remove(&self, id: Ulid) -> Result<bool> {
        self.with_open_log(move |open| {
            if !open.file.locations.contains_key(&id) {
                return Ok(false);
            }
            open.file.append(&[Record::Ack(id)]).map_err(log_unavailable)?;
            open.compact_and_set_timer().map(|()| true)
        })
        .await
    }

    /// Runs `work` on a blocking thread with exclusive access to the file. After a failure, the next call reads the
    /// file again.
    async fn with_open_log<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut OpenLog) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (mut cached, path, database) =
            (self.file.clone().lock_owned().await, self.path.clone(), self.database.clone());
        let work = move || {
            let file = cached.take().map_or_else(|| LogFile::open(&path), Ok).map_err(log_unavailable)?;
            let mut open = OpenLog { file, database };
            let output = open.drain_refusals().and_then(|()| work(&mut open))?;
            *cached = Some(open.file);
            Ok(output)
        };
        tokio::task::spawn_blocking(work).await.unwrap_or(Err(Error::Closed))
    }
}

struct OpenLog {
    file: LogFile,
    database: Database,
}

impl OpenLog {
    /// Does the log's bookkeeping, which is exempt from the storage quota. The rows that it retries are not.
    fn write<T: Send + 'static>(&self, work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static) -> Result<T> {
        Handle::current().block_on(self.database.write(crate::quota::exempt(work)))
    }

    /// Moves newly refused rows from the database to the file.
    fn drain_refusals(&mut self) -> Result<()> {
        loop {
            let (refused, more) = self.write(|tx| {
                let fetched =
                    paging::fetch(tx, "SELECT entry FROM pipe_refusal ORDER BY rowid LIMIT ?", &[], 10 * BATCH)?;
                let entries = fetched.rows.into_iter().map(|mut row| from_text(row.next()?));
                Ok((entries.collect::<Result<Vec<Box<PipeLogEntry>>>>()?, fetched.more))
            })?;
            let count = refused.len();
            if count == 0 {
                return Ok(());
            }
            self.file.append(&refused.into_iter().map(Record::Entry).collect::<Vec<_>>()).map_err(log_unavailable)?;
            let delete =
                "DELETE FROM pipe_refusal WHERE rowid IN (SELECT rowid FROM pipe_refusal ORDER BY rowid LIMIT ?)";
            self.write(move |tx| Ok(tx.execute(delete, params![count])?))?;
            if !more {
                return Ok(());
            }
        }
    }

    /// Reads the next entries of `ids`, until it has `limit` entries or [`BATCH_BYTES`] bytes.
    fn read(&self, ids: &mut impl Iterator<Item = Ulid>, limit: usize) -> Result<Vec<PipeLogEntry>> {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        while entries.len() < limit && bytes < BATCH_BYTES {
            let Some(location) = ids.find_map(|id| self.file.locations.get(&id)) else { break };
            bytes += location.length;
            entries.push(self.file.read(*location).map_err(log_unavailable)?);
        }
        Ok(entries)
    }

    /// Drops the oldest discarded rows beyond the limit, compacts the file, and sets the timer for the next retry.
    fn compact_and_set_timer(&mut self) -> Result<()> {
        let excess = self.file.discarded.len().saturating_sub(MAX_DISCARDED);
        let oldest: Vec<_> = self.file.discarded.iter().take(excess).copied().map(Record::Ack).collect();
        self.file.append(&oldest).and_then(|()| self.file.compact()).map_err(log_unavailable)?;
        let due_at = next_due(&self.file);
        self.write(move |tx| {
            let refused_meanwhile = tx.query_one("SELECT 1 FROM pipe_refusal LIMIT 1", params![])?;
            set_timer(tx, refused_meanwhile.map(|_| tx.now()).or(due_at))
        })
    }
}

fn attempt(tx: &mut Tx, earlier: PipeLogEntry) -> Result<Record> {
    let Some(error) = earlier.piped.insert(tx)? else { return Ok(Record::Ack(earlier.piped.id)) };
    let entry = PipeLogEntry::new(earlier.piped, error, earlier.attempts + 1, tx.now());
    if entry.status != earlier.status {
        entry.piped.append_event(tx, "pipe.discarded", || {
            [("attempts", json!(entry.attempts)), ("error", json!(entry.error))]
        })?;
    }
    Ok(Record::Entry(Box::new(entry)))
}

fn next_due(file: &LogFile) -> Option<Timestamp> {
    file.pending.first().map(|(due_at, _)| *due_at)
}

fn log_unavailable(error: io::Error) -> Error {
    Fault::new(Code::UNAVAILABLE, format!("the pipe log cannot be used: {error}; check the server's data folder"))
        .into()
}
