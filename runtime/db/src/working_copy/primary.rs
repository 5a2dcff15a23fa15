//! Commits batches on the primary database, each exactly once.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ulid::Ulid;

use super::changes::Changes;
use crate::{Connection, Error, Result, USED_BYTES, Value, hrana, params, position};

/// Moves the position from `?1` to `?2`, and breaks the column's `NOT NULL` if it is anywhere else.
const ADVANCE: &str =
    "UPDATE log_position SET position = CASE position WHEN ?1 THEN ?2 END WHERE position != ?2 OR ?1 != ?2";

/// A request that fails within this time is followed up at once, since that is much cheaper than building a new copy.
/// A slower failure means that the server hangs, and callers should not wait for it twice.
const QUICK_FAILURE: Duration = Duration::from_secs(6);

/// A sealed batch that the primary does not have yet.
pub(super) struct Pending {
    pub(super) changes: Changes,
    pub(super) previous: Ulid,
    pub(super) position: Ulid,
    /// The size of the copy with this batch.
    pub(super) local_bytes: u64,
    /// The last mark that the batch has put on the history.
    pub(super) mark: i64,
}

/// The connection to the primary, which the writer shares with the thread that sends its batch.
pub(crate) struct Primary {
    state: Mutex<State>,
    omitted_bytes: AtomicI64,
    durable_mark: AtomicI64,
}

struct State {
    connection: Connection,
    pending: Option<Pending>,
    /// The error of the last batch, until the position is reset.
    failure: Option<Error>,
}

impl Primary {
    pub(super) fn new(connection: Connection) -> Self {
        let state = Mutex::new(State { connection, pending: None, failure: None });
        Self { state, omitted_bytes: AtomicI64::new(0), durable_mark: AtomicI64::new(0) }
    }

    /// Accepts the next batch. The one before it must have been flushed.
    pub(super) fn submit(&self, batch: Pending) {
        self.state.lock().pending = Some(batch);
    }

    /// Commits the submitted batch, unless a read has done so already, and returns how that went.
    pub(crate) fn flush(&self) -> Result<()> {
        self.flush_locked(&mut self.state.lock())
    }

    fn flush_locked(&self, state: &mut State) -> Result<()> {
        if let Some(mut batch) = state.pending.take() {
            match send(&mut state.connection, &mut batch) {
                Ok(bytes) => {
                    self.set_size(bytes, batch.local_bytes);
                    self.durable_mark.store(batch.mark, Ordering::Relaxed);
                }
                Err(error @ Error::Unavailable(_)) => state.failure = Some(error),
                Err(error) => state.failure = Some(Error::Unavailable(error.to_string())),
            }
        }
        state.failure.clone().map_or(Ok(()), Err)
    }

    /// Runs `read` on the primary as it is after all sealed batches, and after `deletes`, which are then undone.
    pub(super) fn read<T>(
        &self,
        deletes: &[(String, Vec<Value>)],
        read: impl FnOnce(&mut Connection) -> Result<T>,
    ) -> Result<T> {
        let mut state = self.state.lock();
        self.flush_locked(&mut state)?;
        let connection = &mut state.connection;
        if deletes.is_empty() {
            return read(connection);
        }
        connection.begin_unchecked()?;
        let deleted = deletes.iter().try_for_each(|(sql, values)| defer(connection, sql, values.clone()));
        let result = deleted.and_then(|()| read(connection));
        connection.rollback().and(result)
    }

    /// Gives up any batch that has not arrived, by storing a new position. Returns the old position and the size.
    pub(super) fn reset_position(&self, position: Ulid) -> Result<(Option<Ulid>, u64)> {
        let State { connection, pending, failure } = &mut *self.state.lock();
        (*pending, *failure) = (None, None);
        self.durable_mark.store(0, Ordering::Relaxed);
        let reset = |connection: &mut Connection| {
            connection.begin()?;
            defer(connection, position::CREATE, params![])?;
            let found = position::read(connection)?;
            defer(connection, position::WRITE, params![position])?;
            Ok((found, commit(connection)?))
        };
        reset(connection).inspect_err(|_| drop(connection.rollback()))
    }

    pub(super) fn set_size(&self, primary_bytes: u64, local_bytes: u64) {
        self.omitted_bytes.store(primary_bytes.cast_signed() - local_bytes.cast_signed(), Ordering::Relaxed);
    }

    pub(super) fn omitted_bytes(&self) -> i64 {
        self.omitted_bytes.load(Ordering::Relaxed)
    }

    /// Returns the last mark on the history whose batch is durable.
    pub(super) fn durable_mark(&self) -> i64 {
        self.durable_mark.load(Ordering::Relaxed)
    }
}

/// Commits a batch and returns the primary's size. If the request or its reply is lost, the position tells which.
fn send(connection: &mut Connection, batch: &mut Pending) -> Result<u64> {
    let started = Instant::now();
    let mut attempt = |is_repeat| attempt(connection, batch, is_repeat).inspect_err(|_| drop(connection.rollback()));
    match attempt(false) {
        Err(error) if started.elapsed() < QUICK_FAILURE => {
            tracing::warn!(%error, "a batch may not have reached the primary database; checking its position");
            attempt(true)
        }
        outcome => outcome,
    }
}

fn attempt(connection: &mut Connection, batch: &mut Pending, is_repeat: bool) -> Result<u64> {
    // The copy has checked the foreign keys and made their cascades, which are among the changes.
    connection.begin_unchecked()?;
    if !(is_repeat && position::read(connection)? == Some(batch.position)) {
        defer(connection, ADVANCE, params![batch.previous, batch.position])?;
        batch.changes.apply(connection)?;
    }
    commit(connection)
}

fn defer(connection: &mut Connection, sql: &str, values: Vec<Value>) -> Result<()> {
    let statement = serde_json::value::to_raw_value(&hrana::Statement::new(sql, values, false));
    connection.execute_deferred(statement.map_err(|error| Error::Unavailable(error.to_string()))?)
}

/// Commits, and returns the size of the database in the same round trip.
fn commit(connection: &mut Connection) -> Result<u64> {
    connection.commit_and_query(USED_BYTES)?.pop().map_or(Ok(0), |mut row| row.get(0))
}
