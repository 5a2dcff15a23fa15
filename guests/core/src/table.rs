//! The `table.*` nodes.

use runnel_sdk::table::{self, QueryOptions, Selection};
use runnel_sdk::values::{Id, Object};
use runnel_sdk::{Error, Result, node};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::filters::{Filters, OrderBy};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Insert {
    /// The table's name.
    table: String,
    /// One row, by column name.
    row: Option<Object>,
    /// Several rows. If one is refused, none is added.
    rows: Option<Vec<Object>>,
}

#[derive(Serialize, JsonSchema)]
pub struct Inserted {
    /// The new row's id, after `row`.
    #[serde(skip_serializing_if = "Option::is_none")]
    row_id: Option<String>,
    /// The new rows' ids in order, after `rows`.
    #[serde(skip_serializing_if = "Option::is_none")]
    row_ids: Option<Vec<String>>,
}

/// Adds a row, or several.
///
/// A refused row is `VALIDATION_FAILED`, and a duplicate in a unique column `CONFLICT`.
#[node(name = "table.insert")]
pub fn insert(input: Insert) -> Result<Inserted> {
    match (input.row, input.rows) {
        (Some(row), None) => Ok(Inserted { row_id: Some(table::insert(&input.table, &row)?), row_ids: None }),
        (None, Some(rows)) => Ok(Inserted { row_id: None, row_ids: Some(table::insert_batch(&input.table, &rows)?) }),
        _ => Err(Error::invalid("row", "give either `row` or `rows`")),
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Upsert {
    /// The table's name.
    table: String,
    /// The row, by column name.
    row: Object,
    /// The unique column to match on. It may be left out when the row names exactly one.
    key: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Upserted {
    /// The row's id.
    row_id: String,
    /// Whether the row is new.
    created: bool,
}

/// Updates the row that has the same value in a unique column, or else adds one.
#[node(name = "table.upsert")]
pub fn upsert(input: Upsert) -> Result<Upserted> {
    let upserted = table::upsert(&input.table, &input.row, input.key.as_deref())?;
    Ok(Upserted { row_id: upserted.row_id, created: upserted.created })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Get {
    /// The table's name.
    table: String,
    /// The row's id.
    id: Id,
}

#[derive(Serialize, JsonSchema)]
pub struct Got {
    /// Whether the row exists.
    found: bool,
    /// Its columns, and `_id`, `_created_at` and `_updated_at`.
    row: Option<Object>,
}

/// Reads a row by its id.
#[node(name = "table.get")]
pub fn get(input: Get) -> Result<Got> {
    let row = table::get(&input.table, &input.id)?;
    Ok(Got { found: row.is_some(), row })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Query {
    /// The table's name.
    table: String,
    /// Conditions that must all hold: `{status: paid, total.gt: 5}`, or a list of `{column, op, value}`.
    /// The operators are `eq`, `neq`, `gt`, `gte`, `lt`, `lte`, `like` (contains, ignoring case), `in` and `not_in`.
    filters: Option<Filters>,
    /// `total`, `-total` for descending, `{column, direction}`, or a list of those. Defaults to oldest first.
    order_by: Option<OrderBy>,
    /// The most rows to give. Defaults to 100.
    #[schemars(range(min = 1, max = 1000))]
    limit: Option<u32>,
    /// How many rows to skip.
    offset: Option<u64>,
    /// The `next_cursor` of the page before.
    cursor: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Found {
    /// The rows, each with `_id`, `_created_at` and `_updated_at`.
    rows: Vec<Object>,
    /// How many rows match, on all pages.
    total: u64,
    /// Null on the last page.
    next_cursor: Option<String>,
}

/// Reads the rows that match.
#[node(name = "table.query")]
pub fn query(input: Query) -> Result<Found> {
    let options = QueryOptions {
        filters: input.filters.unwrap_or_default().0,
        order_by: input.order_by.map(Into::into).unwrap_or_default(),
        limit: input.limit,
        offset: input.offset,
        cursor: input.cursor,
        ..QueryOptions::default()
    };
    let page = table::query(&input.table, &options)?;
    Ok(Found { rows: page.rows, total: page.total, next_cursor: page.next_cursor })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Update {
    /// The table's name.
    table: String,
    /// The id of the row to change.
    id: Option<Id>,
    /// The rows to change, as for `table.query`. At least one condition is needed.
    filters: Option<Filters>,
    /// The columns to set. Others keep their values.
    row: Object,
}

#[derive(Serialize, JsonSchema)]
pub struct Updated {
    /// How many rows were changed.
    updated_count: u64,
}

/// Changes the row with an id, or the rows that match.
#[node(name = "table.update")]
pub fn update(input: Update) -> Result<Updated> {
    Ok(Updated { updated_count: table::update(&input.table, &selection(input.id, input.filters)?, &input.row)? })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Delete {
    /// The table's name.
    table: String,
    /// The id of the row to delete.
    id: Option<Id>,
    /// The rows to delete, as for `table.query`. At least one condition is needed.
    filters: Option<Filters>,
}

#[derive(Serialize, JsonSchema)]
pub struct Deleted {
    /// How many rows were deleted.
    deleted_count: u64,
}

/// Deletes the row with an id, or the rows that match.
#[node(name = "table.delete")]
pub fn delete(input: Delete) -> Result<Deleted> {
    Ok(Deleted { deleted_count: table::delete(&input.table, &selection(input.id, input.filters)?)? })
}

fn selection(id: Option<Id>, filters: Option<Filters>) -> Result<Selection> {
    match (id, filters) {
        (Some(id), None) => Ok(Selection::Id(id.into())),
        (None, Some(filters)) => Ok(Selection::Matching(filters.0)),
        _ => Err(Error::invalid("id", "give either `id` or `filters`")),
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Count {
    /// The table's name.
    table: String,
    /// The rows to count, as for `table.query`.
    filters: Option<Filters>,
}

#[derive(Serialize, JsonSchema)]
pub struct Counted {
    /// How many rows match.
    count: u64,
}

/// Counts the rows that match.
#[node(name = "table.count")]
pub fn count(input: Count) -> Result<Counted> {
    Ok(Counted { count: table::count(&input.table, &input.filters.unwrap_or_default().0)? })
}
