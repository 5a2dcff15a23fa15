//! Reads and checks declarations of tables.

use super::{ColumnSpec, ColumnType, TableSpec};
use crate::document::{Content, Item, MAX_NAME_CHARS, Report, Span};
use crate::text::excerpt;

/// Leaves room under SQLite's 2,000 for columns that were removed but whose data is kept.
const MAX_COLUMNS: usize = 500;

/// A table, and the place of each of its columns.
pub(crate) struct Declared {
    pub spec: TableSpec,
    pub column_spans: Vec<Span>,
}

/// Reads what stands under `tables`.
pub(crate) fn tables(item: &Item, report: &mut Report) -> Vec<Declared> {
    let entries = report.entries(item, "`tables`").unwrap_or_default();
    entries.iter().filter_map(|entry| table(&entry.key, entry.key_span, &entry.value, report)).collect()
}

pub(super) fn table(name: &str, name_span: Span, item: &Item, report: &mut Report) -> Option<Declared> {
    report.check_name(name, name_span, "a table");
    let what = format!("table `{}`", excerpt(name));
    let columns = report.fields(item, &what, &["columns"])?.require("columns", report)?;
    let entries = report.entries(columns, "`columns`")?;
    if !(1..=MAX_COLUMNS).contains(&entries.len()) {
        let message = format!("{what} must have 1 to {MAX_COLUMNS} columns, but has {}", entries.len());
        report.error("INVALID_VALUE", name_span, message);
        return None;
    }
    let (columns, column_spans) = entries
        .iter()
        .filter_map(|entry| Some((column(&entry.key, entry.key_span, &entry.value, report)?, entry.key_span)))
        .unzip();
    Some(Declared { spec: TableSpec { name: name.to_owned(), columns }, column_spans })
}

pub(super) fn column(name: &str, name_span: Span, item: &Item, report: &mut Report) -> Option<ColumnSpec> {
    check_column_name(name, name_span, report);
    let what = format!("column `{}`", excerpt(name));
    let (kind, required, unique) = if matches!(item.content, Content::Map(_)) {
        let fields = report.fields(item, &what, &["type", "required", "unique"])?;
        let (required, unique) = (fields.flag("required", report), fields.flag("unique", report));
        (fields.require("type", report)?, required.unwrap_or(false), unique.unwrap_or(false))
    } else {
        (item, false, false)
    };
    let kind =
        report.choice(kind, &format!("the type of {what}"), &ColumnType::ALL.map(|kind| (kind.as_str(), kind)))?;
    Some(ColumnSpec { name: name.to_owned(), kind, required, unique })
}

/// A leading `_` is for the columns that every row has; `.`, `,` and a leading `-` have a meaning in queries.
fn check_column_name(name: &str, span: Span, report: &mut Report) {
    let valid = name.chars().count() <= MAX_NAME_CHARS
        && name.starts_with(char::is_alphanumeric)
        && !name.ends_with(' ')
        && name.chars().all(|c| c.is_alphanumeric() || matches!(c, '_' | '-' | ' '));
    if !valid {
        let help =
            format!("use up to {MAX_NAME_CHARS} letters, digits, spaces, `-` and `_`, starting with a letter or digit");
        report.error_with_help("INVALID_NAME", span, format!("`{}` cannot name a column", excerpt(name)), Some(help));
    }
}

/// Adds the columns of a second declaration to `table`, which `file` declared first.
pub(crate) fn merge(table: &mut TableSpec, file: &str, declared: &Declared, report: &mut Report) {
    for (column, span) in declared.spec.columns.iter().zip(&declared.column_spans) {
        match table.columns.iter().find(|known| known.name == column.name) {
            Some(known) if known == column => {}
            Some(_) => {
                let message =
                    format!("column `{}` of table `{}` is declared differently elsewhere", column.name, table.name);
                let help = format!("make it agree with {file}, or declare the table once in a `*.tables.yaml`");
                report.error_with_help("TABLE_CONFLICT", *span, message, Some(help));
            }
            None if table.columns.len() == MAX_COLUMNS => {
                let message = format!("together with {file}, table `{}` has over {MAX_COLUMNS} columns", table.name);
                return report.error("INVALID_VALUE", *span, message);
            }
            None => table.columns.push(column.clone()),
        }
    }
}
