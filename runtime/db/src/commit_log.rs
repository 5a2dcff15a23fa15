//! Makes the batches of a writer durable, and tells readers how far that has got.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::watch;

use crate::working_copy::{Primary, WorkingCopy};
use crate::{Connection, Error, JobError, Result, params};

/// How the transactions of a [`Writer`](crate::Writer)'s connection become durable.
#[derive(Default)]
pub(crate) enum CommitLog {
    /// SQLite or the server makes each transaction durable before its `COMMIT` returns.
    #[default]
    Inline,
    /// SQLite appends to the write-ahead log without syncing it, and [`LogWrite`] syncs it afterwards.
    Wal {
        path: Arc<Path>,
        /// How many rows the connection had changed when the last batch was sealed. It is `None` once a script has
        /// run, because SQLite does not count changes of the schema.
        synced_changes: Option<u64>,
        has_failed: bool,
    },
    /// The connection is to a working copy, and [`LogWrite`] sends its changes to the primary database.
    Remote(Box<WorkingCopy>),
}

/// The slow half of a commit. It needs no connection, so it can run while the writer applies the next batch.
pub(crate) enum LogWrite {
    /// The batch is durable already, or has changed nothing.
    Nothing,
    Sync(Arc<Path>),
    Send(Arc<Primary>),
}

impl LogWrite {
    /// Blocks until the batch is durable. After an error it is unknown whether it is.
    pub(crate) fn run(&self) -> Result<()> {
        match self {
            Self::Nothing => Ok(()),
            Self::Sync(path) => sync_file(path),
            Self::Send(primary) => primary.flush(),
        }
    }
}

/// The file is opened for each sync, so that an open database holds no descriptor for it. SQLite keeps no lock on a
/// write-ahead log, which closing a descriptor would release.
fn sync_file(path: &Path) -> Result<()> {
    let synced = File::open(path).and_then(|file| file.sync_data());
    synced.map_err(|error| Error::Unavailable(format!("cannot sync {}: {error}", path.display())))
}

/// Returns the path of a database file's write-ahead log.
pub fn wal_path(database: &Path) -> PathBuf {
    let mut path = database.as_os_str().to_owned();
    path.push("-wal");
    path.into()
}

/// Makes durable all that a connection can read from the database file at `path`, whoever has written it.
///
/// A commit is visible a moment before it is synced. Whoever reads the file outside a [`ReaderPool`](crate::ReaderPool)
/// calls this after beginning to read, and before showing anybody the result.
pub fn sync_wal(path: &Path) -> Result<()> {
    let wal = wal_path(path);
    // SQLite removes the log only after it has copied all of it into the file and synced that.
    sync_file(&wal).or_else(|error| if wal.exists() { Err(error) } else { Ok(()) })
}

impl Connection {
    /// Prepares the connection to the file at `path` for a [`Writer`](crate::Writer), which then syncs each commit
    /// while it applies the next transaction.
    pub fn with_deferred_sync(mut self, path: &Path) -> Result<Self> {
        self.execute_script("PRAGMA synchronous = NORMAL")?;
        // A process that was killed may have left commits that it had not synced yet.
        sync_wal(path)?;
        let synced_changes = Some(self.total_changes());
        self.log = CommitLog::Wal { path: wal_path(path).into(), synced_changes, has_failed: false };
        Ok(self)
    }

    /// Begins the writer's next transaction. If a batch has failed, the connection is first made trustworthy again.
    pub(crate) fn begin_batch(&mut self) -> Result<()> {
        match &self.log {
            CommitLog::Inline | CommitLog::Wal { has_failed: false, .. } => self.begin(),
            CommitLog::Wal { .. } => self.empty_wal().and_then(|()| self.begin()),
            CommitLog::Remote(_) => self.with_copy(WorkingCopy::begin),
        }
    }

    /// After a failed sync the log may have a hole on the disk, and recovery would ignore all that follows the hole. So
    /// nothing is appended until its content has been written to the database file and synced there.
    fn empty_wal(&mut self) -> Result<()> {
        let report = self.query_one("PRAGMA wal_checkpoint(TRUNCATE)", params![])?;
        if report.map_or(Ok(true), |mut row| row.get(0))? {
            return Err(Error::Unavailable("a long read delays the recovery from a failed sync".into()));
        }
        if let CommitLog::Wal { synced_changes, has_failed, .. } = &mut self.log {
            (*synced_changes, *has_failed) = (None, false);
        }
        Ok(())
    }

    /// Ends the transaction, so that the next one sees its changes, and returns what makes it durable. The result of
    /// the previous call must have been run by now.
    pub(crate) fn seal(&mut self) -> Result<LogWrite> {
        if let CommitLog::Remote(_) = self.log {
            return self.with_copy(WorkingCopy::seal).map(LogWrite::Send);
        }
        self.commit()?;
        let changes = Some(self.total_changes());
        Ok(match &mut self.log {
            CommitLog::Wal { path, synced_changes, .. } if *synced_changes != changes => {
                *synced_changes = changes;
                LogWrite::Sync(path.clone())
            }
            _ => LogWrite::Nothing,
        })
    }

    /// Records that the last sealed batch has failed, so that the connection may show what is not durable.
    pub(crate) fn on_log_failed(&mut self) {
        match &mut self.log {
            CommitLog::Inline => {}
            CommitLog::Wal { has_failed, .. } => *has_failed = true,
            CommitLog::Remote(copy) => copy.distrust(),
        }
    }

    /// Closes a connection all of whose batches have been run.
    pub(crate) fn close_log(&mut self) {
        if let CommitLog::Remote(_) = self.log
            && let Err(error) = self.with_copy(WorkingCopy::close)
        {
            tracing::warn!(%error, "the working copy cannot be kept, so the next use of the database builds a new one");
        }
    }
}

/// The positions of a writer's batches, counted from 1. The writer advances them, and readers wait for them.
#[derive(Default)]
pub struct Positions {
    /// The last batch whose changes a reader may have seen before they were durable.
    visible: AtomicU64,
    outcomes: watch::Sender<Outcomes>,
}

#[derive(Clone, Copy, Default)]
struct Outcomes {
    /// The last batch that became durable. All that a reader can see of earlier batches is durable too.
    durable: u64,
    /// The last batch that became durable or failed.
    ended: u64,
}

impl Positions {
    pub(crate) fn set_visible(&self, position: u64) {
        self.visible.store(position, Ordering::SeqCst);
    }

    pub(crate) fn set_ended(&self, position: u64, is_durable: bool) {
        self.outcomes.send_modify(|outcomes| {
            outcomes.ended = position;
            if is_durable {
                outcomes.durable = position;
            }
        });
    }

    /// Waits until all that a reader can have seen so far is durable.
    pub(crate) async fn wait_for_visible(&self) -> Result<(), JobError> {
        let visible = self.visible.load(Ordering::SeqCst);
        let mut outcomes = self.outcomes.subscribe();
        match outcomes.wait_for(|outcomes| outcomes.ended >= visible).await {
            Ok(outcomes) if outcomes.durable >= visible => Ok(()),
            _ => Err(JobError::NotDurable("the last changes could not be synced to the disk".into())),
        }
    }
}
