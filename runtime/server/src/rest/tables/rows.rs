//! The rows of a table.

use axum::Json;
use http::Method;
use runnel_host::api::Access;
use runnel_host::api::tables::{self, Aggregate, AuditEntry, AuditTrail, Count, Get, InsertBatch, Save, Target};
use runnel_types::{Code, Fault, Timestamp};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;
use ulid::Ulid;

use super::params::{FILTER, Filters, Params};
use crate::rest::extract::{JsonBody, Path, QueryPairs};
use crate::rest::response::{Created, Either, LongJson, WithStatus};
use crate::rest::schema::{Cursor, Deleted, Limit, LongLimit, Millis, Names, Object, json_type};
use crate::{ApiResult, Role, Route};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::rest(Method::GET, "/api/tables/{table}/rows", query)
            .role(Role::AnyKey)
            .doc("rows", "queryRows", "The rows that match.")
            .errors(&[Code::INVALID_QUERY, Code::TABLE_NOT_FOUND]),
        Route::rest(Method::POST, "/api/tables/{table}/rows", insert)
            .role(Role::AnyKey)
            .doc("rows", "insertRow", "Adds a row.")
            .errors(&[Code::VALIDATION_FAILED, Code::TABLE_NOT_FOUND]),
        Route::rest(Method::POST, "/api/tables/{table}/rows/batch", insert_batch)
            .role(Role::AnyKey)
            .doc("rows", "insertRows", "Adds all the rows, or none.")
            .errors(&[Code::VALIDATION_FAILED, Code::TABLE_NOT_FOUND]),
        Route::rest(Method::POST, "/api/tables/{table}/rows/upsert", upsert)
            .role(Role::AnyKey)
            .doc("rows", "upsertRow", "Changes the row that has the same value in a unique column, or else adds one.")
            .errors(&[Code::VALIDATION_FAILED, Code::TABLE_NOT_FOUND]),
        Route::rest(Method::GET, "/api/tables/{table}/rows/count", count)
            .role(Role::AnyKey)
            .doc("rows", "countRows", "How many rows match.")
            .errors(&[Code::INVALID_QUERY, Code::TABLE_NOT_FOUND]),
        Route::rest(Method::GET, "/api/tables/{table}/rows/aggregate", aggregate)
            .role(Role::AnyKey)
            .doc("rows", "aggregateRows", "Sums, extremes and averages, by group.")
            .errors(&[Code::INVALID_QUERY, Code::TABLE_NOT_FOUND]),
        Route::rest(Method::GET, "/api/tables/{table}/rows/{id}", get)
            .role(Role::AnyKey)
            .doc("rows", "getRow", "A row.")
            .errors(&[Code::ROW_NOT_FOUND]),
        Route::rest(Method::PATCH, "/api/tables/{table}/rows/{id}", update)
            .role(Role::AnyKey)
            .doc("rows", "updateRow", "Changes some columns of a row.")
            .errors(&[Code::VALIDATION_FAILED, Code::ROW_NOT_FOUND]),
        Route::rest(Method::DELETE, "/api/tables/{table}/rows/{id}", delete)
            .role(Role::AnyKey)
            .doc("rows", "deleteRow", "Deletes a row.")
            .errors(&[Code::ROW_NOT_FOUND]),
        Route::rest(Method::POST, "/api/tables/{table}/rows/{id}/restore", restore)
            .role(Role::AnyKey)
            .doc("rows", "restoreRow", "Brings a softly deleted row back.")
            .errors(&[Code::ROW_NOT_FOUND]),
        Route::rest(Method::GET, "/api/tables/{table}/rows/{id}/audit", audit_of_row)
            .role(Role::AnyKey)
            .doc("rows", "auditRow", "Changes to a row, newest first.")
            .errors(&[Code::TABLE_NOT_FOUND]),
        Route::rest(Method::GET, "/api/tables/{table}/audit", audit)
            .role(Role::AnyKey)
            .doc("tables", "auditTable", "Changes to a table's rows, newest first.")
            .errors(&[Code::TABLE_NOT_FOUND]),
    ]
}

