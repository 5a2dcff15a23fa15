//! Rows to text.

use std::borrow::Cow;

use runnel_flow::ColumnType;
use serde_json::Value;

use crate::{Column, Format, text};

/// Writes rows, piece by piece.
pub struct Writer {
    format: Format,
    columns: Vec<Column>,
}

impl Writer {
    /// A writer of these columns, in this order.
    pub fn new(format: Format, columns: Vec<Column>) -> Self {
        Self { format, columns }
    }

    /// What the file starts with.
    pub fn header(&self) -> String {
        let mut out = String::new();
        if self.format == Format::Csv {
            record(&mut out, self.columns.iter().map(|column| text::write(&column.name)));
        }
        out
    }

    /// Adds a row, as the table gives it.
    pub fn row(&self, out: &mut String, row: &Value) {
        match self.format {
            Format::Csv => record(out, self.columns.iter().map(|column| cell(column.kind, &row[&column.name]))),
            Format::Jsonl => *out += &format!("{row}\n"),
        }
    }
}

fn cell(kind: ColumnType, value: &Value) -> Cow<'_, str> {
    let guarded = |written: String| Cow::Owned(text::write(&written).into_owned());
    match (kind, value) {
        (_, Value::Null) => "".into(),
        (ColumnType::Json, _) => guarded(value.to_string()),
        (ColumnType::Decimal, Value::String(digits)) => digits.into(),
        (ColumnType::Datetime, _) => match value.as_i64().map(jiff::Timestamp::from_millisecond) {
            Some(Ok(at)) => guarded(at.to_string()),
            _ => guarded(value.to_string()),
        },
        (_, Value::String(written)) => text::write(written),
        _ => value.to_string().into(),
    }
}

/// Quotes any cell that a spreadsheet might split, whichever separator it is set to, since a part could be a formula.
fn record<'a>(out: &mut String, cells: impl Iterator<Item = Cow<'a, str>>) {
    for (index, cell) in cells.enumerate() {
        if index > 0 {
            out.push(',');
        }
        if cell.contains([',', ';', '\t', '|', '"', '\n', '\r']) {
            *out += &format!("\"{}\"", cell.replace('"', "\"\""));
        } else {
            *out += &cell;
        }
    }
    out.push('\n');
}
