//! Changing rows.

use runnel_control::db::{self, params};
use runnel_flow::Fault;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use ulid::Ulid;

use super::Selection;
use super::catalogue::{self, Column, ID, SYSTEM_COLUMNS, Table, placeholders};
use super::cell;
use super::filter::Condition;
use super::validate::{self, Action, Cells, Validator, explain_duplicate};
use crate::{Actor, Operation, Result, Tx};

/// A batch holds the tenant's one writer from its first row to its last.
const MAX_BATCH_ROWS: usize = 10_000;

/// The values in one statement of a batch: few round trips to a server, and far below SQLite's limit.
const VALUES_PER_STATEMENT: usize = 2000;

/// Adds a row, and gives its id.
#[derive(Clone, Debug, Default)]
pub struct Insert {
    /// The table's name.
    pub table: String,
    /// An object by column name.
    pub row: Value,
}

impl Operation for Insert {
    type Output = Ulid;
    const NAME: &'static str = "table.insert";
    const WRITES: bool = true;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<Ulid> {
        let table = catalogue::table(tx, &self.table)?;
        insert(tx, &table, &self.row)
    }
}

/// Adds all the rows or none, and gives their ids in order.
#[derive(Clone, Debug, Default)]
pub struct InsertBatch {
    /// The table's name.
    pub table: String,
    /// Objects by column name.
    pub rows: Vec<Value>,
}

impl Operation for InsertBatch {
    type Output = Vec<Ulid>;
    const NAME: &'static str = "table.insert_batch";
    const WRITES: bool = true;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<Vec<Ulid>> {
        let table = catalogue::table(tx, &self.table)?;
        if self.rows.len() > MAX_BATCH_ROWS {
            let message = format!("a batch may have {MAX_BATCH_ROWS} rows, not {}; split it", self.rows.len());
            return Err(refused(message).into());
        }
        let width = SYSTEM_COLUMNS.len() + table.columns().len();
        let mut validator = Validator::new(&table, tx.limits());
        let mut rows = Vec::with_capacity(self.rows.len());
        for (index, row) in self.rows.into_iter().enumerate() {
            validator.row = Some(index);
            rows.push((index, tx.new_id(), validator.check(&row, Action::Create)));
        }
        validator.finish()?;

        for chunk in rows.chunks((VALUES_PER_STATEMENT / width).max(1)) {
            let sql = table.insert_sql.clone() + &format!(", {}", placeholders(width)).repeat(chunk.len() - 1);
            match tx.execute(&sql, chunk.iter().flat_map(|(_, id, cells)| row_values(*id, cells)).collect()) {
                // The statement changed nothing. One by one, the rows show which is the duplicate.
                Err(error) if error.is_duplicate() => {
                    chunk.iter().try_for_each(|(index, id, cells)| store(tx, &table, *id, cells, Some(*index)))?;
                }
                result => drop(result?),
            }
        }
        Ok(rows.into_iter().map(|(_, id, _)| id).collect())
    }
}

/// Updates the row that has the same value in a unique column, or else adds one.
#[derive(Clone, Debug, Default)]
pub struct Upsert {
    /// The table's name.
    pub table: String,
    /// An object by column name. Columns that it leaves out keep their values.
    pub row: Value,
    /// The unique column. It may be left out when the row names exactly one.
    pub key: Option<String>,
}

/// What [`Upsert`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Upserted {
    /// The row's id.
    pub row_id: Ulid,
    /// Whether the row is new.
    pub created: bool,
}

impl Operation for Upsert {
    type Output = Upserted;
    const NAME: &'static str = "table.upsert";
    const WRITES: bool = true;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<Upserted> {
        let table = catalogue::table(tx, &self.table)?;
        // A misspelt or mistyped key column is better explained by the row's own violations.
        let key = upsert_key(&table, &self.row, self.key.as_deref())
            .map_err(|fault| validate::row(&table, tx.limits(), &self.row, Action::Update).err().unwrap_or(fault))?;
        let select = format!("SELECT _id FROM {} WHERE {} = ?", table.sql_name, key.sql_name);
        let value = cell::encode(key.spec.kind, &self.row[&key.spec.name]);
        let Some(mut found) = tx.query_one(&select, params![value])? else {
            return Ok(Upserted { row_id: insert(tx, &table, &self.row)?, created: true });
        };
        let row_id: Ulid = found.next()?;
        update(tx, &table, &Selection::Id(row_id.to_string()), &self.row)?;
        Ok(Upserted { row_id, created: false })
    }
}

