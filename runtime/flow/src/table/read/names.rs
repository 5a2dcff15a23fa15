//! Checks the names that the parts of a table's declaration refer to.

use std::collections::HashMap;

use runnel_expr::{Findings, Syntax, UseKind};
use runnel_types::{Code, excerpt};
use serde_json::Value;

use crate::document::{Content, Item, MapEntry, Report, Span};
use crate::table::{PatternBudget, formula};
use crate::{ColumnSpec, ColumnType};

const SYSTEM_COLUMNS: [&str; 4] = ["_id", "_created_at", "_updated_at", "_execution_id"];

/// What an expression in a table's declaration can read, which depends on where the expression is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Visibility {
    /// The expression can read only `user`, because there is no row.
    User,
    /// The expression can also read the row's own columns.
    Row,
    /// The expression can also read the related rows.
    Relations,
}

/// The columns and relations of one declaration.
#[derive(Default)]
pub(in crate::table) struct Names<'a> {
    /// The names of the columns, or `None` when a single column is read without its table.
    columns: Option<Vec<&'a str>>,
    relations: Vec<&'a str>,
    types: HashMap<String, ColumnType>,
    /// The work that compiling the declaration's patterns has taken so far.
    pub(super) pattern_budget: PatternBudget,
}

impl<'a> Names<'a> {
    pub fn unchecked() -> Self {
        Self::default()
    }

    pub(super) fn new(columns: &'a [MapEntry], relations: Option<&'a Item>) -> Self {
        let keys = |entries: &'a [MapEntry]| entries.iter().map(|entry| entry.key.as_str()).collect();
        let relations = match relations.map(|item| &item.content) {
            Some(Content::Map(entries)) => keys(entries),
            _ => Vec::new(),
        };
        Self { columns: Some(keys(columns)), relations, ..Self::default() }
    }

    pub(super) fn set_types(&mut self, columns: &[ColumnSpec]) {
        self.types = columns.iter().map(|column| (column.name.clone(), column.kind)).collect();
    }

    pub(super) fn has_column(&self, name: &str) -> bool {
        self.columns.as_ref().is_some_and(|columns| columns.contains(&name))
    }

    /// Reports a column that is not declared. Returns the column's type, unless its declaration could not be read.
    pub(super) fn column(&self, name: &str, span: Span, report: &mut Report) -> Option<ColumnType> {
        if let Some(columns) = self.columns.as_ref().filter(|columns| !columns.contains(&name)) {
            let message = format!("the table has no column `{}`", excerpt(name));
            report.unknown(Code::COLUMN_NOT_FOUND, span, message, name, columns.iter().copied());
        }
        self.types.get(name).copied()
    }

    /// Reports a name that is neither a declared column nor a system column.
    pub(super) fn field(&self, name: &str, span: Span, report: &mut Report) {
        if !SYSTEM_COLUMNS.contains(&name) {
            self.column(name, span, report);
        }
    }

    /// Reads an expression.
    pub(super) fn expression(
        &self,
        item: &Item,
        syntax: Syntax,
        visibility: Visibility,
        report: &mut Report,
    ) -> Option<String> {
        let source = report.text(item, "an expression")?;
        report.expressions(item, syntax, &mut Vec::new());
        self.check_uses(source, syntax, item.span, visibility, report);
        Some(source.to_owned())
    }

    /// Reads a value whose strings may contain expressions in braces.
    pub(super) fn template(&self, item: &Item, visibility: Visibility, report: &mut Report) -> Value {
        report.expressions(item, Syntax::Text, &mut Vec::new());
        let value = item.to_json();
        for text in formula::texts(&value) {
            self.check_uses(text, Syntax::Text, item.span, visibility, report);
        }
        value
    }

    fn check_uses(&self, source: &str, syntax: Syntax, whole: Span, visibility: Visibility, report: &mut Report) {
        let known: &[&str] = if visibility == Visibility::User { &["user"] } else { &["row", "old", "action", "user"] };
        for used in Findings::of(source, syntax).uses {
            let span = report.narrow(whole, source, used.range.clone());
            if used.kind != UseKind::Name || !known.contains(&used.name.as_str()) {
                let message = format!("`{}` is not known to a table's expressions", excerpt(&used.name));
                match self.has_column(&used.name) && visibility != Visibility::User {
                    true => report.error_with_help(
                        Code::UNKNOWN_NAME,
                        span,
                        message,
                        Some(format!("write `row.{}`", used.name)),
                    ),
                    false => report.unknown(Code::UNKNOWN_NAME, span, message, &used.name, known.iter().copied()),
                }
                continue;
            }
            match formula::field(source, &used) {
                Some(name) if !self.relations.contains(&name.as_str()) => self.field(&name, span, report),
                Some(name) if visibility != Visibility::Relations || used.name == "old" => {
                    let message = format!("the related rows `{name}` cannot be read here");
                    let help = format!("`row.{name}` is there for rules with `hook: after_write` or `before_delete`");
                    report.error_with_help(Code::UNKNOWN_NAME, span, message, Some(help));
                }
                _ => {}
            }
        }
    }
}
