//! What an operation sees of the open transaction.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use runnel_db::Connection;
use runnel_types::Timestamp;
use ulid::Ulid;

use crate::journal::Journals;
use crate::reactions::BeforeHookState;
use crate::space::Quota;
use crate::{Ids, Measurement, Notice};

/// Limits on what nodes and API clients may store.
#[derive(Clone, Copy, Debug)]
pub struct DataLimits {
    /// The largest size of one stored value, in bytes of compact JSON.
    pub max_value_bytes: usize,
    /// How deep a value may nest.
    pub max_json_depth: usize,
    /// The longest chain of runs in which each is started by a row that the previous run wrote.
    pub max_trigger_depth: u64,
}

impl Default for DataLimits {
    fn default() -> Self {
        Self { max_value_bytes: 256 << 10, max_json_depth: 128, max_trigger_depth: 10 }
    }
}

/// A connection inside a transaction. Every function of this crate that runs SQL takes one.
///
/// [`Database`](crate::Database) lends it to one operation at a time. On the writer it also collects what the
/// transaction leads to: the journals to write before the commit, and the notices and measurements to deliver after it.
pub struct Tx {
    connection: Connection,
    limits: DataLimits,
    caches: HashMap<TypeId, Box<dyn Any + Send>>,
    pub(crate) now: Timestamp,
    pub(crate) ids: Ids,
    pub(crate) notices: Vec<Notice>,
    pub(crate) measurements: Vec<Measurement>,
    pub(crate) reports_status: bool,
    pub(crate) journals: Journals,
    pub(crate) before_hooks: BeforeHookState,
    pub(crate) quota: Arc<Quota>,
    /// The number of bytes by which history has grown since its size was last stored.
    pub(crate) unrecorded_history: i64,
}

impl Tx {
    pub(crate) fn new(connection: Connection, limits: DataLimits) -> Self {
        Self {
            connection,
            limits,
            caches: HashMap::new(),
            now: 0,
            ids: Ids::default(),
            notices: Vec::new(),
            measurements: Vec::new(),
            reports_status: false,
            journals: Journals::default(),
            before_hooks: BeforeHookState::default(),
            quota: Arc::default(),
            unrecorded_history: 0,
        }
    }

    /// Returns the time at which the current operation began.
    pub fn now(&self) -> Timestamp {
        self.now
    }

    /// Returns a new id, which is greater than any that this connection has made.
    pub fn new_id(&mut self) -> Ulid {
        self.ids.next(self.now)
    }

    /// Returns the limits on stored values.
    pub fn limits(&self) -> &DataLimits {
        &self.limits
    }

    /// Returns the cache of type `T`, for data that is read from the database. Every rollback empties all caches, and
    /// on a reader so does the end of each read.
    pub fn cache<T: Default + Send + 'static>(&mut self) -> &mut T {
        let cache = self.caches.entry(TypeId::of::<T>()).or_insert_with(|| Box::new(T::default()));
        cache.downcast_mut().expect("a cache is stored under its own type's id")
    }

    pub(crate) fn drop_caches(&mut self) {
        self.caches.clear();
    }

    /// Queues a notice, which is delivered if the transaction commits.
    pub(crate) fn notify(&mut self, notice: Notice) {
        self.notices.push(notice);
    }

    /// Queues [`Notice::Status`] for a run, if those notices are switched on.
    pub(crate) fn status_changed(&mut self, run_id: Ulid) {
        if self.reports_status {
            self.notify(Notice::Status(run_id));
        }
    }

    /// Runs `work` under a savepoint and always rolls it back, to learn what it would do.
    // rename: dry_run
    pub fn rehearse<T>(&mut self, work: impl FnOnce(&mut Self) -> crate::Result<T>) -> crate::Result<T> {
        let (notices, measurements) = (self.notices.len(), self.measurements.len());
        self.savepoint()?;
        let result = work(self);
        if !matches!(&result, Err(crate::Error::Database(error)) if error.is_fatal()) {
            self.notices.truncate(notices);
            self.measurements.truncate(measurements);
            self.drop_caches();
            self.rollback_to_savepoint()?;
        }
        result
    }

    /// Runs `work` under a savepoint, and undoes it if it fails.
    pub(crate) fn atomically<T>(&mut self, work: impl FnOnce(&mut Self) -> crate::Result<T>) -> crate::Result<T> {
        let (notices, measurements) = (self.notices.len(), self.measurements.len());
        self.savepoint()?;
        let result = work(self);
        match &result {
            Ok(_) => self.release()?,
            Err(crate::Error::Database(error)) if error.is_fatal() => {}
            Err(_) => {
                self.notices.truncate(notices);
                self.measurements.truncate(measurements);
                self.drop_caches();
                self.rollback_to_savepoint()?;
            }
        }
        result
    }
}

impl Deref for Tx {
    type Target = Connection;

    fn deref(&self) -> &Connection {
        &self.connection
    }
}

impl DerefMut for Tx {
    fn deref_mut(&mut self) -> &mut Connection {
        &mut self.connection
    }
}
