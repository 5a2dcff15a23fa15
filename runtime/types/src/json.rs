//! Parses JSON: input from outside with a limit on its depth, and Runnel's own stored data without one.

use std::io;

use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::{Code, Fault, decode_text};

/// The highest possible depth limit. Values are traversed recursively, on stacks of 2 MiB.
pub const DEPTH_CEILING: usize = 512;

/// Parses input from outside, in which lists and objects may nest `max_depth` levels deep. A `max_depth` of 0 means
/// [`DEPTH_CEILING`].
///
/// Fails with `INVALID_JSON` or `VALUE_TOO_DEEP`.
pub fn parse(bytes: &[u8], max_depth: usize) -> Result<Value, Fault> {
    let limit = if max_depth == 0 { DEPTH_CEILING } else { max_depth.min(DEPTH_CEILING) };
    let text =
        decode_text(bytes).map_err(|error| Fault::new(Code::INVALID_JSON, format!("not valid JSON: {error}")))?;
    if nests_deeper(text.as_bytes(), limit) {
        let message = format!("the JSON nests more than {limit} levels deep; flatten it");
        return Err(Fault::new(Code::VALUE_TOO_DEEP, message).with_details(json!({ "limit": limit })));
    }
    from_stored(text.as_bytes()).map_err(|error| {
        Fault::new(Code::INVALID_JSON, format!("not valid JSON: {error}"))
            .with_details(json!({ "line": error.line(), "column": error.column() }))
    })
}

/// Parses Runnel's own data. It has no depth limit, because a value at the limit is stored inside wrappers.
pub fn from_stored<T: DeserializeOwned>(bytes: &[u8]) -> serde_json::Result<T> {
    let mut deserializer = serde_json::Deserializer::from_slice(bytes);
    deserializer.disable_recursion_limit();
    let value = T::deserialize(&mut deserializer)?;
    deserializer.end()?;
    Ok(value)
}

/// Returns the length of a value as compact JSON, without building the text.
pub fn encoded_len(value: &Value) -> usize {
    struct Counter(usize);
    impl io::Write for Counter {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0 += bytes.len();
            Ok(bytes.len())
        }
        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let mut counter = Counter(0);
    serde_json::to_writer(&mut counter, value).map_or(usize::MAX, |()| counter.0)
}

fn nests_deeper(text: &[u8], limit: usize) -> bool {
    if text.len() <= limit {
        return false;
    }
    let (mut depth, mut in_string, mut escaped) = (0usize, false, false);
    for byte in text {
        match byte {
            _ if escaped => escaped = false,
            b'\\' if in_string => escaped = true,
            b'"' => in_string = !in_string,
            b'[' | b'{' if !in_string && depth == limit => return true,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    false
}