/// A table's name and a row's id.
type RowPath = Path<(String, String)>;

json_type!(
    /// A row of any table.
    Row, named, |_| {
        "type": "object",
        "required": ["_id"],
        "properties": {
            "_id": { "type": "string" },
            "_created_at": { "type": "integer", "description": "Epoch milliseconds." },
            "_updated_at": { "type": "integer", "description": "Epoch milliseconds." },
            "_execution_id": { "type": "string" },
            "_deleted_at": { "type": "integer", "description": "Epoch milliseconds." },
        },
    }
);

json_type!(
    /// A row to insert, which its table validates.
    NewRow, named, |_| { "type": "object", "description": "Values by column name." }
);

json_type!(
    /// Changes to a row, which its table validates.
    RowChanges, named, |_| {
        "type": "object",
        "description": "Values by column name. Columns that are left out keep theirs.",
    }
);

json_type!(
    /// The rows of a batch. A bare list is accepted too.
    NewRows, inline, |generator| {
        "type": "object",
        "required": ["rows"],
        "additionalProperties": false,
        "properties": { "rows": { "type": "array", "items": generator.subschema_for::<NewRow>() } },
    }
);

json_type!(
    /// Which of the softly deleted rows a read sees.
    DeletedRows, inline, |_| {
        "type": "string",
        "enum": ["include", "only"],
        "description": "Whether to see rows that were deleted softly.",
    }
);

