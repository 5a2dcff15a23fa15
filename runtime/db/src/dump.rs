//! Dumps a whole database as a series of chunks and loads it again, whatever its schema and wherever it is.

use crate::layout::Layout;
use crate::value::size;
use crate::{Connection, Error, Result, Value, fence, params, position};

/// These bound one chunk. A chunk is read in one response and written in one statement, and servers limit both.
const CHUNK_ROWS: usize = 1000;
pub(crate) const CHUNK_VALUES: usize = 8000;
pub(crate) const CHUNK_BYTES: usize = 1 << 20;
/// A table's first chunk has few rows, because their size is not known yet. A server sends all the rows that it is
/// asked for, and its transaction can expire while a huge response is being decoded.
const FIRST_CHUNK_ROWS: usize = 4;
/// While the rows are small, each chunk has up to this many times the rows of the one before.
const MAX_GROWTH: usize = 4;

/// How many tables one query asks about. SQLite limits the columns of a result.
pub(crate) const TABLES_PER_QUERY: usize = 500;

/// The table in which SQLite keeps the counters of `AUTOINCREMENT`.
pub(crate) const COUNTERS: &str = "sqlite_sequence";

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

/// The application's part of a database's schema.
pub(crate) struct Schema {
    /// The statements that create the tables, and then those that create the indexes and views.
    pub(crate) statements: Vec<String>,
    /// The statements that create the triggers.
    triggers: Vec<String>,
    /// The tables whose rows are copied, in the order for that.
    pub(crate) tables: Vec<String>,
}

/// Which rows of a table are dumped. The default is all.
#[derive(Default)]
pub(crate) struct Filter<'a> {
    pub(crate) condition: Option<String>,
    pub(crate) params: &'a [Value],
}

impl Connection {
    /// Calls `emit` with each of the chunks from which [`Self::load`] builds the same database.
    ///
    /// The chunks are consistent with each other if a transaction is open, or if nobody writes meanwhile.
    pub fn dump<E: From<Error>>(&mut self, mut emit: impl FnMut(DumpChunk) -> Result<(), E>) -> Result<(), E> {
        let Schema { statements, triggers, tables } = self.schema()?;
        // An index is created before the rows are loaded, because building it afterwards takes one long transaction.
        statements.into_iter().map(DumpChunk::Schema).try_for_each(&mut emit)?;
        for table in &tables {
            let layout = Layout::read(self, table)?;
            self.dump_table(table, &layout, &Filter::default(), &mut emit)?;
        }
        // Triggers are created last, because their effects are already in the rows.
        triggers.into_iter().map(DumpChunk::Schema).try_for_each(emit)
    }

    /// Returns how many rows a dump would have, without reading them.
    pub fn count_dump_rows(&mut self) -> Result<u64> {
        let mut rows = 0;
        for tables in self.schema()?.tables.chunks(TABLES_PER_QUERY) {
            let counts = list(tables.iter().map(|table| format!("(SELECT count(*) FROM {})", quoted(table))));
            for mut row in self.query(&format!("SELECT {counts}"), params![])? {
                rows += tables.iter().map(|_| row.next::<u64>()).sum::<Result<u64>>()?;
            }
        }
        Ok(rows)
    }

    pub(crate) fn schema(&mut self) -> Result<Schema> {
        let select = "SELECT type, name, sql FROM sqlite_master WHERE sql IS NOT NULL ORDER BY type != 'table', rowid";
        let mut schema = Schema { statements: Vec::new(), triggers: Vec::new(), tables: Vec::new() };
        for mut row in self.query(select, params![])? {
            let (kind, name, sql): (String, String, String) = (row.next()?, row.next()?, row.next()?);
            match kind.as_str() {
                _ if is_internal(&name) => {}
                _ if sql.starts_with("CREATE VIRTUAL") => {
                    return Err(Error::Statement(format!("this cannot be copied: {sql}")));
                }
                "trigger" => schema.triggers.push(sql),
                _ => schema.statements.push(sql),
            }
            if kind == "table" && (!is_internal(&name) || name == COUNTERS) {
                schema.tables.push(name);
            }
        }
        // The counters come last, because filling the other tables changes them.
        schema.tables.sort_by_key(|table| table == COUNTERS);
        Ok(schema)
    }

