//! What follows from the beginning and the end of a run: its events, and the flow that handles its failure.

use runnel_db::params;
use runnel_flow::FailureHandler;
use runnel_types::{Code, Fault, Json};
use serde_json::json;
use ulid::Ulid;

use super::depth;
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

/// Records the event for a run that has just ended, and starts its flow's `on_failure` handler if it failed.
pub(crate) fn run_ended(tx: &mut Tx, id: Ulid, ending: &Ending) -> Result<()> {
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
    match failure.map_or(Ok(()), |error| handle_failure(tx, &run, error)) {
        // The run must end even if its handler cannot be started.
        Err(error @ (Error::Refused(_) | Error::Corrupt(_))) => {
            tracing::warn!(execution = %id, %error, "the flow named by `on_failure` was not started");
            Ok(())
        }
        result => result,
    }
}

fn handle_failure(tx: &mut Tx, run: &Summary, error: &Fault) -> Result<()> {
    let sql = "SELECT on_failure FROM deployment WHERE flow = ? AND version = ? AND on_failure IS NOT NULL";
    let Some(mut row) = tx.query_one(sql, params![&run.flow, run.version])? else { return Ok(()) };
    let handler: FailureHandler = from_text(row.next()?)?;
    let Some(failed) = depth::start_of(tx, run.id)? else { return Ok(()) };
    let depth = depth::of_start(tx, &failed)?;
    // A run that has reached the limit is still reported, once.
    if failed.trigger.field("type").as_str().as_deref() == Some("failure") || depth > tx.limits().max_trigger_depth {
        return refuse(Code::TRIGGER_DEPTH_EXCEEDED, "the run was itself handling a failure");
    }
    let now = tx.now();
    let facts = json!({
        "execution_id": run.id,
        "flow": run.flow,
        "version": run.version,
        "tag": run.tag,
        "error": error,
    });
    let payload = Json::from(facts).with_field("input", failed.trigger.field("body"));
    let envelope = Json::from(json!({ "type": "failure", "timestamp": now, "depth": depth + 1, "raw": null }));
    let copies = ["body", "payload"].map(|key| (key.into(), payload.clone()));
    let event = Json::object(payload.members().chain(envelope.members()).chain(copies));
    let start =
        tags::resolve_for_caller(tx, &handler.flow, handler.tag.as_deref(), &run.tag)?.start(tx.new_id(), now, event);
    executions::create(tx, start, Vec::new())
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
