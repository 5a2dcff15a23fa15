//! The rows of pipes.
//!
//! A run's journal makes them from its entries and stores both in one transaction, so each is written once and the
//! run waits for none. A row that its table refuses goes to the [`PipeLog`], to be tried again.

mod file;
mod hookup;
mod listing;
mod log;
mod tap;

pub use hookup::check_hookups;
pub use listing::{Listed, of_flow, of_table};
pub use log::{PipeLog, Replay, Replayed, Status};
use runnel_db::params;
use runnel_types::{Fault, Timestamp, string_enum};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
pub(crate) use tap::{Tap, Tapped};
use ulid::Ulid;

use crate::encoding::to_text;
use crate::events::{self, Kind};
use crate::timers::{self, TimerKind};
use crate::{Actor, Notice, Operation, Result, Tx, tables};

/// The pause before each further attempt. A row that fails them all is discarded.
const BACKOFF_MS: [Timestamp; 5] = [5_000, 30_000, 120_000, 600_000, 3_600_000];

/// When the log is looked at again if whoever was told of its timer never gets to it.
const BACKSTOP_MS: Timestamp = 30_000;

string_enum! {
    /// What will become of a refused row.
    pub enum EntryStatus {
        /// It will be tried again.
        Pending = "pending",
        /// It is only kept to be looked at.
        Discarded = "discarded",
    }
}

/// A pipe's row, and where it comes from. The pipe log stores it, so its serialised form is part of the data format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PipedRow {
    /// The id that the row has in its table. It holds `created_at`.
    pub id: Ulid,
    /// The flow.
    pub flow: String,
    /// The pipe's id.
    pub pipe: String,
    /// The node that was tapped.
    pub node: String,
    /// The run.
    pub execution_id: Ulid,
    /// The table's name.
    pub table: String,
    /// The values by column.
    pub row: Value,
    /// When the node ended.
    pub created_at: Timestamp,
}

/// A refused row, as the pipe log stores it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// The row.
    #[serde(flatten)]
    pub piped: PipedRow,
    /// What will become of it.
    pub status: EntryStatus,
    /// Why it was last refused.
    pub error: Fault,
    /// How often it has been tried again.
    pub attempts: usize,
    /// When it is tried next, if it is pending.
    pub next_attempt_at: Option<Timestamp>,
}

impl Entry {
    fn new(piped: PipedRow, error: Fault, attempts: usize, now: Timestamp) -> Self {
        let next_attempt_at = BACKOFF_MS.get(attempts).map(|pause| now + pause);
        let status = if next_attempt_at.is_some() { EntryStatus::Pending } else { EntryStatus::Discarded };
        Self { piped, status, error, attempts, next_attempt_at }
    }
}

impl PipedRow {
    /// Writes the row unless it is there already, or tells why its table refuses it.
    fn place(&self, tx: &mut Tx) -> Result<Option<Fault>> {
        let (execution, table) = (self.execution_id, self.table.clone());
        let place = tables::Place { table, id: self.id, execution: Some(execution), row: self.row.clone() };
        match tx.atomically(|tx| place.apply(tx, &Actor::Run { execution, session: None })) {
            Ok(true) => self.announce(tx, "pipe.inserted", || [("row_id", json!(self.id))]).map(|()| None),
            Ok(false) => Ok(None),
            Err(error) if error.is_transient() => Err(error),
            Err(error) => Ok(Some(error.into())),
        }
    }

    fn announce<const N: usize>(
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

/// Writes the rows that a run's journal has made.
pub(crate) fn deliver(tx: &mut Tx, tapped: Tapped) -> Result<()> {
    for piped in tapped {
        let Some(error) = piped.place(tx)? else { continue };
        piped.announce(tx, "pipe.failed", || [("error", json!(error))])?;
        let (id, now) = (piped.id, tx.now());
        tx.execute("INSERT INTO pipe_refusal VALUES (?, ?)", params![id, to_text(&Entry::new(piped, error, 0, now))?])?;
        set_timer(tx, Some(now))?;
    }
    Ok(())
}

/// Fires the log's timer. The log is not in the database, so the timer stays until the log has been seen to.
pub(crate) fn wake(tx: &mut Tx) -> Result<()> {
    tx.notify(Notice::PipeLog);
    set_timer(tx, Some(tx.now() + BACKSTOP_MS))
}

fn set_timer(tx: &mut Tx, due_at: Option<Timestamp>) -> Result<()> {
    match due_at {
        Some(due_at) => timers::set(tx, TimerKind::PipeLog, Ulid::nil(), due_at),
        None => timers::unset(tx, TimerKind::PipeLog, Ulid::nil()),
    }
}
