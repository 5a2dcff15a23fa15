//! What a tenant's database adds to each transaction of the group-commit writer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use runnel_db::TransactionHooks;
use runnel_types::Clock;

use crate::journal::Journals;
use crate::{
    Error, Journal, Listener, Measurement, Notice, Observer, Options, Result, Tx, queues, quota, retention, waits,
};

/// The writer of a tenant's database.
pub(crate) type Writer = runnel_db::Writer<TenantHooks>;

/// Writes the journals before each commit, and delivers notices and measurements once it is durable.
pub(crate) struct TenantHooks {
    clock: Clock,
    listener: Listener,
    observer: Observer,
    reports_status: Arc<AtomicBool>,
}

/// What a sealed transaction holds back until it is durable.
pub(crate) struct Held {
    listener: Listener,
    observer: Observer,
    operations: u32,
    notices: Vec<Notice>,
    measurements: Vec<Measurement>,
    /// The runs that have used the transaction, and that must be loaded again if it fails.
    journals: Vec<Journal>,
}

impl TenantHooks {
    pub(crate) fn new(options: &Options, reports_status: Arc<AtomicBool>) -> Self {
        Self {
            clock: options.clock.clone(),
            listener: options.listener.clone(),
            observer: options.observer.clone(),
            reports_status,
        }
    }

    /// Delivers a notice at once, without waiting for a commit.
    pub(crate) fn notify(&self, notice: Notice) {
        (self.listener)(notice);
    }
}

impl TransactionHooks for TenantHooks {
    type Tx = Tx;
    type Held = Held;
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
        while queues::fail_refused(tx)? {
            waits::start_held(tx)?;
        }
        retention::record_growth(tx, false)?;
        if tx.quota.is_near_limit() || tx.is_size_stale() {
            tx.measure_size()?;
        }
        Ok(())
    }

    fn seal(&mut self, tx: &mut Tx, operations: u32) -> Held {
        Held {
            listener: self.listener.clone(),
            observer: self.observer.clone(),
            operations,
            notices: std::mem::take(&mut tx.notices),
            measurements: std::mem::take(&mut tx.measurements),
            journals: tx.journals.seal(),
        }
    }

    fn release(Held { listener, observer, operations, notices, measurements, .. }: Held, time: Duration) {
        // Measurements go first, so that a caller who has an answer finds its run in the metrics.
        observer(Measurement::Commit { time, operations });
        measurements.into_iter().for_each(&*observer);
        notices.into_iter().for_each(&*listener);
    }

    fn after_rollback(&mut self, tx: &mut Tx, failed: Option<Held>) {
        tx.drop_caches();
        tx.subflows = waits::SubflowState::default();
        // The last measurement may include changes that are lost.
        tx.quota.unmeasured_bytes = quota::MEASURE_EVERY_BYTES;
        tx.refused_runs.clear();
        tx.notices.clear();
        tx.measurements.clear();
        for run_id in tx.journals.after_rollback(failed.map_or_else(Vec::new, |held| held.journals)) {
            self.notify(Notice::Lost(run_id));
        }
        self.notify(Notice::CommitFailed);
    }
}
