//! Formats rows as text for people.

use serde_json::Value;

use crate::output::{self, cell};

/// Formats a string without quotes, null as nothing, and any other value as JSON.
pub fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        other => other.to_string(),
    }
}

/// Returns the items of a JSON array, or none if the value is not an array.
pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// Formats a row with one line for each field.
pub fn row(row: &Value) -> String {
    output::fields(row.as_object().into_iter().flatten().map(|(name, value)| (name.as_str(), plain(value))))
}

/// Formats rows as a table. The timestamps that every row has are left out, since `get` and `--json` show them.
pub fn rows(rows: &[Value], when_empty: &str) -> String {
    let mut header = Vec::new();
    for name in rows.iter().filter_map(Value::as_object).flat_map(|row| row.keys()).map(String::as_str) {
        if !header.contains(&name) && !matches!(name, "_created_at" | "_updated_at") {
            header.push(name);
        }
    }
    output::table(&header, rows.iter().map(|row| header.iter().map(|name| cell(&plain(&row[*name])))), when_empty)
}

/// Formats the result of an aggregation, with a line for each group and a column for each statistic.
pub fn groups(answer: &Value) -> String {
    let flat = |group: &Value| -> Value {
        let parts = group.as_object().into_iter().flatten().flat_map(|(part, value)| match value.as_object() {
            Some(values) if part == "group" => values.clone().into_iter().collect(),
            Some(figures) => {
                figures.iter().map(|(column, figure)| (format!("{part}({column})"), figure.clone())).collect()
            }
            None => vec![(part.clone(), value.clone())],
        });
        parts.collect()
    };
    let lines = rows(&items(&answer["groups"]).iter().map(flat).collect::<Vec<_>>(), "No rows.");
    if answer["has_more"] == true { format!("{lines}\n\nThere are more groups: add --offset") } else { lines }
}

/// Formats audit entries, with a line for each change.
pub fn audit(entries: &[Value]) -> String {
    let line = |entry: &Value| {
        let change = |(column, change): (&String, &Value)| match (plain(&change["old"]), plain(&change["new"])) {
            (old, new) if entry["action"] == "update" => format!("{column}: {old} -> {new}"),
            (old, new) => format!("{column}: {old}{new}"),
        };
        let changes: Vec<_> = entry["changes"].as_object().into_iter().flatten().map(change).collect();
        let by =
            entry["api_key"].as_str().map_or_else(|| format!("run {}", plain(&entry["execution_id"])), str::to_owned);
        let at = entry["at"].as_i64().and_then(|at| jiff::Timestamp::from_millisecond(at).ok());
        [
            at.map(|at| format!("{at:.0}")).unwrap_or_default(),
            plain(&entry["row_id"]),
            plain(&entry["action"]),
            by,
            cell(&changes.join(", ")),
        ]
    };
    output::table(&["WHEN", "ROW", "ACTION", "BY", "CHANGES"], entries.iter().map(line), "No changes.")
}
