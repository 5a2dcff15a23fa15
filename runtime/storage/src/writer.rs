//! Applies operations in order and commits them in groups.
//!
//! An operation is answered as soon as it is applied. The transaction commits when somebody waits for it, or
//! when it has grown old. Since there is one order, a crash loses only a suffix that nobody outside has seen.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use runnel_types::Clock;

use crate::journal::Journals;
use crate::{
    Error, Ids, Listener, Measurement, Moment, Notice, Observer, Options, Result, Simulator, Tx, retention, space,
};

/// How long a transaction that nobody waits for stays open. It bounds both the work that a crash repeats and
/// how far API reads lag.
const MAX_OPEN: Duration = Duration::from_millis(10);

/// How long a stream of new operations may hold up somebody who waits for the commit.
const MAX_WAIT: Duration = Duration::from_millis(2);

/// How far the size of a remote database may lag, for its quota.
const MEASURE_REMOTE_EVERY: Duration = Duration::from_secs(1);

type Waiter = Box<dyn FnOnce(Result<()>) + Send>;

pub(crate) struct Writer {
    pub(crate) tx: Tx,
    pub(crate) simulator: Option<Arc<dyn Simulator>>,
    clock: Clock,
    listener: Listener,
    observer: Observer,
    /// How many the open transaction holds.
    operations: u32,
    reports_status: Arc<AtomicBool>,
    opened: Option<Instant>,
    awaited_since: Option<Instant>,
    waiters: Vec<Waiter>,
    measured: Instant,
}

impl Writer {
    pub(crate) fn new(mut tx: Tx, options: &Options, reports_status: Arc<AtomicBool>) -> Self {
        tx.ids = Ids::new(options.simulator.clone());
        Self {
            tx,
            simulator: options.simulator.clone(),
            clock: options.clock.clone(),
            listener: options.listener.clone(),
            observer: options.observer.clone(),
            operations: 0,
            reports_status,
            opened: None,
            awaited_since: None,
            waiters: Vec::new(),
            measured: Instant::now(),
        }
    }

    /// Runs `work` in the open transaction. An error that leaves the transaction in doubt abandons it.
    pub(crate) fn apply<T>(&mut self, work: impl FnOnce(&mut Tx) -> Result<T>) -> Result<T> {
        self.tx.now = (self.clock)();
        self.tx.reports_status = self.reports_status.load(Ordering::Relaxed);
        let started = Instant::now();
        let result = self.begin().and_then(|()| {
            catch_unwind(AssertUnwindSafe(|| work(&mut self.tx)))
                .unwrap_or_else(|_| Err(Error::NotDurable("an operation panicked".into())))
        });
        self.operations += 1;
        (self.observer)(Measurement::Operation(started.elapsed()));
        match &result {
            Err(Error::Database(error)) if error.is_fatal() => self.abandon(&error.to_string()),
            Err(Error::NotDurable(reason)) => self.abandon(reason),
            _ if !self.tx.notices.is_empty() => self.hurry(),
            _ => {}
        }
        result
    }

    fn begin(&mut self) -> Result<()> {
        if self.opened.is_none() {
            self.tx.begin().map_err(|error| Error::NotDurable(error.to_string()))?;
            (self.opened, self.operations) = (Some(Instant::now()), 0);
        }
        self.pass(Moment::Operation)
    }

    fn pass(&self, moment: Moment) -> Result<()> {
        match &self.simulator {
            Some(simulator) if simulator.fails(moment) => Err(Error::NotDurable(format!("simulated at {moment:?}"))),
            _ => Ok(()),
        }
    }

    /// Calls `waiter` once everything applied so far is durable, or lost.
    pub(crate) fn when_durable(&mut self, waiter: impl FnOnce(Result<()>) + Send + 'static) {
        if self.opened.is_none() {
            return waiter(Ok(()));
        }
        self.waiters.push(Box::new(waiter));
        self.hurry();
    }

    fn hurry(&mut self) {
        self.awaited_since.get_or_insert_with(Instant::now);
    }

    pub(crate) fn tell(&self, notice: Notice) {
        (self.listener)(notice);
    }

    /// When to commit if no further operation arrives; `None` if no transaction is open.
    pub(crate) fn commit_when_idle(&self) -> Option<Instant> {
        let opened = self.opened?;
        // A remote server aborts transactions that linger, so none stays open while node code runs.
        let at_once = self.awaited_since.is_some() || self.tx.is_remote();
        Some(if at_once { opened } else { opened + MAX_OPEN })
    }

    /// Commits if further operations have kept the transaction open for too long.
    pub(crate) fn commit_if_overdue(&mut self) {
        let Some(opened) = self.opened else { return };
        let now = Instant::now();
        if now >= opened + MAX_OPEN || self.awaited_since.is_some_and(|since| now >= since + MAX_WAIT) {
            self.commit();
        }
    }

    pub(crate) fn commit(&mut self) {
        if self.opened.is_none() {
            return;
        }
        let started = Instant::now();
        if let Err(error) = self.write_out() {
            return self.abandon(&error.to_string());
        }
        (self.opened, self.awaited_since) = (None, None);
        self.tx.journals.committed();
        // Before anybody is answered, so that whoever has an answer finds it counted.
        (self.observer)(Measurement::Commit { time: started.elapsed(), operations: self.operations });
        self.tx.measurements.drain(..).for_each(&*self.observer);
        self.tx.notices.drain(..).for_each(&*self.listener);
        self.waiters.drain(..).for_each(|waiter| waiter(Ok(())));
    }

    fn write_out(&mut self) -> Result<()> {
        let tx = &mut self.tx;
        Journals::flush(tx)?;
        retention::record_growth(tx, false)?;
        // A commit that has waited a round trip should not wait for another.
        if tx.quota.is_set() && (!tx.is_remote() || self.measured.elapsed() >= MEASURE_REMOTE_EVERY) {
            space::measure(tx)?;
            self.measured = Instant::now();
        }
        self.pass(Moment::Commit)?;
        self.tx.commit()?;
        self.pass(Moment::Acknowledgement)
    }

    fn abandon(&mut self, reason: &str) {
        tracing::error!(reason, "a transaction failed; its runs go back to their last durable state");
        // This fails when the database has already rolled back, which is as good.
        let _ = self.tx.rollback();
        (self.opened, self.awaited_since) = (None, None);
        self.tx.drop_caches();
        self.tx.notices.clear();
        self.tx.measurements.clear();
        for execution in self.tx.journals.abandoned() {
            self.tell(Notice::Lost(execution));
        }
        self.tell(Notice::CommitFailed);
        self.waiters.drain(..).for_each(|waiter| waiter(Err(Error::NotDurable(reason.into()))));
    }
}
