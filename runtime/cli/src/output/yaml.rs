//! Formats JSON values as YAML in the style of hand-written test files: a value that fits on one line stays on one.

use serde_json::Value;

const WIDTH: usize = 110;

/// Formats a value as a whole YAML document.
pub fn yaml(value: &Value) -> String {
    block(value, 0).trim_start().to_owned()
}

/// Formats a value in block style, with each entry on a line of its own.
fn block(value: &Value, indent: usize) -> String {
    let margin = format!("\n{}", " ".repeat(indent));
    let after = |head: String, item: &Value, is_listed: bool| {
        let line = inline(item);
        let is_empty = matches!(line.as_str(), "{}" | "[]");
        match item {
            Value::Object(_) | Value::Array(_) if !is_empty && indent + head.len() + line.len() >= WIDTH => {
                let nested = block(item, indent + 2);
                if is_listed {
                    format!("{margin}{head} {}", nested.trim_start())
                } else {
                    format!("{margin}{head}{nested}")
                }
            }
            _ => format!("{margin}{head} {line}"),
        }
    };
    match value {
        Value::Object(entries) => {
            entries.iter().map(|(key, item)| after(format!("{}:", text(key)), item, false)).collect()
        }
        Value::Array(items) => items.iter().map(|item| after("-".to_owned(), item, true)).collect(),
        scalar => inline(scalar),
    }
}

fn inline(value: &Value) -> String {
    match value {
        Value::Object(entries) if !entries.is_empty() => {
            let entries: Vec<_> =
                entries.iter().map(|(key, item)| format!("{}: {}", text(key), inline(item))).collect();
            format!("{{ {} }}", entries.join(", "))
        }
        Value::Array(items) => format!("[{}]", items.iter().map(inline).collect::<Vec<_>>().join(", ")),
        Value::String(string) => text(string),
        other => other.to_string(),
    }
}

/// Formats a string. It is quoted unless it is a word that YAML can only read as a string.
fn text(text: &str) -> String {
    let is_plain = text.starts_with(|c: char| c.is_ascii_alphabetic() || "$_".contains(c))
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "$_-./".contains(c))
        && !["null", "true", "false"].contains(&text.to_lowercase().as_str());
    if is_plain {
        return text.to_owned();
    }
    // JSON leaves these characters unescaped, but YAML allows them only in escaped form.
    let needs_escape =
        |c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}');
    let escape = |c: char| if needs_escape(c) { format!("\\u{:04x}", u32::from(c)) } else { c.to_string() };
    Value::from(text).to_string().chars().map(escape).collect()
}
