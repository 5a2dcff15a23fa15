//! Pipes, which copy the output or the error of a node into a table.
//!
//! A run's journal builds the rows from its entries and stores both in one transaction, so each row is written once and
//! the run never waits for it. A row that its table refuses is stored in `pipe_refusal`. The [`PipeLog`] then moves it
//! to a file and retries it.

mod check;
mod file;
mod listing;
mod log;
mod tap;

pub use check::check_targets;
pub use listing::{DeployedPipe, of_flow, of_table};
pub use log::{PipeLog, Replay, Replayed, Status};
use runnel_db::params;
use runnel_types::{Fault, Timestamp, string_enum};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
pub(crate) use tap::{PipedRows, Tap};
use ulid::Ulid;

use crate::encoding::to_text;
use crate::events::{self, Kind};
use crate::timers::{self, TimerKind};
use crate::{Actor, Notice, Operation, Result, Tx, tables};

/// The delay before each retry. A row that fails every retry is discarded.
const BACKOFF_MS: [Timestamp; 5] = [5_000, 30_000, 120_000, 600_000, 3_600_000];

/// The delay after which the log's timer fires again, in case the listener never handles its notice.
const NOTICE_RETRY_MS: Timestamp = 30_000;

string_enum! {
    /// Whether a refused row will be retried.
    pub enum EntryStatus {
        /// The row will be retried.
        Pending = "pending",
        /// The row is no longer retried automatically, and is kept for inspection.
        Discarded = "discarded",
    }
}

/// A row that a pipe produced, with its origin. The pipe log stores it, so its serialised form is part of the data
/// format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PipedRow {
    /// The id that the row has in its table. The time in the id is `created_at`.
    pub id: Ulid,
    /// The flow's name.
    pub flow: String,
    /// The pipe's id.
    pub pipe: String,
    /// The node whose output or error the pipe copied.
    pub node: String,
    /// The id of the run that produced the row.
    pub execution_id: Ulid,
    /// The table's name.
    pub table: String,
    /// The row's values, keyed by column name.
    pub row: Value,
    /// When the node ended.
    pub created_at: Timestamp,
}

/// A refused row, as the pipe log stores it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PipeLogEntry {
    /// The row and its origin.
    #[serde(flatten)]
    pub piped: PipedRow,
    /// Whether the row will be retried.
    pub status: EntryStatus,
    /// Why the row was last refused.
    pub error: Fault,
    /// How many times the row has been retried.
    pub attempts: usize,
    /// When the row is next retried, if it is pending.
    pub next_attempt_at: Option<Timestamp>,
}

impl PipeLogEntry {
    fn new(piped: PipedRow, error: Fault, attempts: usize, now: Timestamp) -> Self {
        let next_attempt_at = BACKOFF_MS.get(attempts).map(|delay| now + delay);
        let status = if next_attempt_at.is_some() { EntryStatus::Pending } else { EntryStatus::Discarded };
        Self { piped, status, error, attempts, next_attempt_at }
    }
}

impl PipedRow {
    /// Inserts the row unless it already exists. If the table refuses the row, returns the reason.
    fn insert(&self, tx: &mut Tx) -> Result<Option<Fault>> {
        let (execution, table) = (self.execution_id, self.table.clone());
        let insert = tables::InsertWithId { table, id: self.id, execution: Some(execution), row: self.row.clone() };
        match tx
            .atomically(|tx| tx.enforce_quota(|tx| insert.apply(tx, &Actor::Run { run_id: execution, session: None })))
        {
            Ok(true) => self.append_event(tx, "pipe.inserted", || [("row_id", json!(self.id))]).map(|()| None),
            Ok(false) => Ok(None),
            Err(error) if error.is_transient() => Err(error),
            Err(error) => Ok(Some(error.into())),
        }
    }

    fn append_event<const N: usize>(
        &self,
        tx: &mut Tx,
        name: &str,
        more: impl FnOnce() -> [(&'static str, Value); N],
    ) -> Result<()> {
        let Self { flow, pipe, node, execution_id, table, .. } = self;
        events::append(tx, Kind::Pipe, name, self.id, || {
            let mut data =
                json!({ "execution_id": execution_id, "flow": flow, "node": node, "pipe": pipe, "table": table });
            more().into_iter().for_each(|(key, value)| data[key] = value);
            data
        })
    }
}

/// Writes the rows that a run's pipes have produced, and stores those that are refused for a retry.
pub(crate) fn write_rows(tx: &mut Tx, piped_rows: PipedRows) -> Result<()> {
    for piped in piped_rows {
        let Some(error) = piped.insert(tx)? else { continue };
        piped.append_event(tx, "pipe.failed", || [("error", json!(error))])?;
        let (id, now) = (piped.id, tx.now());
        tx.execute(
            "INSERT INTO pipe_refusal VALUES (?, ?)",
            params![id, to_text(&PipeLogEntry::new(piped, error, 0, now))?],
        )?;
        set_timer(tx, Some(now))?;
    }
    Ok(())
}

/// Handles the log's timer by notifying the listener. The log's file is outside the database, so the timer is set again
/// and stays until [`PipeLog::replay`] resets it.
pub(crate) fn on_timer(tx: &mut Tx) -> Result<()> {
    tx.notify(Notice::PipeLog);
    set_timer(tx, Some(tx.now() + NOTICE_RETRY_MS))
}

fn set_timer(tx: &mut Tx, due_at: Option<Timestamp>) -> Result<()> {
    match due_at {
        Some(due_at) => timers::set(tx, TimerKind::PipeLog, Ulid::nil(), due_at),
        None => timers::unset(tx, TimerKind::PipeLog, Ulid::nil()),
    }
}
