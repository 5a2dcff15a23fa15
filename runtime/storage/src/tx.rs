//! What an operation sees of the open transaction.

use std::any::{Any, TypeId};
use std::collections::HashMap;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use runnel_db::Connection;
use runnel_types::Timestamp;
use ulid::Ulid;

use crate::journal::Journals;
use crate::reactions::Hearing;
use crate::space::Quota;
use crate::{Ids, Measurement, Notice};

/// Bounds on what nodes and API clients may store.
#[derive(Clone, Copy, Debug)]
pub struct DataLimits {
    /// The size of one stored value, as compact JSON.
    pub max_value_bytes: usize,
    /// How deep a value may nest.
    pub max_json_depth: usize,
    /// How many runs in a row may each be started by a row that the one before wrote.
    pub max_trigger_depth: u64,
}

impl Default for DataLimits {
    fn default() -> Self {
        Self { max_value_bytes: 256 << 10, max_json_depth: 128, max_trigger_depth: 10 }
    }
}

/// A connection inside a transaction, with the time of the operation in hand.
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
    pub(crate) hearing: Hearing,
    pub(crate) quota: Arc<Quota>,
    /// The bytes by which history has grown since its size was stored.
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
            hearing: Hearing::default(),
            quota: Arc::default(),
            unrecorded_history: 0,
        }
    }

    /// The time at which the operation began.
    pub fn now(&self) -> Timestamp {
        self.now
    }

    /// An id greater than any that this connection has made.
    pub fn new_id(&mut self) -> Ulid {
        self.ids.next(self.now)
    }

    /// The bounds on stored values.
    pub fn limits(&self) -> &DataLimits {
        &self.limits
    }

    /// A cache of stored data that lasts until the next rollback.
    pub fn cache<T: Default + Send + 'static>(&mut self) -> &mut T {
        let cache = self.caches.entry(TypeId::of::<T>()).or_insert_with(|| Box::new(T::default()));
        cache.downcast_mut().expect("a cache is stored under its own type's id")
    }

    pub(crate) fn drop_caches(&mut self) {
        self.caches.clear();
    }

    pub(crate) fn notify(&mut self, notice: Notice) {
        self.notices.push(notice);
    }

    pub(crate) fn status_changed(&mut self, execution: Ulid) {
        if self.reports_status {
            self.notify(Notice::Status(execution));
        }
    }

    /// Runs `work` and undoes it, to learn what it would do.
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
