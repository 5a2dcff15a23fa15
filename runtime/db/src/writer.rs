//! Group commit: applies operations in order, and commits many of them in one transaction.
//!
//! An operation has its result as soon as it is applied. The transaction commits when a caller waits for it, or when
//! it has been open for too long. Since there is one order, a crash loses only the latest operations, and nobody
//! outside the process has seen those.

use std::fmt::Display;
use std::ops::DerefMut;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::{Connection, Error, FailurePoint, JobError, Simulator};

/// How long a transaction stays open if nobody waits for its commit. This bounds both the work that is repeated
/// after a crash and how far readers lag behind the writer.
const MAX_OPEN: Duration = Duration::from_millis(10);

/// How long a steady stream of new operations may delay a commit that a caller waits for.
const MAX_WAIT: Duration = Duration::from_millis(2);

/// What the owner of a database adds to the transactions of its [`Writer`].
///
/// The writer calls `before_operation` and `after_operation` around each operation. To end a transaction it calls
/// `before_commit`, commits, and calls `after_commit`. If anything fails in a way that leaves the transaction in doubt,
/// it rolls back and calls `after_rollback` instead. Callers that wait for the commit are answered last in both cases.
pub trait TransactionHooks: Send + 'static {
    /// What an operation is given: the connection, together with whatever the owner collects during a transaction.
    type Tx: DerefMut<Target = Connection> + Send;
    /// The error of an operation.
    type Error: From<Error> + From<JobError> + Display + Send;

    /// Returns the reason to roll back the whole transaction, or `None` if `error` concerns only its own operation.
    fn rollback_reason(error: &Self::Error) -> Option<String>;

    /// Prepares `tx` for the next operation. The transaction may not have begun yet.
    fn before_operation(&mut self, tx: &mut Self::Tx);

    /// Is told how long an operation took, whether or not it succeeded.
    fn after_operation(&mut self, time: Duration);

    /// Returns whether `tx` holds something that is delivered after the commit and should not be kept waiting.
    fn wants_commit(&self, tx: &Self::Tx) -> bool;

    /// Writes whatever must be part of the transaction and is still in memory. An error rolls the transaction back.
    fn before_commit(&mut self, tx: &mut Self::Tx) -> Result<(), Self::Error>;

    /// Delivers what was held back until the transaction was durable. The commit took `time`, `before_commit` included.
    fn after_commit(&mut self, tx: &mut Self::Tx, time: Duration, operations: u32);

    /// Discards all state in memory that depends on the transaction, which was lost or whose outcome is unknown.
    fn after_rollback(&mut self, tx: &mut Self::Tx);
}

type Waiter<E> = Box<dyn FnOnce(Result<(), E>) + Send>;

/// The only connection that writes to a database, and the state of its open transaction.
///
/// A [`WriteQueue`](crate::WriteQueue) owns the writer and lends it to one job at a time. A job calls
/// [`apply`](Self::apply), and then [`when_durable`](Self::when_durable) if its caller must wait for the commit.
/// Between jobs, the queue decides when to commit.
pub struct Writer<H: TransactionHooks> {
    tx: H::Tx,
    hooks: H,
    pub(crate) simulator: Option<Arc<dyn Simulator>>,
    /// The number of operations in the open transaction.
    operations: u32,
    /// When the open transaction began, or `None` if no transaction is open.
    opened_at: Option<Instant>,
    /// When a commit of the open transaction was first requested.
    commit_requested_at: Option<Instant>,
    waiters: Vec<Waiter<H::Error>>,
}

impl<H: TransactionHooks> Writer<H> {
    /// Creates a writer from a connection that has no open transaction.
    pub fn new(tx: H::Tx, hooks: H, simulator: Option<Arc<dyn Simulator>>) -> Self {
        Self { tx, hooks, simulator, operations: 0, opened_at: None, commit_requested_at: None, waiters: Vec::new() }
    }

    /// Returns the hooks that the writer was created with.
    pub fn hooks(&self) -> &H {
        &self.hooks
    }

