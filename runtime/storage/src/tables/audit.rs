//! The audit trail of tables that declare `audit`. Each entry is committed together with the change that it records.

use runnel_db::params;
use runnel_types::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use ulid::Ulid;

use super::access::{self, Deleted};
use super::change::RowChange;
use super::filter::{Condition, invalid_query, row_id};
use super::{Selection, catalogue, statements};
use crate::data::{Page, execution_of, paging};
use crate::encoding::{from_text, to_text};
use crate::{Actor, Operation, Result, Tx};

/// One change to one row.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct AuditEntry {
    /// The row's id.
    pub row_id: Ulid,
    /// The kind of change: `create`, `update`, `delete`, `restore` or `purge`.
    pub action: String,
    /// `{column: {old, new}}` for each column that changed.
    pub changes: Value,
    /// The name of the API key that made the change, if a client made it.
    pub api_key: Option<String>,
    /// The run that made the change, if a run made it.
    pub execution_id: Option<Ulid>,
    /// When the change was made.
    pub at: Timestamp,
}

/// Lists the changes to a table's rows, oldest first.
#[derive(Clone, Debug, Default)]
pub struct AuditTrail {
    /// The table's name.
    pub table: String,
    /// If set, only the changes to the row with this id are listed.
    pub row: Option<String>,
    /// The most items to return, from 1 to 200. The default is 100.
    pub limit: Option<u32>,
    /// The `next_cursor` of the previous page.
    pub cursor: Option<String>,
}

impl Operation for AuditTrail {
    type Output = Page<AuditEntry>;
    const NAME: &'static str = "table.audit";
    const WRITES: bool = false;

    fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<Page<AuditEntry>> {
        let table = catalogue::table(tx, &self.table)?;
        let readable = access::readable(&table, actor, Deleted::Include, tx.now())?;
        if !readable.is_empty() {
            let attempted =
                format!("read this part of the audit trail of `{}`; ask for a row that it may read", table.name);
            let Some(id) = &self.row else { return Err(access::permission_denied(actor, &attempted).into()) };
            let row = Condition::selecting(&table, &Selection::Id(id.clone()))?;
            if !statements::exists(tx, &table, readable.and(row))? {
                return Err(access::permission_denied(actor, &attempted).into());
            }
        }
        let after = paging::decode_cursor(Self::NAME, &self.cursor)?.unwrap_or(0i64);
        let mut values = params![table.id, after];
        values.extend(self.row.as_deref().map(row_id));
        let (index, of_row) = if self.row.is_some() { ("by_row", " AND row_id = ?") } else { ("by_table", "") };
        let select = format!(
            "SELECT row_id, action, changes, key_name, execution, at, seq FROM row_audit INDEXED BY row_audit_{index}
             WHERE table_id = ? AND seq > ?{of_row} ORDER BY seq LIMIT ?"
        );
        let fetched = paging::fetch(tx, &select, &values, paging::limit(self.limit, paging::MAX_ITEMS)?)?;
        if fetched.rows.is_empty() && !table.features().audit {
            return Err(
                invalid_query(format!("the table `{}` keeps no trail; declare `audit: true`", table.name)).into()
            );
        }
        fetched.into_page(Self::NAME, |mut row| {
            let entry = AuditEntry {
                row_id: row.next()?,
                action: row.next()?,
                changes: from_text(row.next()?)?,
                api_key: row.next()?,
                execution_id: row.next()?,
                at: row.next()?,
            };
            Ok((entry, row.next::<i64>()?))
        })
    }
}

pub(super) fn append(tx: &mut Tx, change: &RowChange<'_>) -> Result<()> {
    let key_name = match change.actor {
        Actor::Key { name, .. } => Some(name),
        Actor::Run { .. } => None,
    };
    let (action, execution, changes) = (change.kind.as_str(), execution_of(change.actor), to_text(&change.changes())?);
    let values = params![change.table.id, change.id, tx.now(), action, key_name, execution, changes];
    tx.execute("INSERT INTO row_audit VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", values)?;
    Ok(())
}

pub(super) fn clear(tx: &mut Tx, table: Ulid) -> Result<()> {
    tx.delete_history("DELETE FROM row_audit WHERE table_id = ?", params![table])?;
    Ok(())
}
