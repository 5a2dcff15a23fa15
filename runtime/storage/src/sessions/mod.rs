//! Sessions. A session groups the events of one trigger that share a key, and handles them in their order of arrival.

mod operations;
mod ordering;

use std::sync::Arc;

pub use operations::{Current, GetMemory, Info, Open, SetMemory, SetVariables};
pub use ordering::SessionRequest;
pub(crate) use ordering::{advance, check_held, expire, is_busy, is_working, join, touch};
use runnel_db::{Row, params};
use runnel_types::{Code, Fault, Timestamp};
use serde_json::{Value, json};
use ulid::Ulid;

use crate::encoding::from_text;
use crate::error::refuse;
use crate::executions::{self, Ending};
use crate::journal::Start;
use crate::page::{Conditions, Page, PageRequest};
use crate::timers::{self, TimerKind};
use crate::{Result, Tx, chat, requests};

const SELECT: &str = "SELECT id, trigger_id, (SELECT flow FROM flow_trigger WHERE flow_trigger.id = trigger_id),
                             CAST(external_key AS BLOB), active, variables, created_at, last_activity_at, ttl_ms FROM session";

/// A session, such as one conversation in a chat.
#[derive(Clone, Debug)]
pub struct Session {
    /// The id of the session.
    pub id: Ulid,
    /// The trigger whose events the session groups.
    pub trigger_id: Ulid,
    /// The trigger's flow.
    pub flow: String,
    /// The key that the session's events share.
    pub key: String,
    /// Whether the session is active. It is not once it has expired or been deleted.
    pub active: bool,
    /// The variables that the session's runs have set.
    pub variables: Value,
    /// When the session began.
    pub created_at: Timestamp,
    /// When an event last arrived or a run last ended.
    pub last_activity_at: Timestamp,
    /// When the session expires, unless one of its runs is unfinished then.
    pub expires_at: Timestamp,
}

fn from_row(mut row: Row) -> Result<Session> {
    let mut session = Session {
        id: row.next()?,
        trigger_id: row.next()?,
        flow: row.next()?,
        key: row.next()?,
        active: row.next()?,
        variables: from_text(row.next()?)?,
        created_at: row.next()?,
        last_activity_at: row.next()?,
        expires_at: 0,
    };
    session.expires_at = session.last_activity_at.saturating_add(row.next()?);
    Ok(session)
}

/// Finds a session, active or not.
pub fn get(tx: &mut Tx, id: Ulid) -> Result<Session> {
    match tx.query_one(&format!("{SELECT} WHERE id = ?"), params![id])? {
        Some(row) => from_row(row),
        None => refuse(
            Code::SESSION_NOT_FOUND,
            format!("there is no session {id}; `runnel session list` shows the active ones"),
        ),
    }
}

/// Lists active sessions, newest first.
pub fn list(tx: &mut Tx, flow: Option<&str>, trigger: Option<Ulid>, page: &PageRequest) -> Result<Page<Session>> {
    let mut conditions = Conditions::default();
    conditions.add("active = 1");
    conditions.equal("trigger_id", trigger);
    conditions.equal("(SELECT flow FROM flow_trigger WHERE flow_trigger.id = trigger_id)", flow);
    conditions.newest_first(tx, SELECT, page, from_row, |session| session.id)
}

/// Ends a session. This deletes its variables and its transcript, and cancels its runs, including those that wait for
/// their turn.
pub fn delete(tx: &mut Tx, id: Ulid, by: &str) -> Result<()> {
    get(tx, id)?;
    while let Some(request) = requests::oldest_held(tx, id)? {
        requests::start_if_held(tx, request)?;
    }
    close(tx, id)?;
    let ending = Ending::Canceled(Fault::new(Code::CANCELED, format!("the run's session was deleted by `{by}`")));
    unfinished_runs(tx, id)?.into_iter().try_for_each(|run| executions::abort(tx, run, &ending))?;
    chat::delete_transcript(tx, id)
}

/// Returns the active session of a trigger with this key, if there is one.
pub fn active(tx: &mut Tx, trigger: Ulid, key: &str) -> Result<Option<Ulid>> {
    let sql = "SELECT id FROM session WHERE trigger_id = ? AND external_key = ? AND active = 1";
    Ok(tx.query_one(sql, params![trigger, key])?.map(|mut row| row.next()).transpose()?)
}

/// Returns the flow and version that will probably read the event of `start`, if its trigger has a session with this
/// key. That is the run that waits for the session's next event, or else the version on which a new run of the session
/// starts.
pub fn next_reader(tx: &mut Tx, mut start: Start, key: &str) -> Result<Option<(Arc<str>, u32)>> {
    let Some(trigger) = start.trigger_id else { return Ok(None) };
    let Some(id) = active(tx, trigger, key)? else { return Ok(None) };
    let sql = "SELECT flow, version FROM execution WHERE session_id = ? AND completed_at IS NULL
               AND EXISTS (SELECT 1 FROM wait WHERE execution_id = execution.id AND kind = 'message') LIMIT 1";
    if let Some(mut row) = tx.query_one(sql, params![id])? {
        return Ok(Some((row.next::<String>()?.into(), row.next()?)));
    }
    start.session = Some(id);
    crate::tags::keep_session_version(tx, &mut start)?;
    Ok(Some((start.flow, start.version)))
}

/// Returns a session's unfinished runs, without their sub-flows.
pub(crate) fn unfinished_runs(tx: &mut Tx, id: Ulid) -> Result<Vec<Ulid>> {
    let sql = "SELECT id FROM execution WHERE session_id = ? AND completed_at IS NULL AND parent_id IS NULL";
    tx.query(sql, params![id])?.into_iter().map(|mut row| Ok(row.next()?)).collect()
}

fn close(tx: &mut Tx, id: Ulid) -> Result<()> {
    tx.execute("UPDATE session SET active = 0, variables = '{}' WHERE id = ?", params![id])?;
    tx.execute("DELETE FROM session_memory WHERE session_id = ?", params![id])?;
    timers::unset(tx, TimerKind::Session, id)
}

/// Returns the value that expressions see as `session`.
pub(crate) fn as_value(tx: &mut Tx, id: Ulid) -> Result<Value> {
    let Session { key, variables, .. } = get(tx, id)?;
    Ok(json!({ "id": id, "key": key, "variables": variables }))
}
