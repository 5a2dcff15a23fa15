//! The rows of a table.

use axum::routing::{get, post};
use axum::{Json, Router};
use http::StatusCode;
use runnel_flow::Fault;
use runnel_storage::tables::{self, Count, Delete, Get, Insert, InsertBatch, Rows, Selection, Update, Upsert};
use serde_json::{Value, json};

use super::params::Params;
use crate::rest::{ApiResult, JsonBody, Path, Query};
use crate::{App, Caller};

type Pairs = Query<Vec<(String, String)>>;
type RowPath = Path<(String, String)>;

pub(super) fn routes() -> Router<App> {
    Router::new()
        .route("/api/tables/{table}/rows", get(query).post(insert))
        .route("/api/tables/{table}/rows/batch", post(insert_batch))
        .route("/api/tables/{table}/rows/upsert", post(upsert))
        .route("/api/tables/{table}/rows/count", get(count))
        .route("/api/tables/{table}/rows/{id}", get(show).patch(update).delete(delete))
}

async fn query(caller: Caller, Path(table): Path<String>, Query(pairs): Pairs) -> ApiResult<Json<Rows>> {
    let params = Params::new(pairs, &["filter[COLUMN]", "sort", "limit", "offset", "cursor"])?;
    let query = tables::Query {
        table,
        filters: params.filters()?,
        order_by: params.order(),
        limit: params.number("limit")?,
        offset: params.number("offset")?,
        cursor: params.text("cursor").map(str::to_owned),
        include: Vec::new(),
    };
    Ok(Json(caller.perform(query).await?))
}

async fn count(caller: Caller, Path(table): Path<String>, Query(pairs): Pairs) -> ApiResult<Json<Value>> {
    let filters = Params::new(pairs, &["filter[COLUMN]"])?.filters()?;
    Ok(Json(json!({ "count": caller.perform(Count { table, filters }).await? })))
}

async fn show(caller: Caller, Path((table, id)): RowPath) -> ApiResult<Json<Value>> {
    let missing = no_such_row(&table, &id);
    Ok(Json(caller.perform(Get { table, id, include: Vec::new() }).await?.ok_or(missing)?))
}

async fn insert(
    caller: Caller,
    Path(table): Path<String>,
    JsonBody(row): JsonBody<Value>,
) -> ApiResult<(StatusCode, Json<Value>)> {
    let id = caller.perform(Insert { table: table.clone(), row }).await?;
    Ok((StatusCode::CREATED, show(caller, Path((table, id.to_string()))).await?))
}

async fn insert_batch(
    caller: Caller,
    Path(table): Path<String>,
    JsonBody(body): JsonBody<Value>,
) -> ApiResult<(StatusCode, Json<Value>)> {
    let rows = match body {
        Value::Object(mut fields) if fields.len() == 1 => fields.remove("rows").unwrap_or_default(),
        other => other,
    };
    let Value::Array(rows) = rows else {
        return Err(Fault::new("VALIDATION_FAILED", r#"the body must be {"rows": [...]}, or a list of rows"#).into());
    };
    Ok((StatusCode::CREATED, Json(json!({ "row_ids": caller.perform(InsertBatch { table, rows }).await? }))))
}

async fn upsert(
    caller: Caller,
    Path(table): Path<String>,
    Query(pairs): Pairs,
    JsonBody(row): JsonBody<Value>,
) -> ApiResult<(StatusCode, Json<Value>)> {
    let key = Params::new(pairs, &["key"])?.text("key").map(str::to_owned);
    let upserted = caller.perform(Upsert { table: table.clone(), row, key }).await?;
    let status = if upserted.created { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, show(caller, Path((table, upserted.row_id.to_string()))).await?))
}

async fn update(
    caller: Caller,
    Path((table, id)): RowPath,
    JsonBody(changes): JsonBody<Value>,
) -> ApiResult<Json<Value>> {
    caller.perform(Update { table: table.clone(), selection: Selection::Id(id.clone()), changes }).await?;
    show(caller, Path((table, id))).await
}

async fn delete(caller: Caller, Path((table, id)): RowPath) -> ApiResult<Json<Value>> {
    let missing = no_such_row(&table, &id);
    match caller.perform(Delete { table, selection: Selection::Id(id) }).await? {
        0 => Err(missing.into()),
        _ => Ok(Json(json!({ "deleted": true }))),
    }
}

fn no_such_row(table: &str, id: &str) -> Fault {
    Fault::new("ROW_NOT_FOUND", format!("the table `{table}` has no row `{id}`; `runnel table query` shows the ids"))
}
