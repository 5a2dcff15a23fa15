//! Finds the rows that a transaction has changed, and writes the statements that make the same changes elsewhere.
//!
//! Temporary triggers add the key of each changed row to a temporary table, so a rollback forgets them too. The rows
//! are read only when the batch is sealed. A row that a hundred runs have changed is therefore sent once.

use std::collections::HashMap;

use super::History;
use super::changes::Changes;
use super::history::CREATE_MARKS;
use crate::dump::{CHUNK_BYTES, CHUNK_VALUES, insert_statement, is_internal, list, placeholders, quoted};
use crate::layout::Layout;
use crate::value::size;
use crate::{Connection, Error, Result, Value, params};

/// How many columns a table's key may have.
const KEY_COLUMNS: usize = 6;

const CREATE_CHANGED: &str = "CREATE TEMP TABLE IF NOT EXISTS changed_row (name TEXT, k0, k1, k2, k3, k4, k5);";

/// How many rows one statement deletes by a key of several columns. Each row deepens the statement's expression.
const COMPOSITE_DELETES: usize = 50;

/// Knows the layouts of the copy's tables, and keeps their triggers in place.
pub(super) struct Tracker {
    history: &'static History,
    tables: HashMap<String, Table>,
    /// Whether the open transaction has changed the schema, so that a rollback may make `tables` wrong.
    has_changed_schema: bool,
}

struct Table {
    layout: Layout,
    /// Selects for each changed row whether it exists, its key and its columns.
    select: String,
}

impl Tracker {
    pub(super) fn new(history: &'static History) -> Self {
        Self { history, tables: HashMap::new(), has_changed_schema: false }
    }

    pub(super) fn on_schema_change(&mut self) {
        self.has_changed_schema = true;
        self.tables.clear();
    }

    pub(super) fn on_rollback(&mut self) {
        if self.has_changed_schema {
            self.tables.clear();
        }
    }

    pub(super) fn on_commit(&mut self) {
        self.has_changed_schema = false;
    }

    /// Adds triggers to the tables that have none.
    pub(super) fn install(&mut self, local: &mut Connection) -> Result<()> {
        self.tables.clear();
        let mut script = format!("{CREATE_CHANGED}{CREATE_MARKS}");
        let untracked = "SELECT name FROM sqlite_master
                         WHERE type = 'table' AND name NOT IN (SELECT tbl_name FROM sqlite_temp_master)";
        for mut row in local.query(untracked, params![])? {
            let name: String = row.get(0)?;
            if !is_internal(&name) && !self.history.append_only.contains(&name.as_str()) {
                let history = self.history;
                script += &triggers(&name, &self.table(local, &name)?.layout, history.owner_column(&name));
            }
        }
        local.execute_script(&script)
    }

    /// Returns a number with which [`Self::forget_after`] forgets the changes from now on.
    pub(super) fn last_change(local: &mut Connection) -> Result<i64> {
        let row = local.query_one("SELECT coalesce(max(rowid), 0) FROM changed_row", params![])?;
        row.map_or(Ok(0), |mut row| row.get(0))
    }

    /// Forgets changes that must not be sent to the primary.
    pub(super) fn forget_after(local: &mut Connection, last_change: i64) -> Result<()> {
        local.execute("DELETE FROM changed_row WHERE rowid > ?", params![last_change]).map(drop)
    }

    /// Adds all that has changed since the last call to `changes`.
    pub(super) fn drain(&mut self, local: &mut Connection, changes: &mut Changes) -> Result<()> {
        for mut row in local.query("SELECT DISTINCT name FROM changed_row", params![])? {
            let name: String = row.get(0)?;
            let Table { layout, select } = self.table(local, &name)?;
            let (mut deletes, mut writes) = (Rows::default(), Rows::default());
            let max_deletes = if layout.key.len() == 1 { CHUNK_VALUES } else { COMPOSITE_DELETES * layout.key.len() };
            local.for_each_row(select, params![name.as_str()], &mut |mut row| {
                let exists: bool = row.next()?;
                let key = layout.key_columns().map(|column| column.take(&mut row)).collect::<Result<Vec<_>>>()?;
                if exists {
                    writes.extend(layout.columns.iter().map(|column| column.take(&mut row)))?;
                } else {
                    deletes.extend(key.into_iter().map(Ok))?;
                }
                if deletes.is_full(max_deletes) {
                    deletes.push_delete(&name, layout, changes)?;
                }
                if writes.is_full(CHUNK_VALUES) { writes.push_write(&name, layout, changes) } else { Ok(()) }
            })?;
            deletes.push_delete(&name, layout, changes)?;
            writes.push_write(&name, layout, changes)?;
        }
        Self::forget_after(local, 0)?;
        self.history.append_only.iter().try_for_each(|name| self.move_appended(local, name, changes))
    }

