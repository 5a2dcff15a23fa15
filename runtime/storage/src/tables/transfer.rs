//! Imports and exports whole tables.

use runnel_db::params;
use runnel_types::{Code, Fault};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};
use ulid::Ulid;

use super::filter::Condition;
use super::table::{ID, SYSTEM_COLUMNS};
use super::{Deleted, Filter, Get, Load, Operator, Selection, Update, catalogue, read};
use crate::data::paging;
use crate::{Actor, Error, Operation, Result, Tx};

/// The most rows that are held in memory at once.
const BATCH_ROWS: usize = 1000;
const BATCH_BYTES: usize = 4 << 20;

/// Reads a page of an export: the next rows in order of id. Unlike a query it counts nothing, so a page costs the same
/// in a table of any size.
#[derive(Clone, Debug, Default)]
pub struct Export {
    /// The table's name.
    pub table: String,
    /// The filters that an exported row must all pass.
    pub filters: Vec<Filter>,
    /// The id of the last row of the previous page.
    pub after: Option<Ulid>,
}

impl Operation for Export {
    type Output = Vec<Value>;
    const NAME: &'static str = "table.export";
    const WRITES: bool = false;
    const SCANS: bool = true;

    fn apply(mut self, tx: &mut Tx, actor: &Actor) -> Result<Vec<Value>> {
        let table = catalogue::table_for(tx, &self.table, actor)?;
        self.filters.extend(self.after.map(|id| Filter { column: ID.into(), op: Operator::Gt, value: json!(id) }));
        let matching: Condition = read::matching(tx, actor, &table, &self.filters, Deleted::Hide)?;
        let select = format!("{}{} ORDER BY _id LIMIT ?", table.select_sql, matching.clause());
        paging::fetch(tx, &select, &matching.values, BATCH_ROWS)?
            .rows
            .into_iter()
            .map(|row| table.decode_with_aliases(row))
            .collect()
    }
}

/// The number of rows that an import added, updated and left unchanged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Imported {
    /// The number of new rows.
    pub added: u64,
    /// The number of existing rows that the file changed.
    pub updated: u64,
    /// The number of existing rows that already had the file's values.
    pub unchanged: u64,
}

/// An import in progress. The caller calls `begin`, then `add` for each row of the file, then `finish`. If all of that
/// happens within one write, the import is atomic.
///
/// When an import is refused, each violation in the error's details has the `line` of its row.
pub struct Import<'a> {
    tx: &'a mut Tx,
    actor: &'a Actor,
    table: &'a str,
    may_update: bool,
    was_empty: bool,
    /// The new rows that have not been stored yet, and their line numbers.
    batch: (Vec<Value>, Vec<u64>),
    batch_bytes: usize,
    counts: Imported,
}

impl<'a> Import<'a> {
    /// Starts an import. Unless `may_update` is set, a row is refused if its `_id` exists with other values.
    pub fn begin(tx: &'a mut Tx, actor: &'a Actor, table: &'a str, may_update: bool) -> Result<Self> {
        let probe = format!("SELECT 1 FROM {} LIMIT 1", catalogue::table_for(tx, table, actor)?.sql_name);
        let was_empty = tx.query_one(&probe, params![])?.is_none();
        let (batch, counts) = Default::default();
        Ok(Self { tx, actor, table, may_update, was_empty, batch, batch_bytes: 0, counts })
    }

    /// Imports one row. New rows are buffered and stored in batches.
    pub fn add(&mut self, line: u64, row: Value) -> Result<()> {
        let bytes = runnel_types::json::encoded_len(&row);
        self.tx.check_limits()?;
        self.tx.work.allow_row(bytes);
        if let Some(id) = row[ID].as_str().filter(|_| !self.was_empty) {
            let get = Get { table: self.table.into(), id: id.into(), ..Get::default() };
            if let Some(stored) = get.apply(self.tx, self.actor)? {
                // The changed row may refer to an earlier row of the file, so the buffered rows are stored first.
                self.flush()?;
                return self.change(id, &stored, &row).map_err(|error| with_line_numbers(error, &[line]));
            }
        }
        self.batch_bytes += bytes;
        self.batch.0.push(row);
        self.batch.1.push(line);
        if self.batch.0.len() < BATCH_ROWS && self.batch_bytes < BATCH_BYTES { Ok(()) } else { self.flush() }
    }

    /// Stores the rows that are still buffered, and returns the counts.
    pub fn finish(mut self) -> Result<Imported> {
        self.flush().map(|()| self.counts)
    }

    fn change(&mut self, id: &str, stored: &Value, row: &Value) -> Result<()> {
        let differs =
            |(name, value): &(&String, &Value)| !SYSTEM_COLUMNS.contains(&name.as_str()) && !same(value, &stored[name]);
        let changed = row.as_object().into_iter().flatten().filter(differs);
        let changes: Map<_, _> = changed.map(|(name, value)| (name.clone(), value.clone())).collect();
        match changes.keys().next() {
            None => self.counts.unchanged += 1,
            Some(_) if self.may_update => {
                let update =
                    Update { table: self.table.into(), selection: Selection::Id(id.into()), changes: changes.into() };
                self.counts.updated += update.apply(self.tx, self.actor)?;
            }
            Some(field) => {
                let message = format!("the table has the row {id} with another value; add --update to overwrite it");
                let violation = json!([{ "field": field, "rule": "unique", "message": message }]);
                return Err(Fault::new(Code::CONFLICT, message).with_details(violation).into());
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let (rows, lines) = std::mem::take(&mut self.batch);
        if !rows.is_empty() {
            Load { table: self.table.into(), rows }
                .apply(self.tx, self.actor)
                .map_err(|error| with_line_numbers(error, &lines))?;
            self.counts.added += lines.len() as u64;
            self.batch_bytes = 0;
        }
        Ok(())
    }
}

/// Whether a value from the file equals the stored one. A file may write the stored 3 as 3.0.
fn same(given: &Value, stored: &Value) -> bool {
    given == stored || (given.is_f64() && given.as_f64() == stored.as_f64())
}

/// Replaces the batch index in each violation with the line number of its row.
fn with_line_numbers(mut error: Error, lines: &[u64]) -> Error {
    if let Error::Refused(fault) = &mut error {
        for violation in fault.details.as_array_mut().into_iter().flatten().filter_map(Value::as_object_mut) {
            let index = violation.remove("row").and_then(|index| index.as_u64()).or((lines.len() == 1).then_some(0));
            violation.insert("line".into(), json!(index.and_then(|index| lines.get(index as usize))));
        }
    }
    error
}
