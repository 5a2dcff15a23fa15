//! How each column type is declared, written and read.

use runnel_control::db::{self, Row};
use runnel_flow::{ColumnType, Timestamp};
use serde_json::{Number, Value};

use super::catalogue::Column;
use crate::encoding::from_text;
use crate::{Error, Result};

/// Up to 2^53, a float without a fraction stands for exactly one whole number.
const MAX_EXACT_FLOAT: f64 = (1u64 << 53) as f64;

/// The column in `CREATE TABLE` or `ADD COLUMN`.
///
/// `required` is checked when a row is written and `unique` is an index, so neither needs the table rebuilt to change.
pub(super) fn declaration(column: &Column) -> String {
    let name = &column.sql_name;
    match column.spec.kind {
        ColumnType::String | ColumnType::Json => format!("{name} TEXT"),
        ColumnType::Int | ColumnType::Boolean | ColumnType::Datetime => format!("{name} INTEGER"),
        // REAL would round large integers. SQLite compares the two kinds by value.
        ColumnType::Number => format!("{name} ANY CHECK (typeof({name}) <> 'text' AND typeof({name}) <> 'blob')"),
    }
}

/// The column in a `SELECT`. Text is read as bytes, which survive a NUL.
pub(super) fn reading(column: &Column) -> String {
    match column.spec.kind {
        ColumnType::String => format!("CAST({} AS BLOB)", column.sql_name),
        _ => column.sql_name.clone(),
    }
}

/// The SQL value for a JSON one; `None` if it is not of the type.
pub(super) fn encode(kind: ColumnType, value: &Value) -> Option<db::Value> {
    match (kind, value) {
        (_, Value::Null) => Some(db::Value::Null),
        (ColumnType::Json, value) => Some(db::Value::Text(value.to_string())),
        (ColumnType::String, Value::String(text)) => Some(db::Value::Text(text.clone())),
        (ColumnType::Boolean, Value::Bool(flag)) => Some(db::Value::Integer((*flag).into())),
        (ColumnType::Number, Value::Number(number)) => match whole(number) {
            Some(number) => Some(db::Value::Integer(number)),
            // An integer past the signed range is refused rather than rounded.
            None => number.as_f64().filter(|_| number.is_f64()).map(db::Value::Real),
        },
        (ColumnType::Int, Value::Number(number)) => whole(number).map(db::Value::Integer),
        (ColumnType::Datetime, Value::Number(number)) => {
            whole(number).filter(|&millis| jiff::Timestamp::from_millisecond(millis).is_ok()).map(db::Value::Integer)
        }
        (ColumnType::Datetime, Value::String(text)) => parse_time(text).map(db::Value::Integer),
        _ => None,
    }
}

/// Takes the next column of a row, as [`reading`] selected it.
pub(super) fn decode(kind: ColumnType, row: &mut Row) -> Result<Value> {
    Ok(match kind {
        ColumnType::String => row.next::<Option<String>>()?.into(),
        ColumnType::Int | ColumnType::Datetime => row.next::<Option<i64>>()?.into(),
        ColumnType::Boolean => row.next::<Option<bool>>()?.into(),
        ColumnType::Json => row.next::<Option<String>>()?.map(from_text).transpose()?.unwrap_or_default(),
        ColumnType::Number => match row.next()? {
            db::Value::Null => Value::Null,
            db::Value::Integer(number) => number.into(),
            db::Value::Real(number) => number.into(),
            _ => return Err(Error::Corrupt("a number column holds something else".into())),
        },
    })
}

/// What a value of the type must be, for a message about this one.
pub(super) fn expectation(kind: ColumnType, value: &Value) -> &'static str {
    match kind {
        ColumnType::String => "text",
        ColumnType::Number if value.is_number() => "a number that fits 64 signed bits if it is whole",
        ColumnType::Number => "a number",
        ColumnType::Int => "a whole number that fits 64 signed bits",
        ColumnType::Boolean => "true or false",
        ColumnType::Datetime => "epoch milliseconds or an RFC 3339 time such as 2026-01-31T09:00:00Z",
        ColumnType::Json => "JSON",
    }
}

fn whole(number: &Number) -> Option<i64> {
    let exact = |float: &f64| float.fract() == 0.0 && float.abs() <= MAX_EXACT_FLOAT;
    number.as_i64().or_else(|| number.as_f64().filter(exact).map(|float| float as i64))
}

fn parse_time(text: &str) -> Option<Timestamp> {
    text.trim().parse().ok().map(jiff::Timestamp::as_millisecond)
}
