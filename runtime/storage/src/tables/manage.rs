//! Operations on tables themselves.

use runnel_flow::{ColumnSpec, TableSpec, Timestamp};
use serde::{Deserialize, Serialize};
use ulid::Ulid;

use super::catalogue::{self, Table};
use super::migrate;
use crate::error::refuse;
use crate::{Actor, Operation, Result, Tx};

/// A table as the API shows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct TableInfo {
    /// Stays the same until the table is dropped, and can stand for its name.
    pub id: Ulid,
    /// Its name.
    pub name: String,
    /// In the order in which they were added.
    pub columns: Vec<ColumnInfo>,
    /// When it was created.
    pub created_at: Timestamp,
    /// When its columns last changed.
    pub updated_at: Timestamp,
}

/// A column as the API shows it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ColumnInfo {
    /// Never changes.
    pub id: Ulid,
    /// Its name, type and constraints.
    #[serde(flatten)]
    pub spec: ColumnSpec,
}

impl From<&Table> for TableInfo {
    fn from(table: &Table) -> Self {
        let columns = table.columns().iter().map(|column| ColumnInfo { id: column.id, spec: column.spec.clone() });
        let Table { id, created_at, updated_at, .. } = *table;
        Self { id, name: table.name.clone(), columns: columns.collect(), created_at, updated_at }
    }
}

/// Creates a table. A name that is taken is `CONFLICT`.
#[derive(Clone, Debug)]
pub struct Create {
    /// Its declaration.
    pub spec: TableSpec,
}

impl Operation for Create {
    type Output = TableInfo;
    const NAME: &'static str = "table.create";
    const WRITES: bool = true;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<TableInfo> {
        let name = &self.spec.name;
        if catalogue::named(tx, name)?.is_some() {
            return refuse(
                "CONFLICT",
                format!("the table `{name}` exists already; add columns to it, or choose another name"),
            );
        }
        migrate::create(tx, &self.spec)?;
        describe(tx, name)
    }
}

/// Describes one table.
#[derive(Clone, Debug)]
pub struct Describe {
    /// The table's name.
    pub table: String,
}

impl Operation for Describe {
    type Output = TableInfo;
    const NAME: &'static str = "table.describe";
    const WRITES: bool = false;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<TableInfo> {
        describe(tx, &self.table)
    }
}

/// Describes all tables, in order of name.
#[derive(Clone, Copy, Debug)]
pub struct List;

impl Operation for List {
    type Output = Vec<TableInfo>;
    const NAME: &'static str = "table.list";
    const WRITES: bool = false;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<Vec<TableInfo>> {
        Ok(catalogue::all(tx)?.iter().map(TableInfo::from).collect())
    }
}

/// Deletes a table and all its rows.
#[derive(Clone, Debug)]
pub struct DropTable {
    /// The table's name.
    pub table: String,
}

impl Operation for DropTable {
    type Output = ();
    const NAME: &'static str = "table.drop";
    const WRITES: bool = true;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<()> {
        let table = catalogue::table(tx, &self.table)?;
        tx.execute_script(&format!("DROP TABLE {}", table.sql_name))?;
        catalogue::forget(tx, table.id)
    }
}

/// Adds a column. One that was removed comes back with its values.
#[derive(Clone, Debug)]
pub struct AddColumn {
    /// The table's name.
    pub table: String,
    /// The column's declaration.
    pub column: ColumnSpec,
}

impl Operation for AddColumn {
    type Output = TableInfo;
    const NAME: &'static str = "table.add_column";
    const WRITES: bool = true;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<TableInfo> {
        let table = catalogue::table(tx, &self.table)?;
        if table.position(&self.column.name).is_some() {
            return refuse(
                "CONFLICT",
                format!("the table `{}` has a column `{}` already", table.name, self.column.name),
            );
        }
        migrate::refuse_if_any(&migrate::alter(tx, &table, &[self.column])?)?;
        describe(tx, &table.name)
    }
}

/// Hides a column, and keeps its values.
#[derive(Clone, Debug)]
pub struct RemoveColumn {
    /// The table's name.
    pub table: String,
    /// The column's name or id.
    pub column: String,
}

impl Operation for RemoveColumn {
    type Output = TableInfo;
    const NAME: &'static str = "table.remove_column";
    const WRITES: bool = true;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<TableInfo> {
        let table = catalogue::table(tx, &self.table)?;
        let by_id = || table.columns().iter().position(|column| Ulid::from_string(&self.column) == Ok(column.id));
        let index = table.position(&self.column).or_else(by_id).ok_or_else(|| table.no_such_column(&self.column))?;
        if table.columns().len() == 1 {
            return refuse(
                "VALIDATION_FAILED",
                format!("this is the only column of `{}`; drop the table instead", table.name),
            );
        }
        migrate::hide(tx, &table, index)?;
        describe(tx, &table.name)
    }
}

fn describe(tx: &mut Tx, name: &str) -> Result<TableInfo> {
    Ok(catalogue::table(tx, name)?.as_ref().into())
}
