//! Compiles a table's defaults, computed columns, rules and transitions.

use std::cmp::Ordering;

use runnel_flow::ColumnType;
use runnel_flow::table::{Formula, Hook, Limits, Pattern, PatternBudget, Rule, Transition};
use runnel_types::{Code, Fault};
use serde_json::Value;

use super::cell;
use super::table::{Column, Table};
use crate::data::check::{describe, excerpt};
use crate::work::{EVALUATION_COST, WorkMeter};

/// The most `enum` choices that an error message lists.
const MAX_LISTED: usize = 12;

/// The work of comparing a value with one choice of an `enum`.
const CHOICE_COST: usize = 8;

/// The compiled form of all that a table evaluates during a write. Columns are identified by their index.
#[derive(Debug, Default)]
pub(super) struct Behaviour {
    pub defaults: Vec<(usize, Formula)>,
    /// The computed columns, in the order in which they are evaluated.
    pub computed: Vec<(usize, Formula)>,
    /// The bounds that columns declare, followed by the table's rules in order of priority.
    pub rules: Vec<CompiledRule>,
    pub state_column: Option<usize>,
    /// The transitions, in the order in which they are declared.
    pub transitions: Vec<CompiledTransition>,
}

#[derive(Debug)]
pub(super) struct CompiledRule {
    pub rule: Rule,
    pub kind: RuleKind,
}

#[derive(Debug)]
pub(super) enum RuleKind {
    Bounds(usize, Box<Bounds>),
    Check(Formula),
}

/// A transition's guard, the columns that it sets and the rows that it creates.
#[derive(Debug)]
pub(super) struct CompiledTransition {
    pub guard: Option<Formula>,
    pub set: Vec<(usize, Formula)>,
    pub create: Vec<(String, Formula)>,
}

impl Behaviour {
    /// Fails if the declaration names a column that does not exist, or has a bound whose type differs from its
    /// column's.
    pub(super) fn compile(table: &Table) -> Result<Self, Fault> {
        let mut behaviour = Self::default();
        let (mut computed, budget) = (Vec::new(), PatternBudget::default());
        for (index, column) in table.columns().iter().enumerate() {
            if let Some(default) = &column.spec.default {
                behaviour.defaults.push((index, Formula::template(default)?));
            }
            if let Some(source) = &column.spec.computed {
                computed.push((0, index, check_fields(table, Formula::expression(source)?)?));
            }
            if !column.spec.limits.is_empty() {
                let (field, limits) = (Some(column.spec.name.clone()), column.spec.limits.clone());
                let kind = RuleKind::Bounds(index, Box::new(Bounds::new(column, &limits, &budget)?));
                behaviour.rules.push(CompiledRule { rule: Rule { field, limits, ..Rule::default() }, kind });
            }
        }
        for rule in &table.features().rules {
            let index = rule.field.as_deref().map(|name| table.index_of(name)).transpose()?;
            let kind = match (&rule.check, &rule.computed, index) {
                (Some(source), ..) => RuleKind::Check(check_fields(table, Formula::expression(source)?)?),
                (_, Some(source), Some(index)) => {
                    computed.push((rule.priority, index, check_fields(table, Formula::expression(source)?)?));
                    continue;
                }
                (.., Some(index)) => {
                    RuleKind::Bounds(index, Box::new(Bounds::new(&table.columns()[index], &rule.limits, &budget)?))
                }
                (.., None) => continue,
            };
            behaviour.rules.push(CompiledRule { rule: rule.clone(), kind });
        }
        computed.sort_by_key(|(priority, ..)| *priority);
        behaviour.computed =
            in_dependency_order(table, computed.into_iter().map(|(_, index, formula)| (index, formula)).collect());
        if let Some(states) = &table.features().states {
            behaviour.state_column = Some(table.index_of(&states.column)?);
            behaviour.transitions = states
                .transitions
                .iter()
                .map(|transition| CompiledTransition::new(table, transition))
                .collect::<Result<_, _>>()?;
        }
        Ok(behaviour)
    }

    /// Returns the most memory that the compiled patterns hold.
    pub(super) fn pattern_bytes(&self) -> usize {
        let bytes = |compiled: &CompiledRule| match &compiled.kind {
            RuleKind::Bounds(_, bounds) => bounds.pattern.as_ref().map_or(0, Pattern::memory_bytes),
            RuleKind::Check(_) => 0,
        };
        self.rules.iter().map(bytes).sum()
    }

    pub(super) fn rules_at(&self, hook: Hook) -> impl Iterator<Item = &CompiledRule> {
        self.rules.iter().filter(move |compiled| compiled.rule.hook == hook)
    }

    pub(super) fn is_computed(&self, column: usize) -> bool {
        self.computed.iter().any(|(index, _)| *index == column)
    }
}

