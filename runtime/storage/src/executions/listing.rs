//! Finding runs.

use runnel_db::{Row, params};
use runnel_types::{Fault, Timestamp};
use ulid::Ulid;

use super::{Status, UndoStatus, not_found};
use crate::encoding::from_text;
use crate::page::{Conditions, Page, PageRequest};
use crate::queues::{NOT_HELD_BACK, QueueKind};
use crate::requests::{self, EventState};
use crate::{Result, Tx};

const SELECT: &str = "SELECT id, flow, version, tag, trigger_id, session_id, parent_id, status, error,
                             queued_at, started_at, completed_at, undo, queue_state, retry_of, retried_by
                      FROM execution";

/// The first condition follows from the second, but SQLite uses the partial index only if the query states it.
const RUNNABLE: &str = "SELECT id FROM execution WHERE status != 'completed' AND status IN ('queued', 'running')";

/// The condition for the runs that the hourly limit counts. Sub-flows and the handlers of failures have no trigger, and
/// schedules and table triggers fire without a request.
pub(crate) const STARTED_BY_REQUEST: &str = "(is_retry OR trigger_id IN (
    SELECT id FROM flow_trigger WHERE coalesce(spec -> '$.kind.schedule', spec -> '$.kind.table') IS NULL))";

/// A run without its history.
#[derive(Clone, Debug)]
pub struct Summary {
    /// The id of the run.
    pub id: Ulid,
    /// The name of the run's flow.
    pub flow: String,
    /// The version of the flow that the run started with, and keeps to its end.
    pub version: u32,
    /// The tag that picked the version.
    pub tag: String,
    /// The trigger that started the run. A sub-flow has none.
    pub trigger_id: Option<Ulid>,
    /// The session that the run belongs to.
    pub session_id: Option<Ulid>,
    /// The run that called this one as a sub-flow.
    pub parent_id: Option<Ulid>,
    /// The status of the run.
    pub status: Status,
    /// The reason why the run failed or was canceled.
    pub error: Option<Fault>,
    /// When the run's event arrived.
    pub queued_at: Timestamp,
    /// When the run first left the queue.
    pub started_at: Option<Timestamp>,
    /// When the run ended.
    pub completed_at: Option<Timestamp>,
    /// How far the run is with undoing its nodes, if it undoes any.
    pub undo: Option<UndoStatus>,
    /// The queue in which the run waits for earlier runs to end.
    pub queue: Option<QueueKind>,
    /// The run that this one retries.
    pub retry_of: Option<Ulid>,
    /// The latest retry of this run, or a later retry of the same event that has taken its place.
    pub retried_by: Option<Ulid>,
}

impl Summary {
    fn from_row(mut row: Row) -> Result<Self> {
        Ok(Self {
            id: row.next()?,
            flow: row.next()?,
            version: row.next()?,
            tag: row.next()?,
            trigger_id: row.next()?,
            session_id: row.next()?,
            parent_id: row.next()?,
            status: Status::from_column(row.next()?)?,
            error: row.next::<Option<String>>()?.map(from_text).transpose()?,
            queued_at: row.next()?,
            started_at: row.next()?,
            completed_at: row.next()?,
            undo: row.next::<Option<String>>()?.and_then(|status| UndoStatus::parse(&status)?.visible()),
            queue: row.next::<Option<String>>()?.and_then(|state| QueueKind::parse(&state)),
            retry_of: row.next()?,
            retried_by: row.next()?,
        })
    }
}

/// Selects the runs to list. A run must match every field that is set.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    /// The name of the run's flow.
    pub flow: Option<String>,
    /// The version of the flow.
    pub version: Option<u32>,
    /// The tag that selected the version.
    pub tag: Option<String>,
    /// The status of the run.
    pub status: Option<Status>,
    /// The trigger that started the run.
    pub trigger_id: Option<Ulid>,
    /// The session that the run belongs to.
    pub session_id: Option<Ulid>,
    /// The run that started the run as a sub-flow.
    pub parent_id: Option<Ulid>,
}

