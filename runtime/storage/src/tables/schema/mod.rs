//! Migrates tables to match their declarations, without ever losing a value.
//!
//! First `columns` changes each declared table. Then `references` checks what all tables say about one another, and
//! `indexes` builds the indexes that they need. All problems are collected and refused in one error, after which the
//! caller's savepoint undoes the steps that succeeded.

mod columns;
mod fill;
mod indexes;
mod references;

use runnel_db::params;
use runnel_flow::{ColumnSpec, TableSpec};
use runnel_types::{Code, Fault, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use ulid::Ulid;

pub use self::indexes::{add_missing_indexes, lacks_indexes};
use super::table::{CatalogueEntry, Table};
use super::{audit, catalogue};
use crate::error::refuse;
use crate::{Result, Tx};

/// The most offending rows that an error names for one problem.
const MAX_NAMED_ROWS: usize = 10;

/// One step of a migration.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SchemaChange {
    /// The kind of step.
    #[serde(rename = "type")]
    pub kind: SchemaChangeKind,
    /// The table's name.
    pub table: String,
    /// The table's name in SQL.
    pub sql_table: String,
    /// A description of the step for people to read.
    pub description: String,
    /// The declaration of the table, the column or the index.
    pub spec: Value,
    /// The step's SQL statements. It is empty if the step changes only the catalogue.
    pub sql: String,
    /// When the step was planned.
    pub timestamp: Timestamp,
}

/// What a step of a migration does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SchemaChangeKind {
    /// Creates a table.
    CreateTable,
    /// Changes a table's features.
    AlterTable,
    /// Deletes a table.
    DropTable,
    /// Adds a column, or shows a hidden one again.
    AddColumn,
    /// Gives a column another name.
    RenameColumn,
    /// Changes a column's type or options.
    AlterColumn,
    /// Hides a column.
    RemoveColumn,
    /// Builds an index.
    AddIndex,
    /// Deletes an index.
    DropIndex,
}

impl SchemaChangeKind {
    /// Returns the name that the API uses for this kind.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::CreateTable => "create-table",
            Self::AlterTable => "alter-table",
            Self::DropTable => "drop-table",
            Self::AddColumn => "add-column",
            Self::RenameColumn => "rename-column",
            Self::AlterColumn => "alter-column",
            Self::RemoveColumn => "remove-column",
            Self::AddIndex => "add-index",
            Self::DropIndex => "drop-index",
        }
    }
}

/// A change to one table that the API asks for.
#[derive(Clone, Debug)]
pub enum SchemaEdit {
    /// Creates a table. Fails with `CONFLICT` if the name is taken.
    Create(Box<TableSpec>),
    /// Deletes the table with this name, and all its rows.
    Drop(String),
    /// Adds a column to the table with this name. A column that was removed earlier comes back with its values.
    AddColumn(String, Box<ColumnSpec>),
    /// Hides a column and keeps its values. The fields are the table and the column, each given by name or id.
    RemoveColumn(String, String),
}

impl SchemaEdit {
    /// Makes the change and returns its steps. If it fails, the caller must roll back.
    pub fn apply(&self, tx: &mut Tx) -> Result<Vec<SchemaChange>> {
        match self {
            Self::Drop(_) | Self::RemoveColumn(..) => tx.exempt_from_quota(|tx| self.migrate(tx)),
            Self::Create(_) | Self::AddColumn(..) => self.migrate(tx),
        }
    }

    fn migrate(&self, tx: &mut Tx) -> Result<Vec<SchemaChange>> {
        let mut migration = Migration::new(tx);
        match self {
            Self::Create(spec) if catalogue::find_by_name(migration.tx, &spec.name)?.is_some() => {
                let name = &spec.name;
                return refuse(
                    Code::CONFLICT,
                    format!("the table `{name}` exists already; add columns to it, or choose another name"),
                );
            }
            Self::Create(spec) => {
                migration.create(spec, &[])?;
                migration.create_join_tables(spec)?;
            }
            Self::Drop(table) => {
                let table = catalogue::table(migration.tx, table)?;
                let sql = format!("DROP TABLE {};", table.sql_name);
                migration.step(SchemaChangeKind::DropTable, &table.entry, "drop the table".into(), Value::Null, sql)?;
                audit::clear(migration.tx, table.id)?;
                catalogue::remove(migration.tx, table.id)?;
            }
            Self::AddColumn(table, column) => {
                let table = catalogue::table(migration.tx, table)?;
                if table.position(&column.name).is_some() {
                    return refuse(
                        Code::CONFLICT,
                        format!("the table `{}` has a column `{}` already", table.name, column.name),
                    );
                }
                migration.add_single_column(table.entry.clone(), column)?;
            }
            Self::RemoveColumn(table, column) => {
                let table = catalogue::table(migration.tx, table)?;
                let index = removable_column(&table, column)?;
                let mut entry = table.entry.clone();
                migration.hide(&mut entry, index)?;
                migration.save(&mut entry)?;
            }
        }
        migration.finish()
    }
}