/// Sorts formulas so that each follows those of the columns that it reads. Otherwise their order is kept.
fn in_dependency_order(table: &Table, mut waiting: Vec<(usize, Formula)>) -> Vec<(usize, Formula)> {
    let mut ordered = Vec::with_capacity(waiting.len());
    while !waiting.is_empty() {
        let is_ready = |(own, formula): &(usize, Formula)| {
            let mut read = formula.fields().iter().filter_map(|name| table.position(name));
            !read.any(|column| column != *own && waiting.iter().any(|(pending, _)| *pending == column))
        };
        ordered.push(waiting.remove(waiting.iter().position(is_ready).unwrap_or(0)));
    }
    ordered
}

/// Returns the formula, or fails if it reads a field that is neither a column nor a relation.
fn check_fields(table: &Table, formula: Formula) -> Result<Formula, Fault> {
    for name in formula.fields().iter().filter(|name| !table.features().relations.contains_key(*name)) {
        table.field(name)?;
    }
    Ok(formula)
}

impl CompiledTransition {
    fn new(table: &Table, transition: &Transition) -> Result<Self, Fault> {
        let template = |value: &Value| check_fields(table, Formula::template(value)?);
        let set = transition.set.iter().map(|(name, value)| Ok((table.index_of(name)?, template(value)?)));
        let create = transition.create.iter().map(|new| Ok((new.table.clone(), template(&new.row.clone().into())?)));
        Ok(Self {
            guard: transition
                .guard
                .as_deref()
                .map(|source| check_fields(table, Formula::expression(source)?))
                .transpose()?,
            set: set.collect::<Result<_, Fault>>()?,
            create: create.collect::<Result<_, Fault>>()?,
        })
    }
}

/// A column's [`Limits`], converted to the form in which its values are stored.
#[derive(Debug)]
pub(super) struct Bounds {
    choices: Option<Vec<runnel_db::Value>>,
    min: Option<runnel_db::Value>,
    max: Option<runnel_db::Value>,
    pattern: Option<Pattern>,
}

impl Bounds {
    fn new(column: &Column, limits: &Limits, budget: &PatternBudget) -> Result<Self, Fault> {
        let name = &column.spec.name;
        let invalid = |problem: String| Fault::new(Code::VALIDATION_FAILED, format!("a bound on `{name}` {problem}"));
        // An integer column can be bounded by any number, including a fraction.
        let kind = if column.spec.kind == ColumnType::Int { ColumnType::Number } else { column.spec.kind };
        let encode = |value: &Value| {
            let wrong = || invalid(format!("must be {}, not {}", cell::expectation(kind, value), describe(value)));
            cell::encode(kind, value).ok_or_else(wrong)
        };
        Ok(Self {
            choices: limits.choices.as_ref().map(|choices| choices.iter().map(encode).collect()).transpose()?,
            min: limits.min.as_ref().map(encode).transpose()?,
            max: limits.max.as_ref().map(encode).transpose()?,
            pattern: limits
                .pattern
                .as_deref()
                .map(|source| Pattern::new(source, budget))
                .transpose()
                .map_err(invalid)?,
        })
    }

    /// Returns the name of each bound that a cell violates, with a phrase that says what the bound demands. `limits`
    /// must be the limits that these bounds were built from. Once the write is over its work limit, nothing is checked.
    pub(super) fn violated_by(
        &self,
        limits: &Limits,
        cell: &runnel_db::Value,
        work: &WorkMeter,
    ) -> Vec<(&'static str, String)> {
        let mut violated = Vec::new();
        let choices = self.choices.as_ref().map_or(0, Vec::len);
        let cost = EVALUATION_COST + choices * CHOICE_COST + cell.as_text().map_or(0, String::len);
        if cell.is_null() || !work.charge(cost) {
            return violated;
        }
        if self.choices.as_ref().is_some_and(|choices| !choices.contains(cell)) {
            let choices = limits.choices.as_deref().unwrap_or_default();
            let listed: Vec<_> = choices.iter().take(MAX_LISTED).map(quoted).collect();
            let more = if choices.len() > MAX_LISTED { ", …" } else { "" };
            violated.push(("enum", format!("be one of {}{more}", listed.join(", "))));
        }
        let sides = [
            ("min", "least", &self.min, &limits.min, Ordering::Less),
            ("max", "most", &self.max, &limits.max, Ordering::Greater),
        ];
        for (rule, side, bound, written, violating_order) in sides {
            if let (Some(bound), Some(written)) = (bound, written)
                && cell::compare(cell, bound) == Some(violating_order)
            {
                violated.push((rule, format!("be at {side} {}", quoted(written))));
            }
        }
        let Some(text) = cell.as_text() else { return violated };
        let length = || text.chars().count() as u64;
        if let Some(min) = limits.min_length.filter(|min| length() < u64::from(*min)) {
            violated.push(("min_length", format!("have at least {min} characters")));
        }
        if let Some(max) = limits.max_length.filter(|max| length() > u64::from(*max)) {
            violated.push(("max_length", format!("have at most {max} characters")));
        }
        if self.pattern.as_ref().is_some_and(|pattern| pattern.matches(text, |cost| work.charge(cost)) == Some(false)) {
            violated.push(("pattern", format!("match `{}`", limits.pattern.as_deref().unwrap_or_default())));
        }
        violated
    }
}

fn quoted(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), |text| format!("`{}`", excerpt(text)))
}
