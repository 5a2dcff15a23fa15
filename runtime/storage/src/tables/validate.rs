//! Checks a row against its table, and reports all that is wrong with it at once.

use runnel_control::db;
use runnel_flow::{ColumnType, Fault, json};
use serde::Serialize;
use serde_json::Value;

use super::catalogue::{Column, SYSTEM_COLUMNS, Table};
use super::cell;
use crate::DataLimits;
use crate::data::check;

/// A report past this length helps nobody, and each unknown column costs a search for a near name.
const MAX_VIOLATIONS: usize = 100;

/// The rest are in the details only.
const MAX_IN_MESSAGE: usize = 10;

/// A checked value for each of the table's columns that the row names.
pub(super) type Cells = Vec<Option<db::Value>>;

/// Whether a row is new, and so must have every required column, or changes one that exists.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Create,
    Update,
}

#[derive(Serialize)]
struct Violation {
    /// The index in a batch.
    #[serde(skip_serializing_if = "Option::is_none")]
    row: Option<usize>,
    field: Option<String>,
    rule: &'static str,
    message: String,
}

/// Gathers the violations of one row, or of a batch.
pub(super) struct Validator<'a> {
    table: &'a Table,
    limits: DataLimits,
    violations: Vec<Violation>,
    /// The index of the row in hand, in a batch.
    pub row: Option<usize>,
}

/// Checks a single row.
pub(super) fn row(table: &Table, limits: &DataLimits, row: &Value, action: Action) -> Result<Cells, Fault> {
    let mut validator = Validator::new(table, limits);
    let cells = validator.check(row, action);
    validator.finish().map(|()| cells)
}

impl<'a> Validator<'a> {
    pub(super) fn new(table: &'a Table, limits: &DataLimits) -> Self {
        Self { table, limits: *limits, violations: Vec::new(), row: None }
    }

    /// The cells may be stored only if [`finish`](Self::finish) then succeeds.
    pub(super) fn check(&mut self, row: &Value, action: Action) -> Cells {
        let table = self.table;
        let mut cells = vec![None; table.columns().len()];
        let Value::Object(fields) = row else {
            self.report(None, "type", || format!("a row must be an object, not {}", check::describe(row)));
            return cells;
        };
        for (name, value) in fields {
            match table.position(name) {
                Some(index) => cells[index] = self.cell(&table.columns()[index], value),
                None if SYSTEM_COLUMNS.contains(&name.as_str()) => {
                    self.report(Some(name), "read_only", || format!("`{name}` is set by Runnel; leave it out"));
                }
                None => self.report(Some(name), "unknown", || {
                    format!("there is no column `{}`{}", check::excerpt(name), table.column_hint(name))
                }),
            }
        }
        for name in table.columns().iter().filter(|column| column.spec.required).map(|column| &column.spec.name) {
            let blank = |value: &Value| value.is_null() || value == "";
            if fields.get(name).map_or(action == Action::Create, blank) {
                self.report(Some(name), "required", || format!("`{name}` is required"));
            }
        }
        cells
    }

    fn cell(&mut self, column: &Column, value: &Value) -> Option<db::Value> {
        let (name, kind) = (&column.spec.name, column.spec.kind);
        let encoded = match (kind, value) {
            (ColumnType::Json, value) if !value.is_null() => {
                check::encode(name, value, &self.limits).map(|text| Some(db::Value::Text(text)))
            }
            (ColumnType::String, Value::String(_)) => {
                check::size(name, json::encoded_len(value), &self.limits).map(|()| cell::encode(kind, value))
            }
            _ => Ok(cell::encode(kind, value)),
        };
        match encoded {
            Ok(Some(cell)) => return Some(cell),
            Ok(None) => self.report(Some(name), "type", || {
                format!("`{name}` must be {}, not {}", cell::expectation(kind, value), check::describe(value))
            }),
            Err(fault) => self.report(Some(name), "size", || fault.message),
        }
        None
    }

    fn report(&mut self, field: Option<&str>, rule: &'static str, message: impl FnOnce() -> String) {
        if self.violations.len() < MAX_VIOLATIONS {
            self.violations.push(Violation {
                row: self.row,
                field: field.map(check::excerpt),
                rule,
                message: message(),
            });
        }
    }

    pub(super) fn finish(self) -> Result<(), Fault> {
        if self.violations.is_empty() {
            return Ok(());
        }
        let line = |violation: &Violation| match violation.row {
            Some(index) => format!("rows[{index}]: {}", violation.message),
            None => violation.message.clone(),
        };
        let mut lines: Vec<_> = self.violations.iter().take(MAX_IN_MESSAGE).map(line).collect();
        if self.violations.len() > MAX_IN_MESSAGE {
            lines.push("and more".into());
        }
        let what = if self.row.is_some() { "batch" } else { "row" };
        let message = format!("the table `{}` refused the {what}: {}", self.table.name, lines.join("; "));
        Err(Fault::new("VALIDATION_FAILED", message).with_details(serde_json::json!(self.violations)))
    }
}

/// Explains a write that a unique index stopped. Any other error is passed on.
pub(super) fn explain_duplicate(table: &Table, cells: &Cells, row: Option<usize>, error: db::Error) -> crate::Error {
    // SQLite names the column as `table.column`.
    let text = error.to_string();
    let named = text
        .split_once(&format!("{}.", table.sql_name))
        .and_then(|(_, rest)| rest.split(|c: char| !c.is_alphanumeric()).next());
    let index = table.columns().iter().position(|column| Some(column.sql_name.as_str()) == named);
    let Some(index) = index.filter(|_| error.is_duplicate()) else { return error.into() };
    let name = &table.columns()[index].spec.name;
    let value = match &cells[index] {
        Some(db::Value::Text(text)) => format!("`{}`", check::excerpt(text)),
        Some(db::Value::Integer(number)) => number.to_string(),
        Some(db::Value::Real(number)) => number.to_string(),
        _ => "this value".into(),
    };
    let problem = format!("`{name}` is unique, and another row has {value}");
    let place = row.map(|index| format!("rows[{index}]: ")).unwrap_or_default();
    let message = format!("the table `{}` refused a duplicate: {place}{problem}", table.name);
    let violation = Violation { row, field: Some(name.clone()), rule: "unique", message: problem };
    Fault::new("CONFLICT", message).with_details(serde_json::json!([violation])).into()
}
