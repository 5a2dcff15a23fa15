//! The variables that a table's expressions can read: `row`, `old`, `action` and `user`.

use std::borrow::Cow;

use runnel_expr::is_truthy;
use runnel_flow::ColumnType;
use runnel_flow::table::{Action, Formula, Rule};
use runnel_types::{Fault, Timestamp};
use serde_json::{Number, Value};

use crate::Tx;
use crate::tables::table::Table;
use crate::tables::validate::Violations;
use crate::work::{self, EVALUATION_COST, WorkMeter};

/// A result costs this many times the work of copying it, because it is checked, converted, and kept in memory until
/// its batch is stored.
const RESULT_FACTOR: usize = 16;

pub(in crate::tables) struct Scope<'a> {
    pub table: &'a Table,
    pub old: Option<&'a Value>,
    pub action: Action,
    pub now: Timestamp,
    pub work: &'a WorkMeter,
    user: &'a Value,
}

impl<'a> Scope<'a> {
    pub(in crate::tables) fn of_write(tx: &'a Tx, table: &'a Table, old: Option<&'a Value>, user: &'a Value) -> Self {
        let action = if old.is_some() { Action::Update } else { Action::Create };
        Self { table, old, action, user, now: tx.now(), work: &tx.work }
    }

    /// Evaluates a formula and charges its work to the write. Once the write is over its limit, this fails at once.
    pub(in crate::tables) fn eval(&self, formula: &Formula, row: &Value) -> Result<Value, Fault> {
        if !self.work.charge(EVALUATION_COST) {
            return Err(work::exceeded());
        }
        let (row, old) = (with_numbers(self.table, row), with_numbers(self.table, self.old.unwrap_or(&Value::Null)));
        let (result, spent) = formula.eval(
            &[("row", &row), ("old", &old), ("action", &self.action.as_str().into()), ("user", self.user)],
            self.now,
        );
        let copies = [&row, &old].into_iter().filter(|row| matches!(row, Cow::Owned(_)));
        let copying: usize = copies.map(|copy| work::copy_cost(copy)).sum();
        self.work.charge(spent + copying + result.as_ref().map_or(0, |value| RESULT_FACTOR * work::copy_cost(value)));
        result
    }

    /// Returns whether the row passes a rule's `check`, and reports a violation if not. A check that cannot be
    /// evaluated fails.
    pub(super) fn check(&self, rule: &Rule, formula: &Formula, row: &Value, violations: &mut Violations) -> bool {
        let source = rule.check.as_deref().unwrap_or_default();
        let message = match self.eval(formula, row) {
            Ok(result) if is_truthy(&result) => return true,
            Ok(_) => rule.message.clone().unwrap_or_else(|| format!("the check `{source}` does not hold")),
            Err(fault) => format!("the check `{source}` cannot be evaluated: {}", fault.message),
        };
        violations.report(rule.field.as_deref(), "check", || message);
        false
    }
}

/// Returns the row with its decimals converted from text to numbers, so that expressions can calculate with them.
pub(in crate::tables) fn with_numbers<'a>(table: &Table, row: &'a Value) -> Cow<'a, Value> {
    let mut row = Cow::Borrowed(row);
    for column in table.columns().iter().filter(|column| column.spec.kind == ColumnType::Decimal) {
        if let Some(number) = row[&column.spec.name].as_str().and_then(|text| text.parse::<Number>().ok()) {
            row.to_mut()[&column.spec.name] = number.into();
        }
    }
    row
}
