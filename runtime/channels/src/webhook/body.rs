//! Request bodies, read by their label and, where that is missing or vague, by their look.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};
use encoding_rs::{Encoding, UTF_8};
use runnel_flow::{Fault, json};
use serde_json::map::Entry;
use serde_json::{Map, Value};

pub(super) struct Body {
    /// What it means: JSON, a form's fields or text; null if it is empty or binary.
    pub(super) value: Value,
    /// Its text, or its bytes in base64 if it is not text.
    pub(super) raw: String,
}

pub(super) fn read(content_type: &str, bytes: &[u8], max_depth: usize) -> Result<Body, Fault> {
    let media_type = content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    let labelled_json = media_type == "application/json" || media_type.ends_with("+json");
    let Some(text) = decode(content_type, bytes) else {
        if labelled_json {
            return Err(Fault::new("INVALID_JSON", "the body is labelled as JSON but is not valid text; send it as UTF-8"));
        }
        return Ok(Body { value: Value::Null, raw: BASE64_STANDARD.encode(bytes) });
    };
    // `curl -d` labels JSON as a form, and a browser's `fetch` as plain text.
    let looks_like_json = text.trim_start().starts_with(['{', '[']);
    let parsed = (labelled_json || looks_like_json).then(|| json::parse(text.as_bytes(), max_depth));
    let is_form = media_type == "application/x-www-form-urlencoded";
    let value = match parsed {
        _ if text.trim().is_empty() => Value::Null,
        Some(Ok(value)) => value,
        // No form begins with a bracket, so this is broken JSON, as it is when nothing else is claimed.
        Some(Err(fault)) if labelled_json || is_form || media_type.is_empty() => return Err(fault),
        _ if is_form => form(text.as_bytes()),
        _ => text.as_ref().into(),
    };
    Ok(Body { value, raw: text.into_owned() })
}

/// A byte-order mark wins over the declared charset, and that over UTF-8.
fn decode<'a>(content_type: &str, bytes: &'a [u8]) -> Option<Cow<'a, str>> {
    let charset = content_type.split(';').skip(1).find_map(|parameter| {
        let (name, value) = parameter.split_once('=')?;
        name.trim().eq_ignore_ascii_case("charset").then(|| value.trim().trim_matches('"'))
    });
    let encoding = charset.and_then(|label| Encoding::for_label(label.as_bytes())).unwrap_or(UTF_8);
    let (text, _, malformed) = encoding.decode(bytes);
    (!malformed).then_some(text)
}

/// The fields of a form or a query. A name that is repeated gives a list.
pub(super) fn form(encoded: &[u8]) -> Value {
    let mut fields = Map::new();
    for (name, value) in form_urlencoded::parse(encoded) {
        match fields.entry(name) {
            Entry::Vacant(entry) => drop(entry.insert(value.into())),
            Entry::Occupied(entry) => match entry.into_mut() {
                Value::Array(values) => values.push(value.into()),
                first => *first = Value::Array(vec![first.take(), value.into()]),
            },
        }
    }
    fields.into()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const FORM: &str = "application/x-www-form-urlencoded";

    #[test]
    fn bodies_read_as_their_senders_mean_them() {
        let utf16: Vec<u8> = "\u{feff}{\"a\":\"é\"}".encode_utf16().flat_map(u16::to_le_bytes).collect();
        let cases: [(&str, &[u8], Value); 11] = [
            ("application/json", b"5", json!(5)),
            ("Application/JSON; charset=utf-8", b"\xef\xbb\xbf{\"a\":1}", json!({ "a": 1 })),
            ("application/json", &utf16, json!({ "a": "é" })),
            ("application/json", b"", Value::Null),
            ("application/cloudevents+json", b"[1]", json!([1])),
            (FORM, b"{\"a\":1}", json!({ "a": 1 })),
            (FORM, b"a=1&b=%C3%A9", json!({ "a": "1", "b": "é" })),
            ("", b" {\"a\":1}", json!({ "a": 1 })),
            ("text/plain", b"[not json", json!("[not json")),
            ("text/plain; charset=\"ISO-8859-1\"", b"caf\xe9", json!("café")),
            ("image/png", b"\x89PNG", Value::Null),
        ];
        for (content_type, bytes, expected) in cases {
            assert_eq!(read(content_type, bytes, 128).unwrap().value, expected, "{content_type}");
        }
    }

    #[test]
    fn a_binary_body_is_kept_as_base64() {
        assert_eq!(read("image/png", b"\x89PNG", 128).unwrap().raw, "iVBORw==");
    }

    #[test]
    fn broken_json_is_refused_by_name() {
        let code = |content_type, bytes: &[u8]| read(content_type, bytes, 2).err().unwrap().code;
        assert_eq!(code("application/json", b"{\"a\":"), "INVALID_JSON");
        assert_eq!(code("application/json", b"\"\xe9\""), "INVALID_JSON");
        assert_eq!(code(FORM, b"{\"a\":"), "INVALID_JSON");
        assert_eq!(code("application/json", b"[[[1]]]"), "VALUE_TOO_DEEP");
    }
}
