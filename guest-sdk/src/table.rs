//! The tenant's typed tables. Needs `allow.table`.
//!
//! A row is anything that serialises to an object by column name. Rows that are read also have `_id`, `_created_at`
//! and `_updated_at`.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result, host, json, wit};

pub use wit::table::{
    AggregateOptions, Filter, Measure, Operator, Order, QueryOptions, Selection, Statistic, Upserted,
};

/// One page of a query.
#[derive(Clone, Debug)]
pub struct Rows<T> {
    /// The rows of this page.
    pub rows: Vec<T>,
    /// How many rows match, on all pages.
    pub total: u64,
    /// What asks for the next page, if there is one.
    pub next_cursor: Option<String>,
}

/// What [`aggregate`] found.
#[derive(Clone, Debug)]
pub struct Groups<T> {
    /// Each as `{group: {COLUMN: VALUE}, count, sum: {COLUMN: FIGURE}, ...}`.
    pub groups: Vec<T>,
    /// Whether further groups follow.
    pub has_more: bool,
}

/// Adds a row and gives its id.
pub fn insert(table: &str, row: &impl Serialize) -> Result<String> {
    host::table::insert(table, &json::write(row)?).map_err(Error::from_host)
}

/// Adds all of the rows or none, and gives their ids in order.
pub fn insert_batch(table: &str, rows: &[impl Serialize]) -> Result<Vec<String>> {
    let rows = rows.iter().map(json::write).collect::<Result<Vec<_>>>()?;
    host::table::insert_batch(table, &rows).map_err(Error::from_host)
}

/// Updates the row that has the same value in the unique column `key`, or else inserts one.
/// `key` may be left out when the row names exactly one unique column.
pub fn upsert(table: &str, row: &impl Serialize, key: Option<&str>) -> Result<Upserted> {
    host::table::upsert(table, &json::write(row)?, key).map_err(Error::from_host)
}

/// Reads a row by its id.
pub fn get<T: DeserializeOwned>(table: &str, id: &str) -> Result<Option<T>> {
    get_with(table, id, &[])
}

/// Reads a row by its id, with the rows of these relations.
pub fn get_with<T: DeserializeOwned>(table: &str, id: &str, include: &[String]) -> Result<Option<T>> {
    host::table::get(table, id, include).map_err(Error::from_host)?.map(|row| json::parse(&row)).transpose()
}

/// Reads a page of the rows that match.
pub fn query<T: DeserializeOwned>(table: &str, options: &QueryOptions) -> Result<Rows<T>> {
    let page = host::table::query(table, options).map_err(Error::from_host)?;
    let rows = page.rows.iter().map(|row| json::parse(row)).collect::<Result<_>>()?;
    Ok(Rows { rows, total: page.total, next_cursor: page.next_cursor })
}

/// Sets the columns named in `changes` and gives the number of rows changed.
pub fn update(table: &str, selection: &Selection, changes: &impl Serialize) -> Result<u64> {
    host::table::update(table, selection, &json::write(changes)?).map_err(Error::from_host)
}

/// Deletes rows and gives their number.
pub fn delete(table: &str, selection: &Selection) -> Result<u64> {
    host::table::delete(table, selection).map_err(Error::from_host)
}

/// Counts the rows that match every filter.
pub fn count(table: &str, filters: &[Filter]) -> Result<u64> {
    host::table::count(table, filters).map_err(Error::from_host)
}

/// Works out figures for each group of the rows that match.
pub fn aggregate<T: DeserializeOwned>(table: &str, options: &AggregateOptions) -> Result<Groups<T>> {
    let found = host::table::aggregate(table, options).map_err(Error::from_host)?;
    let groups = found.groups.iter().map(|group| json::parse(group)).collect::<Result<_>>()?;
    Ok(Groups { groups, has_more: found.has_more })
}

/// Brings back a soft-deleted row, and tells whether there was one.
pub fn restore(table: &str, id: &str) -> Result<bool> {
    host::table::restore(table, id).map_err(Error::from_host)
}

impl Filter {
    /// Compares a column with a value. `None` selects the rows in which the column is null, and an empty `like` selects
    /// every row, so check a value that may be missing before you update or delete by it.
    pub fn new(column: impl Into<String>, op: Operator, value: &(impl Serialize + ?Sized)) -> Result<Self> {
        Ok(Self { column: column.into(), op, value: json::write(value)? })
    }
}

generated_defaults! {
    QueryOptions { filters, order_by, limit, offset, cursor, include }
    AggregateOptions { filters, group_by, measures, limit, offset }
}
