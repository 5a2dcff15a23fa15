//! What a tenant's database adds to each transaction of the group-commit writer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use runnel_db::TransactionHooks;
use runnel_types::Clock;

use crate::journal::Journals;
use crate::{Error, Listener, Measurement, Notice, Observer, Options, Result, Tx, quota, retention, waits};

/// How often the size of a remote database is measured for its quota, at most.
const MEASURE_REMOTE_EVERY: Duration = Duration::from_secs(1);

/// The writer of a tenant's database.
pub(crate) type Writer = runnel_db::Writer<TenantHooks>;

/// Writes the journals before each commit, and delivers notices and measurements after it.
pub(crate) struct TenantHooks {
    clock: Clock,
    listener: Listener,
    observer: Observer,
    reports_status: Arc<AtomicBool>,
    size_measured_at: Instant,
}

impl TenantHooks {
    pub(crate) fn new(options: &Options, reports_status: Arc<AtomicBool>) -> Self {
        Self {
            clock: options.clock.clone(),
            listener: options.listener.clone(),
            observer: options.observer.clone(),
            reports_status,
            size_measured_at: Instant::now(),
        }
    }

    /// Delivers a notice at once, without waiting for a commit.
    pub(crate) fn notify(&self, notice: Notice) {
        (self.listener)(notice);
    }
}

impl TransactionHooks for TenantHooks {
    type Tx = Tx;
    type Error = Error;

    fn rollback_reason(error: &Error) -> Option<String> {
        match error {
            Error::Database(error) if error.is_fatal() => Some(error.to_string()),
            Error::NotDurable(reason) => Some(reason.clone()),
            _ => None,
        }
    }

    fn before_operation(&mut self, tx: &mut Tx) {
        tx.begin_operation();
        tx.now = (self.clock)();
        tx.reports_status = self.reports_status.load(Ordering::Relaxed);
    }

    fn after_operation(&mut self, time: Duration) {
        (self.observer)(Measurement::Operation(time));
    }

    fn wants_commit(&self, tx: &Tx) -> bool {
        !tx.notices.is_empty()
    }

    fn before_commit(&mut self, tx: &mut Tx) -> Result<()> {
        tx.begin_operation();
        Journals::flush(tx)?;
        waits::start_held(tx)?;
        retention::record_growth(tx, false)?;
        // On a remote database the measurement costs a round trip, so most commits go without it.
        let is_due = !tx.is_remote() || tx.is_size_stale() || self.size_measured_at.elapsed() >= MEASURE_REMOTE_EVERY;
        if is_due && !tx.quota.is_far_from_limit() && tx.quota.unmeasured_bytes > 0 {
            tx.measure_size()?;
            self.size_measured_at = Instant::now();
        }
        Ok(())
    }

    fn after_commit(&mut self, tx: &mut Tx, time: Duration, operations: u32) {
        tx.journals.after_commit();
        // Measurements go first, so that a caller who has an answer finds its run in the metrics.
        (self.observer)(Measurement::Commit { time, operations });
        tx.measurements.drain(..).for_each(&*self.observer);
        tx.notices.drain(..).for_each(&*self.listener);
    }

    fn after_rollback(&mut self, tx: &mut Tx) {
        tx.drop_caches();
        tx.subflows = waits::SubflowState::default();
        // The last measurement may include changes that are lost.
        tx.quota.unmeasured_bytes = quota::MEASURE_EVERY_BYTES;
        tx.notices.clear();
        tx.measurements.clear();
        for run_id in tx.journals.after_rollback() {
            self.notify(Notice::Lost(run_id));
        }
        self.notify(Notice::CommitFailed);
    }
}
