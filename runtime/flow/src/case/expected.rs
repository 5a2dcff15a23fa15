//! Compares what happened with what a test expects.
//!
//! An object need only have the keys that are written. A list must have exactly the items that are.

use runnel_types::{Code, did_you_mean};
use serde_json::Value;

use super::{Located, Location};
use crate::Diagnostic;
use crate::document::{Content, Item, Report};

/// Text that has this in it, or a list that has such an item.
const CONTAINS: &str = "$contains";
/// Whether there is a value other than null.
const EXISTS: &str = "$exists";

/// Enough of a value to see what is wrong with it.
const MAX_SHOWN_CHARS: usize = 400;
/// A long list that is off by one would otherwise fill the screen.
const MAX_DIFFERENCES: usize = 10;

/// What a test expects.
#[derive(Clone, Debug)]
pub struct Expected {
    pub(super) item: Item,
    pub(super) at: Location,
}

/// A part of an expectation, the path to it, and the value that does not meet it.
type Difference<'a> = (&'a Item, String, &'a Value);

impl Expected {
    /// It as it is written.
    pub fn to_json(&self) -> Value {
        self.item.to_json()
    }

    /// The keys under `key`, such as the names of the tables that it speaks of.
    pub fn names_under(&self, key: &str) -> Vec<Located<String>> {
        let Some(Content::Map(entries)) = self.item.entry(key).map(|entry| &entry.value.content) else {
            return Vec::new();
        };
        let at = |span| Location { span, ..self.at.clone() };
        entries.iter().map(|entry| Located { value: entry.key.clone(), at: at(entry.key_span) }).collect()
    }

    /// Each place at which `actual` differs.
    pub fn compare(&self, actual: &Value) -> Vec<Diagnostic> {
        let mut found = Vec::new();
        if !self.item.is_null() {
            differences(&self.item, actual, String::new(), &mut found);
        }
        let describe = |(item, path, actual): Difference<'_>| {
            let message =
                format!("`{path}` differs\n   - expected {}\n   + actual   {}", show(&item.to_json()), show(actual));
            Location { span: item.span, ..self.at.clone() }.failure(Code::MISMATCH, message, None)
        };
        found.into_iter().take(MAX_DIFFERENCES).map(describe).collect()
    }

    pub(super) fn check_matchers(item: &Item, report: &mut Report) {
        match &item.content {
            Content::List(items) => items.iter().for_each(|item| Self::check_matchers(item, report)),
            Content::Map(entries) => {
                for entry in entries {
                    match did_you_mean(&entry.key, [CONTAINS, EXISTS]).filter(|_| entry.key.starts_with('$')) {
                        Some(meant) if meant != entry.key => {
                            report.unknown(
                                Code::UNKNOWN_KEY,
                                entry.key_span,
                                "unknown matcher".to_owned(),
                                &entry.key,
                                [meant],
                            );
                        }
                        Some(EXISTS) => drop(report.boolean(&entry.value, "`$exists`")),
                        _ => Self::check_matchers(&entry.value, report),
                    }
                }
            }
            Content::Scalar(_) | Content::Broken => {}
        }
    }
}

fn differences<'a>(item: &'a Item, actual: &'a Value, path: String, found: &mut Vec<Difference<'a>>) {
    let holds = match (&item.content, actual) {
        (Content::Map(entries), _) => {
            let mut holds = actual.is_object() || !entries.is_empty();
            for entry in entries {
                match entry.key.as_str() {
                    CONTAINS => holds &= contains(actual, &entry.value),
                    EXISTS => holds &= entry.value.to_json() != actual.is_null(),
                    key if actual.is_object() => {
                        let dot = if path.is_empty() { "" } else { "." };
                        differences(&entry.value, &actual[key], format!("{path}{dot}{key}"), found);
                    }
                    _ => holds = false,
                }
            }
            holds
        }
        (Content::List(items), Value::Array(values)) if items.len() == values.len() => {
            for (position, (item, value)) in items.iter().zip(values).enumerate() {
                differences(item, value, format!("{path}[{position}]"), found);
            }
            true
        }
        (Content::Scalar(Value::Number(x)), Value::Number(y)) if x.is_f64() || y.is_f64() => x.as_f64() == y.as_f64(),
        (Content::Scalar(value), _) => value == actual,
        _ => false,
    };
    if !holds {
        found.push((item, path, actual));
    }
}

fn contains(actual: &Value, part: &Item) -> bool {
    match actual {
        Value::String(text) => part.as_str().is_some_and(|part| text.contains(part)),
        Value::Array(values) => values.iter().any(|value| {
            let mut found = Vec::new();
            differences(part, value, String::new(), &mut found);
            found.is_empty()
        }),
        _ => false,
    }
}

fn show(value: &Value) -> String {
    let text = value.to_string();
    let size = value.as_array().map(|items| format!(" (a list of {})", items.len())).unwrap_or_default();
    match text.char_indices().nth(MAX_SHOWN_CHARS) {
        Some((end, _)) => format!("{}…{size}", &text[..end]),
        None => text + &size,
    }
}
