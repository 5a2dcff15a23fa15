//! A local copy of a remote database, on which its writer works without waiting for the network.
//!
//! The remote database is the *primary*, and the only truth. Operations are applied to the copy, which checks their
//! constraints. When a batch is sealed, the rows that it has changed ([`tracking`]) become statements ([`changes`]),
//! and one request commits those on the primary ([`primary`]).
//!
//! Each batch replaces a random *position* on the primary, and fails unless it finds the one of the batch before. So
//! equal positions prove that copy and primary are equal. After a failed batch and on opening, the positions are
//! compared, and a copy that differs is built anew ([`build`]).
//!
//! The copy leaves out the database's [`History`], so that building it does not take longer with every run.

mod build;
mod changes;
mod file;
mod history;
mod primary;
mod tracking;

use std::path::PathBuf;
use std::sync::Arc;

use changes::Changes;
use file::CopyFile;
pub use file::{remove_old_working_copies, remove_working_copy};
pub use history::History;
pub(crate) use primary::Primary;
use tracking::Tracker;
use ulid::Ulid;

use crate::commit_log::CommitLog;
use crate::{Connection, Error, Result, Value, params, position};

/// All that a connection to a working copy has besides the file. Its methods get that connection as `local`, and use
/// it like any other.
pub(crate) struct WorkingCopy {
    primary: Arc<Primary>,
    file: CopyFile,
    history: &'static History,
    tracker: Tracker,
    /// The position of the last batch that the copy has committed.
    position: Option<Ulid>,
    /// Whether the primary has that position, or will once the batch on its way has arrived.
    is_trusted: bool,
    /// What the open transaction has to send so far, besides the rows that the tracker still knows of.
    changes: Changes,
    /// Those of the changes that delete history which the copy may lack.
    deletes: Vec<(String, Vec<Value>)>,
    /// For each open savepoint, the lengths of `changes` and `deletes` when it began.
    savepoints: Vec<(u64, usize)>,
    eviction: history::Eviction,
}

impl Connection {
    /// Returns a connection for a [`Writer`](crate::Writer) to a working copy of this database, which must have its
    /// schema already. Between uses the copy is kept at `path`, with `.db` appended. Without a path it is temporary.
    pub fn into_working_copy(self, path: Option<PathBuf>, history: &'static History) -> Result<Self> {
        let file = CopyFile::new(path);
        let (mut local, position) = file.open_kept()?;
        let mut copy = WorkingCopy {
            primary: Arc::new(Primary::new(self)),
            changes: Changes::new(file.folder()),
            file,
            history,
            tracker: Tracker::new(history),
            position,
            is_trusted: false,
            deletes: Vec::new(),
            savepoints: Vec::new(),
            eviction: history::Eviction::default(),
        };
        copy.verify(&mut local)?;
        local.log = CommitLog::Remote(Box::new(copy));
        Ok(local)
    }

    /// Whether this is the connection to a working copy, which may lack rows of the [`History`].
    pub fn is_working_copy(&self) -> bool {
        matches!(self.log, CommitLog::Remote(_))
    }

    /// Lends `work` the working copy and its connection apart.
    pub(crate) fn with_copy<T>(&mut self, work: impl FnOnce(&mut WorkingCopy, &mut Self) -> Result<T>) -> Result<T> {
        if !self.is_working_copy() {
            return Err(Error::Statement("the database has no working copy".into()));
        }
        let mut log = std::mem::take(&mut self.log);
        // A connection that lost its copy would commit without sending anything, so a panic must put it back too.
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| match &mut log {
            CommitLog::Remote(copy) => Some(work(copy, self)),
            _ => None,
        }));
        self.log = log;
        let result = result.ok().flatten().unwrap_or_else(|| Err(Error::Unavailable("a call panicked".into())));
        if result.as_ref().is_err_and(Error::is_fatal) {
            self.lose_transaction();
        }
        result
    }
}

