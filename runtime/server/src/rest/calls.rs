//! `/api/calls`, and the deliveries of a table's webhooks, which have the same shape.

use axum::Json;
use http::HeaderName;
use http::Method;
use http::header::LOCATION;
use runnel_host::api::Access;
use runnel_host::api::PageRequest;
use runnel_host::api::calls::{self, CallerTrace, Filter, Status, Submit};
use runnel_types::{Code, Fault};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;
use ulid::Ulid;

use super::extract::{Header, HeaderSpec, IdempotencyKey, JsonBody, Path, QueryPairs};
use super::response::{Accepted, LongJson, WithStatus};
use super::schema::{Cursor, FaultSchema, Limit, Names, Object, Time, json_type};
use crate::{ApiResult, Route, convert};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::rest(Method::POST, "/api/calls", submit)
            .doc("calls", "submitCall", "Schedules a request, for `due_at`, after `delay`, or else at once.")
            .errors(&[Code::VALIDATION_ERROR]),
        Route::rest(Method::GET, "/api/calls", list)
            .doc("calls", "listCalls", "Calls, the latest due first.")
            .errors(&[Code::VALIDATION_ERROR]),
        Route::rest(Method::GET, "/api/calls/{id}", get)
            .doc("calls", "getCall", "A call with its attempts.")
            .errors(&[Code::CALL_NOT_FOUND]),
        Route::rest(Method::DELETE, "/api/calls/{id}", cancel)
            .doc("calls", "deleteCall", "Cancels a call.")
            .errors(&[Code::CALL_NOT_FOUND]),
        Route::rest(Method::POST, "/api/calls/{id}/cancel", cancel)
            .doc("calls", "cancelCall", "Cancels a call.")
            .errors(&[Code::CALL_NOT_FOUND]),
        Route::rest(Method::GET, "/api/tables/{table}/deliveries", list_deliveries)
            .doc("deliveries", "listDeliveries", "What a table's webhooks have sent, or will.")
            .errors(&[Code::TABLE_NOT_FOUND]),
        Route::rest(Method::GET, "/api/tables/{table}/deliveries/{id}", get_delivery)
            .doc("deliveries", "getDelivery", "A delivery with its attempts.")
            .errors(&[Code::TABLE_NOT_FOUND]),
        Route::rest(Method::POST, "/api/tables/{table}/deliveries/{id}/redeliver", redeliver)
            .doc("deliveries", "redeliver", "Sends a delivery again.")
            .errors(&[Code::TABLE_NOT_FOUND]),
    ]
}

json_type!(
    /// A call to schedule, which [`Submit::from_json`] validates.
    NewCall, inline, |_| {
        "type": "object",
        "required": ["name", "request"],
        "additionalProperties": false,
        "properties": {
            "name": { "type": "string" },
            "due_at": { "type": ["string", "integer"], "description": "RFC 3339 or epoch milliseconds." },
            "delay": { "type": "string", "description": "Such as 500ms, 30s, 5m, 2h or 3d." },
            "request": {
                "type": "object",
                "required": ["url"],
                "properties": {
                    "method": { "type": "string" },
                    "url": { "type": "string" },
                    "headers": { "type": "object", "additionalProperties": { "type": "string" } },
                    "body": {},
                },
            },
            "tags": { "type": "array", "items": { "type": "string" } },
            "retry": {
                "type": "object",
                "properties": {
                    "attempts": { "type": "integer", "minimum": 0 },
                    "backoff": { "type": "string", "description": "Such as 500ms, 30s, 5m, 2h or 3d." },
                    "max_backoff": { "type": "string", "description": "Such as 500ms, 30s, 5m, 2h or 3d." },
                },
            },
            "timeout": { "type": "string", "description": "Such as 500ms, 30s, 5m, 2h or 3d." },
            "idempotency_key": { "type": "string" },
            "correlation_id": { "type": "string" },
            "traceparent": { "type": "string", "description": "The W3C trace that the request continues." },
        },
    }
);

json_type!(
    /// A call or a delivery, as the host renders it with its secrets redacted.
    Call, named, |generator| {
        "type": "object",
        "required": ["id", "status"],
        "properties": {
            "id": { "type": "string" },
            "name": { "type": "string" },
            "status": { "type": "string", "enum": ["scheduled", "running", "succeeded", "failed", "canceled"] },
            "due_at": { "type": "string", "format": "date-time" },
            "submitted_at": { "type": "string", "format": "date-time" },
            "started_at": { "type": ["string", "null"], "format": "date-time" },
            "finished_at": { "type": ["string", "null"], "format": "date-time" },
            "attempt_count": { "type": "integer", "minimum": 0 },
            "tags": { "type": "array", "items": { "type": "string" } },
            "correlation_id": { "type": ["string", "null"] },
            "traceparent": { "type": ["string", "null"] },
            "request": { "type": "object" },
            "response": { "type": ["object", "null"] },
            "error": { "oneOf": [generator.subschema_for::<FaultSchema>(), { "type": "null" }] },
            "attempts": { "type": "array", "items": { "type": "object" } },
        },
    }
);

