//! The `table.*` nodes.

use runnel_sdk::table::{self, AggregateOptions, Measure, QueryOptions, Selection, Statistic};
use runnel_sdk::values::{Id, Object};
use runnel_sdk::{Error, Result, node};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::filters::{Filters, Names, OrderBy};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Insert {
    /// The table's name.
    table: String,
    /// One row, by column name. Related rows go under the name of their relation.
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
    /// Relations whose rows are added to the row.
    include: Option<Names>,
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
    let row = table::get_with(&input.table, &input.id, &Names::list(input.include))?;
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
    /// Relations whose rows are added to each row.
    include: Option<Names>,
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
        include: Names::list(input.include),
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

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Aggregate {
    /// The table's name.
    table: String,
    /// The rows to take, as for `table.query`.
    filters: Option<Filters>,
    /// Rows that agree in these columns are a group. Without it, all rows are one.
    group_by: Option<Names>,
    /// Columns to add up.
    sum: Option<Names>,
    /// Columns to find the least value of.
    min: Option<Names>,
    /// Columns to find the greatest value of.
    max: Option<Names>,
    /// Columns to average.
    avg: Option<Names>,
    /// The most groups to give. Defaults to 1,000.
    #[schemars(range(min = 1, max = 1000))]
    limit: Option<u32>,
    /// How many groups to skip.
    offset: Option<u64>,
}

#[derive(Serialize, JsonSchema)]
pub struct Aggregated {
    /// In the order of their values, each as `{group: {COLUMN: VALUE}, count, sum: {COLUMN: FIGURE}, ...}`.
    groups: Vec<Object>,
    /// Whether further groups follow.
    has_more: bool,
}

/// Works out sums, extremes and averages of the rows that match.
#[node(name = "table.aggregate")]
pub fn aggregate(input: Aggregate) -> Result<Aggregated> {
    let asked = [
        (Statistic::Sum, input.sum),
        (Statistic::Min, input.min),
        (Statistic::Max, input.max),
        (Statistic::Avg, input.avg),
    ];
    let measures =
        |(statistic, columns)| Names::list(columns).into_iter().map(move |column| Measure { statistic, column });
    let options = AggregateOptions {
        filters: input.filters.unwrap_or_default().0,
        group_by: Names::list(input.group_by),
        measures: asked.into_iter().flat_map(measures).collect(),
        limit: input.limit,
        offset: input.offset,
    };
    let found = table::aggregate(&input.table, &options)?;
    Ok(Aggregated { groups: found.groups, has_more: found.has_more })
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Restore {
    /// The table's name.
    table: String,
    /// The deleted row's id.
    id: Id,
}

#[derive(Serialize, JsonSchema)]
pub struct Restored {
    /// Whether there was such a deleted row.
    restored: bool,
}

/// Brings back a soft-deleted row, with the rows that went with it.
#[node(name = "table.restore")]
pub fn restore(input: Restore) -> Result<Restored> {
    Ok(Restored { restored: table::restore(&input.table, &input.id)? })
}
