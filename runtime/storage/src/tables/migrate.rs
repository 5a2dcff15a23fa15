//! Brings tables in line with their declarations, without ever losing a value.

use runnel_control::db::params;
use runnel_flow::{ColumnSpec, Fault, TableSpec};
use serde_json::json;
use ulid::Ulid;

use super::catalogue::{self, Column, Definition, Table};
use super::cell;
use crate::{Error, Result, Tx};

/// Every connection reads the whole schema when it opens.
const MAX_TABLES: usize = 1000;

/// Removed ones included. SQLite allows 2,000.
const MAX_COLUMNS: usize = 1000;

/// Enough rows to start mending with.
const MAX_NAMED_ROWS: usize = 5;

const UNSAFE_CHANGE: &str = "UNSAFE_MIGRATION";

/// Creates the tables that are new, and adds or changes the columns that differ.
///
/// Columns that a declaration leaves out stay, since another flow or an older version may use them. Changes that
/// the stored rows do not allow are refused together as `UNSAFE_MIGRATION`; the caller must then roll back.
pub fn deploy(tx: &mut Tx, specs: &[TableSpec]) -> Result<()> {
    let mut obstacles = Vec::new();
    for spec in specs {
        match catalogue::named(tx, &spec.name)? {
            Some(table) => obstacles.extend(alter(tx, &table, &spec.columns)?),
            None => create(tx, spec)?,
        }
    }
    refuse_if_any(&obstacles)
}

pub(super) fn create(tx: &mut Tx, spec: &TableSpec) -> Result<()> {
    if catalogue::names(tx)?.len() >= MAX_TABLES {
        let message = format!("cannot create `{}`: a tenant may have {MAX_TABLES} tables; drop one first", spec.name);
        return Err(Fault::new("VALIDATION_FAILED", message).into());
    }
    let id = tx.new_id();
    let columns: Vec<_> = spec.columns.iter().enumerate().map(|(index, spec)| new_column(tx, index, spec)).collect();
    let declarations: String = columns.iter().map(|column| format!(", {}", cell::declaration(column))).collect();
    // Ids rise, so an insert appends to the one tree that a table without unique columns has.
    tx.execute_script(&format!(
        "CREATE TABLE {} (_id BLOB PRIMARY KEY, _created_at INTEGER NOT NULL, _updated_at INTEGER NOT NULL{declarations})
         STRICT, WITHOUT ROWID",
        catalogue::sql_name(id)
    ))?;
    columns.iter().filter(|column| column.spec.unique).try_for_each(|column| set_unique(tx, id, column, true))?;
    catalogue::save(tx, id, &spec.name, &Definition { columns, hidden: Vec::new() })
}

/// Why a column cannot be as it is declared.
pub(super) struct Obstacle {
    table: String,
    column: String,
    reason: String,
}

/// Makes the columns so, or else tells what is in the way.
pub(super) fn alter(tx: &mut Tx, table: &Table, specs: &[ColumnSpec]) -> Result<Vec<Obstacle>> {
    let mut definition = table.definition.clone();
    let mut obstacles = Vec::new();
    for spec in specs {
        let reason = match place(tx, table, &mut definition, spec)? {
            Some(index) => change(tx, table, &mut definition.columns[index], spec)?,
            None => Some(format!("would be one more than the {MAX_COLUMNS} columns that a table may have had")),
        };
        obstacles.extend(reason.map(|reason| Obstacle {
            table: table.name.clone(),
            column: spec.name.clone(),
            reason,
        }));
    }
    if definition != table.definition {
        catalogue::save(tx, table.id, &table.name, &definition)?;
    }
    Ok(obstacles)
}

pub(super) fn refuse_if_any(obstacles: &[Obstacle]) -> Result<()> {
    if obstacles.is_empty() {
        return Ok(());
    }
    let (lines, details): (Vec<_>, Vec<_>) = obstacles
        .iter()
        .map(|Obstacle { table, column, reason }| {
            let message = format!("the column `{column}` of `{table}` {reason}");
            (message.clone(), json!({ "table": table, "column": column, "message": message }))
        })
        .unzip();
    Err(Error::Refused(Fault::new(UNSAFE_CHANGE, lines.join("\n")).with_details(details.into())))
}

