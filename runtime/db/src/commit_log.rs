//! Makes the batches of a writer durable.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::redo::Recorder;
use crate::working_copy::{Primary, WorkingCopy};
use crate::{Connection, Error, RedoLog, Result, params, position};

/// How the transactions of a [`Writer`](crate::Writer)'s connection become durable.
#[derive(Default)]
pub(crate) enum CommitLog {
    /// SQLite or the server makes each transaction durable before its `COMMIT` returns.
    #[default]
    Inline,
    /// SQLite appends to the write-ahead log without syncing it, and [`LogWrite`] syncs it or the redo log afterwards.
    Wal {
        file: Arc<WalFile>,
        /// How many rows the connection had changed when the last batch was sealed. It is `None` after a change
        /// that SQLite does not count, such as one of the schema.
        synced_changes: Option<u64>,
        recorder: Option<Box<Recorder>>,
    },
    /// The connection is to a working copy, and [`LogWrite`] sends its changes to the primary database.
    Remote(Box<WorkingCopy>),
}

/// The slow half of a commit. It needs no connection, so it can run while the writer applies the next batch.
pub(crate) enum LogWrite {
    /// The batch is durable already, or has changed nothing.
    Nothing,
    /// The write-ahead log must be synced, unless the batch has a `record` and that gets into the redo log.
    Sync {
        file: Arc<WalFile>,
        redo: Option<Arc<RedoLog>>,
        record: Option<Vec<u8>>,
    },
    Send(Arc<Primary>),
}

impl LogWrite {
    /// Blocks until the batch is durable. After an error it is unknown whether it is.
    pub(crate) fn run(&self) -> Result<()> {
        match self {
            Self::Nothing => Ok(()),
            Self::Sync { file, redo, .. } => {
                redo.iter().for_each(|redo| redo.on_wait_began());
                let synced = file.sync();
                redo.iter().for_each(|redo| redo.on_wait_ended());
                synced
            }
            Self::Send(primary) => primary.flush(),
        }
    }

    /// Takes what is needed to make the batch durable through the redo log, if it can be.
    pub(crate) fn take_record(&mut self) -> Option<(Arc<RedoLog>, Arc<WalFile>, Vec<u8>)> {
        let Self::Sync { file, redo: Some(redo), record } = self else { return None };
        record.take().map(|record| (redo.clone(), file.clone(), record))
    }
}

/// The write-ahead log of a database file.
pub(crate) struct WalFile {
    path: PathBuf,
    /// Whether a sync has failed since the log was last emptied.
    has_failed: AtomicBool,
}

impl WalFile {
    fn new(database: &Path) -> Self {
        Self { path: wal_path(database), has_failed: AtomicBool::new(false) }
    }

    /// The file is opened for each sync, so that an open database holds no descriptor for it. SQLite keeps no lock on
    /// a write-ahead log, which closing a descriptor would release.
    fn sync(&self) -> Result<()> {
        self.check(File::open(&self.path).and_then(|file| file.sync_data()))
    }

    /// Like [`Self::sync`], for a database that may be closed. SQLite removes the log only after it has copied all of
    /// it into the database file and synced that.
    pub(crate) fn sync_if_present(&self) -> Result<()> {
        match File::open(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            file => self.check(file.and_then(|file| file.sync_data())),
        }
    }

    fn check(&self, synced: io::Result<()>) -> Result<()> {
        synced.map_err(|error| {
            self.has_failed.store(true, Ordering::SeqCst);
            Error::Unavailable(format!("cannot sync {}: {error}", self.path.display()))
        })
    }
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
    WalFile::new(path).sync_if_present()
}

