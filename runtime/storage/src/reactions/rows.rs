//! One change of a row, as events, triggers and webhooks see it.

use runnel_expr::{Expression, is_truthy};
use runnel_flow::{ChangeFilter, RowAction};
use runnel_types::{Fault, Timestamp};
use serde_json::{Value, json};

use super::{triggers, webhooks};
use crate::events::{self, Kind};
use crate::tables::{ChangeKind, RowChange, Table};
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
}

/// Whether any webhook, event subscriber or trigger observes the changes of the table's rows.
pub(crate) fn is_observed(tx: &mut Tx, table: &Table) -> Result<bool> {
    Ok(!table.features().webhooks.is_empty()
        || events::is_wanted(tx, Kind::Row)?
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
        Actor::Run { execution: run_id, .. } => (None, Some(run_id)),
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
    let described = RowEvent { table: change.table, actor: change.actor, action, data, entered };
    events::append(tx, Kind::Row, name, change.id, || described.data.clone())?;
    webhooks::fire(tx, &described, name)?;
    triggers::fire(tx, &described)
}

impl RowEvent<'_> {
    /// Whether the change matches a filter. `when` is the filter's condition, compiled.
    pub(super) fn matches(
        &self,
        filter: &ChangeFilter,
        when: Option<&Expression>,
        now: Timestamp,
    ) -> Result<bool, Fault> {
        if !filter.takes(self.action, self.entered) {
            return Ok(false);
        }
        let Some(when) = when else { return Ok(true) };
        let [row, old, changes, action] = ["row", "old", "changes", "action"].map(|name| (name, &self.data[name]));
        Ok(is_truthy(&when.eval(&[("trigger", &self.data), row, old, changes, action], now)?))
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
