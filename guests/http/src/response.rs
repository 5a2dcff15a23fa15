//! From a response's bytes to a node's output.

use std::time::UNIX_EPOCH;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use encoding_rs::{Encoding, UTF_8};
use runnel_sdk::http::Response;
use runnel_sdk::{Json, Result, Timestamp, Value};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Map;

/// Enough for any explanation, while a huge error page stays out of the run's history.
const MAX_ERROR_BODY_BYTES: usize = 64 * 1024;

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum BodyEncoding {
    Base64,
}

#[derive(Serialize, JsonSchema)]
pub struct Received {
    /// The status code.
    status: u16,
    /// By lower-case name. Repeated headers are joined with commas, but `set-cookie` is always a list.
    headers: Map<String, Value>,
    /// A value if the response is JSON, null if it is empty, and otherwise text.
    body: Json,
    /// Present when the response is binary; `body` is then in base64.
    #[serde(skip_serializing_if = "Option::is_none")]
    body_encoding: Option<BodyEncoding>,
}

pub fn decode(response: Response) -> Result<Received> {
    let content_type = response.header("content-type").unwrap_or_default().to_ascii_lowercase();
    let (media_type, parameters) = content_type.split_once(';').unwrap_or((&content_type, ""));
    let is_json = media_type.trim().ends_with("json");
    let (body, body_encoding) = match text(&response.body, media_type.trim(), parameters) {
        _ if response.body.is_empty() => (Json::default(), None),
        Some(text) if is_json => (Json::from_text(text.clone()).or_else(|_| Json::of(&text))?, None),
        Some(text) => (Json::of(&text)?, None),
        None => (Json::of(&STANDARD.encode(&response.body))?, Some(BodyEncoding::Base64)),
    };
    Ok(Received { status: response.status, headers: by_name(response.headers), body, body_encoding })
}

/// As [`decode`], for an error's details.
pub fn excerpt(mut response: Response) -> Result<Received> {
    response.body.truncate(MAX_ERROR_BODY_BYTES);
    decode(response)
}

/// The body as text, unless it is binary.
fn text(body: &[u8], media_type: &str, parameters: &str) -> Option<String> {
    let charset = parameters.split(';').find_map(|parameter| parameter.trim().strip_prefix("charset="));
    let encoding = charset.and_then(|label| Encoding::for_label(label.trim_matches('"').as_bytes()));
    let textual = ["json", "xml", "javascript", "yaml", "urlencoded"].iter().any(|end| media_type.ends_with(end));
    if textual || media_type.starts_with("text/") || encoding.is_some() {
        return Some(encoding.unwrap_or(UTF_8).decode(body).0.into_owned());
    }
    str::from_utf8(body).ok().filter(|text| media_type.is_empty() && !text.contains('\0')).map(Into::into)
}

fn by_name(headers: Vec<(String, String)>) -> Map<String, Value> {
    let mut map = Map::new();
    for (name, value) in headers {
        match map.get_mut(&name) {
            Some(Value::Array(cookies)) => cookies.push(value.into()),
            Some(Value::String(earlier)) => earlier.extend([", ", &value]),
            _ if name == "set-cookie" => drop(map.insert(name, vec![value].into())),
            _ => drop(map.insert(name, value.into())),
        }
    }
    map
}

/// Reads `Retry-After`, which holds seconds or a date.
pub fn retry_after_ms(response: &Response, now: Timestamp) -> Option<u64> {
    let asked = response.header("retry-after")?.trim();
    if let Ok(seconds) = asked.parse::<f64>() {
        return (seconds.is_finite() && seconds >= 0.0).then(|| (seconds * 1000.0).ceil() as u64);
    }
    let date = httpdate::parse_http_date(asked).ok()?.duration_since(UNIX_EPOCH).ok()?;
    Some((date.as_secs() * 1000).saturating_sub(now.try_into().ok()?))
}
