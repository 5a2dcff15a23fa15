//! What differs from one run to the next, and so has no place in a test: ids, times, links and secrets.

use std::collections::HashSet;
use std::sync::LazyLock;

use regex::{Captures, Regex};
use serde_json::{Value, json};

const PLACEHOLDER: &str = "runnelsecret[0-9a-f]{32}";
const MADE_UP: [&str; 5] = [
    // A resume link, a ULID, a UUID, and a time as text and as milliseconds.
    "https?(://|%3A%2F%2F)[^ \"]*?(/|%2F)resume(/|%2F)[A-Za-z0-9_-]+",
    "[0-7][0-9A-HJKMNP-TV-Z]{25}",
    "[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}",
    "[0-9]{4}-[0-9]{2}-[0-9]{2}T[0-9]{2}(:|%3A)[0-9]{2}(:|%3A)[0-9.]+",
    "[0-9]{13}",
];

static SECRET: LazyLock<Regex> = LazyLock::new(|| Regex::new(PLACEHOLDER).expect("the pattern is fixed"));
static ANY: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(&format!("{PLACEHOLDER}|{}", MADE_UP.join("|"))).expect("the pattern is fixed"));

/// Knows the ids and times that a test itself provides, which are the same whenever it runs.
pub(super) struct Volatile(HashSet<String>);

impl Volatile {
    pub fn apart_from(provided: &Value) -> Self {
        let text = provided.to_string();
        Self(
            ANY.find_iter(&text)
                .filter(|found| !SECRET.is_match(found.as_str()))
                .map(|found| found.as_str().to_owned())
                .collect(),
        )
    }

    /// The text with `*` for each volatile part.
    pub fn pattern(&self, text: &str) -> String {
        ANY.replace_all(
            text,
            |found: &Captures<'_>| if self.0.contains(&found[0]) { found[0].to_owned() } else { "*".to_owned() },
        )
        .into_owned()
    }

    /// An expectation that asks of each volatile value only that it is there.
    pub fn expectation(&self, value: Value) -> Value {
        let is_steady = |text: &str| self.pattern(text) == text;
        match value {
            Value::Array(items) => items.into_iter().map(|item| self.expectation(item)).collect(),
            // A seeded value starts at its first revision, whichever it had.
            Value::Object(entries) => (entries.into_iter())
                .filter(|(key, _)| key != "revision" && !key.starts_with('$') && is_steady(key))
                .map(|(key, item)| (key, self.expectation(item)))
                .collect(),
            scalar if is_steady(&scalar.to_string()) => scalar,
            _ => json!({ "$exists": true }),
        }
    }
}

/// A placeholder is no secret, but means nothing outside its run.
pub(super) fn without_placeholders(value: &Value) -> Value {
    runnel_types::json::from_stored(SECRET.replace_all(&value.to_string(), "[secret]").as_bytes()).unwrap_or_default()
}
