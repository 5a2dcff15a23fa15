//! Applies the rules for values and filters without a database, so that a flow can be checked before it runs.

use runnel_flow::ColumnSpec;
use serde_json::Value;

use super::filter::{Condition, Operator};
use super::table::Field;
use super::validate::{self, Violations};
use crate::DataLimits;
use crate::data::check::excerpt;

/// Says why a write would refuse the value for the column's type, if it would.
pub fn check_value(column: &ColumnSpec, value: &Value) -> Result<(), String> {
    // The size of a value is not checked, because the limit depends on the server.
    let limits = DataLimits { max_value_bytes: usize::MAX, max_json_depth: usize::MAX, ..DataLimits::default() };
    let mut violations = Violations::default();
    let cell = validate::check_value(column, &limits, value, &mut violations);
    cell.map(drop).ok_or_else(|| violations.first_message().to_owned())
}

/// Says why a query would refuse the operator, or its use on a column and a value.
pub fn check_filter(operator: &str, operands: Option<(&ColumnSpec, &Value)>) -> Result<(), String> {
    let known = Operator::NAMES.into_iter().find(|(name, _)| *name == operator);
    let (_, operator) = known.ok_or_else(|| format!("there is no operator `{}`", excerpt(operator)))?;
    let Some((ColumnSpec { name, kind, precision, .. }, value)) = operands else { return Ok(()) };
    let field = Field { name, sql_name: name, kind: Some(*kind), precision: *precision };
    Condition::default().term(field, operator, value).map(drop).map_err(|fault| fault.message)
}
