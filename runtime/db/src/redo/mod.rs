//! A redo log that the databases of one folder share, so that one fsync makes the batches of many of them durable.
//!
//! A batch is always committed to its database's own write-ahead log first, so readers and a restart after a killed
//! process need nothing else. When several databases commit at the same time, the batch's statements ([`record`]) are
//! then appended here, and this file is synced instead of that write-ahead log. After a power cut, a database may have
//! lost its last commits, and [`replay`] runs their statements again.
//!
//! A file of the log is called a *segment*. It is deleted once the write-ahead logs of its databases have been synced.

mod record;
mod replay;

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
pub(crate) use record::Recorder;

use crate::commit_log::WalFile;
use crate::{Result, create_private_folder};

/// A segment is replaced once it has this size, which bounds the work of a replay.
const MAX_SEGMENT_BYTES: u64 = 32 << 20;

/// The log is used for this long after two databases have been waiting for the disk at once.
const SHARE_FOR: Duration = Duration::from_secs(1);

/// Is told whether a record has become durable.
type Callback = Box<dyn FnOnce(bool) + Send>;

/// The redo log of the databases in one folder.
///
/// Whoever owns the folder calls [`open`](Self::open) before anything uses those databases, gives the log to
/// [`Connection::with_deferred_sync`](crate::Connection::with_deferred_sync), and calls [`truncate`](Self::truncate)
/// now and then and at the end.
pub struct RedoLog {
    folder: PathBuf,
    queue: Mutex<Queue>,
    segment: Mutex<Option<Segment>>,
    next_segment: AtomicU64,
    /// How many batches are waiting for the disk, in this log or in their own.
    waiting: AtomicUsize,
    opened_at: Instant,
    /// Until this many milliseconds after `opened_at`, new batches use this log.
    shared_until_ms: AtomicU64,
}

/// The records that wait for the next write.
#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    batches: Vec<(Arc<WalFile>, Callback)>,
    /// Whether a thread is writing, which goes on until the queue is empty.
    has_leader: bool,
}

struct Segment {
    path: PathBuf,
    file: File,
    len: u64,
    /// The databases that have records in the segment, by their address.
    databases: HashMap<usize, Arc<WalFile>>,
}

impl RedoLog {
    /// Replays what the log in `folder` holds for the databases in the folder `databases`, and empties it.
    pub fn open(folder: PathBuf, databases: &Path) -> Result<Arc<Self>> {
        replay::replay(&folder, databases)?;
        Ok(Arc::new(Self {
            folder,
            queue: Mutex::default(),
            segment: Mutex::new(None),
            next_segment: AtomicU64::new(0),
            waiting: AtomicUsize::new(0),
            opened_at: Instant::now(),
            shared_until_ms: AtomicU64::new(0),
        }))
    }

    /// Syncs the databases that have records in the log, and deletes those records.
    pub fn truncate(&self) {
        let segment = self.segment.lock().take();
        segment.into_iter().for_each(Segment::retire);
    }

    /// Whether enough databases are committing for the log to save fsyncs.
    pub(crate) fn is_worthwhile(&self) -> bool {
        self.now_ms() < self.shared_until_ms.load(Ordering::Relaxed)
    }

    pub(crate) fn on_wait_began(&self) {
        if self.waiting.fetch_add(1, Ordering::Relaxed) > 0 {
            self.shared_until_ms.store(self.now_ms() + SHARE_FOR.as_millis() as u64, Ordering::Relaxed);
        }
    }

    pub(crate) fn on_wait_ended(&self) {
        self.waiting.fetch_sub(1, Ordering::Relaxed);
    }

    fn now_ms(&self) -> u64 {
        self.opened_at.elapsed().as_millis() as u64
    }

    /// Appends a record, and calls `done` once it is synced. If another thread is writing, this returns at once and
    /// that thread makes the call. Otherwise it writes for as long as records arrive.
    pub(crate) fn append(&self, database: Arc<WalFile>, record: &[u8], done: Callback) {
        self.on_wait_began();
        let mut queue = self.queue.lock();
        queue.bytes.extend_from_slice(record);
        queue.batches.push((database, done));
        if std::mem::replace(&mut queue.has_leader, true) {
            return;
        }
        while !queue.batches.is_empty() {
            let (bytes, batches) = (std::mem::take(&mut queue.bytes), std::mem::take(&mut queue.batches));
            drop(queue);
            let written = self.write(&bytes, batches.iter().map(|(database, _)| database));
            if let Err(error) = &written {
                tracing::warn!(%error, "cannot write the redo log, so each database is synced by itself");
            }
            for (_, done) in batches {
                self.on_wait_ended();
                done(written.is_ok());
            }
            queue = self.queue.lock();
        }
        queue.has_leader = false;
    }

    fn write<'a>(&self, bytes: &[u8], databases: impl Iterator<Item = &'a Arc<WalFile>>) -> io::Result<()> {
        let mut current = self.segment.lock();
        let mut segment = current.take().map_or_else(|| self.create_segment(), Ok)?;
        for database in databases {
            segment.databases.entry(Arc::as_ptr(database).addr()).or_insert_with(|| database.clone());
        }
        segment.len += bytes.len() as u64;
        let written = segment.file.write_all(bytes).and_then(|()| segment.file.sync_data());
        // A replay stops at the first damaged record, so nothing may follow a failed write.
        if written.is_ok() && segment.len < MAX_SEGMENT_BYTES {
            *current = Some(segment);
        } else {
            // If no thread can be started, the segment stays until the next replay.
            std::thread::Builder::new().name("redo-truncate".into()).spawn(|| segment.retire()).ok();
        }
        written
    }

    fn create_segment(&self) -> io::Result<Segment> {
        let path = self.folder.join(format!("{:020}.log", self.next_segment.fetch_add(1, Ordering::Relaxed)));
        create_private_folder(&self.folder)?;
        let mut file = File::create_new(&path)?;
        let sync_folder = |folder: &Path| File::open(folder)?.sync_all();
        let created =
            file.write_all(record::MAGIC).and_then(|()| self.folder.ancestors().take(2).try_for_each(sync_folder));
        created.inspect_err(|_| drop(fs::remove_file(&path)))?;
        Ok(Segment { path, file, len: 0, databases: HashMap::new() })
    }
}

impl Segment {
    /// Deletes the segment once its databases no longer need it. If one cannot be synced, the next replay does that.
    fn retire(self) {
        let failures = self.databases.values().filter_map(|database| database.sync_if_present().err());
        match failures.last() {
            Some(error) => tracing::error!(%error, "a part of the redo log is kept until the next start"),
            None => drop(fs::remove_file(&self.path)),
        }
    }
}
