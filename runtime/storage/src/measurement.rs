//! What a database reports for metrics, logs and traces.

use std::sync::Arc;
use std::time::Duration;

use runnel_db::params;
use runnel_types::{Fault, Timestamp};

use crate::executions::{Ending, Status};
use crate::journal::{Start, stored};
use crate::{Result, Tx};

/// An event that the [`Observer`] is told of. What a transaction did is reported only once it is durable, but unlike a
/// [`Notice`](crate::Notice), a measurement never makes the commit happen sooner.
#[derive(Clone, Debug)]
pub enum Measurement {
    /// An operation of the writer, or a read, took this long.
    Operation(Duration),
    /// A transaction was committed.
    Commit {
        /// How long the commit took, including the fsync.
        time: Duration,
        /// How many operations the transaction held.
        operations: u32,
    },
    /// A run was stored before it began.
    RunQueued(Arc<Start>),
    /// A run ended.
    RunEnded {
        /// What the run started with.
        start: Arc<Start>,
        /// The final status of the run.
        status: Status,
        /// The error that ended the run, unless it completed.
        error: Option<Fault>,
        /// The time at which the run ended.
        at: Timestamp,
    },
    /// A trigger that fires from within the database could not start its run.
    TriggerFailed {
        /// The id of the trigger.
        trigger: ulid::Ulid,
        /// The type of the trigger.
        kind: &'static str,
        /// The reason why no run was started.
        error: Fault,
    },
    /// The database is closing, so these counts stay valid until it is opened again.
    Closing(RowCounts),
    /// A checkpoint of this many bytes was written.
    Checkpoint(usize),
    /// A timer fired this long after it was due.
    TimerFired(Duration),
}

/// Receives measurements. It is called on the database's threads, so it must return quickly.
pub type Observer = Arc<dyn Fn(Measurement) + Send + Sync>;

impl Tx {
    /// Queues a measurement, which the observer receives if the transaction commits.
    pub fn measure(&mut self, measurement: Measurement) {
        self.measurements.push(measurement);
    }

    pub(crate) fn measure_end(&mut self, start: Arc<Start>, ending: &Ending) {
        let (status, error, at) = (ending.status(), ending.error().cloned(), self.now());
        self.measure(Measurement::RunEnded { start, status, error, at });
    }

    /// Reports the end of a run that is not in memory. If its start cannot be read, nothing is reported, because the
    /// run must still be able to end.
    pub(crate) fn measure_stored_end(&mut self, run_id: ulid::Ulid, ending: &Ending) {
        if let Ok(Some(start)) = stored::any_start(self, run_id) {
            self.measure_end(start, ending);
        }
    }
}

/// The values of the gauges that can only be found by counting rows.
#[derive(Clone, Copy, Debug, Default)]
pub struct RowCounts {
    /// The number of active sessions.
    pub sessions: i64,
    /// The number of messages in the outbox.
    pub outbox: i64,
}

impl RowCounts {
    /// Counts the rows.
    pub fn query(tx: &mut Tx) -> Result<Self> {
        let sql = "SELECT (SELECT count(*) FROM session WHERE active = 1), (SELECT count(*) FROM outbox)";
        let Some(mut row) = tx.query_one(sql, params![])? else { return Ok(Self::default()) };
        Ok(Self { sessions: row.next()?, outbox: row.next()? })
    }
}
