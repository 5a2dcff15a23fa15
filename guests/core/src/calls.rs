//! Nodes that schedule and cancel service calls.

use runnel_sdk::calls::{self, Due, Options};
use runnel_sdk::values::{Duration, Id, Pairs, Text};
use runnel_sdk::{Error, Json, Result, node};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::waits::parse_time;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Schedule {
    /// What people know the call by.
    name: Text,
    /// `url`, and optionally `method`, `headers` and `body`. Values placed in the URL are percent-encoded. A `body`
    /// that is not text is sent as JSON.
    #[schemars(extend("x-runnel-eval" = "url"))]
    request: Request,
    /// When to make the call, in RFC 3339 or epoch milliseconds. Without it or `delay`, at once.
    due_at: Option<Id>,
    /// How long from now to make the call, such as `3d`.
    delay: Option<Duration>,
    /// To find the call by.
    tags: Option<Vec<Id>>,
    /// `attempts`, `backoff`, `max_backoff` and `on` for the call's request. Without it there is one attempt.
    retry: Option<Retry>,
    /// The time allowed for each attempt. Defaults to `30s`.
    timeout: Option<Duration>,
    /// A repeat of the key gives the first call, or `CONFLICT` if the calls differ.
    idempotency_key: Option<Id>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Request {
    method: Option<String>,
    url: String,
    headers: Option<Pairs>,
    body: Option<Json>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Retry {
    attempts: Option<u32>,
    backoff: Option<Duration>,
    max_backoff: Option<Duration>,
    on: Option<Vec<String>>,
}

#[derive(Serialize, JsonSchema)]
pub struct Scheduled {
    /// The call's id.
    id: String,
}

/// Has an HTTP request made at a later time. The run goes on at once.
#[node(name = "call.schedule")]
pub fn schedule(input: Schedule) -> Result<Scheduled> {
    let due = match (input.due_at, input.delay) {
        (Some(_), Some(_)) => return Err(Error::invalid("delay", "give either `due_at` or `delay`")),
        (Some(time), None) => Due::At(parse_time("due_at", &time)?),
        (None, delay) => Due::After(delay.map_or(0, |delay| delay.millis)),
    };
    let millis = |duration: Option<Duration>| duration.map(|duration| duration.millis);
    let options = Options {
        tags: input.tags.into_iter().flatten().map(String::from).collect(),
        retry: input.retry.map(|retry| calls::Retry {
            attempts: retry.attempts,
            backoff_ms: millis(retry.backoff),
            max_backoff_ms: millis(retry.max_backoff),
            on: retry.on.unwrap_or_default(),
        }),
        timeout_ms: millis(input.timeout),
        idempotency_key: input.idempotency_key.map(String::from),
    };
    Ok(Scheduled { id: calls::schedule(&input.name.0, &input.request.into(), due, &options)? })
}

impl From<Request> for calls::Request {
    fn from(request: Request) -> Self {
        let Pairs(mut headers) = request.headers.unwrap_or_default();
        let body = request.body.map(|body| {
            body.as_string().unwrap_or_else(|| {
                if !headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("content-type")) {
                    headers.push(("content-type".into(), "application/json".into()));
                }
                body.into_text()
            })
        });
        let method = request.method.unwrap_or_else(|| if body.is_some() { "POST" } else { "GET" }.into());
        Self { method, url: request.url, headers, body }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Cancel {
    /// What `call.schedule` gave.
    id: String,
}

#[derive(Serialize, JsonSchema)]
pub struct Canceled {
    /// False if the call was canceled already.
    canceled: bool,
}

/// Withdraws a scheduled call. One that has ended, or whose request is on its way, is the error `CONFLICT`.
#[node(name = "call.cancel")]
pub fn cancel(input: Cancel) -> Result<Canceled> {
    Ok(Canceled { canceled: calls::cancel(&input.id)? })
}