#[derive(JsonSchema)]
#[expect(dead_code, reason = "the fields only describe the parameters")]
struct RowsQuery {
    filter: Option<Filters>,
    #[schemars(description = "Columns with commas between them; `-` before one puts the greatest first.")]
    sort: Option<String>,
    limit: Option<LongLimit>,
    offset: Option<u64>,
    cursor: Option<Cursor>,
    include: Option<Names>,
    deleted: Option<DeletedRows>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct RowPage {
    #[schemars(with = "Vec<Row>")]
    rows: Vec<Value>,
    total: u64,
    next_cursor: Option<String>,
}

#[derive(JsonSchema)]
#[expect(dead_code, reason = "the fields only describe the parameters")]
struct CountQuery {
    filter: Option<Filters>,
    deleted: Option<DeletedRows>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct RowCount {
    count: u64,
}

#[derive(JsonSchema)]
#[expect(dead_code, reason = "the fields only describe the parameters")]
struct AggregateQuery {
    filter: Option<Filters>,
    group_by: Option<Names>,
    sum: Option<Names>,
    min: Option<Names>,
    max: Option<Names>,
    avg: Option<Names>,
    limit: Option<LongLimit>,
    offset: Option<u64>,
    deleted: Option<DeletedRows>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct Groups {
    #[schemars(with = "Vec<Object>")]
    groups: Vec<Value>,
    has_more: bool,
}

#[derive(JsonSchema)]
#[expect(dead_code, reason = "the fields only describe the parameters")]
struct GetQuery {
    include: Option<Names>,
    deleted: Option<DeletedRows>,
}

#[derive(JsonSchema)]
#[expect(dead_code, reason = "the fields only describe the parameters")]
struct SaveQuery {
    include: Option<Names>,
}

#[derive(JsonSchema)]
#[expect(dead_code, reason = "the fields only describe the parameters")]
struct UpsertQuery {
    /// The unique column.
    key: Option<String>,
    include: Option<Names>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct RowIds {
    #[schemars(with = "Vec<String>")]
    row_ids: Vec<Ulid>,
}

#[derive(JsonSchema)]
#[expect(dead_code, reason = "the fields only describe the parameters")]
struct DeleteQuery {
    /// For good, even if the table deletes softly.
    purge: Option<bool>,
}

#[derive(JsonSchema)]
#[expect(dead_code, reason = "the fields only describe the parameters")]
struct TableAuditQuery {
    row: Option<String>,
    limit: Option<Limit>,
    cursor: Option<Cursor>,
}

#[derive(JsonSchema)]
#[expect(dead_code, reason = "the fields only describe the parameters")]
struct RowAuditQuery {
    limit: Option<Limit>,
    cursor: Option<Cursor>,
}

#[derive(Serialize, JsonSchema)]
struct RowAudit {
    entries: Vec<RowChange>,
    next_cursor: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct RowChange {
    #[schemars(with = "String")]
    row_id: Ulid,
    action: String,
    #[schemars(with = "Object")]
    changes: Value,
    api_key: Option<String>,
    #[schemars(with = "Option<String>")]
    execution_id: Option<Ulid>,
    #[schemars(with = "Millis")]
    at: Timestamp,
}

async fn query(
    access: Access,
    Path(table): Path<String>,
    QueryPairs(pairs, _): QueryPairs<RowsQuery>,
) -> ApiResult<LongJson<RowPage>> {
    let params = Params::new(pairs, &[FILTER, "sort", "limit", "offset", "cursor", "include", "deleted"])?;
    let query = tables::Query {
        table,
        filters: params.filters()?,
        order_by: params.order(),
        limit: params.number("limit")?,
        offset: params.number("offset")?,
        cursor: params.text("cursor").map(str::to_owned),
        include: params.names("include"),
        deleted: params.deleted()?,
    };
    let tables::Rows { rows, total, next_cursor } = tables::query(&access, query).await?;
    LongJson::of(&access, RowPage { rows, total, next_cursor }).await
}

async fn count(
    access: Access,
    Path(table): Path<String>,
    QueryPairs(pairs, _): QueryPairs<CountQuery>,
) -> ApiResult<Json<RowCount>> {
    let params = Params::new(pairs, &[FILTER, "deleted"])?;
    let count = Count { table, filters: params.filters()?, deleted: params.deleted()? };
    Ok(Json(RowCount { count: tables::count(&access, count).await? }))
}

async fn aggregate(
    access: Access,
    Path(table): Path<String>,
    QueryPairs(pairs, _): QueryPairs<AggregateQuery>,
) -> ApiResult<LongJson<Groups>> {
    let params = Params::new(pairs, &[FILTER, "group_by", "sum", "min", "max", "avg", "limit", "offset", "deleted"])?;
    let aggregate = Aggregate {
        table,
        filters: params.filters()?,
        group_by: params.names("group_by"),
        measures: params.measures(),
        limit: params.number("limit")?,
        offset: params.number("offset")?,
        deleted: params.deleted()?,
    };
    let tables::Groups { groups, has_more } = tables::aggregate(&access, aggregate).await?;
    LongJson::of(&access, Groups { groups, has_more }).await
}

async fn get(
    access: Access,
    Path((table, id)): RowPath,
    QueryPairs(pairs, _): QueryPairs<GetQuery>,
) -> ApiResult<Json<Row>> {
    let (params, missing) = (Params::new(pairs, &["include", "deleted"])?, no_such("row", &table, &id));
    let get = Get { table, id, include: params.names("include"), deleted: params.deleted()? };
    Ok(Json(Row(tables::get_row(&access, get).await?.ok_or(missing)?)))
}

async fn insert(
    access: Access,
    Path(table): Path<String>,
    QueryPairs(pairs, _): QueryPairs<SaveQuery>,
    JsonBody(NewRow(row)): JsonBody<NewRow>,
) -> ApiResult<Created<Row>> {
    let saved = save(&access, table, Target::New, row, Params::new(pairs, &["include"])?).await?;
    Ok(WithStatus(Json(Row(saved.row))))
}

async fn upsert(
    access: Access,
    Path(table): Path<String>,
    QueryPairs(pairs, _): QueryPairs<UpsertQuery>,
    JsonBody(RowChanges(row)): JsonBody<RowChanges>,
) -> ApiResult<Either<Json<Row>, Created<Row>>> {
    let params = Params::new(pairs, &["key", "include"])?;
    let saved = save(&access, table, Target::Unique(params.text("key").map(str::to_owned)), row, params).await?;
    let row = Json(Row(saved.row));
    Ok(if saved.created { Either::Right(WithStatus(row)) } else { Either::Left(row) })
}

async fn update(
    access: Access,
    Path((table, id)): RowPath,
    QueryPairs(pairs, _): QueryPairs<SaveQuery>,
    JsonBody(RowChanges(row)): JsonBody<RowChanges>,
) -> ApiResult<Json<Row>> {
    Ok(Json(Row(save(&access, table, Target::Id(id), row, Params::new(pairs, &["include"])?).await?.row)))
}

async fn save(
    access: &Access,
    table: String,
    target: Target,
    row: Value,
    params: Params,
) -> Result<tables::Saved, Fault> {
    let missing = no_such("row", &table, if let Target::Id(id) = &target { id } else { "" });
    tables::save_row(access, Save { table, target, row, include: params.names("include") }).await?.ok_or(missing)
}

async fn insert_batch(
    access: Access,
    Path(table): Path<String>,
    JsonBody(NewRows(body)): JsonBody<NewRows>,
) -> ApiResult<Created<RowIds>> {
    let rows = match body {
        Value::Object(mut fields) if fields.len() == 1 => fields.remove("rows").unwrap_or_default(),
        other => other,
    };
    let Value::Array(rows) = rows else {
        return Err(
            Fault::new(Code::VALIDATION_FAILED, r#"the body must be {"rows": [...]}, or a list of rows"#).into()
        );
    };
    Ok(WithStatus(Json(RowIds { row_ids: tables::insert_rows(&access, InsertBatch { table, rows }).await? })))
}

async fn delete(
    access: Access,
    Path((table, id)): RowPath,
    QueryPairs(pairs, _): QueryPairs<DeleteQuery>,
) -> ApiResult<Json<Deleted>> {
    let missing = no_such("row", &table, &id);
    let purge = Params::new(pairs, &["purge"])?.parsed("purge", "`true` or `false`")? == Some(true);
    if tables::delete_row(&access, table, id, purge).await? { Ok(Json(Deleted::YES)) } else { Err(missing.into()) }
}

async fn restore(access: Access, Path((table, id)): RowPath) -> ApiResult<Json<Row>> {
    let missing = no_such("deleted row", &table, &id);
    Ok(Json(Row(tables::restore_row(&access, table, id).await?.ok_or(missing)?)))
}

async fn audit(
    access: Access,
    Path(table): Path<String>,
    QueryPairs(pairs, _): QueryPairs<TableAuditQuery>,
) -> ApiResult<LongJson<RowAudit>> {
    audit_trail(&access, table, pairs).await
}

async fn audit_of_row(
    access: Access,
    Path((table, id)): RowPath,
    QueryPairs(mut pairs, _): QueryPairs<RowAuditQuery>,
) -> ApiResult<LongJson<RowAudit>> {
    pairs.push(("row".into(), id));
    audit_trail(&access, table, pairs).await
}

async fn audit_trail(access: &Access, table: String, pairs: Vec<(String, String)>) -> ApiResult<LongJson<RowAudit>> {
    let params = Params::new(pairs, &["row", "limit", "cursor"])?;
    let [row, cursor] = ["row", "cursor"].map(|name| params.text(name).map(str::to_owned));
    let page = tables::audit_trail(access, AuditTrail { table, row, limit: params.number("limit")?, cursor }).await?;
    LongJson::of(
        access,
        RowAudit { entries: page.items.into_iter().map(RowChange::from).collect(), next_cursor: page.next_cursor },
    )
    .await
}

impl From<AuditEntry> for RowChange {
    fn from(found: AuditEntry) -> Self {
        let AuditEntry { row_id, action, changes, api_key, execution_id, at } = found;
        Self { row_id, action, changes, api_key, execution_id, at }
    }
}

fn no_such(what: &str, table: &str, id: &str) -> Fault {
    Fault::new(
        Code::ROW_NOT_FOUND,
        format!("the table `{table}` has no {what} `{id}`; `runnel table query` shows the ids"),
    )
}
