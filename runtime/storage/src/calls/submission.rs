//! Parses the JSON with which API clients submit a call.

use runnel_flow::{Reference, Retry, fill_references};
use runnel_types::{Fault, Timestamp, did_you_mean, parse_duration};
use serde_json::{Map, Value};

use super::check::invalid;
use super::{Due, Request, Spec, Submit};

type Result<T> = std::result::Result<T, Fault>;

/// The fields of one JSON object. A null field counts as missing.
struct Fields {
    prefix: &'static str,
    values: Map<String, Value>,
}

impl Submit {
    /// Parses the body of a submission. Within its request, `{{ secrets.NAME }}` refers to a secret.
    pub fn from_json(body: Value, idempotency_key: Option<String>) -> Result<Self> {
        let mut fields = Fields::of(
            body,
            "",
            &[
                "name",
                "due_at",
                "delay",
                "request",
                "tags",
                "retry",
                "timeout",
                "idempotency_key",
                "correlation_id",
                "traceparent",
            ],
        )?;
        let idempotency_key = idempotency_key.or(fields.text("idempotency_key")?);
        let due = match (fields.take("due_at"), fields.duration("delay")?) {
            (Some(_), Some(_)) => return Err(invalid("delay", "and `due_at` cannot both be given")),
            (Some(Value::String(text)), None) => Due::At(parse_time("due_at", &text)?),
            (Some(other), None) => Due::At(parse_time("due_at", &other.to_string())?),
            (None, delay) => Due::After(delay.unwrap_or(0)),
        };
        let mut spec = Spec {
            name: fields.text("name")?.ok_or_else(|| invalid("name", "is missing; give the call a name"))?,
            tags: fields.texts("tags")?,
            retry: fields.take("retry").map(retry).transpose()?,
            timeout_ms: fields.duration("timeout")?,
            correlation_id: fields.text("correlation_id")?,
            traceparent: fields.text("traceparent")?,
            ..Spec::default()
        };
        let given =
            fields.take("request").ok_or_else(|| invalid("request", "is missing; it needs at least a `url`"))?;
        let mut request = request(given)?;
        let values = request.headers.iter_mut().map(|(_, value)| value);
        for text in values.chain([&mut request.url]).chain(&mut request.body) {
            *text = with_placeholders(text, &mut spec)?;
        }
        Ok(Self { spec: Spec { request, ..spec }, due, idempotency_key })
    }
}

/// Parses RFC 3339 with any offset, or epoch milliseconds. A fraction of a millisecond rounds up, so that no call is
/// made early.
pub fn parse_time(field: &str, text: &str) -> Result<Timestamp> {
    let written = || {
        let nanoseconds = text.parse::<jiff::Timestamp>().ok()?.as_nanosecond();
        Timestamp::try_from((nanoseconds + 999_999).div_euclid(1_000_000)).ok()
    };
    let problem = "must be a time with an offset, such as 2030-01-31T09:00:00+01:00, or epoch milliseconds";
    text.parse().ok().or_else(written).ok_or_else(|| invalid(field, problem))
}

fn request(given: Value) -> Result<Request> {
    let mut fields = Fields::of(given, "request.", &["method", "url", "headers", "body"])?;
    let url = fields.text("url")?.ok_or_else(|| invalid("request.url", "is missing"))?;
    let mut headers = Vec::new();
    match fields.take("headers") {
        None => {}
        Some(Value::Object(given)) => {
            for (name, value) in given {
                match value {
                    Value::Null => {}
                    Value::String(text) => headers.push((name, text)),
                    Value::Number(_) | Value::Bool(_) => headers.push((name, value.to_string())),
                    _ => return Err(invalid("request.headers", "must have text as its values")),
                }
            }
        }
        Some(_) => return Err(invalid("request.headers", "must be an object of names and values")),
    }
    let body = fields.take("body").map(|body| match body {
        Value::String(text) => text,
        value => {
            if !headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("content-type")) {
                headers.push(("content-type".into(), "application/json".into()));
            }
            value.to_string()
        }
    });
    let method = fields.text("method")?.unwrap_or_else(|| if body.is_some() { "POST" } else { "GET" }.into());
    Ok(Request { method, url, headers, body })
}

fn retry(given: Value) -> Result<Retry> {
    let mut fields = Fields::of(given, "retry.", &["attempts", "backoff", "max_backoff", "on"])?;
    let count = |value: Value| value.as_u64().and_then(|count| count.try_into().ok());
    let attempts =
        fields.take("attempts").map(|value| count(value).ok_or_else(|| fields.type_error("attempts", "a count")));
    let (backoff, max_backoff) = (fields.duration("backoff")?, fields.duration("max_backoff")?);
    Ok(Retry::with_defaults(attempts.transpose()?, backoff, max_backoff, fields.texts("on")?))
}

/// Replaces each `{{ secrets.NAME }}` with its placeholder. Any other braces are left as they are.
fn with_placeholders(text: &str, spec: &mut Spec) -> Result<String> {
    /// The most secrets in one call. The whole request and response are searched for each of them.
    const MAX_SECRETS: usize = 32;
    fill_references(text, |reference| {
        let Reference::Secret(name) = reference else { return Ok(None) };
        let placeholder = spec.placeholder(name);
        let too_many = || invalid("request", format!("may use at most {MAX_SECRETS} secrets"));
        if spec.secrets.len() > MAX_SECRETS { Err(too_many()) } else { Ok(Some(placeholder)) }
    })
}

impl Fields {
    fn of(value: Value, prefix: &'static str, known: &[&'static str]) -> Result<Self> {
        let Value::Object(values) = value else {
            let place = prefix.strip_suffix('.').unwrap_or("the body");
            return Err(invalid(place, format!("must be an object with the keys {}", known.join(", "))));
        };
        if let Some(key) = values.keys().find(|key| !known.contains(&key.as_str())) {
            let key = &key[..key.floor_char_boundary(64)];
            let help = match did_you_mean(key, known.iter().copied()) {
                Some(meant) => format!("did you mean `{meant}`?"),
                None => format!("the keys are {}", known.join(", ")),
            };
            return Err(invalid(&format!("{prefix}{key}"), format!("is not known; {help}")));
        }
        Ok(Self { prefix, values })
    }

    fn take(&mut self, key: &str) -> Option<Value> {
        self.values.swap_remove(key).filter(|value| !value.is_null())
    }

    fn type_error(&self, key: &str, expected: &str) -> Fault {
        invalid(&format!("{}{key}", self.prefix), format!("must be {expected}"))
    }

    fn text(&mut self, key: &str) -> Result<Option<String>> {
        self.take(key).map(|value| serde_json::from_value(value).map_err(|_| self.type_error(key, "text"))).transpose()
    }

    fn texts(&mut self, key: &str) -> Result<Vec<String>> {
        let Some(value) = self.take(key) else { return Ok(Vec::new()) };
        serde_json::from_value(value).map_err(|_| self.type_error(key, "a list of texts"))
    }

    fn duration(&mut self, key: &str) -> Result<Option<u64>> {
        let Some(value) = self.take(key) else { return Ok(None) };
        let millis = value.as_str().and_then(|text| parse_duration(text).ok()?.as_millis().try_into().ok());
        millis.map(Some).ok_or_else(|| self.type_error(key, "a duration such as 500ms, 30s, 5m, 2h or 3d"))
    }
}