    /// Runs `work` in the open transaction, and begins one if none is open. The result is not durable yet.
    ///
    /// A panic, or an error that leaves the transaction in doubt, rolls back the whole transaction. Any other error
    /// undoes nothing, so `work` must use a savepoint if it can fail halfway.
    pub fn apply<T>(&mut self, work: impl FnOnce(&mut H::Tx) -> Result<T, H::Error>) -> Result<T, H::Error> {
        self.hooks.before_operation(&mut self.tx);
        let started = Instant::now();
        let result = self.begin().map_err(H::Error::from).and_then(|()| {
            catch_unwind(AssertUnwindSafe(|| work(&mut self.tx)))
                .unwrap_or_else(|_| Err(JobError::NotDurable("an operation panicked".into()).into()))
        });
        self.operations += 1;
        self.hooks.after_operation(started.elapsed());
        match result.as_ref().err().and_then(H::rollback_reason) {
            Some(reason) => self.roll_back(&reason),
            None if self.hooks.wants_commit(&self.tx) => self.request_commit(),
            None => {}
        }
        result
    }

    /// Calls `waiter` once everything that has been applied so far is durable, or with an error if it was lost.
    pub fn when_durable(&mut self, waiter: impl FnOnce(Result<(), H::Error>) + Send + 'static) {
        if self.opened_at.is_none() {
            return waiter(Ok(()));
        }
        self.waiters.push(Box::new(waiter));
        self.request_commit();
    }

    /// Commits, and then copies as much of the write-ahead log into the database file as readers allow.
    pub fn checkpoint(&mut self) -> Result<(), Error> {
        self.commit();
        self.tx.query("PRAGMA wal_checkpoint(PASSIVE)", Vec::new()).map(drop)
    }

    /// Returns when to commit if no further job arrives, or `None` if no transaction is open.
    pub(crate) fn idle_commit_deadline(&self) -> Option<Instant> {
        let opened_at = self.opened_at?;
        // A remote server aborts a transaction that stays idle, so there the writer commits as soon as it has no job.
        let at_once = self.commit_requested_at.is_some() || self.tx.is_remote();
        Some(if at_once { opened_at } else { opened_at + MAX_OPEN })
    }

    /// Commits if a steady stream of jobs has kept the transaction open for too long.
    pub(crate) fn commit_if_overdue(&mut self) {
        let Some(opened_at) = self.opened_at else { return };
        let now = Instant::now();
        if now >= opened_at + MAX_OPEN || self.commit_requested_at.is_some_and(|since| now >= since + MAX_WAIT) {
            self.commit();
        }
    }

    /// Commits the open transaction, if there is one, and tells the hooks and the waiters how that went.
    pub(crate) fn commit(&mut self) {
        if self.opened_at.is_none() {
            return;
        }
        let started = Instant::now();
        if let Err(error) = self.try_commit() {
            return self.roll_back(&error.to_string());
        }
        (self.opened_at, self.commit_requested_at) = (None, None);
        self.hooks.after_commit(&mut self.tx, started.elapsed(), self.operations);
        self.waiters.drain(..).for_each(|waiter| waiter(Ok(())));
    }

    fn begin(&mut self) -> Result<(), JobError> {
        if self.opened_at.is_none() {
            self.tx.begin().map_err(|error| JobError::NotDurable(error.to_string()))?;
            (self.opened_at, self.operations) = (Some(Instant::now()), 0);
        }
        self.inject_failure(FailurePoint::Operation)
    }

    fn request_commit(&mut self) {
        self.commit_requested_at.get_or_insert_with(Instant::now);
    }

    fn try_commit(&mut self) -> Result<(), H::Error> {
        self.hooks.before_commit(&mut self.tx)?;
        self.inject_failure(FailurePoint::Commit)?;
        self.tx.commit()?;
        Ok(self.inject_failure(FailurePoint::Acknowledgement)?)
    }

    fn roll_back(&mut self, reason: &str) {
        tracing::error!(reason, "a transaction failed; its runs go back to their last durable state");
        // This fails if the database has already rolled back by itself, which has the same effect.
        let _ = self.tx.rollback();
        (self.opened_at, self.commit_requested_at) = (None, None);
        self.hooks.after_rollback(&mut self.tx);
        self.waiters.drain(..).for_each(|waiter| waiter(Err(JobError::NotDurable(reason.into()).into())));
    }

    /// Fails if there is a simulator and it wants a failure at this point.
    fn inject_failure(&self, point: FailurePoint) -> Result<(), JobError> {
        match &self.simulator {
            Some(simulator) if simulator.fails(point) => Err(JobError::NotDurable(format!("simulated at {point:?}"))),
            _ => Ok(()),
        }
    }
}
