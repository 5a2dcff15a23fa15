//! Every change to a row is reported here, whatever caused it. The audit trail, triggers and row webhooks follow from
//! it.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use ulid::Ulid;

use super::audit;
use super::table::Table;
use crate::{Actor, Result, Tx, reactions};

/// What happened to a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ChangeKind {
    /// The row was inserted.
    Create,
    /// At least one column of the row changed its value.
    Update,
    /// The row was deleted, permanently or by a soft delete.
    Delete,
    /// The soft-deleted row was restored.
    Restore,
    /// The soft-deleted row was removed permanently.
    Purge,
}

impl ChangeKind {
    /// Returns the name that the API uses for this kind.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Create => "create",
            Self::Update => "update",
            Self::Delete => "delete",
            Self::Restore => "restore",
            Self::Purge => "purge",
        }
    }
}

/// A change that has been applied but is not yet committed.
pub(crate) struct RowChange<'a> {
    pub table: &'a Table,
    pub kind: ChangeKind,
    pub id: Ulid,
    /// The row before the change, or `None` if it was inserted or restored.
    pub old: Option<&'a Value>,
    /// The row after the change, or `None` if it was deleted or purged.
    pub new: Option<&'a Value>,
    pub actor: &'a Actor,
}

impl RowChange<'_> {
    /// Returns `{column: {old, new}}` for each column that changed.
    pub(crate) fn changes(&self) -> Map<String, Value> {
        let change = |name: &String| {
            let [old, new] = [self.old, self.new].map(|row| row.map_or(&Value::Null, |row| &row[name]));
            (old != new).then(|| (name.clone(), json!({ "old": old, "new": new })))
        };
        self.table.columns().iter().filter_map(|column| change(&column.spec.name)).collect()
    }
}

/// Whether [`record`] has anything to do for this table. If not, a write need not read the rows that it changes.
///
/// Every insert asks this, so it must not touch the database in the usual case.
pub(super) fn is_observed(tx: &mut Tx, table: &Table) -> Result<bool> {
    Ok(table.features().audit || reactions::is_observed(tx, table)?)
}

/// Writes the audit entry and runs the reactions for a change, in its transaction. An error undoes the whole write.
pub(super) fn record(tx: &mut Tx, change: &RowChange<'_>) -> Result<()> {
    if change.table.features().audit {
        audit::append(tx, change)?;
    }
    reactions::row_changed(tx, change)
}
