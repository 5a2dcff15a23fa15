//! The expressions in a table's declaration.

use runnel_expr::{Expression, Findings, Syntax, Use};
use runnel_types::{Fault, Timestamp};
use serde_json::{Value, json};

/// A compiled expression that knows which fields of `row` and `old` it reads.
#[derive(Debug)]
pub struct Formula {
    expression: Expression,
    fields: Vec<String>,
    is_template: bool,
}

impl Formula {
    /// Compiles an expression with or without braces, or text that has expressions in it.
    pub fn expression(source: &str) -> Result<Self, Fault> {
        let fields = Findings::of(source, Syntax::Either).uses.iter().filter_map(|used| field(source, used)).collect();
        Ok(Self { expression: Expression::compile(source)?, fields, is_template: false })
    }

    /// Compiles a value whose strings may contain expressions in braces.
    pub fn template(value: &Value) -> Result<Self, Fault> {
        let fields = texts(value).into_iter().flat_map(|text| {
            Findings::of(text, Syntax::Text).uses.into_iter().filter_map(move |used| field(text, &used))
        });
        // The value is wrapped in a list so that a plain string is not parsed as an expression without braces.
        Ok(Self { expression: Expression::from_value(&json!([value]))?, fields: fields.collect(), is_template: true })
    }

    /// Returns the columns and relations that the formula reads.
    pub fn fields(&self) -> &[String] {
        &self.fields
    }

    /// Evaluates the formula with the given names in scope, and also returns the work that this took.
    pub fn eval(&self, names: &[(&str, &Value)], now: Timestamp) -> (Result<Value, Fault>, usize) {
        match self.expression.eval_metered(names, now) {
            (Ok(Value::Array(mut wrapper)), work) if self.is_template => (Ok(wrapper.pop().unwrap_or_default()), work),
            result => result,
        }
    }
}

/// Returns the `x` of a reference written as `row.x` or `old['x']`.
pub(super) fn field(source: &str, used: &Use) -> Option<String> {
    if !matches!(used.name.as_str(), "row" | "old") {
        return None;
    }
    let rest = source.get(used.range.start..)?.strip_prefix(&used.name)?;
    let name = match rest.strip_prefix('.') {
        Some(rest) => rest.split(|c: char| !c.is_alphanumeric() && c != '_').next()?,
        None => rest.strip_prefix('[')?.strip_prefix(['\'', '"'])?.split(['\'', '"']).next()?,
    };
    Some(name.to_owned())
}

/// Returns every string in a value, apart from the keys of objects.
pub(super) fn texts(value: &Value) -> Vec<&str> {
    match value {
        Value::String(text) => vec![text],
        Value::Array(items) => items.iter().flat_map(texts).collect(),
        Value::Object(fields) => fields.values().flat_map(texts).collect(),
        _ => Vec::new(),
    }
}