impl Connection {
    /// Prepares the connection to the file at `path` for a [`Writer`](crate::Writer), which then syncs each commit
    /// while it applies the next transaction. `redo` must be the log of the folder that the file is in.
    pub fn with_deferred_sync(mut self, path: &Path, redo: Option<Arc<RedoLog>>) -> Result<Self> {
        self.execute_script("PRAGMA synchronous = NORMAL")?;
        // A process that was killed may have left commits that it had not synced yet.
        sync_wal(path)?;
        let synced_changes = Some(self.total_changes());
        let name = path.file_name().and_then(|name| name.to_str());
        let recorder = redo.zip(name).map(|(redo, name)| Box::new(Recorder::new(redo, name.into())));
        self.log = CommitLog::Wal { file: Arc::new(WalFile::new(path)), synced_changes, recorder };
        Ok(self)
    }

    /// Begins the writer's next transaction. If a batch has failed, the connection is first made trustworthy again.
    pub(crate) fn begin_batch(&mut self) -> Result<()> {
        match &self.log {
            CommitLog::Remote(_) => return self.with_copy(WorkingCopy::begin),
            CommitLog::Wal { file, .. } if file.has_failed.load(Ordering::SeqCst) => self.empty_wal()?,
            CommitLog::Inline | CommitLog::Wal { .. } => {}
        }
        self.recorder().into_iter().for_each(Recorder::begin);
        self.begin()
    }

    /// After a failed sync the log may have a hole on the disk, and recovery would ignore all that follows the hole. So
    /// nothing is appended until its content has been written to the database file and synced there.
    fn empty_wal(&mut self) -> Result<()> {
        let report = self.query_one("PRAGMA wal_checkpoint(TRUNCATE)", params![])?;
        if report.map_or(Ok(true), |mut row| row.get(0))? {
            return Err(Error::Unavailable("a long read delays the recovery from a failed sync".into()));
        }
        if let CommitLog::Wal { file, .. } = &self.log {
            file.has_failed.store(false, Ordering::SeqCst);
        }
        Ok(())
    }

    /// Ends the transaction, so that the next one sees its changes, and returns what makes it durable. The result of
    /// the previous call must have been run by now.
    pub(crate) fn seal(&mut self) -> Result<LogWrite> {
        let file = match &self.log {
            CommitLog::Remote(_) => return self.with_copy(WorkingCopy::seal).map(LogWrite::Send),
            CommitLog::Wal { file, synced_changes, .. } if *synced_changes != Some(self.total_changes()) => {
                file.clone()
            }
            CommitLog::Inline | CommitLog::Wal { .. } => return self.commit().map(|()| LogWrite::Nothing),
        };
        let (position, record) = self.recorder().and_then(Recorder::finish).unzip();
        let record = record.flatten();
        if let Some(position) = position {
            if record.is_none() {
                self.execute_script(position::CREATE)?;
            }
            position::write(self, position)?;
        }
        self.commit()?;
        let changes = self.total_changes();
        if let CommitLog::Wal { synced_changes, .. } = &mut self.log {
            *synced_changes = Some(changes);
        }
        let redo = self.recorder().map(|recorder| {
            position.into_iter().for_each(|position| recorder.on_commit(position));
            recorder.log.clone()
        });
        Ok(LogWrite::Sync { file, redo, record })
    }

    /// Makes the open transaction sync the write-ahead log, because it may have changed more than SQLite has counted.
    pub(crate) fn on_uncounted_change(&mut self) {
        if let CommitLog::Wal { synced_changes, recorder, .. } = &mut self.log {
            *synced_changes = None;
            recorder.iter_mut().for_each(|recorder| recorder.abandon());
        }
    }

    pub(crate) fn recorder(&mut self) -> Option<&mut Recorder> {
        match &mut self.log {
            CommitLog::Wal { recorder, .. } => recorder.as_deref_mut(),
            _ => None,
        }
    }

    /// Records that the last sealed batch has failed, so that the connection may show what is not durable.
    pub(crate) fn on_log_failed(&mut self) {
        match &mut self.log {
            CommitLog::Inline => {}
            CommitLog::Wal { file, .. } => file.has_failed.store(true, Ordering::SeqCst),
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
