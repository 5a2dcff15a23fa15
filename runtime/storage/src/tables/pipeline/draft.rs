//! Computes the row that a write would store, and reports its violations.
//!
//! The steps are, in order: the given values, defaults, computed columns, the transition with its guard and `set`, and
//! the rules. The rules come last so that they see the row exactly as it would be stored.

use runnel_expr::is_truthy;
use runnel_flow::table::{Formula, Hook, States};
use runnel_flow::{ColumnSpec, ColumnType};
use serde_json::{Map, Value, json};
use ulid::Ulid;

use super::scope::Scope;
use crate::data::check::excerpt;
use crate::tables::behaviour::RuleKind;
use crate::tables::decimal::Decimal;
use crate::tables::table::{CREATED_AT, ID, Table, UPDATED_AT};
use crate::tables::validate::{self, Cells, Violations};
use crate::tables::{access, cell};
use crate::{Actor, DataLimits, Result};

const STATE_RULE: &str = "state_machine";

/// What drafting a row needs to know about the write that it belongs to.
pub(super) struct WriteContext<'a> {
    pub scope: Scope<'a>,
    pub actor: &'a Actor,
    pub limits: DataLimits,
    pub allow_any_state: bool,
}

/// A row as a write would store it.
pub(super) struct Draft {
    /// The whole row after the change.
    pub row: Value,
    /// The cells that the write sets.
    pub cells: Cells,
    /// The index of the transition that the write makes, if any.
    pub transition: Option<usize>,
    /// The columns without a usable value. Rules that read one are skipped, since they would only repeat its violation.
    invalid: Vec<usize>,
}

impl Draft {
    pub(super) fn of(context: &WriteContext<'_>, id: Ulid, input: &Value, violations: &mut Violations) -> Result<Self> {
        let Scope { table, old, now, .. } = context.scope;
        let behaviour = table.behaviour()?;
        let mut row = old.cloned().unwrap_or_else(|| empty_row(table, id));
        row[UPDATED_AT] = row[UPDATED_AT].as_i64().max(old.map(|_| now)).into();
        let mut draft = Self { row, cells: vec![None; table.columns().len()], transition: None, invalid: Vec::new() };
        let Some(fields) = validate::object(input, violations) else { return Ok(draft) };
        for (name, value) in fields {
            if let Some(index) =
                validate::resolve_column(table, name, violations).filter(|index| !behaviour.is_computed(*index))
            {
                draft.set(context, index, value, violations)?;
            }
        }
        for (index, default) in behaviour.defaults.iter().filter(|_| old.is_none()) {
            let is_required = table.columns()[*index].spec.required;
            if draft.cells[*index].as_ref().is_none_or(|cell| cell.is_null() && is_required)
                && !draft.invalid.contains(index)
            {
                draft.evaluate(context, *index, default, violations)?;
            }
        }
        let machine = table.features().states.as_ref().zip(behaviour.state_column);
        if let Some((states, column)) = machine.filter(|_| old.is_none()) {
            draft.apply_initial_state(context, states, column, violations)?;
        }
        draft.compute(context, violations)?;
        if let Some(((states, column), old)) = machine.zip(old) {
            draft.apply_transition(context, states, column, old, violations)?;
        }
        draft.apply_rules(context, violations)?;
        Ok(draft)
    }

    fn set(
        &mut self,
        context: &WriteContext<'_>,
        index: usize,
        value: &Value,
        violations: &mut Violations,
    ) -> Result<()> {
        let column = &context.scope.table.columns()[index];
        self.cells[index] = validate::check_value(&column.spec, &context.limits, value, violations);
        match &self.cells[index] {
            Some(cell) => self.row[&column.spec.name] = cell::decode(column.field(), cell.clone())?,
            None => self.invalid.push(index),
        }
        Ok(())
    }

    /// Sets a column to the value of an expression.
    fn evaluate(
        &mut self,
        context: &WriteContext<'_>,
        index: usize,
        formula: &Formula,
        violations: &mut Violations,
    ) -> Result<()> {
        let table = context.scope.table;
        let column = &table.columns()[index].spec;
        if self.invalid.contains(&index) || self.reads_invalid_column(table, formula) {
            self.invalid.push(index);
            return Ok(());
        }
        match context.scope.eval(formula, &self.row) {
            Ok(value) => self.set(context, index, &round_to_column(column, value), violations),
            // As in SQL, an expression that fails on a null input has a null result.
            Err(_) if formula.fields().iter().any(|name| self.row[name].is_null()) => {
                self.set(context, index, &Value::Null, violations)
            }
            Err(fault) => {
                violations.report(Some(&column.name), "computed", || {
                    format!("`{}` cannot be worked out: {}", column.name, fault.message)
                });
                self.invalid.push(index);
                Ok(())
            }
        }
    }

    fn reads_invalid_column(&self, table: &Table, formula: &Formula) -> bool {
        formula.fields().iter().filter_map(|name| table.position(name)).any(|index| self.invalid.contains(&index))
    }

    fn compute(&mut self, context: &WriteContext<'_>, violations: &mut Violations) -> Result<()> {
        let computed = &context.scope.table.behaviour()?.computed;
        computed.iter().try_for_each(|(index, formula)| self.evaluate(context, *index, formula, violations))
    }

