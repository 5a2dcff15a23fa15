//! Reading JSON Lines.

use std::collections::HashSet;
use std::io::{Read, Seek};

use runnel_flow::ColumnType;
use runnel_types::{Fault, json};
use serde_json::Value;

use crate::cell::Style;
use crate::header::{Columns, Meaning};
use crate::lines::{Lines, is_fence};
use crate::problem::Problems;
use crate::{Problem, Row};

/// A file with more unknown keys than this is not about this table.
const MAX_STRANGERS: usize = 100;

pub(crate) fn read(
    mut lines: Lines<impl Read + Seek>,
    columns: &Columns,
    style: &Style,
    notes: &mut Vec<String>,
    mut take: impl FnMut(u64, Row) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let (mut problems, mut strangers) = (Problems::default(), HashSet::new());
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
            match columns.meaning(&name) {
                Meaning::Column(column) => match typed(style, column.kind, value) {
                    Ok(_) if row.contains_key(&column.name) => {
                        problems.add(Problem::at(line, &column.name, "two keys stand for this column; delete one"))?;
                    }
                    Ok(value) => drop(row.insert(column.name.clone(), value)),
                    Err(message) => problems.add(Problem::at(line, &column.name, message))?,
                },
                Meaning::Unknown => unknown.push(name),
                Meaning::Derived => {}
            }
        }
        if (row.is_empty() && !unknown.is_empty()) || strangers.len() + unknown.len() > MAX_STRANGERS {
            let names = columns.names().collect::<Vec<_>>().join(", ");
            problems
                .add(Problem::on_line(line, format!("the keys are not the table's columns, which are: {names}")))?;
            continue;
        }
        for name in unknown {
            match columns.stranger(&name, |column| row.contains_key(column)) {
                Ok(note) => notes.extend(strangers.insert(name).then_some(note)),
                Err(message) => problems.add(Problem::at(line, &name, message))?,
            }
        }
        take(line, row)?;
    }
    problems.finish()
}

/// A line's object, or the position and cause of its flaw.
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

/// JSON says what is text, so only text in a column of another type is read as a cell is.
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
