//! Counts the unclean exits that each run was active in, and fails a run that is shown to cause them.
//!
//! A run that was active when the process ended still has the status `running` when the database is next opened. So the
//! counting is done then, by [`review`], and an ordinary run costs no write. The counts are one row of the table
//! `setting`, and [`Record`] is its stored format.

use std::collections::BTreeMap;

use runnel_db::params;
use runnel_types::{Code, Fault};
use serde::{Deserialize, Serialize};
use ulid::Ulid;

use super::{Ending, abort_now, any_runnable};
use crate::encoding::{pack, unpack};
use crate::journal::{Entry, NodeStatus, chunk};
use crate::{Result, Tx};

/// A run is a suspect once it has been active in this many unclean exits in a row without making progress.
const EXITS_TO_SUSPECT: u32 = 3;
/// A suspect is failed once the process has ended this many times in a row while it ran no other run.
const EXITS_ALONE_TO_FAIL: u32 = 2;
/// A run that has written more chunks than this since the last review has made progress, so they are not read.
const MAX_CHUNKS_READ: i64 = 8;

#[derive(Default, Serialize, Deserialize)]
struct Record {
    /// The process that wrote the record.
    process: Ulid,
    /// Whether that process closed the database.
    is_closed: bool,
    runs: BTreeMap<Ulid, Counts>,
    trial: Option<(Ulid, Stage)>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Counts {
    exits: u32,
    exits_alone: u32,
    /// The number that the next chunk of the run's journal had at the last review.
    next_chunk: i64,
}

/// How far the host has got with recovering a suspect alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    /// The process executes no run at all. If it ends now, no run is the cause, and all counts start again.
    Idle,
    /// The process executes the suspect and no other run. If it ends now, that counts against the suspect.
    Alone,
}

/// A run that must be recovered alone.
#[derive(Clone, Copy, Debug)]
pub struct Suspect {
    /// The id of the run.
    pub run: Ulid,
    /// How many more unclean exits it has been active in than make a suspect, not counting those while it ran alone.
    pub unexplained_exits: u32,
    /// Whether the process has already ended while the run was alone, so that one more such exit fails it.
    pub is_final_trial: bool,
}

/// What [`review`] has found.
#[derive(Debug, Default)]
pub struct Review {
    /// Whether any run was queued or running when the database was opened.
    pub has_unfinished_runs: bool,
    /// The runs that must be recovered alone.
    pub suspects: Vec<Suspect>,
    /// The runs that the review has failed.
    pub failed: Vec<Ulid>,
}

/// Updates the counts, and fails the runs against which there is enough evidence. The host calls it when it has opened
/// the database and before it starts any run. `process` is an id that the host's process has made up for itself.
pub fn review(tx: &mut Tx, process: Ulid) -> Result<Review> {
    if !any_runnable(tx)? {
        return forget(tx).map(|()| Review::default());
    }
    let old = load(tx)?;
    let mut new = Record { process, ..Record::default() };
    let mut review = Review { has_unfinished_runs: true, ..Review::default() };
    // If this same process wrote the record, it has only lost the tenant for a while, and has not ended.
    if old.is_closed || old.process == process || matches!(old.trial, Some((_, Stage::Idle))) {
        return store(tx, &new).map(|()| review);
    }
    let running = "SELECT id, (SELECT coalesce(max(chunk) + 1, 0) FROM journal WHERE execution_id = execution.id)
                   FROM execution WHERE status != 'completed' AND status = 'running' ORDER BY id";
    for mut row in tx.query(running, params![])? {
        let (run, next_chunk): (Ulid, i64) = (row.next()?, row.next()?);
        let before = match old.runs.get(&run) {
            Some(counts) if !has_progressed(tx, run, counts.next_chunk, next_chunk)? => *counts,
            _ => Counts::default(),
        };
        let was_alone = before.exits > 0 && old.trial == Some((run, Stage::Alone));
        let (exits, exits_alone) = (before.exits + 1, before.exits_alone + u32::from(was_alone));
        if exits_alone >= EXITS_ALONE_TO_FAIL {
            abort_now(tx, run, &Ending::Failed(crash_loop(exits)))?;
            review.failed.push(run);
            continue;
        }
        if exits >= EXITS_TO_SUSPECT {
            let unexplained_exits = exits.saturating_sub(EXITS_TO_SUSPECT + exits_alone);
            review.suspects.push(Suspect {
                run,
                unexplained_exits,
                is_final_trial: exits_alone + 1 == EXITS_ALONE_TO_FAIL,
            });
        }
        new.runs.insert(run, Counts { exits, exits_alone, next_chunk });
    }
    store(tx, &new).map(|()| review)
}