    /// Moves the rows of an append-only table to `changes`. The primary gives them their row ids.
    fn move_appended(&mut self, local: &mut Connection, name: &str, changes: &mut Changes) -> Result<()> {
        let Table { layout, select } = self.table(local, name)?;
        let (mut writes, mut has_rows) = (Rows::default(), false);
        local.for_each_row(select, params![], &mut |mut row| {
            has_rows = true;
            writes.extend(layout.columns.iter().map(|column| column.take(&mut row)))?;
            if writes.is_full(CHUNK_VALUES) { writes.push_write(name, layout, changes) } else { Ok(()) }
        })?;
        if has_rows {
            writes.push_write(name, layout, changes)?;
            local.execute(&format!("DELETE FROM {}", quoted(name)), params![])?;
        }
        Ok(())
    }

    fn table(&mut self, local: &mut Connection, name: &str) -> Result<&Table> {
        if !self.tables.contains_key(name) {
            let table = Table::read(local, name, self.history)?;
            self.tables.insert(name.into(), table);
        }
        Ok(&self.tables[name])
    }
}

impl Table {
    fn read(local: &mut Connection, name: &str, history: &History) -> Result<Self> {
        let mut layout = Layout::read(local, name)?;
        let table = quoted(name);
        if history.append_only.contains(&name) {
            layout.remove_key();
            let columns = list(layout.columns.iter().map(|column| column.select("t")));
            return Ok(Self { select: format!("SELECT {columns} FROM {table} t ORDER BY _rowid_"), layout });
        }
        // The copy lacks some rows of the history, so its row ids there are not the primary's.
        if history.owner_column(name).is_some() {
            layout.replace_rowid(local, name)?;
        }
        if layout.key.len() > KEY_COLUMNS {
            return Err(Error::Statement(format!("the key of {name} has more than {KEY_COLUMNS} columns")));
        }
        let keys = || layout.key_columns().enumerate();
        let read_key = |(index, column): (usize, &crate::layout::Column)| column.select_from(&format!("c.k{index}"));
        let joined: Vec<_> = keys().map(|(index, column)| format!("t.{} = c.k{index}", quoted(&column.name))).collect();
        let select = format!(
            "SELECT coalesce({joined}, 0), {}, {}
             FROM (SELECT DISTINCT {} FROM changed_row WHERE name = ?) c LEFT JOIN {table} t ON {joined}",
            list(keys().map(read_key)),
            list(layout.columns.iter().map(|column| column.select("t"))),
            list(keys().map(|(index, _)| format!("k{index}"))),
            joined = joined.join(" AND "),
        );
        Ok(Self { layout, select })
    }
}

/// Returns the statements that create a table's triggers. On a table of the history they also mark the row's owner.
fn triggers(name: &str, layout: &Layout, owner_column: Option<&str>) -> String {
    let slots = list((0..layout.key.len()).map(|index| format!("k{index}")));
    let record = |row: &str| {
        let key = list(layout.key_columns().map(|column| format!("{row}.{}", quoted(&column.name))));
        let mark = owner_column.map(|column| format!("INSERT INTO history_mark VALUES ({row}.{column});"));
        let name = name.replace('\'', "''");
        format!("INSERT INTO changed_row (name, {slots}) VALUES ('{name}', {key}); {}", mark.unwrap_or_default())
    };
    let trigger = |(event, body): (&str, String)| {
        let trigger = quoted(&format!("{name} {event}"));
        format!("CREATE TEMP TRIGGER {trigger} AFTER {event} ON main.{} BEGIN {body} END;", quoted(name))
    };
    [("INSERT", record("new")), ("UPDATE", record("old") + &record("new")), ("DELETE", record("old"))]
        .map(trigger)
        .concat()
}

/// The values of the rows, or of the keys, that the next statement will have as its parameters.
#[derive(Default)]
struct Rows {
    values: Vec<Value>,
    bytes: usize,
}

impl Rows {
    fn extend(&mut self, values: impl Iterator<Item = Result<Value>>) -> Result<()> {
        for value in values {
            let value = value?;
            self.bytes += size(&value);
            self.values.push(value);
        }
        Ok(())
    }

    fn is_full(&self, max_values: usize) -> bool {
        self.values.len() >= max_values || self.bytes >= CHUNK_BYTES
    }

    /// A row may have taken a unique value from another row that is written later. `REPLACE` then deletes that other
    /// row, which does no harm: it has changed too, so the batch writes it again or deletes it.
    fn push_write(&mut self, name: &str, layout: &Layout, changes: &mut Changes) -> Result<()> {
        let Self { values, .. } = std::mem::take(self);
        if values.is_empty() {
            return Ok(());
        }
        let sql = insert_statement("REPLACE", name, &layout.names(), values.len() / layout.columns.len());
        changes.push_statement(&sql, values)
    }

    fn push_delete(&mut self, name: &str, layout: &Layout, changes: &mut Changes) -> Result<()> {
        let Self { values, .. } = std::mem::take(self);
        let key: Vec<_> = layout.key_columns().map(|column| quoted(&column.name)).collect();
        let condition = match &key[..] {
            _ if values.is_empty() => return Ok(()),
            [column] => format!("{column} IN ({})", placeholders(values.len())),
            // With a list of row values, SQLite may use only the first column of the index.
            _ => vec![format!("({} = ?)", key.join(" = ? AND ")); values.len() / key.len()].join(" OR "),
        };
        changes.push_statement(&format!("DELETE FROM {} WHERE {condition}", quoted(name)), values)
    }
}
