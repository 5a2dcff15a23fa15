//! Records the start and the end of each attempt to send a call.

use runnel_db::params;
use serde_json::json;
use ulid::Ulid;

use super::read::format_time;
use super::{Outcome, Status};
use crate::encoding::to_text;
use crate::{Error, Result, Tx, events};

/// Records the start of an attempt, and returns the call's [`super::Spec`] as JSON.
pub fn begin_attempt(tx: &mut Tx, id: Ulid) -> Result<Vec<u8>> {
    let now = tx.now();
    let sql = "SELECT attempts + 1, source = '', spec FROM call WHERE id = ?";
    let mut row = tx.query_one(sql, params![id])?.ok_or_else(|| Error::Corrupt(format!("call {id} is missing")))?;
    let (number, is_service_call): (u32, bool) = (row.next()?, row.next()?);
    tx.execute(
        "UPDATE call SET status = 'running', started_at = coalesce(started_at, ?), attempts = ? WHERE id = ?",
        params![now, number, id],
    )?;
    tx.execute("INSERT INTO call_attempt VALUES (?, ?, ?, NULL)", params![id, number, now])?;
    if number == 1 && is_service_call {
        events::append(tx, events::Kind::Call, "call.running", id, || json!({ "started_at": format_time(now) }))?;
    }
    Ok(row.next()?)
}

/// Records how the latest attempt ended. If `is_last` is set, the call gets its final status.
pub fn end_attempt(tx: &mut Tx, id: Ulid, outcome: &Outcome, is_last: bool) -> Result<()> {
    let sql = "SELECT attempts, source = '' FROM call WHERE id = ? AND status = 'running'";
    let Some(mut row) = tx.query_one(sql, params![id])? else { return Ok(()) };
    let (number, is_service_call): (u32, bool) = (row.next()?, row.next()?);
    let sql = "UPDATE call_attempt SET outcome = ? WHERE call_id = ? AND number = ?";
    tx.execute(sql, params![to_text(outcome)?, id, number])?;
    if !is_last {
        return Ok(());
    }
    let (status, name) = match outcome.error {
        None => (Status::Succeeded, "call.succeeded"),
        Some(_) => (Status::Failed, "call.failed"),
    };
    let now = tx.now();
    tx.execute("UPDATE call SET status = ?, finished_at = ? WHERE id = ?", params![status.as_str(), now, id])?;
    if !is_service_call {
        return Ok(());
    }
    events::append(
        tx,
        events::Kind::Call,
        name,
        id,
        || json!({ "finished_at": format_time(now), "response": outcome.response_json(), "error": outcome.error }),
    )
}
