//! HTTP requests as events, and replies as HTTP responses.

mod body;
mod compression;
mod form;
pub mod origin;
mod trigger;
pub mod verify;

use bytes::Bytes;
use http::{HeaderMap, Method};
use runnel_types::replies::{Message, Response};
use runnel_types::{Fault, Timestamp};
use serde_json::{Map, Value, json};

/// Headers whose names have these endings are redacted, so that a run's history does not show a sender's credentials.
const CREDENTIALS: [&str; 9] =
    ["authorization", "cookie", "api-key", "apikey", "api_key", "auth", "token", "secret", "password"];

/// What a flow sees in place of a credential.
pub const REDACTED: &str = "[redacted]";

/// A request to a webhook or a resume link.
#[derive(Clone, Debug, Default)]
pub struct Request {
    /// The HTTP method of the request.
    pub method: Method,
    /// The headers of the request.
    pub headers: HeaderMap,
    /// The query string after the `?`, still encoded.
    pub query: Option<String>,
    /// The body of the request, which is already known to be within the size limit.
    pub body: Bytes,
}

impl Request {
    /// A POST of a JSON value.
    pub fn json(body: &Value) -> Self {
        let content_type = (http::header::CONTENT_TYPE, http::HeaderValue::from_static("application/json"));
        Self {
            method: Method::POST,
            headers: HeaderMap::from_iter([content_type]),
            query: None,
            body: body.to_string().into(),
        }
    }

    fn content_type(&self) -> &str {
        self.headers.get(http::header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }
}

/// The `trigger` of a request, with `kind` as its `type`.
pub fn event(kind: &str, request: &Request, now: Timestamp, max_depth: usize) -> Result<Value, Fault> {
    let body::Body { value, raw, is_base64, wrapped } = body::read(request.content_type(), &request.body, max_depth)?;
    let query = form::urlencoded(request.query.as_deref().unwrap_or_default().as_bytes(), None);
    let fields = [
        ("type", kind.into()),
        ("timestamp", now.into()),
        ("method", request.method.as_str().into()),
        ("headers", headers(&request.headers)),
        ("query", query),
        ("payload", wrapped.unwrap_or_else(|| value.clone())),
        ("body", value),
        ("raw", raw.into()),
    ];
    Ok(fields.into_iter().chain(is_base64.then(|| ("body_encoding", "base64".into()))).collect())
}

fn headers(headers: &HeaderMap) -> Value {
    let mut object = Map::with_capacity(headers.keys_len());
    for name in headers.keys() {
        let text = if CREDENTIALS.iter().any(|ending| name.as_str().ends_with(ending)) {
            REDACTED.to_owned()
        } else {
            let values = headers.get_all(name).iter().map(|value| String::from_utf8_lossy(value.as_bytes()));
            values.collect::<Vec<_>>().join(", ")
        };
        object.insert(name.as_str().to_owned(), text.into());
    }
    object.into()
}

/// A chat message as the answer to a webhook.
pub fn message(message: &Message) -> Response {
    chat_response("message", message)
}

/// A wait's prompt as the answer to a webhook.
pub fn prompt(message: &Message) -> Response {
    chat_response("prompt", message)
}

fn chat_response(key: &str, message: &Message) -> Response {
    let mut body = json!({ key: message.text });
    if !message.buttons.is_empty() {
        body["buttons"] = json!(message.buttons);
    }
    if !message.attachments.is_empty() {
        body["attachments"] = json!(message.attachments);
    }
    Response::json(200, &body)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_has_the_request_without_its_credentials() {
        let mut request = Request::json(&json!({ "id": 9_007_199_254_740_993_u64 }));
        request.query = Some("a=1&b=x+y&a=2".into());
        request.headers.insert("Authorization", "Bearer hush".parse().unwrap());
        request.headers.append("X-Via", "one".parse().unwrap());
        request.headers.append("X-Via", "two".parse().unwrap());
        let expected = json!({
            "type": "webhook",
            "timestamp": 7,
            "method": "POST",
            "headers": { "content-type": "application/json", "authorization": "[redacted]", "x-via": "one, two" },
            "query": { "a": ["1", "2"], "b": "x y" },
            "body": { "id": 9_007_199_254_740_993_u64 },
            "payload": { "id": 9_007_199_254_740_993_u64 },
            "raw": "{\"id\":9007199254740993}",
        });
        assert_eq!(event("webhook", &request, 7, 128).unwrap(), expected);
    }
}
