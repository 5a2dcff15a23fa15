//! What follows from the beginning and the end of a run: its events, and the flow that handles its failure.

use runnel_db::params;
use runnel_flow::FailureHandler;
use runnel_types::{Code, Fault};
use serde_json::json;
use ulid::Ulid;

use super::{DefaultHandler, depth, failures};
use crate::encoding::{from_text, to_text};
use crate::error::refuse;
use crate::events::{self, Kind};
use crate::executions::{self, Ending, Summary};
use crate::journal::Start;
use crate::{Error, Result, Tx, deployments, tags};

/// Records the event for a run whose row has just been inserted.
pub(crate) fn run_created(tx: &mut Tx, start: &Start) -> Result<()> {
    events::append(tx, Kind::Run, "run.created", start.id, || {
        let Start { flow, version, tag, trigger_id, ancestors, .. } = start;
        json!({ "flow": flow, "version": version, "tag": tag, "trigger_id": trigger_id, "parent_id": ancestors.last() })
    })
}

/// Records the event for a run that has just ended, and starts its failure handler if it failed. `start` must be
/// given for a run whose journal is not wholly stored yet.
pub(crate) fn run_ended(tx: &mut Tx, id: Ulid, start: Option<&Start>, ending: &Ending) -> Result<()> {
    // A run that exceeds its time limit ends as canceled, but it counts as a failure because nobody asked for that.
    let failure =
        ending.error().filter(|error| matches!(ending, Ending::Failed(_)) || error.code == Code::EXECUTION_TIMEOUT);
    if failure.is_none() && !events::is_recorded(tx, Kind::Run)? {
        return Ok(());
    }
    let run = executions::summary(tx, id)?;
    events::append(
        tx,
        Kind::Run,
        &format!("run.{}", ending.status().as_str()),
        id,
        || json!({ "flow": run.flow, "version": run.version, "tag": run.tag, "error": ending.error() }),
    )?;
    match failure.map_or(Ok(()), |error| handle_failure(tx, &run, start, error)) {
        // The run must end even if its handler cannot be started.
        Err(error @ (Error::Refused(_) | Error::Corrupt(_))) => {
            tracing::warn!(execution = %id, %error, "the flow named by `on_failure` was not started");
            Ok(())
        }
        result => result,
    }
}

fn handle_failure(tx: &mut Tx, run: &Summary, start: Option<&Start>, error: &Fault) -> Result<()> {
    let sql = "SELECT on_failure FROM deployment WHERE flow = ? AND version = ? AND on_failure IS NOT NULL";
    let own = tx.query_one(sql, params![&run.flow, run.version])?;
    let own: Option<FailureHandler> = own.map(|mut row| from_text(row.next()?)).transpose()?;
    let default = if own.is_none() { failures::default_handler(tx)? } else { None };
    if own.is_none() && default.is_none() {
        return Ok(());
    }
    let stored = if start.is_none() { depth::start_of(tx, run.id)? } else { None };
    let Some(failed) = start.or(stored.as_deref()) else { return Ok(()) };
    let binding = match (own, default.filter(|handler| handler.covers(failed))) {
        (Some(handler), _) => tags::resolve_for_caller(tx, &handler.flow, handler.tag.as_deref(), &run.tag)?,
        (None, Some(DefaultHandler { flow, tag })) => tags::resolve(tx, &flow, &tag)?,
        (None, None) => return Ok(()),
    };
    let depth = depth::of_start(tx, failed)?;
    // A run that has reached the limit is still reported, once.
    if failed.trigger.field("type").as_str().as_deref() == Some("failure") || depth > tx.limits().max_trigger_depth {
        return refuse(Code::TRIGGER_DEPTH_EXCEEDED, "the run was itself handling a failure");
    }
    let event = runnel_types::placeholder::redact(failures::event(tx, failed, error, depth)?);
    let start = Start { follows_failure: true, ..binding.start(tx.new_id(), tx.now(), event) };
    executions::create(tx, start.started_by(failed), Vec::new())
}

/// Stores the `on_failure` of a flow's newest version. A deploy calls this after it has stored all its flows, so that a
/// flow and its handler can be deployed together.
pub fn set_handler(tx: &mut Tx, flow: &str, handler: &FailureHandler) -> Result<()> {
    deployments::require_flow(tx, &handler.flow).map_err(|error| match error {
        Error::Refused(fault) => {
            Fault::new(Code::INVALID_FLOW, format!("`on_failure` of flow `{flow}`: {}", fault.message)).into()
        }
        other => other,
    })?;
    let sql = "UPDATE deployment SET on_failure = ?2
               WHERE flow = ?1 AND version = (SELECT max(version) FROM deployment WHERE flow = ?1)";
    tx.execute(sql, params![flow, to_text(handler)?])?;
    Ok(())
}