/// Takes a column out of sight. Its values stay.
pub(super) fn hide(tx: &mut Tx, table: &Table, index: usize) -> Result<()> {
    let mut definition = table.definition.clone();
    let mut column = definition.columns.remove(index);
    set_unique(tx, table.id, &column, false)?;
    (column.spec.required, column.spec.unique) = (false, false);
    definition.hidden.push(column);
    catalogue::save(tx, table.id, &table.name, &definition)
}

/// Finds the column of that name, brings it back, or adds it without constraints. `None` if the table is full.
fn place(tx: &mut Tx, table: &Table, definition: &mut Definition, spec: &ColumnSpec) -> Result<Option<usize>> {
    if let Some(index) = table.position(&spec.name) {
        return Ok(Some(index));
    }
    let count = definition.columns.len() + definition.hidden.len();
    let column = match definition.hidden.iter().position(|column| column.spec.name == spec.name) {
        Some(index) => definition.hidden.remove(index),
        None if count >= MAX_COLUMNS => return Ok(None),
        None => {
            let column = new_column(tx, count, &ColumnSpec { required: false, unique: false, ..spec.clone() });
            add_column(tx, table, &column)?;
            column
        }
    };
    definition.columns.push(column);
    Ok(Some(definition.columns.len() - 1))
}

/// Changes a column's type and constraints, or gives the reason why its values forbid that.
fn change(tx: &mut Tx, table: &Table, column: &mut Column, spec: &ColumnSpec) -> Result<Option<String>> {
    let name = column.sql_name.clone();
    if column.spec.kind != spec.kind {
        if rows_where(tx, table, &format!("{name} IS NOT NULL"))?.is_some() {
            let (old, new) = (column.spec.kind, spec.kind);
            return Ok(Some(format!(
                "holds {old} values, so it cannot become {new}; keep the type, or add a column with another name"
            )));
        }
        set_unique(tx, table.id, column, false)?;
        tx.execute_script(&format!("ALTER TABLE {} DROP COLUMN {name}", table.sql_name))?;
        (column.spec.kind, column.spec.unique) = (spec.kind, false);
        add_column(tx, table, column)?;
    }
    if spec.required
        && !column.spec.required
        && let Some(rows) = rows_where(tx, table, &format!("{name} IS NULL OR {name} = ''"))?
    {
        return Ok(Some(format!(
            "cannot be required while rows have no value in it ({rows}); make it optional, fill it, and then require it"
        )));
    }
    if spec.unique && !column.spec.unique {
        let shared = format!("{name} IN (SELECT {name} FROM {} GROUP BY {name} HAVING count(*) > 1)", table.sql_name);
        if let Some(rows) = rows_where(tx, table, &shared)? {
            return Ok(Some(format!(
                "cannot be unique while rows share a value in it ({rows}); change or delete them first"
            )));
        }
    }
    if spec.unique != column.spec.unique {
        set_unique(tx, table.id, column, spec.unique)?;
    }
    column.spec = spec.clone();
    Ok(None)
}

/// Columns are never taken out of a definition, so their count gives a name that none has had.
fn new_column(tx: &mut Tx, count: usize, spec: &ColumnSpec) -> Column {
    Column { id: tx.new_id(), sql_name: format!("c{}", count + 1), spec: spec.clone() }
}

fn add_column(tx: &mut Tx, table: &Table, column: &Column) -> Result<()> {
    Ok(tx.execute_script(&format!("ALTER TABLE {} ADD COLUMN {}", table.sql_name, cell::declaration(column)))?)
}

fn set_unique(tx: &mut Tx, table: Ulid, column: &Column, unique: bool) -> Result<()> {
    let (table, column) = (catalogue::sql_name(table), &column.sql_name);
    let sql = if unique {
        format!("CREATE UNIQUE INDEX {table}_{column} ON {table} ({column})")
    } else {
        format!("DROP INDEX IF EXISTS {table}_{column}")
    };
    Ok(tx.execute_script(&sql)?)
}

/// The ids of the first rows that meet a condition, as text for a message; `None` if no row does.
fn rows_where(tx: &mut Tx, table: &Table, condition: &str) -> Result<Option<String>> {
    let select = format!("SELECT _id FROM {} WHERE {condition} ORDER BY _id LIMIT ?", table.sql_name);
    let mut ids = Vec::new();
    for mut row in tx.query(&select, params![MAX_NAMED_ROWS + 1])? {
        ids.push(if ids.len() < MAX_NAMED_ROWS { row.next::<Ulid>()?.to_string() } else { "and more".into() });
    }
    Ok((!ids.is_empty()).then(|| ids.join(", ")))
}
