//! `/api/calls`, and the deliveries of a table's webhooks, which have the same shape.

use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Json, Router};
use http::header::LOCATION;
use http::{HeaderMap, StatusCode};
use runnel_storage::PageRequest;
use runnel_storage::calls::{self, Cancel, Filter, Status, Submit};
use runnel_storage::tables::Describe;
use runnel_types::{Code, Fault};
use serde_json::{Value, json};

use super::{ApiResult, JsonBody, Path, Query};
use crate::{App, Caller, wire};

/// The "table" of calls that no webhook made.
const SERVICE_CALLS: &str = "";

/// A query string, in which a name may repeat.
type Parameters = Vec<(String, String)>;

pub(super) fn routes() -> Router<App> {
    Router::new()
        .route("/api/calls", post(submit).get(list))
        .route("/api/calls/{id}", get(show).delete(cancel))
        .route("/api/calls/{id}/cancel", post(cancel))
        .route("/api/tables/{table}/deliveries", get(list_deliveries))
        .route("/api/tables/{table}/deliveries/{id}", get(show_delivery))
        .route("/api/tables/{table}/deliveries/{id}/redeliver", post(redeliver))
}

async fn submit(caller: Caller, headers: HeaderMap, JsonBody(body): JsonBody<Value>) -> ApiResult<impl IntoResponse> {
    caller.require_admin()?;
    let key = headers.get("idempotency-key").map(|key| String::from_utf8_lossy(key.as_bytes()).into_owned());
    let id = caller.perform(Submit::from_json(body, key)?).await?.id;
    Ok((StatusCode::ACCEPTED, [(LOCATION, format!("/api/calls/{id}"))], Json(json!({ "id": id }))))
}

async fn list(caller: Caller, Query(query): Query<Parameters>) -> ApiResult<Json<Value>> {
    caller.require_admin()?;
    let (filter, page) = listing(query)?;
    let page = caller.tenant.read(move |tx| calls::list(tx, SERVICE_CALLS, &filter, &page)).await?;
    Ok(Json(json!({ "calls": page.items, "next_cursor": page.next_cursor })))
}

async fn show(caller: Caller, Path(id): Path<String>) -> ApiResult<Json<Value>> {
    caller.require_admin()?;
    Ok(Json(caller.tenant.read(move |tx| calls::get(tx, SERVICE_CALLS, &id)).await?))
}

async fn cancel(caller: Caller, Path(id): Path<String>) -> ApiResult<Json<Value>> {
    caller.require_admin()?;
    caller.perform(Cancel { id: id.clone() }).await?;
    show(caller, Path(id)).await
}

async fn list_deliveries(
    caller: Caller,
    Path(table): Path<String>,
    Query(query): Query<Parameters>,
) -> ApiResult<Json<Value>> {
    let (table, (filter, page)) = (table_name(&caller, table).await?, listing(query)?);
    let page = caller.tenant.read(move |tx| calls::list(tx, &table, &filter, &page)).await?;
    Ok(Json(json!({ "deliveries": page.items, "next_cursor": page.next_cursor })))
}

async fn show_delivery(caller: Caller, Path((table, id)): Path<(String, String)>) -> ApiResult<Json<Value>> {
    let table = table_name(&caller, table).await?;
    Ok(Json(caller.tenant.read(move |tx| calls::get(tx, &table, &id)).await?))
}

async fn redeliver(caller: Caller, Path((table, id)): Path<(String, String)>) -> ApiResult<impl IntoResponse> {
    let table = table_name(&caller, table).await?;
    Ok((StatusCode::ACCEPTED, Json(caller.tenant.write(move |tx| calls::redeliver(tx, &table, &id)).await?)))
}

/// The name of a table whose deliveries the caller may see. They hold rows, whatever the table's permissions say.
async fn table_name(caller: &Caller, table: String) -> ApiResult<String> {
    caller.require_admin()?;
    Ok(caller.perform(Describe { table }).await?.name)
}

fn listing(query: Parameters) -> Result<(Filter, PageRequest), Fault> {
    let invalid = |message: String| Fault::new(Code::VALIDATION_ERROR, message);
    let (mut filter, mut page) = (Filter::default(), PageRequest::default());
    for (name, value) in query.into_iter().filter(|(_, value)| !value.is_empty()) {
        // The `+` of an offset arrives as a space unless the client encoded it.
        let time = || calls::parse_time(&name, &value).or_else(|_| calls::parse_time(&name, &value.replace(' ', "+")));
        match name.as_str() {
            "status" => filter.status = Some(wire::status(&value, Status::parse, Status::NAMES)?),
            "tag" => filter.tags.push(value),
            "tags" => filter.tags.extend(value.split(',').map(str::to_owned)),
            "from" => filter.from = Some(time()?),
            "to" => filter.to = Some(time()?),
            "limit" => page.limit = Some(value.parse().map_err(|_| invalid("`limit` must be a count".into()))?),
            "cursor" => page.cursor = Some(value),
            _ => {
                return Err(invalid(format!(
                    "`{name}` is no parameter; use status, tag, tags, from, to, limit or cursor"
                )));
            }
        }
    }
    Ok((filter, page))
}
