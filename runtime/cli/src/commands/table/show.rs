//! Rows as text for people.

use serde_json::Value;

use crate::output::{self, cell};

/// Text without quotes, nothing for null, and anything else as JSON.
pub fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        other => other.to_string(),
    }
}

/// The items of a list; none of anything else.
pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// One line a field.
pub fn row(row: &Value) -> String {
    output::fields(row.as_object().into_iter().flatten().map(|(name, value)| (name.as_str(), plain(value))))
}

/// One line a row. The times that every row has are left to `get` and `--json`.
pub fn rows(rows: &[Value], when_empty: &str) -> String {
    let mut header = Vec::new();
    for name in rows.iter().filter_map(Value::as_object).flat_map(|row| row.keys()).map(String::as_str) {
        if !header.contains(&name) && !matches!(name, "_created_at" | "_updated_at") {
            header.push(name);
        }
    }
    output::table(&header, rows.iter().map(|row| header.iter().map(|name| cell(&plain(&row[*name])))), when_empty)
}
