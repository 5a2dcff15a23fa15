//! Checks on the names and values that users store.

use runnel_types::json::DEPTH_CEILING;
use runnel_types::{Code, Fault};
use serde_json::{Value, json};

use crate::DataLimits;

/// Names are copied into indexes, cursors and the audit trail, so they are kept short.
const MAX_NAME_CHARS: usize = 256;

/// The most characters of a wrong value that a message quotes, which is enough to recognise it.
const MAX_QUOTED_CHARS: usize = 60;

/// Builds the error for an invalid argument of an operation on the store or the links.
pub(crate) fn invalid(field: &str, problem: impl std::fmt::Display) -> Fault {
    Fault::new(Code::VALIDATION_ERROR, format!("`{field}` {problem}")).with_details(json!({ "field": field }))
}

/// Trims and checks a namespace, key, type, id or relation.
pub(crate) fn name<'a>(field: &str, text: &'a str) -> Result<&'a str, Fault> {
    let text = text.trim();
    if text.is_empty() {
        return Err(invalid(field, "must not be empty"));
    }
    name_part(field, text)
}

pub(crate) fn optional_name<'a>(field: &str, text: &'a Option<String>) -> Result<Option<&'a str>, Fault> {
    text.as_deref().map(|text| name(field, text)).transpose()
}

/// Checks text that may be only a part of a name, such as a prefix. It may be empty and is not trimmed.
pub(crate) fn name_part<'a>(field: &str, text: &'a str) -> Result<&'a str, Fault> {
    if text.chars().nth(MAX_NAME_CHARS).is_some() {
        return Err(invalid(
            field,
            format!("is longer than {MAX_NAME_CHARS} characters; shorten it or use a hash of it"),
        ));
    }
    if text.contains('\0') {
        return Err(invalid(field, "must not hold a NUL character"));
    }
    Ok(text)
}

/// Encodes a value as the compact JSON that is stored. Fails if the value is too large or nests too deeply.
pub(crate) fn encode(field: &str, value: &Value, limits: &DataLimits) -> Result<String, Fault> {
    let max_depth = if limits.max_json_depth == 0 { DEPTH_CEILING } else { limits.max_json_depth };
    if nests_deeper(value, max_depth) {
        let message = format!("`{field}` nests more than {max_depth} levels deep; flatten it");
        return Err(
            Fault::new(Code::VALUE_TOO_DEEP, message).with_details(json!({ "field": field, "limit": max_depth }))
        );
    }
    let text = value.to_string();
    size(field, text.len(), limits)?;
    Ok(text)
}

pub(crate) fn size(field: &str, bytes: usize, limits: &DataLimits) -> Result<(), Fault> {
    let max = limits.max_value_bytes;
    if max == 0 || bytes <= max {
        return Ok(());
    }
    let problem =
        format!("is {bytes} bytes, over the stored value limit of {max}; store less, or raise --max-value-size");
    Err(invalid(field, problem).with_details(json!({ "field": field, "size_bytes": bytes, "max_bytes": max })))
}

fn nests_deeper(value: &Value, levels: usize) -> bool {
    match value {
        Value::Array(items) => levels == 0 || items.iter().any(|item| nests_deeper(item, levels - 1)),
        Value::Object(fields) => levels == 0 || fields.values().any(|field| nests_deeper(field, levels - 1)),
        _ => false,
    }
}

/// Shortens a user's text so that a message can quote it.
pub(crate) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(MAX_QUOTED_CHARS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// Describes a wrong value for an error message.
pub(crate) fn describe(value: &Value) -> String {
    match value {
        Value::String(text) => format!("the text {}", Value::from(excerpt(text))),
        Value::Number(number) => format!("the number {number}"),
        Value::Array(_) => "a list".into(),
        Value::Object(_) => "an object".into(),
        Value::Null | Value::Bool(_) => value.to_string(),
    }
}
