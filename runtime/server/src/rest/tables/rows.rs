//! The rows of a table.

use axum::routing::{get, post};
use axum::{Json, Router};
use http::StatusCode;
use runnel_storage::tables::{
    self, Aggregate, AuditTrail, Count, Delete, Get, Groups, InsertBatch, Purge, Restore, Rows, Save, Selection, Target,
};
use runnel_types::{Code, Fault};
use serde_json::{Value, json};

use super::params::Params;
use crate::rest::{ApiResult, JsonBody, Path, Query};
use crate::{App, Caller};

type Pairs = Query<Vec<(String, String)>>;
type RowPath = Path<(String, String)>;
type Written = ApiResult<(StatusCode, Json<Value>)>;

pub(super) const FILTER: &str = "filter[COLUMN]";

pub(super) fn routes() -> Router<App> {
    Router::new()
        .route("/api/tables/{table}/rows", get(query).post(insert))
        .route("/api/tables/{table}/rows/batch", post(insert_batch))
        .route("/api/tables/{table}/rows/upsert", post(upsert))
        .route("/api/tables/{table}/rows/count", get(count))
        .route("/api/tables/{table}/rows/aggregate", get(aggregate))
        .route("/api/tables/{table}/rows/{id}", get(show).patch(update).delete(delete))
        .route("/api/tables/{table}/rows/{id}/restore", post(restore))
        .route("/api/tables/{table}/rows/{id}/audit", get(audit_of_row))
        .route("/api/tables/{table}/audit", get(audit))
}

async fn query(caller: Caller, Path(table): Path<String>, Query(pairs): Pairs) -> ApiResult<Json<Rows>> {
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
    Ok(Json(caller.perform(query).await?))
}

async fn count(caller: Caller, Path(table): Path<String>, Query(pairs): Pairs) -> ApiResult<Json<Value>> {
    let params = Params::new(pairs, &[FILTER, "deleted"])?;
    let count = Count { table, filters: params.filters()?, deleted: params.deleted()? };
    Ok(Json(json!({ "count": caller.perform(count).await? })))
}

async fn aggregate(caller: Caller, Path(table): Path<String>, Query(pairs): Pairs) -> ApiResult<Json<Groups>> {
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
    Ok(Json(caller.perform(aggregate).await?))
}

async fn show(caller: Caller, Path((table, id)): RowPath, Query(pairs): Pairs) -> ApiResult<Json<Value>> {
    let (params, missing) = (Params::new(pairs, &["include", "deleted"])?, no_such("row", &table, &id));
    let get = Get { table, id, include: params.names("include"), deleted: params.deleted()? };
    Ok(Json(caller.perform(get).await?.ok_or(missing)?))
}

async fn insert(
    caller: Caller,
    Path(table): Path<String>,
    Query(pairs): Pairs,
    JsonBody(row): JsonBody<Value>,
) -> Written {
    save(caller, table, Target::New, row, Params::new(pairs, &["include"])?).await
}

async fn upsert(
    caller: Caller,
    Path(table): Path<String>,
    Query(pairs): Pairs,
    JsonBody(row): JsonBody<Value>,
) -> Written {
    let params = Params::new(pairs, &["key", "include"])?;
    save(caller, table, Target::Unique(params.text("key").map(str::to_owned)), row, params).await
}

async fn update(
    caller: Caller,
    Path((table, id)): RowPath,
    Query(pairs): Pairs,
    JsonBody(row): JsonBody<Value>,
) -> Written {
    save(caller, table, Target::Id(id), row, Params::new(pairs, &["include"])?).await
}

async fn save(caller: Caller, table: String, target: Target, row: Value, params: Params) -> Written {
    let missing = no_such("row", &table, if let Target::Id(id) = &target { id } else { "" });
    let saved = caller.perform(Save { table, target, row, include: params.names("include") }).await?.ok_or(missing)?;
    Ok((if saved.created { StatusCode::CREATED } else { StatusCode::OK }, Json(saved.row)))
}

async fn insert_batch(caller: Caller, Path(table): Path<String>, JsonBody(body): JsonBody<Value>) -> Written {
    let rows = match body {
        Value::Object(mut fields) if fields.len() == 1 => fields.remove("rows").unwrap_or_default(),
        other => other,
    };
    let Value::Array(rows) = rows else {
        return Err(
            Fault::new(Code::VALIDATION_FAILED, r#"the body must be {"rows": [...]}, or a list of rows"#).into()
        );
    };
    Ok((StatusCode::CREATED, Json(json!({ "row_ids": caller.perform(InsertBatch { table, rows }).await? }))))
}

async fn delete(caller: Caller, Path((table, id)): RowPath, Query(pairs): Pairs) -> ApiResult<Json<Value>> {
    let missing = no_such("row", &table, &id);
    let found = match Params::new(pairs, &["purge"])?.parsed("purge", "`true` or `false`")? {
        Some(true) => caller.perform(Purge { table, id }).await?,
        _ => caller.perform(Delete { table, selection: Selection::Id(id) }).await? > 0,
    };
    if found { Ok(Json(json!({ "deleted": true }))) } else { Err(missing.into()) }
}

async fn restore(caller: Caller, Path((table, id)): RowPath) -> ApiResult<Json<Value>> {
    if !caller.perform(Restore { table: table.clone(), id: id.clone() }).await? {
        return Err(no_such("deleted row", &table, &id).into());
    }
    // The row is back whether or not the key may read it.
    let row = caller.perform(Get { table, id: id.clone(), ..Get::default() }).await.ok().flatten();
    Ok(Json(row.unwrap_or_else(|| json!({ "_id": id }))))
}

async fn audit(caller: Caller, Path(table): Path<String>, Query(pairs): Pairs) -> ApiResult<Json<Value>> {
    let params = Params::new(pairs, &["row", "limit", "cursor"])?;
    let [row, cursor] = ["row", "cursor"].map(|name| params.text(name).map(str::to_owned));
    let page = caller.perform(AuditTrail { table, row, limit: params.number("limit")?, cursor }).await?;
    Ok(Json(json!({ "entries": page.items, "next_cursor": page.next_cursor })))
}

async fn audit_of_row(caller: Caller, Path((table, id)): RowPath, Query(mut pairs): Pairs) -> ApiResult<Json<Value>> {
    pairs.push(("row".into(), id));
    audit(caller, Path(table), Query(pairs)).await
}

fn no_such(what: &str, table: &str, id: &str) -> Fault {
    Fault::new(
        Code::ROW_NOT_FOUND,
        format!("the table `{table}` has no {what} `{id}`; `runnel table query` shows the ids"),
    )
}
