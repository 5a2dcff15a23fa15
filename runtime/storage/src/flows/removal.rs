//! Deletes flows, and archives the versions that nothing uses.

use std::collections::{BTreeSet, HashSet};

use runnel_db::params;
use runnel_flow::Snapshot;
use runnel_types::{Code, Fault};
use serde_json::json;
use ulid::Ulid;

use super::sources;
use crate::deployments::{self, Deployment};
use crate::{Error, Result, Tx, reactions, tables, tags, triggers};

/// The first condition follows from the second, but SQLite uses the partial index only if the query states it.
const UNFINISHED: &str = "execution WHERE status != 'completed' AND status IN ('queued', 'running', 'waiting')";

/// The condition that a tag other than its own `vN`, or a split, leads to the version `d`.
const IS_TAGGED: &str =
    "(EXISTS (SELECT 1 FROM tag WHERE flow = d.flow AND version = d.version AND name != 'v' || version)
                          OR EXISTS (SELECT 1 FROM tag_split WHERE flow = d.flow AND version = d.version))";

/// Deletes a flow with its tags, triggers and files. Its runs, their history and its tables stay.
///
/// The versions keep their rows and snapshots for those runs, so a flow that gets the name later counts on from them.
pub fn delete(tx: &mut Tx, flow: &str, by: &str) -> Result<()> {
    for trigger in triggers::list(tx, Some(flow))? {
        triggers::delete(tx, trigger.id)?;
    }
    tags::delete_all(tx, flow, by)?;
    for deployment in deployments::list(tx, Some(flow))? {
        sources::delete(tx, deployment.id)?;
    }
    if reactions::default_handler(tx)?.is_some_and(|handler| handler.flow == flow) {
        reactions::set_default_handler(tx, None)?;
    }
    tx.execute("UPDATE deployment SET archived = 1, deleted = 1 WHERE flow = ? AND deleted = 0", params![flow])?;
    tables::forget_flow(tx, flow)
}

/// Returns up to `limit` unfinished runs of a flow, including the events that wait for their turn in a session.
pub fn unfinished_runs(tx: &mut Tx, flow: &str, limit: u32) -> Result<Vec<Ulid>> {
    let sql = format!(
        "SELECT id FROM request WHERE execution_id IS NULL
                                  AND trigger_id IN (SELECT id FROM flow_trigger WHERE flow = ?1)
         UNION ALL SELECT id FROM {UNFINISHED} AND +flow = ?1 LIMIT ?2"
    );
    tx.query(&sql, params![flow, limit])?.into_iter().map(|mut row| Ok(row.next()?)).collect()
}

/// Refuses to delete a flow that has an unfinished run.
pub fn require_no_runs(tx: &mut Tx, flow: &str) -> Result<()> {
    let Some(run) = unfinished_runs(tx, flow, 1)?.pop() else { return Ok(()) };
    let message = format!(
        "flow `{flow}` has unfinished runs, such as {run}; let them end, or cancel them all with \
         `runnel flow delete {flow} --force`"
    );
    Err(Fault::new(Code::CONFLICT, message).with_details(json!({ "flow": flow, "execution_id": run })).into())
}

/// Refuses to delete flows of which one is the tenant's default failure handler, or is named by a tagged version of a
/// flow that stays. The flows in `replaced` are about to get a new `latest`, so that tag does not count for them.
pub fn require_no_callers(tx: &mut Tx, flows: &[String], replaced: &[Snapshot]) -> Result<()> {
    let mut callers = BTreeSet::new();
    let handler = reactions::default_handler(tx)?;
    callers.extend(handler.map(|handler| (handler.flow, "the tenant's default `on_failure`".to_owned())));
    for snapshot in replaced {
        let caller = format!("flow `{}`", snapshot.name());
        callers.extend(snapshot.called_flows().into_iter().map(|(flow, _)| (flow.to_owned(), caller.clone())));
    }
    for deployment in deployments::list(tx, None)?.iter().filter(|it| !it.archived && !flows.contains(&it.flow)) {
        let Deployment { flow, version, tags, .. } = deployment;
        let is_replaced = replaced.iter().any(|snapshot| snapshot.name() == flow);
        let counts = |tag: &String| *tag != format!("v{version}") && !(is_replaced && tag == tags::LATEST);
        let sql = "SELECT 1 FROM tag_split WHERE flow = ? AND version = ?";
        if tags.iter().any(counts) || tx.query_one(sql, params![flow, *version])?.is_some() {
            let (snapshot, caller) = (snapshot(tx, flow, *version)?, format!("flow `{flow}` v{version}"));
            callers.extend(snapshot.called_flows().into_iter().map(|(flow, _)| (flow.to_owned(), caller.clone())));
        }
    }
    let Some((flow, _)) = callers.iter().find(|(called, _)| flows.contains(called)) else { return Ok(()) };
    let names: Vec<_> = callers.iter().filter(|(called, _)| called == flow).map(|(_, caller)| &**caller).collect();
    let message = format!(
        "flow `{flow}` is used by {}; change that first, or delete it all the same with \
         `runnel flow delete {flow} --force`",
        names.join(", ")
    );
    Err(Fault::new(Code::CONFLICT, message).with_details(json!({ "flow": flow, "used_by": names })).into())
}

/// Archives the oldest unused versions, `count` of them at most and never `spared`, and returns them.
///
/// A version is in use while it has a tag, a share of a split or an unfinished run, and while a trigger, another
/// version or the default failure handler names it by its number.
pub fn archive_unused(tx: &mut Tx, count: u64, spared: Option<Ulid>) -> Result<Vec<Deployment>> {
    if count == 0 {
        return Ok(Vec::new());
    }
    let mut named = HashSet::new();
    named.extend(reactions::default_handler(tx)?.map(|handler| (handler.flow, handler.tag)));
    named.extend(triggers::list(tx, None)?.into_iter().map(|trigger| (trigger.flow, trigger.spec.tag)));
    for mut row in tx.query(&format!("SELECT DISTINCT flow, version FROM {UNFINISHED}"), params![])? {
        named.insert((row.next()?, format!("v{}", row.next::<u32>()?)));
    }
    let sql = format!("SELECT id, flow, version, {IS_TAGGED} FROM deployment d WHERE archived = 0 ORDER BY rowid");
    let mut untagged = Vec::new();
    for mut row in tx.query(&sql, params![])? {
        let (id, flow, version, is_tagged): (Ulid, String, u32, bool) =
            (row.next()?, row.next()?, row.next()?, row.next()?);
        let snapshot = snapshot(tx, &flow, version)?;
        named.extend(snapshot.called_flows().into_iter().filter_map(|(flow, tag)| Some((flow.into(), tag?.into()))));
        untagged.extend((!is_tagged && Some(id) != spared).then_some((flow, version)));
    }
    let unused = untagged.into_iter().filter(|(flow, version)| !named.contains(&(flow.clone(), format!("v{version}"))));
    unused.take(count as usize).map(|(flow, version)| deployments::archive(tx, &flow, version)).collect()
}

pub(super) fn snapshot(tx: &mut Tx, flow: &str, version: u32) -> Result<Snapshot> {
    Snapshot::decode(&deployments::snapshot(tx, flow, version)?)
        .map_err(|error| Error::Corrupt(format!("version {version} of flow `{flow}`: {error}")))
}
