//! The columns and the key of a table, for code that copies rows without knowing the schema.

use crate::dump::quoted;
use crate::{Connection, Error, Result, Row, Value, params};

/// The name under which a row id is read and written where no column stands for it.
pub(crate) const ROWID: &str = "_rowid_";

/// The columns of a table, and those of them that identify and order its rows.
pub(crate) struct Layout {
    pub(crate) columns: Vec<Column>,
    /// The positions in `columns` of the key's columns.
    pub(crate) key: Vec<usize>,
}

pub(crate) struct Column {
    pub(crate) name: String,
    is_text: bool,
}

impl Column {
    /// Returns the expression that reads this column of `table`.
    pub(crate) fn select(&self, table: &str) -> String {
        self.select_from(&format!("{table}.{}", quoted(&self.name)))
    }

    /// Returns the expression that reads a value of this column. libSQL would end a text at its first NUL.
    pub(crate) fn select_from(&self, value: &str) -> String {
        if self.is_text { format!("CAST({value} AS BLOB)") } else { value.into() }
    }

    /// Takes the next value of `row`, which was selected as this column.
    pub(crate) fn take(&self, row: &mut Row) -> Result<Value> {
        if self.is_text { Ok(row.next::<Option<String>>()?.map_or(Value::Null, Value::Text)) } else { row.next() }
    }
}

impl Layout {
    /// Reads a table's layout. The key of a table with row ids is the row id, since queries rely on their order.
    pub(crate) fn read(connection: &mut Connection, table: &str) -> Result<Self> {
        let select = "SELECT name, upper(type), pk, (SELECT wr FROM pragma_table_list(?1))
                      FROM pragma_table_xinfo(?1) WHERE hidden = 0";
        let (mut columns, mut key, mut has_rowid) = (Vec::new(), Vec::new(), true);
        for mut row in connection.query(select, params![table])? {
            let (name, declared, position): (String, String, usize) = (row.next()?, row.next()?, row.next()?);
            has_rowid = !row.next::<bool>()?;
            if position > 0 {
                key.push((position, columns.len(), declared == "INTEGER"));
            }
            columns.push(Column { name, is_text: declared == "TEXT" });
        }
        key.sort_unstable();
        if has_rowid && !matches!(key[..], [(_, _, true)]) {
            columns.push(Column { name: ROWID.into(), is_text: false });
            return Ok(Self { key: vec![columns.len() - 1], columns });
        }
        Ok(Self { columns, key: key.into_iter().map(|(_, index, _)| index).collect() })
    }

    pub(crate) fn key_columns(&self) -> impl Iterator<Item = &Column> {
        self.key.iter().map(|&index| &self.columns[index])
    }

    pub(crate) fn names(&self) -> Vec<String> {
        self.columns.iter().map(|column| column.name.clone()).collect()
    }

    /// Removes the key's columns.
    pub(crate) fn remove_key(&mut self) {
        self.key.sort_unstable();
        self.key.drain(..).rev().for_each(|index| drop(self.columns.remove(index)));
    }

    /// If the key is a row id that no column stands for, makes the primary key or a unique index the key instead.
    pub(crate) fn replace_rowid(&mut self, connection: &mut Connection, table: &str) -> Result<()> {
        if self.columns.pop_if(|column| column.name == ROWID).is_none() {
            return Ok(());
        }
        let select = "SELECT cid FROM pragma_index_info((SELECT name FROM pragma_index_list(?)
                          WHERE \"unique\" AND NOT partial ORDER BY origin != 'pk' LIMIT 1)) ORDER BY seqno";
        self.key = connection.query(select, params![table])?.iter_mut().map(|row| row.get(0)).collect::<Result<_>>()?;
        if self.key.is_empty() { Err(Error::Statement(format!("the table {table} has no key"))) } else { Ok(()) }
    }
}
