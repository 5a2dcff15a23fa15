//! What a table's expressions see: `row`, `old`, `action` and `user`.

use std::borrow::Cow;

use runnel_expr::is_truthy;
use runnel_flow::ColumnType;
use runnel_flow::table::{Action, Formula, Rule};
use runnel_types::{Fault, Timestamp};
use serde_json::{Number, Value};

use crate::tables::table::Table;
use crate::tables::validate::Violations;

pub(super) struct Scope<'a> {
    pub table: &'a Table,
    pub old: Option<&'a Value>,
    pub action: Action,
    pub now: Timestamp,
    user: &'a Value,
}

impl<'a> Scope<'a> {
    pub(super) fn of_write(table: &'a Table, old: Option<&'a Value>, user: &'a Value, now: Timestamp) -> Self {
        Self { table, old, action: if old.is_some() { Action::Update } else { Action::Create }, user, now }
    }

    pub(super) fn eval(&self, formula: &Formula, row: &Value) -> Result<Value, Fault> {
        let (row, old) = (with_numbers(self.table, row), with_numbers(self.table, self.old.unwrap_or(&Value::Null)));
        formula.eval(
            &[("row", &row), ("old", &old), ("action", &self.action.as_str().into()), ("user", self.user)],
            self.now,
        )
    }

    /// Tells whether the row passes a rule's `check`, and reports it if not. One that cannot be evaluated fails.
    pub(super) fn check(&self, rule: &Rule, formula: &Formula, row: &Value, found: &mut Violations) -> bool {
        let source = rule.check.as_deref().unwrap_or_default();
        let message = match self.eval(formula, row) {
            Ok(verdict) if is_truthy(&verdict) => return true,
            Ok(_) => rule.message.clone().unwrap_or_else(|| format!("the check `{source}` does not hold")),
            Err(fault) => format!("the check `{source}` cannot be evaluated: {}", fault.message),
        };
        found.report(rule.field.as_deref(), "check", || message);
        false
    }
}

/// The row with its decimals as numbers, which expressions can calculate with.
pub(in crate::tables) fn with_numbers<'a>(table: &Table, row: &'a Value) -> Cow<'a, Value> {
    let mut row = Cow::Borrowed(row);
    for column in table.columns().iter().filter(|column| column.spec.kind == ColumnType::Decimal) {
        if let Some(number) = row[&column.spec.name].as_str().and_then(|text| text.parse::<Number>().ok()) {
            row.to_mut()[&column.spec.name] = number.into();
        }
    }
    row
}