    fn apply_initial_state(
        &mut self,
        context: &WriteContext<'_>,
        states: &States,
        column: usize,
        violations: &mut Violations,
    ) -> Result<()> {
        match self.row[&states.column].as_str() {
            None => self.set(context, column, &states.initial.as_str().into(), violations)?,
            Some(state) if state == states.initial || context.allow_any_state && states.has_state(state) => {}
            Some(state) => violations.report(Some(&states.column), STATE_RULE, || {
                format!("a new row starts with `{}` as `{}`, not `{}`", states.column, states.initial, excerpt(state))
            }),
        }
        Ok(())
    }

    fn apply_transition(
        &mut self,
        context: &WriteContext<'_>,
        states: &States,
        column: usize,
        old: &Value,
        violations: &mut Violations,
    ) -> Result<()> {
        let (table, name) = (context.scope.table, &states.column);
        // A row that was stored before the table had states counts as being in the initial state.
        let from = old[name].as_str().unwrap_or(&states.initial);
        let to = self.row[name].as_str().map(str::to_owned);
        if self.row[name] == old[name] || to.as_deref() == Some(from) || self.invalid.contains(&column) {
            return Ok(());
        }
        let step = format!("from `{}` to `{}`", excerpt(from), excerpt(to.as_deref().unwrap_or("null")));
        let Some(index) = states
            .transitions
            .iter()
            .position(|transition| transition.starts_from(from) && Some(&transition.to) == to.as_ref())
        else {
            let targets: Vec<_> = states
                .transitions
                .iter()
                .filter(|transition| transition.starts_from(from))
                .map(|transition| transition.to.as_str())
                .collect();
            let hint = if targets.is_empty() {
                "that state is final".into()
            } else {
                format!("it can go to `{}`", targets.join("` or `"))
            };
            violations.report(Some(name), STATE_RULE, || format!("`{name}` cannot go {step}; {hint}"));
            return Ok(());
        };
        let (transition, effects) = (&states.transitions[index], &table.behaviour()?.transitions[index]);
        if !transition.roles.is_empty() && !access::has_any_role(context.actor, &transition.roles) {
            let attempted = format!(
                "take a row of `{}` {step}; that needs the role `{}`",
                table.name,
                transition.roles.join("` or `")
            );
            let details = json!({ "table": table.name, "rule": STATE_RULE, "roles": transition.roles });
            return Err(access::permission_denied(context.actor, &attempted).with_details(details).into());
        }
        if let Some(guard) = effects.guard.as_ref().filter(|guard| !self.reads_invalid_column(table, guard)) {
            let result = context.scope.eval(guard, &self.row);
            if !result.as_ref().is_ok_and(is_truthy) {
                let cause = result.err().map(|fault| format!(" ({})", fault.message)).unwrap_or_default();
                let guard = transition.guard.as_deref().unwrap_or_default();
                violations
                    .report(Some(name), STATE_RULE, || format!("`{name}` can go {step} only if `{guard}`{cause}"));
                return Ok(());
            }
        }
        self.transition = Some(index);
        effects.set.iter().try_for_each(|(index, formula)| self.evaluate(context, *index, formula, violations))?;
        if effects.set.is_empty() { Ok(()) } else { self.compute(context, violations) }
    }

    fn apply_rules(&mut self, context: &WriteContext<'_>, violations: &mut Violations) -> Result<()> {
        let Scope { table, old, .. } = context.scope;
        for (index, column) in table.columns().iter().enumerate() {
            if !self.invalid.contains(&index)
                && !validate::check_required(&column.spec, self.cells[index].as_ref(), old.is_none(), violations)
            {
                self.invalid.push(index);
            }
        }
        for compiled in table.behaviour()?.rules_at(Hook::BeforeWrite) {
            let (rule, before) = (&compiled.rule, violations.count);
            match &compiled.kind {
                RuleKind::Check(formula) if self.reads_invalid_column(table, formula) => {}
                RuleKind::Check(formula) => drop(context.scope.check(rule, formula, &self.row, violations)),
                RuleKind::Bounds(index, bounds) => {
                    let name = &table.columns()[*index].spec.name;
                    // A bound is checked only when its column changes, so that rows older than the bound can still be
                    // updated.
                    let is_changed = old.is_none_or(|old| old[name] != self.row[name]) && !self.invalid.contains(index);
                    let cell = self.cells[*index].iter().filter(|_| is_changed);
                    for (kind, demand) in
                        cell.flat_map(|cell| bounds.violated_by(&rule.limits, cell, context.scope.work))
                    {
                        violations.report(Some(name), kind, || {
                            rule.message.clone().unwrap_or_else(|| format!("`{name}` must {demand}"))
                        });
                    }
                }
            }
            if rule.stop_on_fail && violations.count > before {
                break;
            }
        }
        Ok(())
    }
}

fn empty_row(table: &Table, id: Ulid) -> Value {
    let mut row = Map::new();
    row.insert(ID.into(), id.to_string().into());
    row.extend(table.columns().iter().map(|column| (column.spec.name.clone(), Value::Null)));
    row.extend([CREATED_AT, UPDATED_AT].map(|name| (name.into(), id.timestamp_ms().into())));
    row.into()
}

/// Rounds the result of an expression to a decimal column's places.
pub(in crate::tables) fn round_to_column(column: &ColumnSpec, value: Value) -> Value {
    let number = value.as_number().filter(|_| column.kind == ColumnType::Decimal);
    number
        .and_then(|number| Decimal::rounded(number, column.precision))
        .map_or(value, |decimal| decimal.to_text(None).into())
}
