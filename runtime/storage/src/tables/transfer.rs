//! Whole tables in and out.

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

/// The rows that are in memory at once.
const BATCH_ROWS: usize = 1000;
const BATCH_BYTES: usize = 4 << 20;

/// Reads a page of an export: the next rows in order of id. Unlike a query it counts nothing, so a page costs the same
/// in a table of any size.
#[derive(Clone, Debug, Default)]
pub struct Export {
    /// The table's name.
    pub table: String,
    /// Only rows that match all of these.
    pub filters: Vec<Filter>,
    /// The id of the last row of the page before.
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
            .map(|row| table.present(row))
            .collect()
    }
}

/// What an import did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Imported {
    /// New rows.
    pub added: u64,
    /// Rows that the table had, and that the file changed.
    pub updated: u64,
    /// Rows that the table had just so.
    pub unchanged: u64,
}

/// An import under way. It is all or nothing if it is done within one write.
///
/// In the details of a refusal, each violation has the `line` of its row.
pub struct Import<'a> {
    tx: &'a mut Tx,
    actor: &'a Actor,
    table: &'a str,
    may_update: bool,
    was_empty: bool,
    /// New rows that have not been stored yet, and their lines.
    batch: (Vec<Value>, Vec<u64>),
    batch_bytes: usize,
    done: Imported,
}

impl<'a> Import<'a> {
    /// Unless it `may_update`, it refuses a row whose `_id` the table has with other values.
    pub fn begin(tx: &'a mut Tx, actor: &'a Actor, table: &'a str, may_update: bool) -> Result<Self> {
        let probe = format!("SELECT 1 FROM {} LIMIT 1", catalogue::table_for(tx, table, actor)?.sql_name);
        let was_empty = tx.query_one(&probe, params![])?.is_none();
        let (batch, done) = Default::default();
        Ok(Self { tx, actor, table, may_update, was_empty, batch, batch_bytes: 0, done })
    }

    /// Takes a row.
    pub fn add(&mut self, line: u64, row: Value) -> Result<()> {
        if let Some(id) = row[ID].as_str().filter(|_| !self.was_empty) {
            let get = Get { table: self.table.into(), id: id.into(), ..Get::default() };
            if let Some(stored) = get.apply(self.tx, self.actor)? {
                // The change may refer to a row above it.
                self.flush()?;
                return self.change(id, &stored, &row).map_err(|error| placed(error, &[line]));
            }
        }
        self.batch_bytes += runnel_types::json::encoded_len(&row);
        self.batch.0.push(row);
        self.batch.1.push(line);
        if self.batch.0.len() < BATCH_ROWS && self.batch_bytes < BATCH_BYTES { Ok(()) } else { self.flush() }
    }

    /// Stores the last rows.
    pub fn finish(mut self) -> Result<Imported> {
        self.flush().map(|()| self.done)
    }

    fn change(&mut self, id: &str, stored: &Value, row: &Value) -> Result<()> {
        let differs =
            |(name, value): &(&String, &Value)| !SYSTEM_COLUMNS.contains(&name.as_str()) && !same(value, &stored[name]);
        let changed = row.as_object().into_iter().flatten().filter(differs);
        let changes: Map<_, _> = changed.map(|(name, value)| (name.clone(), value.clone())).collect();
        match changes.keys().next() {
            None => self.done.unchanged += 1,
            Some(_) if self.may_update => {
                let update =
                    Update { table: self.table.into(), selection: Selection::Id(id.into()), changes: changes.into() };
                self.done.updated += update.apply(self.tx, self.actor)?;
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
                .map_err(|error| placed(error, &lines))?;
            self.done.added += lines.len() as u64;
            self.batch_bytes = 0;
        }
        Ok(())
    }
}

/// A file may spell the stored 3 as 3.0.
fn same(given: &Value, stored: &Value) -> bool {
    given == stored || (given.is_f64() && given.as_f64() == stored.as_f64())
}

/// Gives each violation the line of its row.
fn placed(mut error: Error, lines: &[u64]) -> Error {
    if let Error::Refused(fault) = &mut error {
        for violation in fault.details.as_array_mut().into_iter().flatten().filter_map(Value::as_object_mut) {
            let index = violation.remove("row").and_then(|index| index.as_u64()).or((lines.len() == 1).then_some(0));
            violation.insert("line".into(), json!(index.and_then(|index| lines.get(index as usize))));
        }
    }
    error
}
