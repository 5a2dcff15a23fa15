//! Finds the boundaries of values in canonical JSON text, without parsing them.
//!
//! The text has been validated before, so nothing here reports errors. Damaged text gives wrong positions, but always
//! ones within the text, and every scan ends.

use std::borrow::Cow;
use std::ops::Range;

use serde_json::Value;

/// The byte that stands for a value in another buffer. JSON escapes control characters, so no valid text contains it.
pub(super) const HOLE: u8 = 1;
/// The byte that stands for a string whose content is the JSON text of a value in another buffer.
pub(super) const QUOTED_HOLE: u8 = 2;

/// Returns the position after the string whose opening quote is at `start`.
pub(super) fn string_end(text: &[u8], start: usize) -> usize {
    let mut at = start + 1;
    while at < text.len() {
        match text[at] {
            b'"' => return at + 1,
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
    text.len()
}

/// Returns the position after the value that begins at `start`.
pub(super) fn value_end(text: &[u8], start: usize) -> usize {
    let (mut at, mut depth) = (start, 0usize);
    while at < text.len() {
        match text[at] {
            b'"' => {
                at = string_end(text, at);
                continue;
            }
            b',' | b']' | b'}' if depth == 0 => break,
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
    at
}

/// Returns the range of each child of the list or object in `container`. A child of an object includes its key.
pub(super) fn children(text: &[u8], container: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let (mut at, inside) = (container.start + 1, &text[..container.end.saturating_sub(1)]);
    std::iter::from_fn(move || {
        let child = at..value_end(inside, at);
        at = child.end + 1;
        (child.start < inside.len()).then_some(child)
    })
}

/// Returns the key of the member that begins at `start`, with its quotes and escapes.
pub(super) fn key(text: &[u8], start: usize) -> &[u8] {
    &text[start..string_end(text, start)]
}

/// Returns how deeply lists and objects nest. `hole_depth` is called with the position of each [`HOLE`]. This is also
/// used on text that has not been validated yet.
pub(super) fn depth(text: &[u8], mut hole_depth: impl FnMut(usize) -> usize) -> usize {
    let (mut at, mut depth, mut deepest) = (0, 0usize, 0);
    while at < text.len() {
        match text[at] {
            b'"' => {
                at = string_end(text, at);
                continue;
            }
            b'[' | b'{' => {
                depth += 1;
                deepest = deepest.max(depth);
            }
            b']' | b'}' => depth = depth.saturating_sub(1),
            HOLE => deepest = deepest.max(depth + hole_depth(at)),
            _ => {}
        }
        at += 1;
    }
    deepest
}

/// Returns the content of a string literal.
pub(super) fn unquote(literal: &str) -> Cow<'_, str> {
    if literal.contains('\\') {
        return Cow::Owned(serde_json::from_str(literal).unwrap_or_default());
    }
    Cow::Borrowed(literal.get(1..literal.len().saturating_sub(1)).unwrap_or_default())
}

/// Returns `content` as it is written between the quotes of a string literal.
pub(super) fn escape(content: &str) -> Cow<'_, str> {
    if !content.bytes().any(|byte| byte < b' ' || byte == b'"' || byte == b'\\') {
        return Cow::Borrowed(content);
    }
    let literal = Value::from(content).to_string();
    Cow::Owned(literal[1..literal.len() - 1].to_owned())
}

/// Parses a number, `true`, `false` or `null`.
pub(super) fn scalar(text: &str) -> Value {
    match text {
        "null" => Value::Null,
        "true" => Value::Bool(true),
        "false" => Value::Bool(false),
        _ => text.parse::<u64>().map_or_else(|_| text.parse().map_or(Value::Null, Value::Number), Value::from),
    }
}
