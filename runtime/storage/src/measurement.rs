//! What a database tells those who watch it, for metrics, logs and traces.

use std::sync::Arc;
use std::time::Duration;

use runnel_db::params;
use runnel_types::{Fault, Timestamp};

use crate::executions::{Ending, Status};
use crate::journal::{Start, stored};
use crate::{Result, Tx};

/// Something that has happened. What a transaction did is told only once it is durable, but unlike a
/// [`Notice`](crate::Notice) it never hurries the commit.
#[derive(Clone, Debug)]
pub enum Measurement {
    /// An operation of the writer, or a read, took this long.
    Operation(Duration),
    /// A transaction was committed.
    Commit {
        /// How long that took, with the fsync.
        time: Duration,
        /// How many operations it held.
        operations: u32,
    },
    /// A run was stored before it began.
    RunQueued(Arc<Start>),
    /// A run ended.
    RunEnded {
        /// The run.
        start: Arc<Start>,
        /// How it ended.
        status: Status,
        /// Why, unless it completed.
        error: Option<Fault>,
        /// When.
        at: Timestamp,
    },
    /// A trigger that fires from within the database could not start its run.
    TriggerFailed {
        /// The trigger.
        trigger: ulid::Ulid,
        /// Its type.
        kind: &'static str,
        /// Why.
        error: Fault,
    },
    /// The database is closing, so these counts will stand.
    Closing(Census),
    /// A checkpoint of this many bytes was written.
    Checkpoint(usize),
    /// A timer fired this long after it was due.
    TimerFired(Duration),
}

/// Receives measurements on the database's threads, and so must be quick.
pub type Observer = Arc<dyn Fn(Measurement) + Send + Sync>;

impl Tx {
    /// Tells the observer, if and when the transaction commits.
    pub fn measure(&mut self, measurement: Measurement) {
        self.measurements.push(measurement);
    }

    pub(crate) fn measure_end(&mut self, start: Arc<Start>, ending: &Ending) {
        let (status, error, at) = (ending.status(), ending.error().cloned(), self.now());
        self.measure(Measurement::RunEnded { start, status, error, at });
    }

    /// For a run that is not in memory. One whose start cannot be read must still be able to end.
    pub(crate) fn measure_stored_end(&mut self, execution: ulid::Ulid, ending: &Ending) {
        if let Ok(Some(start)) = stored::any_start(self, execution) {
            self.measure_end(start, ending);
        }
    }
}

/// What has to be counted in the database.
#[derive(Clone, Copy, Debug, Default)]
pub struct Census {
    /// Sessions that are open.
    pub sessions: i64,
    /// Messages in the outbox.
    pub outbox: i64,
}

impl Census {
    /// Counts.
    pub fn take(tx: &mut Tx) -> Result<Self> {
        let sql = "SELECT (SELECT count(*) FROM session WHERE active = 1), (SELECT count(*) FROM outbox)";
        let Some(mut row) = tx.query_one(sql, params![])? else { return Ok(Self::default()) };
        Ok(Self { sessions: row.next()?, outbox: row.next()? })
    }
}
