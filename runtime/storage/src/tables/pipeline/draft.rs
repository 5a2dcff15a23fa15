//! Works out the row that a write would store, and what is wrong with it.
//!
//! In order: the given values, defaults, computed columns, the transition with its guard and `set`, and then the rules,
//! which so see the row exactly as it would be stored.

use runnel_expr::is_truthy;
use runnel_flow::table::{Formula, Hook, States};
use runnel_flow::{ColumnSpec, ColumnType};
use serde_json::{Map, Value, json};
use ulid::Ulid;

use super::scope::Scope;
use crate::data::check::excerpt;
use crate::tables::behaviour::TestKind;
use crate::tables::decimal::Decimal;
use crate::tables::table::{CREATED_AT, ID, Table, UPDATED_AT};
use crate::tables::validate::{self, Cells, Violations};
use crate::tables::{access, cell};
use crate::{Actor, DataLimits, Result};

const STATE_RULE: &str = "state_machine";

/// The circumstances of a write.
pub(super) struct Setting<'a> {
    pub scope: Scope<'a>,
    pub actor: &'a Actor,
    pub limits: DataLimits,
    pub starts_anywhere: bool,
}

pub(super) struct Draft {
    /// The whole row after the change.
    pub row: Value,
    /// What the write sets.
    pub cells: Cells,
    /// The index of the transition that it makes.
    pub transition: Option<usize>,
    /// Columns without a usable value. Rules that read one are passed over, since they would only echo that.
    broken: Vec<usize>,
}

impl Draft {
    pub(super) fn of(setting: &Setting<'_>, id: Ulid, input: &Value, found: &mut Violations) -> Result<Self> {
        let Scope { table, old, now, .. } = setting.scope;
        let behaviour = table.behaviour()?;
        let mut row = old.cloned().unwrap_or_else(|| blank(table, id));
        row[UPDATED_AT] = row[UPDATED_AT].as_i64().max(old.map(|_| now)).into();
        let mut draft = Self { row, cells: vec![None; table.columns().len()], transition: None, broken: Vec::new() };
        let Some(fields) = validate::object(input, found) else { return Ok(draft) };
        for (name, value) in fields {
            if let Some(index) = validate::column(table, name, found).filter(|index| !behaviour.is_computed(*index)) {
                draft.set(setting, index, value, found)?;
            }
        }
        for (index, default) in behaviour.defaults.iter().filter(|_| old.is_none()) {
            let is_required = table.columns()[*index].spec.required;
            if draft.cells[*index].as_ref().is_none_or(|cell| cell.is_null() && is_required)
                && !draft.broken.contains(index)
            {
                draft.work_out(setting, *index, default, found)?;
            }
        }
        let machine = table.features().states.as_ref().zip(behaviour.state_column);
        if let Some((states, column)) = machine.filter(|_| old.is_none()) {
            draft.start(setting, states, column, found)?;
        }
        draft.compute(setting, found)?;
        if let Some(((states, column), old)) = machine.zip(old) {
            draft.transit(setting, states, column, old, found)?;
        }
        draft.apply_rules(setting, found)?;
        Ok(draft)
    }

    fn set(&mut self, setting: &Setting<'_>, index: usize, value: &Value, found: &mut Violations) -> Result<()> {
        let column = &setting.scope.table.columns()[index];
        self.cells[index] = validate::typed(&column.spec, &setting.limits, value, found);
        match &self.cells[index] {
            Some(cell) => self.row[&column.spec.name] = cell::decode(column.field(), cell.clone())?,
            None => self.broken.push(index),
        }
        Ok(())
    }

    /// Sets a column to the value of an expression.
    fn work_out(
        &mut self,
        setting: &Setting<'_>,
        index: usize,
        formula: &Formula,
        found: &mut Violations,
    ) -> Result<()> {
        let table = setting.scope.table;
        let column = &table.columns()[index].spec;
        if self.broken.contains(&index) || self.is_affected(table, formula) {
            self.broken.push(index);
            return Ok(());
        }
        match setting.scope.eval(formula, &self.row) {
            Ok(value) => self.set(setting, index, &fitted(column, value), found),
            // As in SQL, what is worked out from a missing value is missing.
            Err(_) if formula.fields().iter().any(|name| self.row[name].is_null()) => {
                self.set(setting, index, &Value::Null, found)
            }
            Err(fault) => {
                found.report(Some(&column.name), "computed", || {
                    format!("`{}` cannot be worked out: {}", column.name, fault.message)
                });
                self.broken.push(index);
                Ok(())
            }
        }
    }

    fn is_affected(&self, table: &Table, formula: &Formula) -> bool {
        formula.fields().iter().filter_map(|name| table.position(name)).any(|index| self.broken.contains(&index))
    }

    fn compute(&mut self, setting: &Setting<'_>, found: &mut Violations) -> Result<()> {
        let computed = &setting.scope.table.behaviour()?.computed;
        computed.iter().try_for_each(|(index, formula)| self.work_out(setting, *index, formula, found))
    }

