//! `/api/events`: domain events as server-sent events or a page at a time, and which kinds are recorded.

use std::convert::Infallible;

use axum::Json;
use axum::body::Body;
use futures_util::stream;
use http::Method;
use http::header::CACHE_CONTROL;
use runnel_host::api::Access;
use runnel_host::api::events::{self, Batch, Kind, Selection};
use runnel_types::{Code, Fault};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::extract::{Header, HeaderSpec, JsonBody, Query};
use super::response::{Either, EventStream, WithHeaders};
use super::schema::{LongLimit, Names, Object, Time, json_type};
use crate::{ApiResult, Route};

const DEFAULT_LIMIT: u32 = 100;
const MAX_LIMIT: u32 = 1000;

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::rest(Method::GET, "/api/events", read)
            .doc(
                "events",
                "readEvents",
                "Domain events, as a stream that stays open, or with `follow=false` a page at a time.",
            )
            .errors(&[Code::VALIDATION_ERROR]),
        Route::rest(Method::GET, "/api/events/kinds", get_kinds).doc(
            "events",
            "getEventKinds",
            "The kinds that are recorded.",
        ),
        Route::rest(Method::PUT, "/api/events/kinds", set_kinds)
            .doc("events", "setEventKinds", "Switches these kinds on, and the others off.")
            .errors(&[Code::VALIDATION_ERROR]),
    ]
}

json_type!(
    /// A kind of event.
    KindName, inline, |_| { "type": "string", "enum": ["call", "row", "pipe", "run", "tag"] }
);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(inline)]
struct ReadQuery {
    #[schemars(with = "Option<Names>")]
    kinds: Option<String>,
    subject: Option<String>,
    cursor: Option<String>,
    #[schemars(with = "Option<LongLimit>")]
    limit: Option<u32>,
    #[schemars(extend("default" = true))]
    follow: Option<bool>,
}

#[derive(Serialize, JsonSchema)]
#[schemars(inline)]
struct EventPage {
    events: Vec<Event>,
    next_cursor: String,
    more: bool,
}

#[derive(Serialize, JsonSchema)]
struct Event {
    cursor: String,
    #[serde(rename = "type")]
    name: String,
    subject: String,
    #[schemars(with = "Time")]
    at: String,
    #[schemars(with = "Object")]
    data: Value,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Kinds {
    #[schemars(with = "Vec<KindName>")]
    kinds: Vec<String>,
}

struct LastEventId;

impl HeaderSpec for LastEventId {
    const NAME: &str = "Last-Event-ID";
    const DESCRIPTION: &str = "The last `id` that a stream has sent. It takes precedence over `cursor`.";
}

async fn read(
    access: Access,
    Header(last_seen, _): Header<LastEventId>,
    Query(query): Query<ReadQuery>,
) -> ApiResult<Either<WithHeaders<1, EventStream>, Json<EventPage>>> {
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
    let cursor = last_seen.or(query.cursor).filter(|cursor| !cursor.is_empty());
    if query.follow == Some(false) {
        let Batch { events, position, more } = events::read(&access, cursor, selection).await?;
        let events = events.into_iter().map(Event::from).collect();
        return Ok(Either::Right(Json(EventPage { events, next_cursor: position.to_string(), more })));
    }
    let watch = events::watch(&access, cursor, selection).await?;
    let frames = stream::unfold(watch, async |mut watch| {
        let batch = watch.next().await?.inspect_err(|error| tracing::warn!(%error, "an event stream ends")).ok()?;
        Some((Ok::<_, Infallible>(frames(batch)), watch))
    });
    Ok(Either::Left(([(CACHE_CONTROL, "no-store")], EventStream(Body::from_stream(frames)))))
}

/// With no events, the position alone keeps the connection alive and tells a client where to reconnect.
fn frames(batch: Batch) -> String {
    let frame = |event: Event| format!("id: {}\ndata: {}\n\n", event.cursor, json!(event));
    if batch.events.is_empty() {
        format!("id: {}\n\n", batch.position)
    } else {
        batch.events.into_iter().map(Event::from).map(frame).collect()
    }
}

async fn get_kinds(access: Access) -> ApiResult<Json<Kinds>> {
    Ok(Json(events::kinds(&access).await?.into()))
}

async fn set_kinds(access: Access, JsonBody(body): JsonBody<Kinds>) -> ApiResult<Json<Kinds>> {
    let kinds = parse_kinds(body.kinds.iter().map(String::as_str))?;
    Ok(Json(events::set_kinds(&access, kinds).await?.into()))
}

impl From<Vec<Kind>> for Kinds {
    fn from(kinds: Vec<Kind>) -> Self {
        Self { kinds: kinds.into_iter().map(|kind| kind.as_str().to_owned()).collect() }
    }
}

impl From<events::Event> for Event {
    fn from(found: events::Event) -> Self {
        let events::Event { cursor, name, subject, at, data } = found;
        Self { cursor, name, subject, at, data }
    }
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