    pub(crate) fn dump_table<E: From<Error>>(
        &mut self,
        table: &str,
        layout: &Layout,
        filter: &Filter<'_>,
        emit: &mut impl FnMut(DumpChunk) -> Result<(), E>,
    ) -> Result<(), E> {
        let Layout { columns, key } = layout;
        let select = format!("SELECT {} FROM {} t", list(columns.iter().map(|it| it.select("t"))), quoted(table));
        // The plus keeps SQLite from scanning the whole table in the order of the key when there is a filter.
        let plus = if filter.condition.is_some() { "+" } else { "" };
        let order = list(layout.key_columns().map(|column| format!("{plus}{}", quoted(&column.name))));
        let max_rows = CHUNK_ROWS.min(CHUNK_VALUES / columns.len()).max(1);
        let (mut limit, mut after) = (max_rows.min(FIRST_CHUNK_ROWS), Vec::<Value>::new());
        loop {
            let start = (!after.is_empty()).then(|| format!("({order}) > ({})", placeholders(key.len())));
            let conditions: Vec<_> = filter.condition.iter().cloned().chain(start).collect();
            let clause =
                if conditions.is_empty() { String::new() } else { format!("WHERE {}", conditions.join(" AND ")) };
            let page = format!("{select} {clause} ORDER BY {order} LIMIT {limit}");
            let max_bytes = if limit == 1 { usize::MAX } else { CHUNK_BYTES };
            let rows = match self.query_within(&page, [filter.params, &after].concat(), max_bytes) {
                Err(Error::TooLarge) if limit > 1 => {
                    limit = limit.div_ceil(4);
                    continue;
                }
                rows => rows?,
            };
            let is_last = rows.len() < limit;
            let mut values = Vec::with_capacity(rows.len() * columns.len());
            for mut row in rows {
                for column in columns {
                    values.push(column.take(&mut row)?);
                }
            }
            let Some(last) = values.rchunks(columns.len()).next() else { return Ok(()) };
            after = key.iter().map(|&index| last[index].clone()).collect();
            let room = CHUNK_BYTES / 2 / values.iter().map(size).sum::<usize>().max(1);
            limit = max_rows.min(limit * (room + 1).min(MAX_GROWTH));
            emit(DumpChunk::Rows { table: table.into(), columns: layout.names(), values })?;
            if is_last {
                return Ok(());
            }
        }
    }

    /// Loads chunks in one transaction. The database must have been empty before the dump's first chunk.
    ///
    /// Foreign keys are not checked, since a row may come before the one that it refers to.
    pub fn load(&mut self, chunks: Vec<DumpChunk>) -> Result<()> {
        self.begin_unchecked()?;
        let loaded = chunks.into_iter().try_for_each(|chunk| self.load_chunk(chunk));
        if loaded.is_ok() { self.commit() } else { self.rollback().and(loaded) }
    }

    pub(crate) fn load_chunk(&mut self, chunk: DumpChunk) -> Result<()> {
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
                self.execute(&insert_statement("INSERT", &table, &columns, rows), values)
            }
        }
        .map(drop)
    }
}

/// Whether a table or an index belongs to SQLite, to libSQL or to this crate, rather than to the application.
pub(crate) fn is_internal(name: &str) -> bool {
    name.starts_with("sqlite_") || name.starts_with("libsql_") || [fence::TABLE, position::TABLE].contains(&name)
}

/// Returns an `INSERT` or `REPLACE` statement that takes the values of `rows` rows as its parameters.
pub(crate) fn insert_statement(verb: &str, table: &str, columns: &[String], rows: usize) -> String {
    let tuples = list(std::iter::repeat_n(format!("({})", placeholders(columns.len())), rows));
    format!("{verb} INTO {} ({}) VALUES {tuples}", quoted(table), list(columns.iter().map(|name| quoted(name))))
}

pub(crate) fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

pub(crate) fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(",")
}

pub(crate) fn placeholders(count: usize) -> String {
    vec!["?"; count].join(",")
}