/// Sets some columns of the selected rows, and counts the rows.
#[derive(Clone, Debug)]
pub struct Update {
    /// The table's name.
    pub table: String,
    /// Which rows.
    pub selection: Selection,
    /// An object by column name.
    pub changes: Value,
}

impl Operation for Update {
    type Output = u64;
    const NAME: &'static str = "table.update";
    const WRITES: bool = true;

    fn apply(mut self, tx: &mut Tx, _: &Actor) -> Result<u64> {
        let table = catalogue::table(tx, &self.table)?;
        // A row that was read, edited and sent back whole still has its system columns.
        if let (Selection::Id(id), Value::Object(changes)) = (&self.selection, &mut self.changes)
            && changes.get(ID).is_some_and(|own| own == id)
        {
            changes.retain(|name, _| !SYSTEM_COLUMNS.contains(&name.as_str()));
        }
        update(tx, &table, &self.selection, &self.changes)
    }
}

/// Deletes the selected rows, and counts them.
#[derive(Clone, Debug)]
pub struct Delete {
    /// The table's name.
    pub table: String,
    /// Which rows.
    pub selection: Selection,
}

impl Operation for Delete {
    type Output = u64;
    const NAME: &'static str = "table.delete";
    const WRITES: bool = true;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<u64> {
        let table = catalogue::table(tx, &self.table)?;
        let condition = Condition::selecting(&table, &self.selection)?;
        Ok(tx.execute(&format!("DELETE FROM {}{}", table.sql_name, condition.clause()), condition.values)?)
    }
}

fn insert(tx: &mut Tx, table: &Table, row: &Value) -> Result<Ulid> {
    let cells = validate::row(table, tx.limits(), row, Action::Create)?;
    let id = tx.new_id();
    store(tx, table, id, &cells, None).map(|()| id)
}

fn store(tx: &mut Tx, table: &Table, id: Ulid, cells: &Cells, index: Option<usize>) -> Result<()> {
    let stored = tx.execute(&table.insert_sql, row_values(id, cells).collect());
    stored.map(drop).map_err(|error| explain_duplicate(table, cells, index, error))
}

/// The parameters of [`Table::insert_sql`]. The time comes from the id, so sorting by either gives the same order.
fn row_values(id: Ulid, cells: &Cells) -> impl Iterator<Item = db::Value> {
    let created_at = id.timestamp_ms();
    params![id, created_at, created_at]
        .into_iter()
        .chain(cells.iter().map(|cell| cell.clone().unwrap_or(db::Value::Null)))
}

fn update(tx: &mut Tx, table: &Table, selection: &Selection, changes: &Value) -> Result<u64> {
    let condition = Condition::selecting(table, selection)?;
    let cells = validate::row(table, tx.limits(), changes, Action::Update)?;
    let mut sql = format!("UPDATE {} SET _updated_at = max(_updated_at, ?)", table.sql_name);
    let mut values = params![tx.now()];
    for (column, cell) in table.columns().iter().zip(&cells) {
        if let Some(cell) = cell {
            sql += &format!(", {} = ?", column.sql_name);
            values.push(cell.clone());
        }
    }
    sql += &condition.clause();
    values.extend(condition.values);
    tx.execute(&sql, values).map_err(|error| explain_duplicate(table, &cells, None, error))
}

fn upsert_key<'a>(table: &'a Table, row: &Value, key: Option<&str>) -> Result<&'a Column, Fault> {
    let has_value = |column: &Column| !row[&column.spec.name].is_null();
    let Some(key) = key else {
        let named: Vec<_> = table.columns().iter().filter(|column| column.spec.unique && has_value(column)).collect();
        return match named[..] {
            [column] => Ok(column),
            [] => Err(refused(format!(
                "an upsert needs a value in a unique column of `{}` to find its row by",
                table.name
            ))),
            _ => {
                let names: Vec<_> = named.iter().map(|column| column.spec.name.as_str()).collect();
                Err(refused(format!("the row has several unique columns; give `key` as `{}`", names.join("` or `"))))
            }
        };
    };
    let column = &table.columns()[table.position(key).ok_or_else(|| table.no_such_column(key))?];
    match (column.spec.unique, has_value(column)) {
        (false, _) => Err(refused(format!("`{key}` cannot be the key of an upsert; declare it `unique: true`"))),
        (_, false) => Err(refused(format!("the row needs a value for `{key}`, the key of the upsert"))),
        _ => Ok(column),
    }
}

fn refused(message: String) -> Fault {
    Fault::new("VALIDATION_FAILED", message)
}
