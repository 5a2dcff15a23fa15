//! Dumps a whole database as a series of chunks and loads it again, whatever its schema and wherever it is.

use crate::value::size;
use crate::{Backend, Connection, Error, Result, Transaction, Value, fence, params};

/// These bound one chunk. A chunk is read in one response and written in one statement, and servers limit both.
const CHUNK_ROWS: usize = 1000;
const CHUNK_VALUES: usize = 8000;
const CHUNK_BYTES: usize = 1 << 20;
/// A table's first chunk has few rows, because their size is not known yet. A server sends all the rows that it is
/// asked for, and its transaction can expire while a huge response is being decoded.
const FIRST_CHUNK_ROWS: usize = 4;

/// The table in which SQLite keeps the counters of `AUTOINCREMENT`.
const COUNTERS: &str = "sqlite_sequence";

/// One part of a dump. Loading the chunks in their order builds the database again.
#[derive(Debug)]
pub enum DumpChunk {
    /// A statement that creates a table, an index, a view or a trigger.
    Schema(String),
    /// Rows of one table.
    Rows {
        /// The name of the table.
        table: String,
        /// The columns that each row has values for.
        columns: Vec<String>,
        /// The values of all rows in one flat list, row after row.
        values: Vec<Value>,
    },
}

impl DumpChunk {
    /// Returns how many rows the chunk holds.
    pub fn rows(&self) -> usize {
        match self {
            Self::Schema(_) => 0,
            Self::Rows { columns, values, .. } => values.len() / columns.len().max(1),
        }
    }
}

/// The columns of a table, and the order in which its rows are read.
struct Layout {
    /// The name of each column, and whether it is declared as text.
    columns: Vec<(String, bool)>,
    /// The positions in `columns` of the columns that order the rows.
    key: Vec<usize>,
}

impl Connection {
    /// Calls `emit` with each of the chunks from which [`Self::load`] builds the same database.
    ///
    /// The chunks are consistent with each other if a transaction is open, or if nobody writes meanwhile.
    pub fn dump<E: From<Error>>(&mut self, mut emit: impl FnMut(DumpChunk) -> Result<(), E>) -> Result<(), E> {
        let select = "SELECT type, name, sql FROM sqlite_master WHERE sql IS NOT NULL ORDER BY type != 'table', rowid";
        let (mut tables, mut triggers) = (Vec::new(), Vec::new());
        for mut row in self.query(select, params![])? {
            let (kind, name, sql): (String, String, String) = (row.next()?, row.next()?, row.next()?);
            let is_application_object =
                !name.starts_with("sqlite_") && !name.starts_with("libsql_") && name != fence::TABLE;
            if kind == "table" && (is_application_object || name == COUNTERS) {
                tables.push(name);
            }
            match kind.as_str() {
                _ if !is_application_object => {}
                _ if sql.starts_with("CREATE VIRTUAL") => {
                    return Err(Error::Statement(format!("this cannot be copied: {sql}")).into());
                }
                // Triggers are created last, because their effects are already in the rows.
                "trigger" => triggers.push(sql),
                // An index is created before the rows are loaded, because building it afterwards takes one long
                // transaction.
                _ => emit(DumpChunk::Schema(sql))?,
            }
        }
        // The counters come last, because filling the other tables changes them.
        tables.sort_by_key(|table| table == COUNTERS);
        tables.iter().try_for_each(|table| self.dump_table(table, &mut emit))?;
        triggers.into_iter().map(DumpChunk::Schema).try_for_each(emit)
    }

