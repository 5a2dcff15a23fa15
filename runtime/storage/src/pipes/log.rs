//! The pipe log: refused rows on local disk, tried again until they are written or discarded.
//!
//! Every step can be repeated after a crash. An entry leaves the database only once the file holds it, and a row that
//! is written again finds its own id.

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
use super::{Entry, EntryStatus, set_timer};
use crate::data::{Page, paging};
use crate::encoding::from_text;
use crate::{Database, Error, Result, Tx};

/// Rows tried by one operation: few enough that runs are not kept from the writer for long.
const BATCH: usize = 50;

/// The most that a batch or a page holds, unless a single entry is larger.
const BATCH_BYTES: usize = 8 << 20;

/// The newest discarded rows that are kept. A pipe that is broken for months must not fill the disk.
const MAX_DISCARDED: usize = 100_000;

const LISTING: &str = "pipes.entries";

/// One tenant's pipe log. Its file is read on first use.
#[derive(Clone)]
pub struct PipeLog {
    path: PathBuf,
    database: Database,
    file: Arc<Mutex<Option<LogFile>>>,
}

/// How much the log holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Status {
    /// Rows that will be tried again.
    pub pending: usize,
    /// Rows that will not.
    pub discarded: usize,
    /// The size of the file.
    pub size_bytes: u64,
    /// When the next row is tried.
    pub next_attempt_at: Option<Timestamp>,
}

/// Which rows to try.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replay {
    /// Those whose time has come.
    Due,
    /// All that are pending.
    Pending,
    /// Discarded ones too.
    All,
}

/// What became of the rows that were tried.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Replayed {
    /// They are in their tables.
    pub replayed: usize,
    /// They are still pending.
    pub failed: usize,
    /// They were refused, and will not be tried again.
    pub discarded: usize,
}

impl PipeLog {
    /// The log in this file, of rows for this database.
    pub fn new(path: PathBuf, database: Database) -> Self {
        Self { path, database, file: Arc::default() }
    }

    /// How much it holds.
    pub async fn status(&self) -> Result<Status> {
        self.with(|Open { file, .. }| {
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
    ) -> Result<Page<Entry>> {
        let limit = paging::limit(limit, paging::MAX_ITEMS)?;
        let after = paging::decode_cursor::<Ulid>(LISTING, &cursor)?.map_or(Bound::Unbounded, Bound::Excluded);
        self.with(move |open| {
            let wanted = |is_pending| status.is_none_or(|status| (status == EntryStatus::Pending) == is_pending);
            let later = open.file.slots.range((after, Bound::Unbounded));
            let mut ids = later.filter(|(_, slot)| wanted(slot.due_at.is_some())).map(|(id, _)| *id);
            let items = open.read(&mut ids, limit)?;
            let last = items.last().filter(|_| ids.next().is_some());
            let next_cursor = last.map(|last| paging::encode_cursor(LISTING, &last.piped.id)).transpose()?;
            Ok(Page { items, next_cursor })
        })
        .await
    }

    /// Tries rows again. Call it with [`Replay::Due`] on each [`crate::Notice::PipeLog`].
    pub async fn replay(&self, which: Replay) -> Result<Replayed> {
        self.with(move |open| {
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
                open.file.append(&records).map_err(unusable)?;
            }
            open.settle().map(|()| replayed)
        })
        .await
    }

    /// Gives a row up for good, and tells whether it was there.
    pub async fn remove(&self, id: Ulid) -> Result<bool> {
        self.with(move |open| {
            if !open.file.slots.contains_key(&id) {
                return Ok(false);
            }
            open.file.append(&[Record::Ack(id)]).map_err(unusable)?;
            open.settle().map(|()| true)
        })
        .await
    }

    /// Runs `work` alone and off the async threads. After a failure the file is read anew.
    async fn with<T: Send + 'static>(&self, work: impl FnOnce(&mut Open) -> Result<T> + Send + 'static) -> Result<T> {
        let (mut kept, path, database) =
            (self.file.clone().lock_owned().await, self.path.clone(), self.database.clone());
        let work = move || {
            let file = kept.take().map_or_else(|| LogFile::open(&path), Ok).map_err(unusable)?;
            let mut open = Open { file, database };
            let output = open.collect().and_then(|()| work(&mut open))?;
            *kept = Some(open.file);
            Ok(output)
        };
        tokio::task::spawn_blocking(work).await.unwrap_or(Err(Error::Closed))
    }
}

