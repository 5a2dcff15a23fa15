//! The rows that a working copy leaves out, and how the writer reaches them when it must.

use super::tracking::Tracker;
use super::{WorkingCopy, build};
use crate::{Connection, Result, Row, Value, params};

/// Describes the part of a database that grows for ever and that the writer seldom reads.
///
/// It consists of *records*, each of which is a row of `table` together with its rows in `children`. A working copy has
/// either all rows of a record or none. It has every open record, and drops a finished one once that is durable.
pub struct History {
    /// The table with one row for each record. Its key is the column `id`.
    pub table: &'static str,
    /// The condition under which a row of `table` is finished.
    pub is_finished: &'static str,
    /// Selects the ids of the open records in their order, after `?1` and at most `?2` of them. It should use an index.
    pub open_ids: &'static str,
    /// The other tables of a record, each with its column that holds the record's id.
    pub children: &'static [(&'static str, &'static str)],
    /// Tables with an integer primary key, into which the writer inserts rows that it never reads or updates.
    pub append_only: &'static [&'static str],
}

impl History {
    /// Returns each table of a record with its column that holds the id, parents first.
    pub fn tables(&self) -> impl DoubleEndedIterator<Item = (&'static str, &'static str)> {
        [(self.table, "id")].into_iter().chain(self.children.iter().copied())
    }

    pub(super) fn owner_column(&self, table: &str) -> Option<&'static str> {
        self.tables().find_map(|(name, column)| (name == table).then_some(column))
    }
}

/// Each change to a record adds a *mark* with its id. A record may be dropped once its last mark is durable.
pub(super) const CREATE_MARKS: &str = "CREATE TEMP TABLE IF NOT EXISTS history_mark (id);
    CREATE TEMP TABLE IF NOT EXISTS evicted (id PRIMARY KEY) WITHOUT ROWID;";

/// Under load, finished records are dropped once this many marks have gathered.
const MARKS_PER_EVICTION: i64 = 2000;

/// When finished records are next dropped from the copy.
#[derive(Default)]
pub(super) struct Eviction {
    /// The marks up to this one have been looked at.
    done: i64,
}

pub(super) fn last_mark(local: &mut Connection) -> Result<i64> {
    let row = local.query_one("SELECT coalesce(max(rowid), 0) FROM history_mark", params![])?;
    row.map_or(Ok(0), |mut row| row.get(0))
}

impl WorkingCopy {
    /// Drops finished records if many have gathered, or if no batch is on its way. Nothing may have been changed yet.
    pub(super) fn evict_if_due(&mut self, local: &mut Connection) -> Result<()> {
        let durable = self.primary.durable_mark();
        let gathered = durable - self.eviction.done;
        if gathered >= MARKS_PER_EVICTION || (gathered > 0 && durable == last_mark(local)?) {
            self.evict(local, durable)?;
            self.eviction.done = durable;
        }
        Ok(())
    }

    /// Drops the finished records that have no mark after `durable`.
    pub(super) fn evict(&mut self, local: &mut Connection, durable: i64) -> Result<()> {
        let History { table, is_finished, .. } = self.history;
        let last = last_mark(local)?;
        let select = format!(
            "INSERT INTO evicted SELECT id FROM {table} WHERE {is_finished}
             AND id IN (SELECT id FROM history_mark GROUP BY id HAVING max(rowid) <= ?)"
        );
        if local.execute(&select, params![durable])? > 0 {
            for (table, column) in self.history.tables().rev() {
                local.execute(&format!("DELETE FROM {table} WHERE {column} IN evicted"), params![])?;
            }
            local.execute("DELETE FROM evicted", params![])?;
            Tracker::forget_after(local, 0)?;
        }
        // The last mark stays, so that SQLite does not use its number again.
        let forget = "DELETE FROM history_mark WHERE rowid != ?2 AND (rowid <= ?1 OR rowid > ?2)";
        local.execute(forget, params![durable, last]).map(drop)
    }
}

impl Connection {
    /// Makes sure that the connection has the record of the [`History`] with this id, if there is one. On a working
    /// copy that may take a few round trips, and any other connection has it already.
    pub fn fetch_record(&mut self, id: Value) -> Result<()> {
        if !self.is_working_copy() {
            return Ok(());
        }
        self.with_copy(|copy, local| {
            let select = format!("SELECT 1 FROM {} WHERE id = ?", copy.history.table);
            if local.query_one(&select, vec![id.clone()])?.is_some() {
                return Ok(());
            }
            let last_change = Tracker::last_change(local)?;
            let fetch = |primary: &mut Self| build::copy_records(primary, local, copy.history, &[id], &mut |_| {});
            // Half a record must not stay behind, so any error ends the transaction.
            copy.primary.read(&copy.deletes, fetch).map_err(crate::Error::into_fatal)?;
            Tracker::forget_after(local, last_change)
        })
    }

    /// Runs a query that looks for one row, which may be in the [`History`]. A working copy that has no such row asks
    /// the primary, where it does not see the changes of the open transaction.
    pub fn find_in_history(&mut self, sql: &str, params: Vec<Value>) -> Result<Option<Row>> {
        if !self.is_working_copy() {
            return self.query_one(sql, params);
        }
        match self.query_one(sql, params.clone())? {
            None => Ok(self.query_history(sql, params)?.into_iter().next()),
            found => Ok(found),
        }
    }

    /// Runs a query over the whole [`History`]. A working copy asks the primary, which holds up the writer for a round
    /// trip. Of the open transaction, the query then sees only what [`Self::delete_history`] has done.
    pub fn query_history(&mut self, sql: &str, params: Vec<Value>) -> Result<Vec<Row>> {
        if !self.is_working_copy() {
            return self.query(sql, params);
        }
        self.with_copy(|copy, _| copy.primary.read(&copy.deletes, |primary| primary.query(sql, params)))
    }

    /// Runs a `DELETE` on a table of the [`History`], so that it also reaches the rows that a working copy lacks.
    /// Foreign keys do not cascade to those rows.
    pub fn delete_history(&mut self, sql: &str, params: Vec<Value>) -> Result<()> {
        if !self.is_working_copy() {
            return self.execute(sql, params).map(drop);
        }
        self.with_copy(|copy, local| {
            copy.tracker.drain(local, &mut copy.changes)?;
            local.execute(sql, params.clone())?;
            copy.changes.push_statement(sql, params.clone())?;
            copy.deletes.push((sql.into(), params));
            Ok(())
        })
    }
}