    fn dump_table<E: From<Error>>(
        &mut self,
        table: &str,
        emit: &mut impl FnMut(DumpChunk) -> Result<(), E>,
    ) -> Result<(), E> {
        let Layout { columns, key } = self.layout(table)?;
        // libSQL would end a text at its first NUL.
        let read = |(name, is_text): &(String, bool)| match is_text {
            true => format!("CAST({} AS BLOB)", quoted(name)),
            false => quoted(name),
        };
        let select = format!("SELECT {} FROM {}", list(columns.iter().map(read)), quoted(table));
        let order = list(key.iter().map(|&index| quoted(&columns[index].0)));
        let max_rows = CHUNK_ROWS.min(CHUNK_VALUES / columns.len()).max(1);
        let (mut limit, mut after) = (max_rows.min(FIRST_CHUNK_ROWS), Vec::<Value>::new());
        loop {
            let start = if after.is_empty() {
                String::new()
            } else {
                format!("WHERE ({order}) > ({})", placeholders(key.len()))
            };
            let page = format!("{select} {start} ORDER BY {order} LIMIT {limit}");
            let rows = match self.query_within(&page, after.clone(), if limit == 1 { usize::MAX } else { CHUNK_BYTES })
            {
                Err(Error::TooLarge) if limit > 1 => {
                    limit = limit.div_ceil(4);
                    continue;
                }
                rows => rows?,
            };
            let is_last = rows.len() < limit;
            let mut values = Vec::with_capacity(rows.len() * columns.len());
            for mut row in rows {
                for (_, is_text) in &columns {
                    values.push(if *is_text {
                        row.next::<Option<String>>()?.map_or(Value::Null, Value::Text)
                    } else {
                        row.next()?
                    });
                }
            }
            let Some(last) = values.rchunks(columns.len()).next() else { return Ok(()) };
            after = key.iter().map(|&index| last[index].clone()).collect();
            if values.iter().map(size).sum::<usize>() < CHUNK_BYTES / 2 {
                limit = max_rows.min(limit * 2);
            }
            let columns = columns.iter().map(|(name, _)| name.clone()).collect();
            emit(DumpChunk::Rows { table: table.into(), columns, values })?;
            if is_last {
                return Ok(());
            }
        }
    }

    fn layout(&mut self, table: &str) -> Result<Layout> {
        let select = "SELECT name, upper(type), pk, (SELECT wr FROM pragma_table_list(?1))
                      FROM pragma_table_xinfo(?1) WHERE hidden = 0";
        let (mut columns, mut key, mut has_rowid) = (Vec::new(), Vec::new(), true);
        for mut row in self.query(select, params![table])? {
            let (name, declared, position): (String, String, usize) = (row.next()?, row.next()?, row.next()?);
            has_rowid = !row.next::<bool>()?;
            if position > 0 {
                key.push((position, columns.len(), declared == "INTEGER"));
            }
            columns.push((name, declared == "TEXT"));
        }
        key.sort_unstable();
        // Queries rely on the order of row ids, so those are kept even where no column stands for them.
        if has_rowid && !matches!(key[..], [(_, _, true)]) {
            columns.push(("_rowid_".into(), false));
            return Ok(Layout { key: vec![columns.len() - 1], columns });
        }
        Ok(Layout { columns, key: key.into_iter().map(|(_, index, _)| index).collect() })
    }

    /// Loads chunks in one transaction. The database must have been empty before the dump's first chunk.
    ///
    /// Foreign keys are not checked, since a row may come before the one that it refers to.
    pub fn load(&mut self, chunks: Vec<DumpChunk>) -> Result<()> {
        const UNCHECKED: &str = "PRAGMA foreign_keys = OFF";
        if let Backend::Local(local) = &mut self.backend {
            local.script(UNCHECKED)?;
        }
        let loaded = self.transaction(|connection| {
            // On a server, a setting lasts as long as the transaction's stream.
            if let Backend::Remote(remote) = &mut connection.backend {
                remote.defer_before_begin(UNCHECKED);
            }
            chunks.into_iter().try_for_each(|chunk| connection.load_chunk(chunk))
        });
        if let (Backend::Local(local), Transaction::None) = (&mut self.backend, self.transaction) {
            local.script("PRAGMA foreign_keys = ON")?;
        }
        loaded
    }

    fn load_chunk(&mut self, chunk: DumpChunk) -> Result<()> {
        let rows = chunk.rows();
        match chunk {
            DumpChunk::Schema(sql) if sql.starts_with("CREATE ") => self.execute(&sql, params![]),
            DumpChunk::Schema(sql) => Err(Error::Statement(format!("this creates nothing: {sql:.80}"))),
            DumpChunk::Rows { table, columns, values } => {
                if table == COUNTERS {
                    // Each row is a table's name, its counter and a row id, which nothing relies on.
                    return values.chunks_exact(3).try_for_each(|row| {
                        self.execute("DELETE FROM sqlite_sequence WHERE name = ?", row[..1].to_vec())?;
                        self.execute("INSERT INTO sqlite_sequence VALUES (?, ?)", row[..2].to_vec()).map(drop)
                    });
                }
                let tuples = list(std::iter::repeat_n(format!("({})", placeholders(columns.len())), rows));
                let columns = list(columns.iter().map(|name| quoted(name)));
                self.execute(&format!("INSERT INTO {} ({columns}) VALUES {tuples}", quoted(&table)), values)
            }
        }
        .map(drop)
    }
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(",")
}

fn placeholders(count: usize) -> String {
    vec!["?"; count].join(",")
}