impl Filter {
    /// Whether [`list`] would include the run.
    pub fn matches(&self, run: &Summary) -> bool {
        self.flow.as_ref().is_none_or(|flow| *flow == run.flow)
            && self.version.is_none_or(|version| version == run.version)
            && self.tag.as_ref().is_none_or(|tag| *tag == run.tag)
            && self.status.is_none_or(|status| status == run.status)
            && self.trigger_id.is_none_or(|trigger| Some(trigger) == run.trigger_id)
            && self.session_id.is_none_or(|session| Some(session) == run.session_id)
            && self.parent_id.is_none_or(|parent| Some(parent) == run.parent_id)
    }
}

/// Finds a run. Given the id of an event that a waiting run received, it returns that run.
pub fn summary(tx: &mut Tx, id: Ulid) -> Result<Summary> {
    if let Some(row) = tx.find_in_history(&format!("{SELECT} WHERE id = ?"), params![id])? {
        return Summary::from_row(row);
    }
    match requests::event_state(tx, id)? {
        Some(EventState::AssignedTo(run)) if run != id => summary(tx, run),
        Some(EventState::Held(start)) => Ok(Summary {
            id,
            flow: start.flow.to_string(),
            version: start.version,
            tag: start.tag.to_string(),
            trigger_id: start.trigger_id,
            session_id: start.session,
            parent_id: None,
            status: Status::Queued,
            error: None,
            queued_at: start.queued_at,
            started_at: None,
            completed_at: None,
            undo: None,
            queue: None,
            retry_of: None,
            retried_by: None,
        }),
        _ => Err(not_found(id).into()),
    }
}

/// Lists runs, newest first.
pub fn list(tx: &mut Tx, filter: &Filter, page: &PageRequest) -> Result<Page<Summary>> {
    let mut conditions = Conditions::default();
    let rare_status = filter.status.is_some_and(|status| status != Status::Completed);
    if rare_status {
        // SQLite uses the partial index only if the query states its condition.
        conditions.add("status != 'completed'");
    }
    // A unary plus keeps the planner from using the index by flow when another index is more selective.
    let narrower = rare_status || filter.session_id.is_some() || filter.parent_id.is_some();
    conditions.equal(if narrower { "+flow" } else { "flow" }, filter.flow.as_deref());
    conditions.equal("version", filter.version);
    conditions.equal("tag", filter.tag.as_deref());
    conditions.equal("status", filter.status.map(Status::as_str));
    conditions.equal("trigger_id", filter.trigger_id);
    conditions.equal("session_id", filter.session_id);
    conditions.equal("parent_id", filter.parent_id);
    conditions.newest_first(tx, SELECT, page, Summary::from_row, |run| run.id)
}

/// Returns the runs that have work to do, oldest first.
pub fn runnable(tx: &mut Tx) -> Result<Vec<Ulid>> {
    let mut ids = tx
        .query(&format!("{RUNNABLE} AND {NOT_HELD_BACK}"), params![])?
        .into_iter()
        .map(|mut row| row.next())
        .collect::<Result<Vec<Ulid>, _>>()?;
    ids.sort_unstable();
    Ok(ids)
}

/// Whether any run has work to do.
pub fn any_runnable(tx: &mut Tx) -> Result<bool> {
    Ok(tx.query_one(&format!("{RUNNABLE} AND {NOT_HELD_BACK} LIMIT 1"), params![])?.is_some())
}

/// Returns how many runs requests have started in each second since `since`, oldest first.
pub fn queued_since(tx: &mut Tx, since: Timestamp) -> Result<Vec<(Timestamp, u64)>> {
    let first = Ulid::from_parts(u64::try_from(since).unwrap_or(0), 0);
    let sql = &format!(
        "SELECT queued_at / 1000 * 1000, count(*) FROM execution
         WHERE id >= ? AND {STARTED_BY_REQUEST} GROUP BY 1 ORDER BY 1"
    );
    tx.query(sql, params![first])?.into_iter().map(|mut row| Ok((row.next()?, row.next()?))).collect()
}