fn removable_column(table: &Table, column: &str) -> Result<usize> {
    let by_id = || table.columns().iter().position(|known| Ulid::from_string(column) == Ok(known.id));
    let index =
        table.position(column).or_else(by_id).ok_or_else(|| table.no_such_column(Code::COLUMN_NOT_FOUND, column))?;
    if table.columns().len() == 1 {
        return refuse(
            Code::VALIDATION_FAILED,
            format!("this is the only column of `{}`; drop the table instead", table.name),
        );
    }
    Ok(index)
}

/// Creates or alters the declared tables, and returns the steps that it took.
///
/// Fails with `UNSAFE_MIGRATION` if stored rows or other tables do not allow a change. The caller must then roll back.
pub fn deploy(tx: &mut Tx, specs: &[TableSpec]) -> Result<Vec<SchemaChange>> {
    if specs.is_empty() {
        return Ok(Vec::new());
    }
    let mut migration = Migration::new(tx);
    for spec in specs {
        let own_source = [spec.as_source(None)];
        let sources = if spec.sources.is_empty() { &own_source[..] } else { &spec.sources };
        match catalogue::find_by_name(migration.tx, &spec.name)? {
            Some(entry) => migration.alter(entry, spec, sources)?,
            None => migration.create(spec, sources)?,
        }
    }
    for spec in specs {
        migration.create_join_tables(spec)?;
    }
    migration.finish()
}

/// A migration in progress. [`deploy`] and [`SchemaEdit::apply`] create one, run its steps, and call `finish`, which
/// checks the references between tables, builds indexes, and fails if any problem was reported.
struct Migration<'a> {
    tx: &'a mut Tx,
    steps: Vec<SchemaChange>,
    /// The reasons to refuse the migration, each as `{table, column, message, rows}`.
    problems: Vec<Value>,
}

/// The ids of the first few rows that prevent a change.
struct OffendingRows(Vec<Ulid>);

impl<'a> Migration<'a> {
    fn new(tx: &'a mut Tx) -> Self {
        Self { tx, steps: Vec::new(), problems: Vec::new() }
    }

    fn step(
        &mut self,
        kind: SchemaChangeKind,
        entry: &CatalogueEntry,
        description: String,
        spec: Value,
        sql: String,
    ) -> Result<()> {
        if !sql.is_empty() {
            self.tx.execute_script(&sql)?;
            self.tx.check_quota()?;
        }
        let (table, sql_table, timestamp) = (entry.name.clone(), entry.sql_name(), self.tx.now());
        self.steps.push(SchemaChange { kind, table, sql_table, description, spec, sql, timestamp });
        Ok(())
    }

    fn save(&mut self, entry: &mut CatalogueEntry) -> Result<()> {
        entry.updated_at = self.tx.now();
        catalogue::save(self.tx, entry)
    }

    fn report_problem(&mut self, entry: &CatalogueEntry, problem: &str) {
        let message = format!("the table `{}` cannot be so: {problem}", entry.name);
        self.problems.push(json!({ "table": entry.name, "message": message }));
    }

    fn report_column_problem(
        &mut self,
        entry: &CatalogueEntry,
        column: &str,
        problem: &str,
        rows: Option<OffendingRows>,
    ) {
        let mut rows = rows.map(|rows| rows.0).unwrap_or_default();
        let more = if rows.len() > MAX_NAMED_ROWS { " and more" } else { "" };
        rows.truncate(MAX_NAMED_ROWS);
        let ids: Vec<_> = rows.iter().map(Ulid::to_string).collect();
        let named = if ids.is_empty() { String::new() } else { format!(" (rows {}{more})", ids.join(", ")) };
        let message = format!("the column `{column}` of `{}` {problem}{named}", entry.name);
        self.problems.push(json!({ "table": entry.name, "column": column, "message": message, "rows": ids }));
    }

    /// Returns the first few rows that meet an SQL condition, or `None` if no row does.
    fn rows_where(&mut self, entry: &CatalogueEntry, condition: &str) -> Result<Option<OffendingRows>> {
        let select = format!("SELECT _id FROM {} WHERE {condition} ORDER BY _id LIMIT ?", entry.sql_name());
        let found = self.tx.query(&select, params![MAX_NAMED_ROWS + 1])?;
        let ids = found.into_iter().map(|mut row| row.next()).collect::<Result<Vec<_>, _>>()?;
        Ok((!ids.is_empty()).then_some(OffendingRows(ids)))
    }

    fn finish(mut self) -> Result<Vec<SchemaChange>> {
        let mut entries = catalogue::all(self.tx)?;
        let requirements = self.check_references(&entries);
        for (entry, requirements) in entries.iter_mut().zip(requirements) {
            let before = entry.definition.clone();
            entry.definition.dependents = requirements.dependents;
            self.build_indexes(entry, requirements.indexes)?;
            if entry.definition != before {
                self.save(entry)?;
            }
        }
        if self.problems.is_empty() {
            return Ok(self.steps);
        }
        let lines: Vec<_> = self.problems.iter().filter_map(|problem| problem["message"].as_str()).collect();
        Err(Fault::new(Code::UNSAFE_MIGRATION, lines.join("\n")).with_details(self.problems.into()).into())
    }
}
