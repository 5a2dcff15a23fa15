//! The operations that read rows. A row is an object keyed by column name, with `_id`, `_created_at` and `_updated_at`.

use runnel_types::Fault;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::access::{self, Deleted};
use super::filter::{Condition, invalid_query};
use super::order::Ordering;
use super::table::{ID, Table};
use super::{Filter, Operator, Order, Selection, catalogue, include};
use crate::data::paging;
use crate::{Actor, Operation, Result, Tx};

/// The most rows in a page.
pub(super) const MAX_ROWS: u32 = 1000;

/// The most rows that a read may scan on the writer. Scanning this many takes about as long as waiting for a commit.
const MAX_QUICK_SCAN_ROWS: u32 = 1000;

/// Reads the row with an id.
#[derive(Clone, Debug, Default)]
pub struct Get {
    /// The table's name.
    pub table: String,
    /// The row's id.
    pub id: String,
    /// The relations whose rows are included in the result.
    pub include: Vec<String>,
    /// Whether a soft-deleted row is found.
    pub deleted: Deleted,
}

impl Operation for Get {
    type Output = Option<Value>;
    const NAME: &'static str = "table.get";
    const WRITES: bool = false;

    fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<Option<Value>> {
        let table = catalogue::table_for(tx, &self.table, actor)?;
        let readable = access::readable(&table, actor, self.deleted, tx.now())?;
        let condition = Condition::selecting(&table, &Selection::Id(self.id))?.and(readable);
        let found = tx.query(&format!("{}{}", table.select_sql, condition.clause()), condition.values)?;
        let mut rows = found.into_iter().map(|row| table.decode_with_aliases(row)).collect::<Result<Vec<_>>>()?;
        include::for_actor(tx, actor, &table, &mut rows, &self.include)?;
        Ok(rows.pop())
    }
}

/// Reads a page of the rows that match.
#[derive(Clone, Debug, Default)]
pub struct Query {
    /// The table's name.
    pub table: String,
    /// The filters that a row must all pass.
    pub filters: Vec<Filter>,
    /// The sort keys. Rows that tie, or all rows if there are no keys, come oldest first.
    pub order_by: Vec<Order>,
    /// The most rows to return, from 1 to 1,000. The default is 100.
    pub limit: Option<u32>,
    /// How many rows to skip. It is ignored with a cursor, which already lies past the skipped rows.
    pub offset: Option<u64>,
    /// The `next_cursor` of the previous page.
    pub cursor: Option<String>,
    /// The relations whose rows are included in the result.
    pub include: Vec<String>,
    /// Whether soft-deleted rows are found.
    pub deleted: Deleted,
}

/// The result of [`Query`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rows {
    /// The rows of this page.
    pub rows: Vec<Value>,
    /// How many rows match, on all pages.
    pub total: u64,
    /// The cursor of the next page, or `None` on the last page.
    pub next_cursor: Option<String>,
}

impl Operation for Query {
    type Output = Rows;
    const NAME: &'static str = "table.query";
    const WRITES: bool = false;
    const SCANS: bool = true;

    fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<Rows> {
        let table = catalogue::table_for(tx, &self.table, actor)?;
        let matching = matching(tx, actor, &table, &self.filters, self.deleted)?;
        let as_query_error = |fault: Fault| invalid_query(fault.message);
        let limit = paging::limit(self.limit, MAX_ROWS).map_err(as_query_error)?;
        let ordering = Ordering::new(&table, &self.order_by)?;
        let mut page = matching.clone();
        let resumed = ordering.resume(&self.cursor, &mut page).map_err(as_query_error)?;
        let offset = self.offset.filter(|_| !resumed).unwrap_or(0).min(i64::MAX as u64);

        let select =
            format!("{}{} ORDER BY {} LIMIT ? OFFSET {offset}", table.select_sql, page.clause(), ordering.sql());
        let fetched = paging::fetch(tx, &select, &page.values, limit)?.require_complete(limit)?;
        let mut rows =
            fetched.rows.into_iter().map(|row| table.decode_with_aliases(row)).collect::<Result<Vec<_>>>()?;
        let next_cursor = rows.last().filter(|_| fetched.more).map(|row| ordering.cursor_after(row)).transpose()?;
        let is_everything = !resumed && offset == 0 && !fetched.more;
        let total = if is_everything { rows.len() as u64 } else { count(tx, &table, matching)? };
        include::for_actor(tx, actor, &table, &mut rows, &self.include)?;
        Ok(Rows { rows, total, next_cursor })
    }

    fn is_quick(&self, tx: &mut Tx) -> Result<bool> {
        is_quick(tx, &self.table, &self.filters)
    }
}

/// Counts the rows that match.
#[derive(Clone, Debug, Default)]
pub struct Count {
    /// The table's name.
    pub table: String,
    /// The filters that a row must all pass.
    pub filters: Vec<Filter>,
    /// Whether soft-deleted rows count.
    pub deleted: Deleted,
}

impl Operation for Count {
    type Output = u64;
    const NAME: &'static str = "table.count";
    const WRITES: bool = false;
    const SCANS: bool = true;

    fn apply(self, tx: &mut Tx, actor: &Actor) -> Result<u64> {
        let table = catalogue::table_for(tx, &self.table, actor)?;
        let matching = matching(tx, actor, &table, &self.filters, self.deleted)?;
        count(tx, &table, matching)
    }

    fn is_quick(&self, tx: &mut Tx) -> Result<bool> {
        is_quick(tx, &self.table, &self.filters)
    }
}

/// Returns the condition that selects the rows that pass the filters and that the actor may read.
pub(super) fn matching(
    tx: &Tx,
    actor: &Actor,
    table: &Table,
    filters: &[Filter],
    deleted: Deleted,
) -> Result<Condition> {
    let readable = access::readable(table, actor, deleted, tx.now())?;
    Ok(Condition::of(table, filters)?.and(readable))
}

/// Whether a read with these filters scans few rows, because the table is small or an index narrows the scan.
pub(super) fn is_quick(tx: &mut Tx, table: &str, filters: &[Filter]) -> Result<bool> {
    let table = catalogue::table(tx, table)?;
    let indexes = &table.entry.definition.indexes;
    let is_indexed = |filter: &&Filter| {
        let leads = |name: &str| name == ID || indexes.iter().any(|index| index.columns[0] == name);
        filter.op == Operator::Eq && table.field(&filter.column).is_ok_and(|field| leads(field.sql_name))
    };
    let lookup = filters.iter().find(is_indexed).map(std::slice::from_ref).unwrap_or_default();
    let rows = Condition::of(&table, lookup)?;
    let probe = format!("SELECT 1 FROM {}{} LIMIT 1 OFFSET {MAX_QUICK_SCAN_ROWS}", table.sql_name, rows.clause());
    Ok(tx.query_one(&probe, rows.values)?.is_none())
}

fn count(tx: &mut Tx, table: &Table, condition: Condition) -> Result<u64> {
    let select = format!("SELECT count(*) FROM {}{}", table.sql_name, condition.clause());
    Ok(tx.query_one(&select, condition.values)?.map_or(Ok(0), |mut row| row.next())?)
}
