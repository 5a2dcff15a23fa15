//! One change of a row, as events, triggers and webhooks see it.

use runnel_expr::{Expression, is_truthy};
use runnel_flow::{ChangeFilter, RowAction};
use runnel_types::{Fault, Timestamp};
use serde_json::{Value, json};

use super::{triggers, webhooks};
use crate::events::{self, Kind};
use crate::tables::{ChangeKind, RowChange, Table};
use crate::work::{self, EVALUATION_COST, REACTION_COST};
use crate::{Actor, Result, Tx};

/// A change of a row, which is described once for events, webhooks and triggers.
pub(super) struct RowEvent<'a> {
    pub(super) table: &'a Table,
    pub(super) actor: &'a Actor,
    pub(super) action: RowAction,
    /// The object `{table, action, row_id, row, old, changes, user, execution_id}`.
    pub(super) data: Value,
    /// The state that the row has just entered.
    entered: Option<&'a str>,
    /// The work of copying `data`.
    copy_cost: usize,
}

/// Whether any webhook, event subscriber or trigger observes the changes of the table's rows.
pub(crate) fn is_observed(tx: &mut Tx, table: &Table) -> Result<bool> {
    Ok(table.features().webhooks.iter().any(|webhook| webhook.enabled)
        || events::is_recorded(tx, Kind::Row)?
        || !triggers::of_table(tx, &table.name)?.is_empty())
}

/// Stores the event, the webhook requests and the runs that follow from a change. An error undoes the change.
pub(crate) fn row_changed(tx: &mut Tx, change: &RowChange) -> Result<()> {
    let (action, name) = match change.kind {
        ChangeKind::Create => (RowAction::Create, "row.created"),
        ChangeKind::Update => (RowAction::Update, "row.updated"),
        ChangeKind::Delete => (RowAction::Delete, "row.deleted"),
        ChangeKind::Restore => (RowAction::Restore, "row.restored"),
        // The row's deletion has already been reported.
        ChangeKind::Purge => return Ok(()),
    };
    let changes = json!(change.changes());
    let states = change.table.features().states.as_ref();
    let entered = states
        .filter(|states| {
            matches!(action, RowAction::Create | RowAction::Update) && changes.get(&states.column).is_some()
        })
        .and_then(|states| change.new?[&states.column].as_str());
    let (user, run_id) = match change.actor {
        Actor::Key { name, .. } => (Some(name), None),
        Actor::Run { run_id, .. } => (None, Some(run_id)),
    };
    let data = json!({
        "table": change.table.name,
        "action": action,
        "row_id": change.id,
        "row": change.new.or(change.old),
        "old": change.old,
        "changes": changes,
        "user": user,
        "execution_id": run_id,
    });
    let copy_cost = work::copy_cost(&data);
    tx.work.charge(copy_cost);
    let described = RowEvent { table: change.table, actor: change.actor, action, data, entered, copy_cost };
    events::append(tx, Kind::Row, name, change.id, || described.data.clone())?;
    webhooks::fire(tx, &described, name)?;
    triggers::fire(tx, &described)
}

impl RowEvent<'_> {
    /// Whether the change matches a filter. `when` is the filter's condition, compiled, and the inner error is its own.
    ///
    /// The write is charged for the condition, and for the run or the request that follows a match. The outer error is
    /// that of a write which is over its limits.
    pub(super) fn matches(
        &self,
        tx: &mut Tx,
        filter: &ChangeFilter,
        when: Option<&Expression>,
    ) -> Result<Result<bool, Fault>> {
        let (matched, spent) = match when {
            _ if !filter.matches(self.action, self.entered) => (Ok(false), 0),
            None => (Ok(true), 0),
            Some(when) => {
                let [row, old, changes, action] =
                    ["row", "old", "changes", "action"].map(|name| (name, &self.data[name]));
                let (result, spent) =
                    when.eval_metered(&[("trigger", &self.data), row, old, changes, action], tx.now());
                let result_cost = result.as_ref().map_or(0, work::copy_cost);
                (result.map(|value| is_truthy(&value)), spent + result_cost)
            }
        };
        let reaction_cost = if matched == Ok(false) { 0 } else { REACTION_COST + self.copy_cost };
        tx.work.charge(EVALUATION_COST + spent + reaction_cost);
        tx.check_limits().map(|()| matched)
    }
}

/// Makes the value of `trigger` for a change. Its `body` is the row, so that a flow written for a webhook can use it.
pub(super) fn event(mut data: Value, depth: u64, now: Timestamp) -> Value {
    let row = data["row"].clone();
    for (key, value) in [
        ("type", json!("table")),
        ("timestamp", json!(now)),
        ("depth", json!(depth)),
        ("raw", Value::Null),
        ("body", row.clone()),
        ("payload", row),
    ] {
        data[key] = value;
    }
    data
}

/// Makes the value of `trigger` for a dry run, as if `row` had just been created.
pub fn sample_event(table: &str, row: Value, now: Timestamp) -> Value {
    let columns = row.as_object().into_iter().flatten().filter(|(name, _)| !name.starts_with('_'));
    let changes: Value = columns.map(|(name, value)| (name.clone(), json!({ "old": null, "new": value }))).collect();
    let data = json!({
        "table": table,
        "action": "create",
        "row_id": row["_id"],
        "row": row,
        "old": null,
        "changes": changes,
    });
    event(data, 1, now)
}
