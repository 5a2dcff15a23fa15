//! Reading rows. A row is an object by column name, with `_id`, `_created_at` and `_updated_at`.

use runnel_control::db::Row;
use runnel_flow::Fault;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use ulid::Ulid;

use super::catalogue::{self, CREATED_AT, ID, SYSTEM_COLUMNS, Table, UPDATED_AT};
use super::filter::{Condition, invalid_query};
use super::order::Ordering;
use super::{Filter, Order, Selection, cell};
use crate::data::{check, paging};
use crate::{Actor, Operation, Result, Tx};

/// The longest page of rows.
const MAX_ROWS: u32 = 1000;

/// Reads the row with an id.
#[derive(Clone, Debug, Default)]
pub struct Get {
    /// The table's name.
    pub table: String,
    /// The row's id.
    pub id: String,
    /// Relations whose rows are to be added.
    pub include: Vec<String>,
}

impl Operation for Get {
    type Output = Option<Value>;
    const NAME: &'static str = "table.get";
    const WRITES: bool = false;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<Option<Value>> {
        let table = catalogue::table(tx, &self.table)?;
        check_relations(&table, &self.include)?;
        let condition = Condition::selecting(&table, &Selection::Id(self.id))?;
        let select = format!("{}{}", table.select_sql, condition.clause());
        tx.query_one(&select, condition.values)?.map(|row| decode(&table, row)).transpose()
    }
}

/// Reads a page of the rows that match.
#[derive(Clone, Debug, Default)]
pub struct Query {
    /// The table's name.
    pub table: String,
    /// All of them must hold.
    pub filters: Vec<Filter>,
    /// Rows that tie, or all rows if this is empty, come oldest first.
    pub order_by: Vec<Order>,
    /// 1 to 1,000; defaults to 100.
    pub limit: Option<u32>,
    /// How many rows to skip. A cursor has them behind it already, so it is not used with one.
    pub offset: Option<u64>,
    /// The cursor of the page before.
    pub cursor: Option<String>,
    /// Relations whose rows are to be added.
    pub include: Vec<String>,
}

/// What [`Query`] found.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rows {
    /// This page.
    pub rows: Vec<Value>,
    /// How many rows match, on all pages.
    pub total: u64,
    /// Where to go on; `None` on the last page.
    pub next_cursor: Option<String>,
}

impl Operation for Query {
    type Output = Rows;
    const NAME: &'static str = "table.query";
    const WRITES: bool = false;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<Rows> {
        let table = catalogue::table(tx, &self.table)?;
        check_relations(&table, &self.include)?;
        let as_query_error = |fault: Fault| invalid_query(fault.message);
        let limit = paging::limit(self.limit, MAX_ROWS).map_err(as_query_error)?;
        let matching = Condition::of(&table, &self.filters)?;
        let ordering = Ordering::new(&table, &self.order_by)?;
        let mut page = matching.clone();
        let resumed = ordering.resume(&self.cursor, &mut page).map_err(as_query_error)?;
        let offset = self.offset.filter(|_| !resumed).unwrap_or(0).min(i64::MAX as u64);

        let select =
            format!("{}{} ORDER BY {} LIMIT ? OFFSET {offset}", table.select_sql, page.clause(), ordering.sql());
        let fetched = paging::fetch(tx, &select, &page.values, limit)?.in_full(limit)?;
        let rows = fetched.rows.into_iter().map(|row| decode(&table, row)).collect::<Result<Vec<_>>>()?;
        let next_cursor = rows.last().filter(|_| fetched.more).map(|row| ordering.cursor_after(row)).transpose()?;
        let is_everything = !resumed && offset == 0 && !fetched.more;
        let total = if is_everything { rows.len() as u64 } else { count(tx, &table, matching)? };
        Ok(Rows { rows, total, next_cursor })
    }
}

/// Counts the rows that match.
#[derive(Clone, Debug, Default)]
pub struct Count {
    /// The table's name.
    pub table: String,
    /// All of them must hold.
    pub filters: Vec<Filter>,
}

impl Operation for Count {
    type Output = u64;
    const NAME: &'static str = "table.count";
    const WRITES: bool = false;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<u64> {
        let table = catalogue::table(tx, &self.table)?;
        count(tx, &table, Condition::of(&table, &self.filters)?)
    }
}

fn count(tx: &mut Tx, table: &Table, condition: Condition) -> Result<u64> {
    let select = format!("SELECT count(*) FROM {}{}", table.sql_name, condition.clause());
    Ok(tx.query_one(&select, condition.values)?.map_or(Ok(0), |mut row| row.next())?)
}

fn check_relations(table: &Table, include: &[String]) -> Result<(), Fault> {
    include.first().map_or(Ok(()), |name| {
        Err(invalid_query(format!("the table `{}` has no relation `{}`", table.name, check::excerpt(name))))
    })
}

fn decode(table: &Table, mut row: Row) -> Result<Value> {
    let mut fields = Map::with_capacity(SYSTEM_COLUMNS.len() + table.columns().len());
    fields.insert(ID.into(), row.next::<Ulid>()?.to_string().into());
    for column in table.columns() {
        fields.insert(column.spec.name.clone(), cell::decode(column.spec.kind, &mut row)?);
    }
    for name in [CREATED_AT, UPDATED_AT] {
        fields.insert(name.into(), row.next::<i64>()?.into());
    }
    Ok(fields.into())
}
