//! The `http` node.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use runnel_sdk::http::{REDIRECTED_HEADER, Request};
use runnel_sdk::values::{Duration, Id, Object, Pairs, present};
use runnel_sdk::{Context, Error, Json, Result, node};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::fields;
use crate::response::{self, BodyEncoding, Received};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Http {
    /// Defaults to `GET`, or to `POST` if there is a body.
    method: Option<String>,
    /// Where to send it. Values placed in the path or query are percent-encoded.
    #[schemars(extend("x-runnel-eval" = "url"))]
    url: String,
    /// Parameters to add to the URL. Null leaves one out.
    query: Option<Object>,
    /// Headers. A list repeats its name, and null leaves it out.
    headers: Option<Pairs>,
    /// A value to send as JSON.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    json: Option<Json>,
    /// Fields to send as `application/x-www-form-urlencoded`.
    form: Option<Object>,
    /// Whether lists and objects in `query` and `form` are written with keys such as `a[b][0]`. Otherwise a list repeats
    /// its name, and an object is written as JSON. Defaults to true in edition 2, and to false in edition 1.
    nested: Option<bool>,
    /// Text to send as it is.
    body: Option<String>,
    /// With `base64`, `body` is decoded and sent as bytes.
    body_encoding: Option<BodyEncoding>,
    /// `{bearer: TOKEN}` or `{basic: {username, password}}`.
    auth: Option<Auth>,
    /// Statuses that are not errors: a code, a class such as `4xx`, or a list of those.
    accept_status: Option<Statuses>,
    /// How long the response may take to begin. Defaults to `1m`; at most `10m`.
    timeout: Option<Duration>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Auth {
    bearer: Option<String>,
    basic: Option<Basic>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Basic {
    username: Id,
    password: Option<Id>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected a status such as 404, a class such as 4xx, or a list of those")]
enum Statuses {
    Several(Vec<Id>),
    One(Id),
}

/// Sends an HTTP request.
///
/// A 4xx or 5xx status is the error `HTTP_STATUS` unless accepted; its `details` have the shape of the output, and a
/// `retry` waits at least as long as `Retry-After` asks. Requests other than GET carry an `Idempotency-Key` that stays
/// the same across crashes.
///
/// Text is decoded by its byte order mark, its `content-type`, its XML declaration or its HTML `meta` element, and is
/// otherwise UTF-8. If it is not UTF-8 and names no other encoding, it is read as Windows-1252. Damaged text, and JSON
/// that is not valid text, are given in base64. The node's log tells of either case.
#[node(name = "http")]
pub fn send(mut input: Http, context: &Context) -> Result<Received> {
    let accepted = accepted_statuses(input.accept_status.take())?;
    let request = build(input)?;
    let response = request.send()?;
    let status = response.status.to_string();
    let class = format!("{}xx", response.status / 100);
    if response.status < 400 || accepted.contains(&status) || accepted.contains(&class) {
        return response::decode(response);
    }
    // The query may hold anything, and is no help in telling what went wrong.
    let place = request.url.split(['?', '#']).next().unwrap_or_default();
    let message = match response.header(REDIRECTED_HEADER) {
        Some(last) => format!("{last} answered {status}, after a redirect from {} {place}", request.method),
        None => format!("{} {place} answered {status}", request.method),
    };
    Err(Error::new("HTTP_STATUS", message)
        .with_retry_after_ms(response::retry_after_ms(&response, context.now))
        .with_details(&response::excerpt(response)?))
}

fn accepted_statuses(statuses: Option<Statuses>) -> Result<Vec<String>> {
    let statuses = match statuses {
        None => Vec::new(),
        Some(Statuses::One(status)) => vec![status],
        Some(Statuses::Several(statuses)) => statuses,
    };
    let checked = |status: Id| match status.as_bytes() {
        [b'1'..=b'5', b'0'..=b'9', b'0'..=b'9'] | [b'1'..=b'5', b'x' | b'X', b'x' | b'X'] => Ok(status.to_lowercase()),
        _ => Err(Error::invalid("accept_status", format!("`{}` is not a status such as 404 or 4xx", status.0))),
    };
    statuses.into_iter().map(checked).collect()
}

fn build(input: Http) -> Result<Request> {
    let encode = |given| fields::encode(given, input.nested.unwrap_or_default());
    let body = match (input.json, input.form, input.body, input.body_encoding) {
        (None, None, None, None) => None,
        (Some(json), None, None, None) => Some(("application/json", json.into_text().into_bytes())),
        (None, Some(form), None, None) => Some(("application/x-www-form-urlencoded", encode(form)?.into_bytes())),
        (None, None, Some(text), None) => Some(("text/plain; charset=utf-8", text.into_bytes())),
        (None, None, Some(mut text), Some(BodyEncoding::Base64)) => {
            text.retain(|c| !c.is_ascii_whitespace());
            let bytes =
                STANDARD.decode(text).map_err(|error| Error::invalid("body", format!("not base64: {error}")))?;
            Some(("application/octet-stream", bytes))
        }
        (_, _, None, Some(_)) => return Err(Error::invalid("body_encoding", "it applies only to `body`")),
        _ => return Err(Error::invalid("body", "give only one of `json`, `form` and `body`")),
    };
    let method = input.method.as_deref().unwrap_or(if body.is_some() { "POST" } else { "GET" });
    let query = input.query.map(encode).transpose()?.unwrap_or_default();
    let mut request = Request::new(method, with_query(input.url, &query));
    request.headers = input.headers.unwrap_or_default().0;
    request.timeout_ms = input.timeout.map(|timeout| timeout.millis);
    if let Some(auth) = input.auth {
        if request.header("authorization").is_some() {
            return Err(Error::invalid("auth", "give `auth` or an `authorization` header, but not both"));
        }
        request = request.with_header("authorization", authorization(auth)?);
    }
    Ok(match body {
        Some((content_type, bytes)) => request.with_body(content_type, bytes),
        None => request,
    })
}

fn authorization(auth: Auth) -> Result<String> {
    match (auth.bearer, auth.basic) {
        (Some(token), None) => Ok(format!("Bearer {token}")),
        (None, Some(Basic { username, password })) => {
            let credentials = format!("{}:{}", username.0, password.as_deref().unwrap_or_default());
            Ok(format!("Basic {}", STANDARD.encode(credentials)))
        }
        _ => Err(Error::invalid("auth", "give either `bearer` or `basic`")),
    }
}

fn with_query(url: String, query: &str) -> String {
    if query.is_empty() {
        return url;
    }
    let url = url.split('#').next().unwrap_or_default();
    let separator = match url.split_once('?') {
        None => "?",
        Some((_, existing)) if existing.is_empty() || existing.ends_with('&') => "",
        Some(_) => "&",
    };
    // Every server reads %20 as a space; not all read + so.
    format!("{url}{separator}{}", query.replace('+', "%20"))
}
