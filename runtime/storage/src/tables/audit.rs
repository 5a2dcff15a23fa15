//! The trail of changes to the rows of tables that have `audit`. An entry commits with its change.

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
    /// `create`, `update`, `delete`, `restore` or `purge`.
    pub action: String,
    /// `{column: {old, new}}` for each column that changed.
    pub changes: Value,
    /// The name of the API key that made it, if a client did.
    pub api_key: Option<String>,
    /// The run that made it, if one did.
    pub execution_id: Option<Ulid>,
    /// When it was made.
    pub at: Timestamp,
}

/// Lists changes, oldest first.
#[derive(Clone, Debug, Default)]
pub struct AuditTrail {
    /// The table's name.
    pub table: String,
    /// Only the changes of the row with this id.
    pub row: Option<String>,
    /// 1 to 200; defaults to 100.
    pub limit: Option<u32>,
    /// The cursor of the page before.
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
            let deed = format!("read this part of the audit trail of `{}`; ask for a row that it may read", table.name);
            let Some(id) = &self.row else { return Err(access::refusal(actor, &deed).into()) };
            let row = Condition::selecting(&table, &Selection::Id(id.clone()))?;
            if !statements::exists(tx, &table, readable.and(row))? {
                return Err(access::refusal(actor, &deed).into());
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
    tx.execute("DELETE FROM row_audit WHERE table_id = ?", params![table])?;
    Ok(())
}
