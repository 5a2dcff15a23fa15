//! Printing. Nothing else writes to standard output, because `println!` panics on a closed pipe.

mod plain_json;
mod yaml;

use std::fmt::Display;
use std::io::{ErrorKind, Write};

use comfy_table::{Table, presets};
pub use plain_json::plain_json;
use serde_json::Value;
pub use yaml::yaml;

use crate::error::{Error, Result};

/// A longer cell would push the other columns off the screen. `--json` has the whole value.
const MAX_CELL_CHARS: usize = 100;

/// Prints bytes as they are.
pub fn raw(bytes: &[u8]) -> Result {
    let mut stdout = std::io::stdout().lock();
    stdout.write_all(bytes).and_then(|()| stdout.flush()).map_err(|error| match error.kind() {
        ErrorKind::BrokenPipe => Error::OutputClosed,
        _ => Error::io("write to", "standard output")(error),
    })
}

/// Prints text for people, and ends the line.
pub fn text(text: &str) -> Result {
    raw(format!("{}\n", printable(text)).as_bytes())
}

/// Prints JSON on one line.
pub fn json(value: &Value) -> Result {
    raw(format!("{value}\n").as_bytes())
}

/// Tells the person at the terminal something that is no part of the result.
pub fn note(text: &str) {
    // A closed standard error is no reason to fail.
    let _ = writeln!(std::io::stderr(), "{}", printable(text));
}

/// Spells out control characters, so that text from a webhook cannot drive the terminal.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() && !matches!(character, '\n' | '\t') {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// Lays rows out in columns, or gives `when_empty` if there are none.
pub fn table<Row: IntoIterator<Item = String>>(
    header: &[&str],
    rows: impl IntoIterator<Item = Row>,
    when_empty: &str,
) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(header);
    table.add_rows(rows.into_iter().map(|row| row.into_iter().collect::<Vec<_>>()));
    if table.is_empty() {
        return when_empty.to_owned();
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

/// One `name  value` line for each field that has a value.
pub fn fields<'a>(fields: impl IntoIterator<Item = (&'a str, String)>) -> String {
    let fields: Vec<_> = fields.into_iter().filter(|(_, value)| !value.is_empty()).collect();
    let width = fields.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    fields.iter().map(|(name, value)| format!("{name:width$}  {value}")).collect::<Vec<_>>().join("\n")
}

/// Text cut down to fit one cell of a table.
pub fn cell(text: &str) -> String {
    let mut cell: String = text.chars().take(MAX_CELL_CHARS).map(|c| if c == '\n' { ' ' } else { c }).collect();
    if text.chars().nth(MAX_CELL_CHARS).is_some() {
        cell.push('…');
    }
    cell
}

/// "1 flow", "2 flows".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// "v3", or "-" for none.
pub fn version(number: impl Into<Option<u32>>) -> String {
    number.into().map_or_else(|| "-".to_owned(), |number| format!("v{number}"))
}

/// Adds how to see the next page, if there is one.
pub fn paged(page: String, next_cursor: Option<impl Display>) -> String {
    match next_cursor {
        Some(cursor) => format!("{page}\n\nThere is more: add --cursor {cursor}"),
        None => page,
    }
}
