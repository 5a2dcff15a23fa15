//! Validates a call when it is submitted, so that a call that could never be sent is refused at once.

use http::{HeaderName, HeaderValue};
use runnel_types::{Code, Fault, Timestamp};
use serde_json::json;
use url::Url;

use super::{Request, Spec};
use crate::{Result, Tx};

const METHODS: [&str; 7] = ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"];
/// The longest name, tag or idempotency key. The keys of the store have the same limit.
const MAX_NAME_CHARS: usize = 256;
/// The most tags on a call. Each tag costs a row in an index.
const MAX_TAGS: usize = 32;
/// The longest URL. Servers commonly refuse a longer request line.
const MAX_URL_BYTES: usize = 8192;
const MAX_HEADERS: usize = 100;
/// The most attempts of a call. Every attempt is kept in the call's log.
const MAX_ATTEMPTS: u32 = 1000;
/// The longest timeout of an attempt. The egress guard never waits longer than this.
const MAX_TIMEOUT_MS: u64 = 10 * 60_000;
/// The last day of the year 9999, beyond which RFC 3339 cannot write a time.
const LATEST: Timestamp = 253_402_200_000_000;

pub(super) fn invalid(field: &str, problem: impl AsRef<str>) -> Fault {
    Fault::new(Code::VALIDATION_ERROR, format!("`{field}` {}", problem.as_ref()))
        .with_details(json!({ "field": field }))
}

fn require(holds: bool, field: &str, problem: impl FnOnce() -> String) -> Result<()> {
    if holds { Ok(()) } else { Err(invalid(field, problem()).into()) }
}

pub(super) fn name(field: &str, text: &str) -> Result<()> {
    let fits = !text.trim().is_empty() && text.chars().count() <= MAX_NAME_CHARS && !text.contains(char::is_control);
    require(fits, field, || format!("must be one line of 1 to {MAX_NAME_CHARS} characters"))
}

pub(super) fn due_at(time: Timestamp) -> Result<()> {
    require((-LATEST..=LATEST).contains(&time), "due_at", || "is beyond the year 9999; is it in milliseconds?".into())
}

pub(super) fn spec(tx: &Tx, spec: &Spec) -> Result<()> {
    name("name", &spec.name)?;
    spec.correlation_id.iter().try_for_each(|id| name("correlation_id", id))?;
    require(spec.tags.len() <= MAX_TAGS, "tags", || format!("may hold at most {MAX_TAGS}"))?;
    spec.tags.iter().try_for_each(|tag| name("tags", tag))?;
    if let Some(retry) = &spec.retry {
        let fits = (1..=MAX_ATTEMPTS).contains(&retry.attempts);
        require(fits, "retry.attempts", || format!("must be from 1 to {MAX_ATTEMPTS}"))?;
    }
    let fits = spec.timeout_ms.is_none_or(|timeout| (1..=MAX_TIMEOUT_MS).contains(&timeout));
    require(fits, "timeout", || "must be from 1ms to 10m".into())?;
    request(&spec.request, tx.limits().max_value_bytes)?;
    let url = url(&spec.request.url)?;
    let in_host = |(_, placeholder): &(String, String)| url.host_str().is_some_and(|host| host.contains(placeholder));
    require(!spec.secrets.iter().any(in_host), "request.url", || "may hold a secret only after its host".into())
}

fn request(request: &Request, max_bytes: usize) -> Result<()> {
    let known = METHODS.contains(&request.method.as_str());
    require(known, "request.method", || format!("must be one of {}", METHODS.join(", ")))?;
    require(request.headers.len() <= MAX_HEADERS, "request.headers", || format!("may hold at most {MAX_HEADERS}"))?;
    let headers: usize = request.headers.iter().map(|(name, value)| name.len() + value.len()).sum();
    let size = headers + request.body.as_ref().map_or(0, String::len);
    require(size <= max_bytes, "request", || {
        format!("has {size} bytes of headers and body, and the limit on a stored value is {max_bytes}")
    })?;
    for (name, value) in &request.headers {
        let shown = &name[..name.floor_char_boundary(64)];
        require(HeaderName::try_from(name).is_ok(), "request.headers", || format!("cannot have the name {shown:?}"))?;
        require(HeaderValue::from_bytes(value.as_bytes()).is_ok(), "request.headers", || {
            format!("has a line break or another control character in the value of `{shown}`")
        })?;
    }
    Ok(())
}

pub(super) fn url(text: &str) -> Result<Url> {
    require(text.len() <= MAX_URL_BYTES, "request.url", || format!("is longer than {MAX_URL_BYTES} bytes"))?;
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    Ok(url.ok_or_else(|| invalid("request.url", "must be a whole URL that starts with http:// or https://"))?)
}