impl WorkingCopy {
    /// Makes the copy equal to the primary, whose position it replaces so that no delayed batch can arrive later.
    fn verify(&mut self, local: &mut Connection) -> Result<()> {
        let position = Ulid::generate();
        let (found, bytes) = self.primary.reset_position(position)?;
        let is_equal = found.is_some()
            && found == self.position.take()
            && self.primary.read(&[], Connection::schema_version)? == local.schema_version()?;
        if !is_equal {
            // The old file is closed first, so that the disk need not hold both.
            *local = CopyFile::new(None).create()?;
            *local = self.file.create()?;
            let _span = tracing::info_span!("working_copy", database = self.file.name()).entered();
            self.primary.read(&[], |primary| build::copy_rows(primary, local, self.history))?;
            self.eviction = history::Eviction::default();
        }
        self.tracker.install(local)?;
        self.primary.set_size(bytes, local.used_bytes()?);
        (self.position, self.is_trusted) = (Some(position), true);
        Ok(())
    }

    pub(crate) fn distrust(&mut self) {
        self.is_trusted = false;
    }

    pub(crate) fn begin(&mut self, local: &mut Connection) -> Result<()> {
        if !self.is_trusted {
            self.verify(local)?;
        }
        local.begin()?;
        self.evict_if_due(local)
    }

    /// Commits the transaction to the copy, and gives its changes to the primary to send.
    pub(crate) fn seal(&mut self, local: &mut Connection) -> Result<Arc<Primary>> {
        self.tracker.drain(local, &mut self.changes)?;
        let (local_bytes, mark) = (local.used_bytes()?, history::last_mark(local)?);
        // A commit that fails may have written a part of its pages.
        local.commit().inspect_err(|_| (self.position, self.is_trusted) = (None, false))?;
        let previous = self.position.unwrap_or_default();
        // A batch without changes is sent too. It proves that what it has read is still the truth.
        let position = if self.changes.len() == 0 { previous } else { Ulid::generate() };
        self.position = Some(position);
        let changes = std::mem::replace(&mut self.changes, Changes::new(self.file.folder()));
        self.primary.submit(primary::Pending { changes, previous, position, local_bytes, mark });
        self.deletes.clear();
        self.tracker.on_commit();
        Ok(self.primary.clone())
    }

    /// Runs a script that changes the schema. The primary runs it too, after the changes that were made before it.
    pub(crate) fn execute_script(&mut self, local: &mut Connection, sql: &str) -> Result<()> {
        self.tracker.drain(local, &mut self.changes)?;
        self.tracker.on_schema_change();
        local.execute_script(sql)?;
        self.changes.push_script(sql)?;
        Tracker::forget_after(local, 0)?;
        self.tracker.install(local)
    }

    pub(crate) fn on_savepoint(&mut self) {
        self.savepoints.push((self.changes.len(), self.deletes.len()));
    }

    pub(crate) fn on_release(&mut self) {
        self.savepoints.pop();
    }

    /// Forgets what was to be sent since the innermost savepoint, or since the start of the `whole` transaction.
    pub(crate) fn on_rollback(&mut self, whole: bool) {
        if whole {
            self.savepoints.clear();
        }
        let (changes, deletes) = self.savepoints.last().copied().unwrap_or_default();
        self.changes.truncate(changes);
        self.deletes.truncate(deletes);
        self.tracker.on_rollback();
    }

    /// Returns how many more bytes the primary uses than the copy.
    pub(crate) fn omitted_bytes(&self) -> i64 {
        self.primary.omitted_bytes()
    }

    /// Keeps the copy for the next time, if it is equal to the primary.
    pub(crate) fn close(&mut self, local: &mut Connection) -> Result<()> {
        let Some(position) = self.position.filter(|_| self.is_trusted && self.file.is_kept()) else { return Ok(()) };
        local.transaction(|local| {
            self.evict(local, i64::MAX)?;
            local.execute(position::CREATE, params![])?;
            position::write(local, position)
        })?;
        self.file.keep()
    }
}
