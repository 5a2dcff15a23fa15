//! Copies rows from the primary into a working copy.
//!
//! The reads need no transaction, which a server would end after a few seconds. Only the owner of the copy may write to
//! the primary, and if another has taken over meanwhile, the first batch fails.

use std::time::{Duration, Instant};

use super::History;
use crate::dump::{COUNTERS, Filter, TABLES_PER_QUERY, list, placeholders, quoted};
use crate::layout::{Layout, ROWID};
use crate::{Connection, DumpChunk, Result, Value, params};

/// How many ids of open records one query reads, and of how many records one query reads the rows.
const IDS_PER_PAGE: usize = 50_000;
const RECORDS_PER_QUERY: usize = 500;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

/// Fills an empty copy with the primary's schema and with all its rows but the finished history.
pub(super) fn copy_rows(primary: &mut Connection, local: &mut Connection, history: &History) -> Result<()> {
    tracing::info!("building the working copy of a remote database");
    let (started, mut reported_at, mut rows) = (Instant::now(), Instant::now(), 0);
    let mut report = |table: &str, count: usize| {
        rows += count;
        if reported_at.elapsed() >= PROGRESS_INTERVAL {
            let seconds = started.elapsed().as_secs();
            tracing::info!(table, rows, seconds, "still building the working copy of a remote database");
            reported_at = Instant::now();
        }
    };
    local.begin_unchecked()?;
    let schema = primary.schema()?;
    schema.statements.iter().try_for_each(|sql| local.execute(sql, params![]).map(drop))?;
    let is_copied = |name: &&String| history.owner_column(name).is_none() && !history.append_only.contains(&&***name);
    let tables: Vec<_> = schema.tables.iter().filter(is_copied).map(String::as_str).collect();
    for table in with_rows(primary, tables.iter().map(|&table| (table, String::new())).collect(), &[])? {
        let layout = Layout::read(local, table)?;
        primary.dump_table(table, &layout, &Filter::default(), &mut |chunk| {
            report(table, if table == COUNTERS { 0 } else { chunk.rows() });
            local.load_chunk(chunk)
        })?;
    }
    let mut after = Value::Blob(Vec::new());
    loop {
        let page = primary.query(history.open_ids, params![after, IDS_PER_PAGE])?;
        let ids = page.into_iter().map(|mut row| row.get(0)).collect::<Result<Vec<Value>>>()?;
        for ids in ids.chunks(RECORDS_PER_QUERY) {
            copy_records(primary, local, history, ids, &mut |count| report(history.table, count))?;
        }
        match ids.last() {
            Some(last) if ids.len() == IDS_PER_PAGE => after = last.clone(),
            _ => return local.commit(),
        }
    }
}

/// Copies the records with these ids, and tells `on_rows` the size of each chunk.
pub(super) fn copy_records(
    primary: &mut Connection,
    local: &mut Connection,
    history: &History,
    ids: &[Value],
    on_rows: &mut dyn FnMut(usize),
) -> Result<()> {
    // The parameters are numbered, so that the query for all tables takes each id once.
    let numbered = list((1..=ids.len()).map(|number| format!("?{number}")));
    let tables = history.tables().map(|(table, column)| (table, format!("WHERE {column} IN ({numbered})"))).collect();
    for table in with_rows(primary, tables, ids)? {
        let column = history.owner_column(table).unwrap_or_default();
        let filter = Filter { condition: Some(format!("{column} IN ({})", placeholders(ids.len()))), params: ids };
        let layout = Layout::read(local, table)?;
        primary.dump_table(table, &layout, &filter, &mut |mut chunk| {
            on_rows(chunk.rows());
            remove_rowids(&mut chunk);
            local.load_chunk(chunk)
        })?;
    }
    Ok(())
}

/// Returns those of the tables that have a row which meets their `WHERE` clause. Asking for all of them at once saves a
/// round trip for each empty one.
fn with_rows<'a>(primary: &mut Connection, tables: Vec<(&'a str, String)>, params: &[Value]) -> Result<Vec<&'a str>> {
    let mut found = Vec::new();
    for tables in tables.chunks(TABLES_PER_QUERY) {
        let tests = tables.iter().map(|(table, clause)| format!("EXISTS (SELECT 1 FROM {} {clause})", quoted(table)));
        for mut row in primary.query(&format!("SELECT {}", list(tests)), params.to_vec())? {
            for (table, _) in tables {
                found.extend(row.next::<bool>()?.then_some(*table));
            }
        }
    }
    Ok(found)
}

/// The copy gives rows of the history row ids of its own, since it may have used the primary's for other rows.
fn remove_rowids(chunk: &mut DumpChunk) {
    if let DumpChunk::Rows { columns, values, .. } = chunk
        && columns.last().is_some_and(|name| name == ROWID)
    {
        let mut positions = (1..=columns.len()).cycle();
        values.retain(|_| positions.next() != Some(columns.len()));
        columns.pop();
    }
}
