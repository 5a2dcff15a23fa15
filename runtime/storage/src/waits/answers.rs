//! Answers that come by resume link or through the API, possibly before their wait.

use std::fmt::Write;

use runnel_db::params;
use runnel_types::{Cause, Code};
use serde_json::Value;
use ulid::Ulid;

use super::{WaitKind, open, settle};
use crate::encoding::{from_text, to_text};
use crate::error::refuse;
use crate::journal::Start;
use crate::{Result, Tx, executions};

/// Stands for any node in the place of an early answer.
const ANY_NODE: &str = "";

/// What became of an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    /// It ended a wait.
    Resumed,
    /// It is kept until the run waits.
    Kept,
}

/// What a POST to a resume link would do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    /// End the wait with this id.
    Waiting(Ulid),
    /// Be kept until the node waits.
    Early,
    /// Nothing: the node has had its answer, or the run has ended.
    Used,
}

/// Names a node in one pass of its loops, such as `ask[2][0]`.
pub fn place(node: &str, path: &[u32]) -> String {
    path.iter().fold(node.to_owned(), |mut place, pass| {
        let _ = write!(place, "[{pass}]");
        place
    })
}

/// Looks at a resume link without using it.
pub fn link_state(tx: &mut Tx, execution: Ulid, place: &str) -> Result<LinkState> {
    let sql = "SELECT id FROM wait WHERE execution_id = ? AND place = ? AND kind IN ('message', 'token')";
    if let Some(mut row) = tx.query_one(sql, params![execution, place])? {
        return Ok(LinkState::Waiting(row.next()?));
    }
    let used = executions::summary(tx, execution)?.status.is_final()
        || tx
            .query_one("SELECT 1 FROM answer WHERE execution_id = ? AND place = ?", params![execution, place])?
            .is_some();
    Ok(if used { LinkState::Used } else { LinkState::Early })
}

/// Uses a resume link. A node that asks again can be answered by the same link again.
pub fn answer_link(tx: &mut Tx, execution: Ulid, place: &str, input: Value) -> Result<Delivery> {
    match link_state(tx, execution, place)? {
        LinkState::Waiting(wait) => settle(tx, wait, &Cause::Answer(input)).map(|()| Delivery::Resumed),
        LinkState::Early => keep(tx, execution, place, &input),
        LinkState::Used => refuse(Code::RESUME_LINK_USED, "this link has been used, or its run no longer waits for it"),
    }
}

/// Answers the oldest wait of a run or of its sub-flows; `node` narrows that to a node or a place.
pub fn answer_run(tx: &mut Tx, execution: Ulid, node: Option<&str>, input: Value) -> Result<Delivery> {
    let run = executions::summary(tx, execution)?;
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
    keep(tx, run.id, place, &input)
}

fn oldest_answerable(tx: &mut Tx, execution: Ulid, node: Option<&str>) -> Result<Option<Ulid>> {
    for wait in open(tx, execution)? {
        let named = node.is_none_or(|node| *node == *wait.step.node || node == place(&wait.step.node, &wait.step.path));
        let found = match wait.kind {
            WaitKind::Message | WaitKind::Token if named => Some(wait.id),
            WaitKind::Flow => oldest_answerable(tx, wait.id, node)?,
            _ => None,
        };
        if found.is_some() {
            return Ok(found);
        }
    }
    Ok(None)
}

fn keep(tx: &mut Tx, execution: Ulid, place: &str, input: &Value) -> Result<Delivery> {
    tx.execute("INSERT INTO answer VALUES (?, ?, ?)", params![execution, place, to_text(input)?])?;
    tx.journals.entangle(execution);
    Ok(Delivery::Kept)
}

/// Takes the answer that came early for a wait that is beginning, and marks its place as reached.
pub(super) fn take_early(tx: &mut Tx, run: &Start, place: &str) -> Result<Option<Value>> {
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
