//! One change of a row, as events, triggers and webhooks see it.

use runnel_expr::{Expression, is_truthy};
use runnel_flow::{ChangeFilter, RowAction};
use runnel_types::{Fault, Timestamp};
use serde_json::{Value, json};

use super::{triggers, webhooks};
use crate::events::{self, Kind};
use crate::tables::{ChangeKind, RowChange, Table};
use crate::{Actor, Result, Tx};

/// A change, described once for all who want it.
pub(super) struct Change<'a> {
    pub(super) table: &'a Table,
    pub(super) actor: &'a Actor,
    pub(super) action: RowAction,
    /// `{table, action, row_id, row, old, changes, user, execution_id}`.
    pub(super) facts: Value,
    /// The state that the row has just entered.
    entered: Option<&'a str>,
}

/// Whether anything follows from changes of the table's rows.
pub(crate) fn is_observed(tx: &mut Tx, table: &Table) -> Result<bool> {
    Ok(!table.features().webhooks.is_empty()
        || events::is_wanted(tx, Kind::Row)?
        || !triggers::of_table(tx, &table.name)?.is_empty())
}

/// Carries out what follows from a change. An error undoes the change.
pub(crate) fn row_changed(tx: &mut Tx, change: &RowChange) -> Result<()> {
    let (action, name) = match change.kind {
        ChangeKind::Create => (RowAction::Create, "row.created"),
        ChangeKind::Update => (RowAction::Update, "row.updated"),
        ChangeKind::Delete => (RowAction::Delete, "row.deleted"),
        ChangeKind::Restore => (RowAction::Restore, "row.restored"),
        // The row was told of as deleted already.
        ChangeKind::Purge => return Ok(()),
    };
    let changes = json!(change.changes());
    let states = change.table.features().states.as_ref();
    let entered = states
        .filter(|states| {
            matches!(action, RowAction::Create | RowAction::Update) && changes.get(&states.column).is_some()
        })
        .and_then(|states| change.new?[&states.column].as_str());
    let (user, execution) = match change.actor {
        Actor::Key { name, .. } => (Some(name), None),
        Actor::Run { execution, .. } => (None, Some(execution)),
    };
    let facts = json!({
        "table": change.table.name,
        "action": action,
        "row_id": change.id,
        "row": change.new.or(change.old),
        "old": change.old,
        "changes": changes,
        "user": user,
        "execution_id": execution,
    });
    let described = Change { table: change.table, actor: change.actor, action, facts, entered };
    events::append(tx, Kind::Row, name, change.id, || described.facts.clone())?;
    webhooks::fire(tx, &described, name)?;
    triggers::fire(tx, &described)
}

impl Change<'_> {
    /// Whether the change passes a filter, whose `when` is given compiled.
    pub(super) fn passes(
        &self,
        filter: &ChangeFilter,
        when: Option<&Expression>,
        now: Timestamp,
    ) -> Result<bool, Fault> {
        if !filter.takes(self.action, self.entered) {
            return Ok(false);
        }
        let Some(when) = when else { return Ok(true) };
        let [row, old, changes, action] = ["row", "old", "changes", "action"].map(|name| (name, &self.facts[name]));
        Ok(is_truthy(&when.eval(&[("trigger", &self.facts), row, old, changes, action], now)?))
    }
}

/// The value of `trigger` for a change. It has the row as its `body`, so that a flow for a webhook can take it.
pub(super) fn event(mut facts: Value, depth: u64, now: Timestamp) -> Value {
    let row = facts["row"].clone();
    for (key, value) in [
        ("type", json!("table")),
        ("timestamp", json!(now)),
        ("depth", json!(depth)),
        ("raw", Value::Null),
        ("body", row.clone()),
        ("payload", row),
    ] {
        facts[key] = value;
    }
    facts
}

/// The value of `trigger` for a dry run, as if `row` had just been created.
pub fn sample_event(table: &str, row: Value, now: Timestamp) -> Value {
    let columns = row.as_object().into_iter().flatten().filter(|(name, _)| !name.starts_with('_'));
    let changes: Value = columns.map(|(name, value)| (name.clone(), json!({ "old": null, "new": value }))).collect();
    let facts = json!({ "table": table, "action": "create", "row_id": row["_id"], "row": row, "old": null, "changes": changes });
    event(facts, 1, now)
}
