//! Answers that come by resume link or through the API, possibly before their wait.

use std::fmt::Write;

use runnel_db::params;
use runnel_types::{Cause, Code, Json};
use ulid::Ulid;

use super::{WaitKind, open, settle};
use crate::encoding::{from_text, to_text};
use crate::error::refuse;
use crate::journal::Start;
use crate::{Result, Tx, executions};

/// The place of an early answer that any node may take.
const ANY_NODE: &str = "";

/// What became of an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// The answer ended a wait.
    Resumed,
    /// The answer is stored until the run waits for it.
    Buffered,
}

/// What a POST to a resume link would do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    /// It would end the wait with this id.
    Waiting(Ulid),
    /// It would be stored until the node waits.
    Early,
    /// It would be refused, because the node has had its answer or the run has ended.
    Used,
}

/// Returns the *place* of a node, which is its id with the pass of each enclosing loop, such as `ask[2][0]`.
pub fn place(node: &str, path: &[u32]) -> String {
    path.iter().fold(node.to_owned(), |mut place, pass| {
        let _ = write!(place, "[{pass}]");
        place
    })
}

/// Returns the state of a resume link without using the link.
pub fn link_state(tx: &mut Tx, run_id: Ulid, place: &str) -> Result<LinkState> {
    let sql = "SELECT id FROM wait WHERE execution_id = ? AND place = ? AND kind IN ('message', 'token')";
    if let Some(mut row) = tx.query_one(sql, params![run_id, place])? {
        return Ok(LinkState::Waiting(row.next()?));
    }
    let used = executions::summary(tx, run_id)?.status.is_final()
        || tx.query_one("SELECT 1 FROM answer WHERE execution_id = ? AND place = ?", params![run_id, place])?.is_some();
    Ok(if used { LinkState::Used } else { LinkState::Early })
}

/// Uses a resume link. If the node waits again, the same link can answer it again.
pub fn answer_link(tx: &mut Tx, run_id: Ulid, place: &str, input: Json) -> Result<Delivery> {
    match link_state(tx, run_id, place)? {
        LinkState::Waiting(wait) => settle(tx, wait, &Cause::Answer(input)).map(|()| Delivery::Resumed),
        LinkState::Early => buffer(tx, run_id, place, &input),
        LinkState::Used => refuse(Code::RESUME_LINK_USED, "this link has been used, or its run no longer waits for it"),
    }
}

/// Answers the oldest wait of a run or of its sub-flows. With `node`, only that node or place is answered.
pub fn answer_run(tx: &mut Tx, run_id: Ulid, node: Option<&str>, input: Json) -> Result<Delivery> {
    let run = executions::summary(tx, run_id)?;
    if run.status.is_final() {
        return Err(executions::already_ended(&run).into());
    }
    if let Some(wait) = oldest_answerable(tx, run.id, node)? {
        return settle(tx, wait, &Cause::Answer(input)).map(|()| Delivery::Resumed);
    }
    if tx.query_one("SELECT 1 FROM execution WHERE id = ?", params![run.id])?.is_none() {
        return refuse(
            Code::CONFLICT,
            format!("run {} has not started: earlier events of its session come first", run.id),
        );
    }
    let place = node.unwrap_or(ANY_NODE);
    if link_state(tx, run.id, place)? == LinkState::Used {
        return refuse(Code::CONFLICT, format!("run {} is not waiting for this answer and has one already", run.id));
    }
    buffer(tx, run.id, place, &input)
}

fn oldest_answerable(tx: &mut Tx, run_id: Ulid, node: Option<&str>) -> Result<Option<Ulid>> {
    for wait in open(tx, run_id)? {
        let named = node.is_none_or(|node| *node == *wait.step.node || node == place(&wait.step.node, &wait.step.path));
        let found = match wait.kind {
            WaitKind::Message | WaitKind::Token if named => Some(wait.id),
            WaitKind::Flow | WaitKind::Undo => oldest_answerable(tx, wait.id, node)?,
            _ => None,
        };
        if found.is_some() {
            return Ok(found);
        }
    }
    Ok(None)
}

fn buffer(tx: &mut Tx, run_id: Ulid, place: &str, input: &Json) -> Result<Delivery> {
    tx.execute("INSERT INTO answer VALUES (?, ?, ?)", params![run_id, place, to_text(input)?])?;
    tx.journals.mark_needs_cleanup(run_id);
    Ok(Delivery::Buffered)
}

/// Takes the early answer for a wait that is beginning, if there is one, and records that its place was reached.
pub(super) fn take_early(tx: &mut Tx, run: &Start, place: &str) -> Result<Option<Json>> {
    let node = place.split('[').next().unwrap_or(place);
    // The most exact address wins: this pass, then this node in any pass, then any node.
    let sql = "DELETE FROM answer WHERE rowid = (
                   SELECT rowid FROM answer
                   WHERE execution_id IN (?, ?) AND place IN (?, ?, ?) AND input IS NOT NULL
                   ORDER BY length(place) DESC LIMIT 1)
               RETURNING input";
    let early = tx.query_one(sql, params![run.id, run.root(), place, node, ANY_NODE])?;
    tx.execute("INSERT OR IGNORE INTO answer VALUES (?, ?, NULL)", params![run.id, place])?;
    early.map(|mut row| from_text(row.next()?)).transpose()
}
