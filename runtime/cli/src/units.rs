//! Parsers for the values of flags and arguments.

use std::time::Duration;

use serde_json::Value;

/// Parses a number of bytes, such as `512`, `256KiB` or `10MiB`.
pub fn size(text: &str) -> Result<usize, String> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let scale: Option<usize> = match unit.trim().to_lowercase().as_str() {
        "" | "b" => Some(1),
        "kib" => Some(1 << 10),
        "mib" => Some(1 << 20),
        "gib" => Some(1 << 30),
        "kb" => Some(1_000),
        "mb" => Some(1_000_000),
        "gb" => Some(1_000_000_000),
        _ => None,
    };
    let bytes = number.parse::<usize>().ok().zip(scale).and_then(|(number, scale)| number.checked_mul(scale));
    bytes.filter(|bytes| *bytes > 0).ok_or_else(|| "write a size above 0, such as 512, 256KiB or 10MiB".to_owned())
}

/// Parses a duration in the notation of flow files, such as `30s`.
pub fn duration(text: &str) -> Result<Duration, String> {
    runnel_types::parse_duration(text).map_err(|_| "write a duration such as 500ms, 30s or 5m".to_owned())
}

/// Parses `NAME=VALUE`.
pub fn pair(text: &str) -> Result<(String, String), String> {
    let pair = text.split_once('=').filter(|(name, _)| !name.is_empty());
    pair.map(|(name, value)| (name.to_owned(), value.to_owned())).ok_or_else(|| "write it as NAME=VALUE".to_owned())
}

/// Parses `NAME=VALUE` with a JSON value. A value that is not valid JSON is taken as a string.
pub fn json_pair(text: &str) -> Result<(String, Value), String> {
    pair(text).map(|(name, value)| (name, serde_json::from_str(&value).unwrap_or(Value::String(value))))
}

/// Parses JSON text, or the JSON in the file that `@FILE` names.
pub fn json(text: &str) -> Result<Value, String> {
    let bytes = match text.strip_prefix('@') {
        Some(path) => std::fs::read(path).map_err(|error| format!("cannot read {path}: {error}"))?,
        None => text.into(),
    };
    runnel_types::json::parse(&bytes, runnel_types::json::DEPTH_CEILING).map_err(|fault| fault.message)
}

/// Parses a version, written as `v2` or `2`.
pub fn version(text: &str) -> Result<u32, String> {
    text.trim_start_matches(':').trim_start_matches('v').parse().map_err(|_| "write a version such as v2".to_owned())
}
