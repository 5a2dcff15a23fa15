//! Which tables exist, and what stands behind their names.

use std::collections::HashMap;
use std::sync::Arc;

use runnel_control::db::{Row, params};
use runnel_flow::{ColumnSpec, ColumnType, Fault, Timestamp, did_you_mean};
use serde::{Deserialize, Serialize};
use serde_json::json;
use ulid::Ulid;

use crate::data::check::excerpt;
use crate::encoding::{from_text, to_text};
use crate::{Result, Tx};

const SELECT: &str = "SELECT id, name, created_at, updated_at, definition FROM user_table";

/// The columns that every row has. They are named the same in SQL.
pub(super) const ID: &str = "_id";
pub(super) const CREATED_AT: &str = "_created_at";
pub(super) const UPDATED_AT: &str = "_updated_at";
pub(super) const SYSTEM_COLUMNS: [&str; 3] = [ID, CREATED_AT, UPDATED_AT];

/// What the catalogue stores of a table. Part of the data format.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Definition {
    /// In the order in which they were added.
    pub columns: Vec<Column>,
    /// Columns that were removed. Their values are kept, and come back with their names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hidden: Vec<Column>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Column {
    pub id: Ulid,
    pub sql_name: String,
    #[serde(flatten)]
    pub spec: ColumnSpec,
}

/// A table, with the SQL that each write or read would otherwise build again.
#[derive(Debug)]
pub(super) struct Table {
    pub id: Ulid,
    pub name: String,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    pub definition: Definition,
    pub sql_name: String,
    /// Inserts one row: the system columns, and then the others in order.
    pub insert_sql: String,
    /// Selects the id, the columns in order, and the two times.
    pub select_sql: String,
    positions: HashMap<String, usize>,
}

/// Something that a query can filter or sort by.
#[derive(Clone, Copy)]
pub(super) struct Field<'a> {
    pub name: &'a str,
    pub sql_name: &'a str,
    /// `None` for the row's id.
    pub kind: Option<ColumnType>,
}

impl Table {
    fn from_row(mut row: Row) -> Result<Self> {
        let (id, name, created_at, updated_at) = (row.next()?, row.next()?, row.next()?, row.next()?);
        let definition: Definition = from_text(row.next()?)?;
        let columns = &definition.columns;
        let sql_name = sql_name(id);
        let names: String = columns.iter().map(|column| format!(", {}", column.sql_name)).collect();
        let slots = placeholders(SYSTEM_COLUMNS.len() + columns.len());
        let readings: String = columns.iter().map(|column| format!(", {}", super::cell::reading(column))).collect();
        Ok(Self {
            insert_sql: format!("INSERT INTO {sql_name} (_id, _created_at, _updated_at{names}) VALUES {slots}"),
            select_sql: format!("SELECT _id{readings}, _created_at, _updated_at FROM {sql_name}"),
            positions: columns.iter().enumerate().map(|(index, column)| (column.spec.name.clone(), index)).collect(),
            id,
            name,
            created_at,
            updated_at,
            definition,
            sql_name,
        })
    }

    pub(super) fn columns(&self) -> &[Column] {
        &self.definition.columns
    }

    /// The index in [`columns`](Self::columns) of the one with this name.
    pub(super) fn position(&self, name: &str) -> Option<usize> {
        self.positions.get(name).copied()
    }

    pub(super) fn field(&self, name: &str) -> Result<Field<'_>, Fault> {
        if let Some(name) = SYSTEM_COLUMNS.into_iter().find(|system| *system == name) {
            return Ok(Field { name, sql_name: name, kind: (name != ID).then_some(ColumnType::Datetime) });
        }
        let column = &self.columns()[self.position(name).ok_or_else(|| self.no_such_column(name))?];
        Ok(Field { name: &column.spec.name, sql_name: &column.sql_name, kind: Some(column.spec.kind) })
    }

    pub(super) fn no_such_column(&self, name: &str) -> Fault {
        let message = format!("the table `{}` has no column `{}`{}", self.name, excerpt(name), self.column_hint(name));
        Fault::new("COLUMN_NOT_FOUND", message).with_details(json!({ "table": self.name, "column": excerpt(name) }))
    }

    /// The end of a message about an unknown column.
    pub(super) fn column_hint(&self, name: &str) -> String {
        match did_you_mean(name, self.columns().iter().map(|column| column.spec.name.as_str()).chain(SYSTEM_COLUMNS)) {
            Some(close) => format!("; did you mean `{close}`?"),
            None => format!("; `runnel table describe {}` shows the columns", self.name),
        }
    }
}

/// Tables by the name or id that they were asked for.
#[derive(Default)]
struct Cache(HashMap<String, Arc<Table>>);

/// Finds a table by its name, or else by its id.
pub(super) fn table(tx: &mut Tx, name: &str) -> Result<Arc<Table>> {
    if let Some(table) = tx.cache::<Cache>().0.get(name) {
        return Ok(table.clone());
    }
    let table = match (named(tx, name)?, Ulid::from_string(name)) {
        (None, Ok(id)) => {
            tx.query_one(&format!("{SELECT} WHERE id = ?"), params![id])?.map(Table::from_row).transpose()?
        }
        (found, _) => found,
    };
    let Some(table) = table.map(Arc::new) else { return Err(no_such_table(name, &names(tx)?).into()) };
    tx.cache::<Cache>().0.insert(name.into(), table.clone());
    Ok(table)
}

pub(super) fn named(tx: &mut Tx, name: &str) -> Result<Option<Table>> {
    tx.query_one(&format!("{SELECT} WHERE name = ?"), params![name])?.map(Table::from_row).transpose()
}

pub(super) fn all(tx: &mut Tx) -> Result<Vec<Table>> {
    tx.query(&format!("{SELECT} ORDER BY name"), params![])?.into_iter().map(Table::from_row).collect()
}

pub(super) fn names(tx: &mut Tx) -> Result<Vec<String>> {
    tx.query("SELECT name FROM user_table", params![])?.into_iter().map(|mut row| Ok(row.next()?)).collect()
}

pub(super) fn save(tx: &mut Tx, id: Ulid, name: &str, definition: &Definition) -> Result<()> {
    let upsert = "INSERT INTO user_table VALUES (?, ?, ?, ?, ?)
        ON CONFLICT (name) DO UPDATE SET definition = excluded.definition, updated_at = excluded.updated_at";
    let now = tx.now();
    tx.execute(upsert, params![name, id, now, now, to_text(definition)?])?;
    tx.cache::<Cache>().0.clear();
    Ok(())
}

pub(super) fn forget(tx: &mut Tx, id: Ulid) -> Result<()> {
    tx.execute("DELETE FROM user_table WHERE id = ?", params![id])?;
    tx.cache::<Cache>().0.clear();
    Ok(())
}

pub(super) fn sql_name(table: Ulid) -> String {
    format!("t_{table}")
}

/// `(?, ?, ?)` for 3.
pub(super) fn placeholders(count: usize) -> String {
    format!("({})", vec!["?"; count].join(", "))
}

fn no_such_table(name: &str, known: &[String]) -> Fault {
    let hint = match did_you_mean(name, known.iter().map(String::as_str)) {
        Some(close) => format!("did you mean `{close}`?"),
        None => "declare it under `tables` and deploy".into(),
    };
    let name = excerpt(name);
    Fault::new("TABLE_NOT_FOUND", format!("there is no table `{name}`; {hint}")).with_details(json!({ "table": name }))
}