json_type!(
    /// The status of a call.
    CallStatus, inline, |_| { "type": "string", "enum": ["scheduled", "running", "succeeded", "failed", "canceled"] }
);

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct Submitted {
    #[schemars(with = "String")]
    id: Ulid,
}

#[derive(JsonSchema)]
#[expect(dead_code, reason = "the fields only describe the parameters")]
struct ListQuery {
    status: Option<CallStatus>,
    tag: Option<String>,
    tags: Option<Names>,
    correlation_id: Option<String>,
    from: Option<Time>,
    to: Option<Time>,
    limit: Option<Limit>,
    cursor: Option<Cursor>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct CallPage {
    #[schemars(with = "Vec<Call>")]
    calls: Vec<Value>,
    next_cursor: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct DeliveryPage {
    #[schemars(with = "Vec<Call>")]
    deliveries: Vec<Value>,
    next_cursor: Option<String>,
}

struct CorrelationId;

impl HeaderSpec for CorrelationId {
    const NAME: &str = "X-Correlation-Id";
    const DESCRIPTION: &str = "The call's `correlation_id`, unless the body has one.";
}

struct Traceparent;

impl HeaderSpec for Traceparent {
    const NAME: &str = "traceparent";
    const DESCRIPTION: &str = "The W3C trace that the call continues, unless the body names one.";
}

struct Tracestate;

impl HeaderSpec for Tracestate {
    const NAME: &str = "tracestate";
    const DESCRIPTION: &str = "Is passed on together with the header `traceparent`.";
}

async fn submit(
    access: Access,
    Header(key, _): Header<IdempotencyKey>,
    Header(correlation_id, _): Header<CorrelationId>,
    Header(traceparent, _): Header<Traceparent>,
    Header(tracestate, _): Header<Tracestate>,
    JsonBody(NewCall(body)): JsonBody<NewCall>,
) -> ApiResult<([(HeaderName, String); 1], Accepted<Submitted>)> {
    let caller = CallerTrace { correlation_id, traceparent, tracestate };
    let id = calls::submit(&access, Submit::from_json(body, key)?, caller).await?;
    Ok(([(LOCATION, format!("/api/calls/{id}"))], WithStatus(Json(Submitted { id }))))
}

async fn list(access: Access, query: QueryPairs<ListQuery>) -> ApiResult<LongJson<CallPage>> {
    let (filter, page) = parse_query(query)?;
    let page = calls::list(&access, filter, page).await?;
    LongJson::of(&access, CallPage { calls: page.items, next_cursor: page.next_cursor }).await
}

async fn get(access: Access, Path(id): Path<String>) -> ApiResult<Json<Call>> {
    Ok(Json(Call(calls::get(&access, id).await?)))
}

async fn cancel(access: Access, Path(id): Path<String>) -> ApiResult<Json<Call>> {
    Ok(Json(Call(calls::cancel(&access, id).await?)))
}

async fn list_deliveries(
    access: Access,
    Path(table): Path<String>,
    query: QueryPairs<ListQuery>,
) -> ApiResult<LongJson<DeliveryPage>> {
    let (filter, page) = match parse_query(query) {
        Ok(parsed) => parsed,
        // A missing table is reported in preference to a mistake in the query.
        Err(fault) => {
            return Err(runnel_host::api::tables::describe(&access, table).await.err().unwrap_or(fault).into());
        }
    };
    let page = calls::list_deliveries(&access, table, filter, page).await?;
    LongJson::of(&access, DeliveryPage { deliveries: page.items, next_cursor: page.next_cursor }).await
}

async fn get_delivery(access: Access, Path((table, id)): Path<(String, String)>) -> ApiResult<Json<Call>> {
    Ok(Json(Call(calls::get_delivery(&access, table, id).await?)))
}

async fn redeliver(access: Access, Path((table, id)): Path<(String, String)>) -> ApiResult<Accepted<Object>> {
    Ok(WithStatus(Json(Object(calls::redeliver(&access, table, id).await?))))
}

fn parse_query(QueryPairs(query, _): QueryPairs<ListQuery>) -> Result<(Filter, PageRequest), Fault> {
    let invalid = |message: String| Fault::new(Code::VALIDATION_ERROR, message);
    let (mut filter, mut page) = (Filter::default(), PageRequest::default());
    for (name, value) in query.into_iter().filter(|(_, value)| !value.is_empty()) {
        // The `+` of an offset arrives as a space unless the client encoded it.
        let time = || calls::parse_time(&name, &value).or_else(|_| calls::parse_time(&name, &value.replace(' ', "+")));
        match name.as_str() {
            "status" => filter.status = Some(convert::status(&value, Status::parse, Status::NAMES)?),
            "tag" => filter.tags.push(value),
            "tags" => filter.tags.extend(value.split(',').map(str::to_owned)),
            "correlation_id" => filter.correlation_id = Some(value),
            "from" => filter.from = Some(time()?),
            "to" => filter.to = Some(time()?),
            "limit" => page.limit = Some(value.parse().map_err(|_| invalid("`limit` must be a count".into()))?),
            "cursor" => page.cursor = Some(value),
            _ => {
                return Err(invalid(format!(
                    "`{name}` is no parameter; use status, tag, tags, correlation_id, from, to, limit or cursor"
                )));
            }
        }
    }
    Ok((filter, page))
}
