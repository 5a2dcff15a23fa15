//! Finds the sub-flows that a run has started.

use std::collections::HashMap;

use runnel_db::{Row, params};
use runnel_types::{Json, Step};
use ulid::Ulid;

use super::Status;
use crate::encoding::{from_text, to_text};
use crate::journal::stored;
use crate::{Result, Tx};

/// How many children without a recorded step are compared with the calls of their parent.
const MAX_COMPARED: u32 = 1000;

/// A sub-flow, as its parent shows it.
#[derive(Clone, Debug)]
pub struct ChildRun {
    /// The id of the run.
    pub id: Ulid,
    /// The name of its flow.
    pub flow: String,
    /// The version of that flow.
    pub version: u32,
    /// The status of the run.
    pub status: Status,
    /// The step of the parent that started it. Runs that an earlier release stored do not have it.
    pub step: Option<Step>,
}

/// Returns the first `limit` children of a run.
pub fn children(tx: &mut Tx, parent: Ulid, limit: u32) -> Result<Vec<ChildRun>> {
    let read = |mut row: Row| {
        Ok(ChildRun {
            id: row.next()?,
            flow: row.next()?,
            version: row.next()?,
            status: Status::from_column(row.next()?)?,
            step: row.next::<Option<String>>()?.map(from_text).transpose()?,
        })
    };
    let sql = "SELECT id, flow, version, status, parent_step FROM execution WHERE parent_id = ? ORDER BY id LIMIT ?";
    tx.query(sql, params![parent, limit])?.into_iter().map(read).collect()
}

/// Returns the sub-flows at any depth whose results a run has used, oldest first. For a retry from the failed node,
/// that includes those of the earlier runs that it did not have to retry.
pub fn descendants(tx: &mut Tx, root: Ulid) -> Result<Vec<Ulid>> {
    let (mut found, mut unvisited) = (Vec::new(), vec![(root, false)]);
    while let Some((parent, is_earlier)) = unvisited.pop() {
        let sql = "SELECT id FROM execution
                   WHERE parent_id = ? AND NOT (? AND (retried_by IS NOT NULL OR status = 'canceled'))";
        for mut row in tx.query(sql, params![parent, is_earlier])? {
            let child = row.next()?;
            found.push(child);
            unvisited.push((child, false));
        }
        let sql = "SELECT retry_of FROM execution WHERE id = ? AND origin_id IS NOT NULL AND retry_of IS NOT NULL";
        if let Some(mut row) = tx.query_one(sql, params![parent])? {
            unvisited.push((row.next()?, true));
        }
    }
    found.sort_unstable();
    Ok(found)
}

/// Finds the child that each of a run's `calls` started. A call is a step with the flow and the input that it asked
/// for, by which a child that has no recorded step is recognised.
pub fn children_of_calls(tx: &mut Tx, parent: Ulid, calls: &[(Step, String, Json)]) -> Result<HashMap<Step, Ulid>> {
    let steps = calls.iter().map(|(step, ..)| to_text(step)).collect::<Result<Vec<_>>>()?;
    let sql = "SELECT parent_step, id FROM execution
               WHERE parent_id = ? AND parent_step IN (SELECT value FROM json_each(?))";
    let read = |mut row: Row| Ok((from_text(row.next()?)?, row.next()?));
    let rows = tx.query(sql, params![parent, to_text(&steps)?])?;
    let mut found = rows.into_iter().map(read).collect::<Result<HashMap<Step, Ulid>>>()?;

    let sql = "SELECT id FROM execution WHERE parent_id = ? AND parent_step IS NULL AND status != 'completed'
               ORDER BY id DESC LIMIT ?";
    for mut row in tx.query(sql, params![parent, MAX_COMPARED])? {
        let Some(child) = stored::any_start(tx, row.next()?)? else { continue };
        let payload = child.trigger.field("payload");
        let fits = |(step, flow, input): &&(Step, String, Json)| {
            !found.contains_key(step) && **flow == *child.flow && *input == payload
        };
        if let Some((step, ..)) = calls.iter().find(fits) {
            found.insert(step.clone(), child.id);
        }
    }
    Ok(found)
}
