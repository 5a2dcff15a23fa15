//! Runs: creating, ending and finding them.

mod children;
pub mod crashes;
mod ending;
mod history;
mod listing;
pub mod retries;
pub(crate) mod undo;

use std::sync::Arc;

pub use children::{ChildRun, children, children_of_calls, descendants};
pub use ending::{Ending, abort, abort_now, cancel, cancel_now};
pub(crate) use ending::{clean_up, insert_ended, mark_ended};
pub use history::{Details, DetailsRequest, NodeResult, NodeResults, details, details_page, entries};
pub(crate) use listing::STARTED_BY_REQUEST;
pub use listing::{Filter, Summary, any_runnable, list, queued_since, runnable, summary};
use runnel_db::params;
use runnel_types::{Code, Fault, Timestamp, string_enum};
use ulid::Ulid;
pub use undo::{UndoSignal, UndoStatus};

use crate::journal::{Entry, Start, stored};
use crate::{Result, Tx, queues, reactions, tags};

string_enum! {
    /// The status of a run.
    pub enum Status {
        /// The run has work to do and waits for the scheduler.
        Queued = "queued",
        /// The run is in memory and working.
        Running = "running",
        /// The run has nothing to do until a wait ends.
        Waiting = "waiting",
        /// The run ended successfully.
        Completed = "completed",
        /// A node failed, and nothing handled that.
        Failed = "failed",
        /// The run was stopped by a request, by its parent or by its time limit.
        Canceled = "canceled",
    }
}

impl Status {
    /// Whether the run has ended.
    pub fn is_final(self) -> bool {
        matches!(self, Self::Completed | Self::Failed | Self::Canceled)
    }
}

/// Stores a new run for the scheduler to pick up, as soon as no queue holds it back. For a retry, `past` holds the
/// entries that it takes over from the earlier run.
pub fn create(tx: &mut Tx, mut start: Start, past: Vec<Entry>) -> Result<()> {
    tx.check_growth(0)?;
    tags::keep_session_version(tx, &mut start)?;
    let id = start.id;
    insert(tx, &start, Status::Queued, None)?;
    let start = Arc::new(start);
    tx.measure(crate::Measurement::RunQueued(start.clone()));
    stored::append(tx, id, &[Entry::Start(start.clone())])?;
    // Small chunks keep a long history from being unpacked in one piece.
    past.chunks(1000).try_for_each(|entries| stored::append(tx, id, entries))?;
    queues::start_or_hold(tx, &start)
}

/// Stores a run that has ended before it could begin.
pub(crate) fn create_ended(tx: &mut Tx, start: Start, ending: &Ending) -> Result<()> {
    let id = start.id;
    create(tx, start, Vec::new())?;
    tx.measure_stored_end(id, ending);
    mark_ended(tx, id, ending, None)
}

pub(crate) fn insert(tx: &mut Tx, start: &Start, status: Status, started_at: Option<Timestamp>) -> Result<()> {
    crate::retention::count_row(tx, 0);
    tx.execute(
        "INSERT INTO execution (id, flow, version, tag, trigger_id, session_id, parent_id, status, queued_at, started_at,
                                is_retry, retry_of, origin_id, parent_step)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        params![
            start.id,
            &*start.flow,
            start.version,
            &*start.tag,
            start.trigger_id,
            start.session,
            start.ancestors.last().copied(),
            status.as_str(),
            start.queued_at,
            started_at,
            (!start.retries.is_empty() && start.ancestors.is_empty()).then_some(true),
            start.retries.last().copied(),
            start.continuation.as_ref().map(|continuation| continuation.origin),
            start.parent_step.as_ref().map(crate::encoding::to_text).transpose()?
        ],
    )?;
    tx.status_changed(start.id);
    reactions::run_created(tx, start)
}

pub(crate) fn not_found(id: Ulid) -> Fault {
    Fault::new(Code::EXECUTION_NOT_FOUND, format!("there is no run {id}; `runnel runs list` shows the runs"))
}

pub(crate) fn already_ended(run: &Summary) -> Fault {
    Fault::new(Code::EXECUTION_ENDED, format!("run {} has already ended: it is {}", run.id, run.status.as_str()))
}

/// Makes sure that the writer can see a run that may have finished.
pub fn fetch(tx: &mut Tx, id: Ulid) -> Result<()> {
    Ok(tx.fetch_record(runnel_db::ToSql::to_sql(id))?)
}