    fn start(&mut self, setting: &Setting<'_>, states: &States, column: usize, found: &mut Violations) -> Result<()> {
        match self.row[&states.column].as_str() {
            None => self.set(setting, column, &states.initial.as_str().into(), found)?,
            Some(state) if state == states.initial || setting.starts_anywhere && states.knows(state) => {}
            Some(state) => found.report(Some(&states.column), STATE_RULE, || {
                format!("a new row starts with `{}` as `{}`, not `{}`", states.column, states.initial, excerpt(state))
            }),
        }
        Ok(())
    }

    fn transit(
        &mut self,
        setting: &Setting<'_>,
        states: &States,
        column: usize,
        old: &Value,
        found: &mut Violations,
    ) -> Result<()> {
        let (table, name) = (setting.scope.table, &states.column);
        // A row that is older than the state machine is in its first state.
        let from = old[name].as_str().unwrap_or(&states.initial);
        let to = self.row[name].as_str().map(str::to_owned);
        if self.row[name] == old[name] || to.as_deref() == Some(from) || self.broken.contains(&column) {
            return Ok(());
        }
        let step = format!("from `{}` to `{}`", excerpt(from), excerpt(to.as_deref().unwrap_or("null")));
        let Some(index) = states.transitions.iter().position(|way| way.leaves(from) && Some(&way.to) == to.as_ref())
        else {
            let open: Vec<_> =
                states.transitions.iter().filter(|way| way.leaves(from)).map(|way| way.to.as_str()).collect();
            let hint = if open.is_empty() {
                "that state is final".into()
            } else {
                format!("it can go to `{}`", open.join("` or `"))
            };
            found.report(Some(name), STATE_RULE, || format!("`{name}` cannot go {step}; {hint}"));
            return Ok(());
        };
        let (way, effects) = (&states.transitions[index], &table.behaviour()?.transitions[index]);
        if !way.roles.is_empty() && !access::has_any_role(setting.actor, &way.roles) {
            let deed =
                format!("take a row of `{}` {step}; that needs the role `{}`", table.name, way.roles.join("` or `"));
            let details = json!({ "table": table.name, "rule": STATE_RULE, "roles": way.roles });
            return Err(access::refusal(setting.actor, &deed).with_details(details).into());
        }
        if let Some(guard) = effects.guard.as_ref().filter(|guard| !self.is_affected(table, guard)) {
            let verdict = setting.scope.eval(guard, &self.row);
            if !verdict.as_ref().is_ok_and(is_truthy) {
                let cause = verdict.err().map(|fault| format!(" ({})", fault.message)).unwrap_or_default();
                let guard = way.guard.as_deref().unwrap_or_default();
                found.report(Some(name), STATE_RULE, || format!("`{name}` can go {step} only if `{guard}`{cause}"));
                return Ok(());
            }
        }
        self.transition = Some(index);
        effects.set.iter().try_for_each(|(index, formula)| self.work_out(setting, *index, formula, found))?;
        if effects.set.is_empty() { Ok(()) } else { self.compute(setting, found) }
    }

    fn apply_rules(&mut self, setting: &Setting<'_>, found: &mut Violations) -> Result<()> {
        let Scope { table, old, .. } = setting.scope;
        for (index, column) in table.columns().iter().enumerate() {
            if !self.broken.contains(&index)
                && !validate::is_present(&column.spec, self.cells[index].as_ref(), old.is_none(), found)
            {
                self.broken.push(index);
            }
        }
        for test in table.behaviour()?.tests_at(Hook::BeforeWrite) {
            let (rule, before) = (&test.rule, found.count);
            match &test.kind {
                TestKind::Check(formula) if self.is_affected(table, formula) => {}
                TestKind::Check(formula) => drop(setting.scope.check(rule, formula, &self.row, found)),
                TestKind::Bounds(index, bounds) => {
                    let name = &table.columns()[*index].spec.name;
                    // A bound that was added later does not freeze the rows that break it.
                    let is_changed = old.is_none_or(|old| old[name] != self.row[name]) && !self.broken.contains(index);
                    let cell = self.cells[*index].iter().filter(|_| is_changed);
                    for (kind, demand) in cell.flat_map(|cell| bounds.broken_by(&rule.limits, cell)) {
                        found.report(Some(name), kind, || {
                            rule.message.clone().unwrap_or_else(|| format!("`{name}` must {demand}"))
                        });
                    }
                }
            }
            if rule.stop_on_fail && found.count > before {
                break;
            }
        }
        Ok(())
    }
}

fn blank(table: &Table, id: Ulid) -> Value {
    let mut row = Map::new();
    row.insert(ID.into(), id.to_string().into());
    row.extend(table.columns().iter().map(|column| (column.spec.name.clone(), Value::Null)));
    row.extend([CREATED_AT, UPDATED_AT].map(|name| (name.into(), id.timestamp_ms().into())));
    row.into()
}

/// Rounds the result of an expression to a decimal column's places.
pub(in crate::tables) fn fitted(column: &ColumnSpec, value: Value) -> Value {
    let number = value.as_number().filter(|_| column.kind == ColumnType::Decimal);
    number
        .and_then(|number| Decimal::rounded(number, column.precision))
        .map_or(value, |decimal| decimal.to_text(None).into())
}
