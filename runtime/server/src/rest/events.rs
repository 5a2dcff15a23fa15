//! `/api/events`: domain events as server-sent events or a page at a time, and which kinds are recorded.

use std::convert::Infallible;

use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use futures_util::stream;
use http::HeaderMap;
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use runnel_storage::events::{self, Batch, Event, Kind, Selection};
use runnel_types::{Code, Fault};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{ApiResult, JsonBody, Query};
use crate::auth::authenticate;
use crate::{App, Caller};

const DEFAULT_LIMIT: u32 = 100;
const MAX_LIMIT: u32 = 1000;

pub(super) fn routes() -> Router<App> {
    Router::new().route("/api/events", get(read)).route("/api/events/kinds", get(show_kinds).put(set_kinds))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Reading {
    kinds: Option<String>,
    subject: Option<String>,
    cursor: Option<String>,
    limit: Option<u32>,
    follow: Option<bool>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Kinds {
    kinds: Vec<String>,
}

async fn read(
    State(app): State<App>,
    caller: Caller,
    headers: HeaderMap,
    Query(query): Query<Reading>,
) -> ApiResult<Response> {
    caller.require_admin()?;
    let kinds = match query.kinds.as_deref().filter(|kinds| !kinds.is_empty()) {
        Some(kinds) => parse_kinds(kinds.split(','))?,
        None => parse_kinds(Kind::NAMES.iter().copied())?,
    };
    let limit = query.limit.unwrap_or(DEFAULT_LIMIT);
    if !(1..=MAX_LIMIT).contains(&limit) {
        return Err(Fault::new(Code::VALIDATION_ERROR, format!("`limit` must be from 1 to {MAX_LIMIT}")).into());
    }
    let selection = Selection { kinds, subject: query.subject, limit };
    // A client that reconnects repeats its first URL, so the header is the later of the two.
    let last_seen = headers.get("last-event-id").map(|id| String::from_utf8_lossy(id.as_bytes()).into_owned());
    let cursor = last_seen.or(query.cursor).filter(|cursor| !cursor.is_empty());
    if query.follow == Some(false) {
        let read =
            move |tx: &mut _| events::position(tx, cursor.as_deref()).and_then(|at| events::read(tx, at, &selection));
        let Batch { events, position, more } = caller.tenant.read(read).await?;
        return Ok(Json(json!({ "events": events, "next_cursor": position.to_string(), "more": more })).into_response());
    }
    let watch = runnel_host::api::events::watch(&caller.access, cursor, selection).await?;
    let frames = stream::unfold((watch, app, headers), async |(mut watch, app, headers)| {
        let batch = watch.next().await?.inspect_err(|error| tracing::warn!(%error, "an event stream ends")).ok()?;
        // A key that is revoked meanwhile reads no further.
        authenticate(&app, &headers).ok()?;
        Some((Ok::<_, Infallible>(frames(&batch)), (watch, app, headers)))
    });
    Ok(([(CONTENT_TYPE, "text/event-stream"), (CACHE_CONTROL, "no-store")], Body::from_stream(frames)).into_response())
}

/// With no events, the position alone keeps the connection alive and tells a client where to reconnect.
fn frames(batch: &Batch) -> String {
    let frame = |event: &Event| format!("id: {}\ndata: {}\n\n", event.cursor, json!(event));
    if batch.events.is_empty() {
        format!("id: {}\n\n", batch.position)
    } else {
        batch.events.iter().map(frame).collect()
    }
}

async fn show_kinds(caller: Caller) -> ApiResult<Json<Value>> {
    caller.require_admin()?;
    Ok(Json(json!({ "kinds": caller.tenant.read(events::switched_on).await? })))
}

async fn set_kinds(caller: Caller, JsonBody(body): JsonBody<Kinds>) -> ApiResult<Json<Value>> {
    caller.require_admin()?;
    let kinds = parse_kinds(body.kinds.iter().map(String::as_str))?;
    Ok(Json(json!({ "kinds": caller.tenant.write(move |tx| events::switch_on(tx, &kinds)).await? })))
}

fn parse_kinds<'a>(names: impl Iterator<Item = &'a str>) -> Result<Vec<Kind>, Fault> {
    let mut kinds = Vec::new();
    for name in names {
        let unknown = || format!("there is no kind of event `{name}`; the kinds are {}", Kind::NAMES.join(", "));
        let kind = Kind::parse(name.trim()).ok_or_else(|| Fault::new(Code::VALIDATION_ERROR, unknown()))?;
        if !kinds.contains(&kind) {
            kinds.push(kind);
        }
    }
    Ok(kinds)
}