struct Open {
    file: LogFile,
    database: Database,
}

impl Open {
    fn write<T: Send + 'static>(&self, work: impl FnOnce(&mut Tx) -> Result<T> + Send + 'static) -> Result<T> {
        Handle::current().block_on(self.database.write(work))
    }

    /// Moves newly refused rows from the database to the file.
    fn collect(&mut self) -> Result<()> {
        loop {
            let (refused, more) = self.write(|tx| {
                let fetched =
                    paging::fetch(tx, "SELECT entry FROM pipe_refusal ORDER BY rowid LIMIT ?", &[], 10 * BATCH)?;
                let entries = fetched.rows.into_iter().map(|mut row| from_text(row.next()?));
                Ok((entries.collect::<Result<Vec<Box<Entry>>>>()?, fetched.more))
            })?;
            let count = refused.len();
            if count == 0 {
                return Ok(());
            }
            self.file.append(&refused.into_iter().map(Record::Entry).collect::<Vec<_>>()).map_err(unusable)?;
            let delete =
                "DELETE FROM pipe_refusal WHERE rowid IN (SELECT rowid FROM pipe_refusal ORDER BY rowid LIMIT ?)";
            self.write(move |tx| Ok(tx.execute(delete, params![count])?))?;
            if !more {
                return Ok(());
            }
        }
    }

    /// Reads the next entries, up to `limit` or [`BATCH_BYTES`].
    fn read(&self, ids: &mut impl Iterator<Item = Ulid>, limit: usize) -> Result<Vec<Entry>> {
        let (mut entries, mut bytes) = (Vec::new(), 0);
        while entries.len() < limit && bytes < BATCH_BYTES {
            let Some(slot) = ids.find_map(|id| self.file.slots.get(&id)) else { break };
            bytes += slot.length;
            entries.push(self.file.read(*slot).map_err(unusable)?);
        }
        Ok(entries)
    }

    /// Bounds the file, and sets the timer for what is due next.
    fn settle(&mut self) -> Result<()> {
        let excess = self.file.discarded.len().saturating_sub(MAX_DISCARDED);
        let oldest: Vec<_> = self.file.discarded.iter().take(excess).copied().map(Record::Ack).collect();
        self.file.append(&oldest).and_then(|()| self.file.compact()).map_err(unusable)?;
        let due_at = next_due(&self.file);
        self.write(move |tx| {
            let refused_meanwhile = tx.query_one("SELECT 1 FROM pipe_refusal LIMIT 1", params![])?;
            set_timer(tx, refused_meanwhile.map(|_| tx.now()).or(due_at))
        })
    }
}

fn attempt(tx: &mut Tx, earlier: Entry) -> Result<Record> {
    let Some(error) = earlier.piped.place(tx)? else { return Ok(Record::Ack(earlier.piped.id)) };
    let entry = Entry::new(earlier.piped, error, earlier.attempts + 1, tx.now());
    if entry.status != earlier.status {
        entry
            .piped
            .announce(tx, "pipe.discarded", || [("attempts", json!(entry.attempts)), ("error", json!(entry.error))])?;
    }
    Ok(Record::Entry(Box::new(entry)))
}

fn next_due(file: &LogFile) -> Option<Timestamp> {
    file.pending.first().map(|(due_at, _)| *due_at)
}

fn unusable(error: io::Error) -> Error {
    Fault::new(Code::UNAVAILABLE, format!("the pipe log cannot be used: {error}; check the server's data folder"))
        .into()
}
