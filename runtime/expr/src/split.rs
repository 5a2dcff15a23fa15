//! Finds the expressions in text and in JSON values.

use runnel_types::Code;
use serde_json::Value;

use crate::tree::{Expr, Part};
use crate::{Findings, parse};

/// What can be known of a piece of text before it is evaluated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// The text has no expression.
    Constant,
    /// The text is exactly one expression in braces, so its value may have any type.
    Single,
    /// The text has expressions among other text, so its value is always text.
    Mixed,
}

impl Shape {
    /// Returns the shape of a piece of text.
    pub fn of(source: &str) -> Self {
        match source.strip_prefix("{{") {
            Some(rest) if closing_braces(rest).is_some_and(|end| end + 2 == rest.len()) => Self::Single,
            _ if source.contains("{{") => Self::Mixed,
            _ => Self::Constant,
        }
    }
}

/// Compiles text with expressions in braces.
pub(super) fn text(source: &str, findings: &mut Findings) -> Expr {
    match Shape::of(source) {
        Shape::Constant => Expr::Constant(source.into()),
        Shape::Single => parse::expression(&source[2..source.len() - 2], 2, findings),
        Shape::Mixed => Expr::Text(parts(source, findings)),
    }
}

/// Splits text into its literal parts and its compiled expressions.
pub(super) fn parts(source: &str, findings: &mut Findings) -> Vec<Part> {
    let (mut parts, mut at) = (Vec::new(), 0);
    while let Some(open) = source[at..].find("{{").map(|found| at + found) {
        if open > at {
            parts.push(Part::Literal(source[at..open].into()));
        }
        let inside = &source[open + 2..];
        let Some(length) = closing_braces(inside) else {
            let help =
                "close it with `}}` and check its quotes and brackets; for the braces themselves write {{ '{{' }}";
            findings.error(
                Code::INVALID_EXPRESSION,
                open..open + 2,
                "this `{{` is never closed".into(),
                Some(help.into()),
            );
            return parts;
        };
        parts.push(Part::Value(parse::expression(&inside[..length], open + 2, findings)));
        at = open + length + 4;
    }
    if at < source.len() {
        parts.push(Part::Literal(source[at..].into()));
    }
    parts
}

/// Compiles one expression, with or without braces.
pub(super) fn expression(source: &str, findings: &mut Findings) -> Expr {
    let trimmed = source.trim();
    if Shape::of(trimmed) == Shape::Single {
        let start = source.len() - source.trim_start().len();
        return parse::expression(&trimmed[2..trimmed.len() - 2], start + 2, findings);
    }
    if has_braces(source) {
        // `{{ a }} > 5` would be text, and so always true.
        let message = "this must be one expression, not text with expressions in it".to_owned();
        let help = "leave out the braces, or put one pair around all of it".to_owned();
        return findings.error(Code::INVALID_EXPRESSION, 0..source.len(), message, Some(help));
    }
    parse::expression(source, 0, findings)
}

/// Compiles `source` as text if it mixes text with expressions in braces, and otherwise as one expression.
pub(super) fn expression_or_text(source: &str, findings: &mut Findings) -> Expr {
    if has_braces(source) && Shape::of(source.trim()) == Shape::Mixed {
        text(source, findings)
    } else {
        expression(source, findings)
    }
}

/// Compiles the value of a key that takes an expression.
pub(super) fn expression_value(source: &Value, findings: &mut Findings) -> Expr {
    match source {
        Value::String(source) => expression(source, findings),
        other => value(other, findings),
    }
}

fn value(source: &Value, findings: &mut Findings) -> Expr {
    match source {
        Value::String(source) => text(source, findings),
        Value::Array(items) => Expr::List(items.iter().map(|item| value(item, findings)).collect()),
        Value::Object(entries) => {
            Expr::Object(entries.iter().map(|(key, item)| (text(key, findings), value(item, findings))).collect())
        }
        constant => Expr::Constant(constant.clone()),
    }
}

/// Returns whether `{{` appears outside quotes.
fn has_braces(source: &str) -> bool {
    outside_quotes(source).any(|at| source.as_bytes()[at..].starts_with(b"{{"))
}

/// Finds the `}}` that ends an expression. Braces in string literals and in nested objects do not count.
fn closing_braces(source: &str) -> Option<usize> {
    let mut depth = 0usize;
    outside_quotes(source).find(|&at| {
        match source.as_bytes()[at..] {
            [b'}', b'}', ..] if depth == 0 => return true,
            [b'{', ..] => depth += 1,
            [b'}', ..] => depth = depth.saturating_sub(1),
            _ => {}
        }
        false
    })
}

/// Returns the offsets of the bytes that are not part of a string literal.
pub(super) fn outside_quotes(source: &str) -> impl Iterator<Item = usize> {
    let (mut quote, mut escaped) = (None, false);
    source.bytes().enumerate().filter_map(move |(at, byte)| {
        match (quote, byte) {
            (Some(_), _) if escaped => escaped = false,
            (Some(_), b'\\') => escaped = true,
            (Some(open), _) if open == byte => quote = None,
            (Some(_), _) => {}
            (None, b'"' | b'\'') => quote = Some(byte),
            (None, _) => return Some(at),
        }
        None
    })
}
