//! Tables and their columns.

use axum::routing::{delete, get, post};
use axum::{Json, Router};
use http::StatusCode;
use runnel_flow::{ColumnSpec, Diagnostic, TableSpec};
use runnel_storage::tables::{Describe, List, SchemaEdit, TableInfo};
use runnel_types::{Code, Fault};
use serde_json::{Map, Value, json};

use crate::rest::{ApiResult, JsonBody, Path};
use crate::{App, Caller};

pub(super) fn routes() -> Router<App> {
    Router::new()
        .route("/api/tables", get(list).post(create))
        .route("/api/tables/{table}", get(describe).delete(drop_table))
        .route("/api/tables/{table}/columns", post(add_column))
        .route("/api/tables/{table}/columns/{column}", delete(remove_column))
}

async fn list(caller: Caller) -> ApiResult<Json<Value>> {
    Ok(Json(json!({ "tables": caller.perform(List).await? })))
}

async fn describe(caller: Caller, Path(table): Path<String>) -> ApiResult<Json<TableInfo>> {
    Ok(Json(caller.perform(Describe { table }).await?))
}

async fn create(caller: Caller, JsonBody(body): JsonBody<Value>) -> ApiResult<(StatusCode, Json<TableInfo>)> {
    caller.require_admin()?;
    let (name, mut declaration) = named("a table", body)?;
    if let Some(Value::Array(columns)) = declaration.get_mut("columns") {
        declaration["columns"] = by_name(std::mem::take(columns))?;
    }
    let spec = TableSpec::from_json(&name, &declaration).map_err(mistakes)?;
    edit(&caller, SchemaEdit::Create(spec.into())).await?;
    Ok((StatusCode::CREATED, describe(caller, Path(name)).await?))
}

async fn drop_table(caller: Caller, Path(table): Path<String>) -> ApiResult<Json<Value>> {
    caller.require_admin()?;
    edit(&caller, SchemaEdit::Drop(table)).await?;
    Ok(Json(json!({ "deleted": true })))
}

async fn add_column(
    caller: Caller,
    Path(table): Path<String>,
    JsonBody(body): JsonBody<Value>,
) -> ApiResult<Json<TableInfo>> {
    caller.require_admin()?;
    let (name, declaration) = named("a column", body)?;
    let column = ColumnSpec::from_json(&name, &declaration).map_err(mistakes)?;
    edit(&caller, SchemaEdit::AddColumn(table.clone(), column.into())).await?;
    describe(caller, Path(table)).await
}

async fn remove_column(caller: Caller, Path((table, column)): Path<(String, String)>) -> ApiResult<Json<TableInfo>> {
    caller.require_admin()?;
    edit(&caller, SchemaEdit::RemoveColumn(table.clone(), column)).await?;
    describe(caller, Path(table)).await
}

async fn edit(caller: &Caller, edit: SchemaEdit) -> ApiResult<()> {
    Ok(runnel_host::api::tables::edit_schema(&caller.access, edit).await?)
}

/// Splits an object into its `name` and the rest, which is what a file has under that name.
fn named(what: &str, mut body: Value) -> Result<(String, Value), Fault> {
    match body.as_object_mut().and_then(|fields| fields.shift_remove("name")) {
        Some(Value::String(name)) => Ok((name, body)),
        _ => Err(refused(format!("{what} must be an object with a `name`, which is text"))),
    }
}

/// A list of columns, as the map that a file has.
fn by_name(columns: Vec<Value>) -> Result<Value, Fault> {
    let mut map = Map::new();
    for column in columns {
        let (name, declaration) = named("a column", column)?;
        if map.insert(name.clone(), declaration).is_some() {
            return Err(refused(format!("two columns are named `{name}`")));
        }
    }
    Ok(map.into())
}

fn mistakes(diagnostics: Vec<Diagnostic>) -> Fault {
    Diagnostic::to_fault(Code::VALIDATION_FAILED, &diagnostics)
}

fn refused(message: String) -> Fault {
    Fault::new(Code::VALIDATION_FAILED, message)
}