/// Records the stage that the recovery of a suspect is about to enter.
pub fn enter_stage(tx: &mut Tx, run: Ulid, stage: Stage) -> Result<()> {
    let record = Record { trial: Some((run, stage)), ..load(tx)? };
    store(tx, &record)
}

/// Records that the process has survived running a suspect alone, and that other runs are about to start.
pub fn end_trial(tx: &mut Tx, run: Ulid) -> Result<()> {
    let mut record = Record { trial: None, ..load(tx)? };
    record.runs.entry(run).and_modify(|counts| counts.exits_alone = 0);
    store(tx, &record)
}

/// Records that the database is closed in an orderly way, which ends every series of unclean exits.
pub fn record_close(tx: &mut Tx, has_unfinished_runs: bool) -> Result<()> {
    if has_unfinished_runs { store(tx, &Record { is_closed: true, ..Record::default() }) } else { forget(tx) }
}

/// Marks a queued run as running ahead of loading it, so that a crash while it is loaded is counted too.
pub fn mark_running(tx: &mut Tx, run: Ulid) -> Result<()> {
    let now = tx.now();
    let sql = "UPDATE execution SET status = 'running', started_at = coalesce(started_at, ?)
               WHERE id = ? AND status = 'queued'";
    if tx.execute(sql, params![now, run])? > 0 {
        tx.status_changed(run);
    }
    Ok(())
}

/// Whether the journal's chunks `from..to` hold more than what every recovery of the run writes again.
fn has_progressed(tx: &mut Tx, run: Ulid, from: i64, to: i64) -> Result<bool> {
    if to - from > MAX_CHUNKS_READ {
        return Ok(true);
    }
    let is_repeated =
        |entry: &Entry| matches!(entry, Entry::StepStatus { status: NodeStatus::Running, .. } | Entry::Session { .. });
    for number in from..to {
        let sql = "SELECT entries FROM journal WHERE execution_id = ? AND chunk = ?";
        let Some(mut row) = tx.query_one(sql, params![run, number])? else { continue };
        // A chunk that cannot be read here gives the run the benefit of the doubt.
        if !chunk::entries(&row.next::<Vec<u8>>()?).is_ok_and(|entries| entries.iter().all(is_repeated)) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn crash_loop(exits: u32) -> Fault {
    let message = format!(
        "the server ended {exits} times in a row while this run was active and made no progress, and \
         {EXITS_ALONE_TO_FAIL} times no other run was active; find the cause in the server's log, such as a lack of \
         memory, and then use `runnel runs retry`"
    );
    Fault::new(Code::RUN_CRASH_LOOP, message)
}

fn load(tx: &mut Tx) -> Result<Record> {
    match tx.query_one("SELECT value FROM setting WHERE name = 'crashes'", params![])? {
        Some(mut row) => Ok(unpack(&row.next::<Vec<u8>>()?).unwrap_or_default()),
        None => Ok(Record::default()),
    }
}

fn store(tx: &mut Tx, record: &Record) -> Result<()> {
    tx.execute("INSERT OR REPLACE INTO setting VALUES ('crashes', ?)", params![pack(record)?])?;
    Ok(())
}

fn forget(tx: &mut Tx) -> Result<()> {
    tx.execute("DELETE FROM setting WHERE name = 'crashes'", params![])?;
    Ok(())
}
