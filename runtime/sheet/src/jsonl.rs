//! Reads JSON Lines.

use std::collections::HashSet;
use std::io::{Read, Seek};

use runnel_flow::ColumnType;
use runnel_types::{Fault, json};
use serde_json::Value;

use crate::cell::Style;
use crate::header::{Columns, NameMatch};
use crate::lines::{Lines, is_fence};
use crate::problem::Problems;
use crate::{Problem, Row};

/// The most distinct unknown keys. A file with more is taken to be meant for another table.
const MAX_UNKNOWN_KEYS: usize = 100;

pub(crate) fn read(
    mut lines: Lines<impl Read + Seek>,
    columns: &Columns,
    style: &Style,
    notes: &mut Vec<String>,
    mut on_row: impl FnMut(u64, Row) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let (mut problems, mut unknown_keys) = (Problems::default(), HashSet::new());
    while let Some(text) = lines.next()? {
        if text.trim().is_empty() || is_fence(text) {
            continue;
        }
        let (parsed, line) = (object(text), lines.number);
        let fields = match parsed {
            Ok(fields) => fields,
            Err((column, message)) => {
                problems.add(Problem::at(line, column, message))?;
                continue;
            }
        };
        let (mut row, mut unknown) = (Row::new(), Vec::new());
        for (name, value) in fields {
            match columns.lookup(&name) {
                NameMatch::Column(column) => match typed(style, column.kind, value) {
                    Ok(_) if row.contains_key(&column.name) => {
                        problems.add(Problem::at(line, &column.name, "two keys stand for this column; delete one"))?;
                    }
                    Ok(value) => drop(row.insert(column.name.clone(), value)),
                    Err(message) => problems.add(Problem::at(line, &column.name, message))?,
                },
                NameMatch::Unknown => unknown.push(name),
                NameMatch::Derived => {}
            }
        }
        if (row.is_empty() && !unknown.is_empty()) || unknown_keys.len() + unknown.len() > MAX_UNKNOWN_KEYS {
            let names = columns.names().collect::<Vec<_>>().join(", ");
            problems
                .add(Problem::on_line(line, format!("the keys are not the table's columns, which are: {names}")))?;
            continue;
        }
        for name in unknown {
            match columns.check_unknown(&name, |column| row.contains_key(column)) {
                Ok(note) => notes.extend(unknown_keys.insert(name).then_some(note)),
                Err(message) => problems.add(Problem::at(line, &name, message))?,
            }
        }
        on_row(line, row)?;
    }
    problems.finish()
}

/// Parses a line as an object, or returns the position and the cause of the error.
fn object(line: &str) -> Result<Row, (u64, String)> {
    let remedy = "JSON Lines has one whole object on each line, as `jq -c` writes it";
    match json::parse(line.trim_end().as_bytes(), 0) {
        Ok(Value::Object(fields)) => Ok(fields),
        Ok(_) => Err((1, format!("this is not an object; {remedy}"))),
        Err(fault) => {
            let cause = fault.message.split(" at line ").next().unwrap_or_default();
            Err((fault.details["column"].as_u64().unwrap_or(1), format!("{cause}; {remedy}")))
        }
    }
}

/// Converts a value to its column's type. JSON values already have types, so only a string in a column of another type
/// is parsed like a CSV cell.
fn typed(style: &Style, kind: ColumnType, value: Value) -> Result<Value, String> {
    match (kind, &value) {
        (ColumnType::String | ColumnType::Json, _) => Ok(value),
        (ColumnType::Decimal | ColumnType::Number, Value::String(text)) if text.parse::<f64>().is_ok() => {
            style.with_point().value(kind, text)
        }
        (_, Value::String(text)) => style.value(kind, text),
        _ => Ok(value),
    }
}
