//! Holds new runs back until earlier ones have ended, for a flow's `concurrency` and a schedule's `overlap`.
//!
//! A queue lists its unfinished runs in the order of arrival, and the first few of them are *admitted*. The others have
//! the status `queued`, but the scheduler does not know of them, so they take no memory. The end of a run admits the
//! next in the same transaction. A run that needs both kinds of queue joins that of its key only once that of its
//! schedule has admitted it, so a schedule's backlog takes no places from other runs.

mod deadlock;
mod settings;

use runnel_db::params;
use runnel_flow::Overlap;
use runnel_types::{Fault, Timestamp, string_enum};
pub(crate) use settings::invalidate_overlaps;
pub use settings::set_concurrency;
use sha2::{Digest, Sha256};
use ulid::Ulid;

use crate::executions::{self, Ending};
use crate::journal::{Start, stored};
use crate::{Error, Notice, Result, Tx};

string_enum! {
    /// What a queue is for. Its name is also that of the limit in logs and metrics.
    pub enum QueueKind {
        /// The runs of one flow that have the same key.
        Concurrency = "concurrency",
        /// The runs of one schedule.
        Overlap = "overlap",
    }
}

/// The condition for a row of `execution` that no queue holds back.
pub(crate) const NOT_HELD_BACK: &str = "coalesce(queue_state, 'admitted') = 'admitted'";

/// The id of a queue.
type QueueId = Vec<u8>;

/// The runs of the open transaction that cannot join their queue, each with the reason.
pub(crate) type RefusedRuns = Vec<(Ulid, Fault)>;

/// Hands a run that has just been stored to the scheduler, unless it must wait for earlier runs.
pub(crate) fn start_or_hold(tx: &mut Tx, start: &Start) -> Result<()> {
    match start.trigger_id {
        Some(trigger) if settings::overlap(tx, trigger)? != Overlap::Allow => {
            let queue = trigger.to_bytes().to_vec();
            if join(tx, start, QueueKind::Overlap, &queue, &queue, 1)? { pass_key(tx, start, true) } else { Ok(()) }
        }
        _ => pass_key(tx, start, false),
    }
}

/// Whether a schedule's tick starts no run, because it has `overlap: skip` and an earlier run is unfinished.
pub fn skips_tick(tx: &mut Tx, trigger: Ulid) -> Result<bool> {
    let sql = "SELECT 1 FROM run_queue WHERE queue = ? LIMIT 1";
    let skips = settings::overlap(tx, trigger)? == Overlap::Skip && tx.query_one(sql, params![trigger])?.is_some();
    if skips {
        tx.reporter.refused(QueueKind::Overlap.as_str());
    }
    Ok(skips)
}

/// Takes a run through the queue of its key, if its flow has `concurrency`. `is_scheduled` tells that the run is in the
/// queue of its schedule.
fn pass_key(tx: &mut Tx, start: &Start, is_scheduled: bool) -> Result<()> {
    let Some(concurrency) = settings::concurrency(tx, start)? else {
        if is_scheduled {
            return make_runnable(tx, start.id);
        }
        tx.notify(Notice::Runnable(start.id));
        return Ok(());
    };
    let key = match concurrency.key(tx, start) {
        Ok(key) => digest(&[start.flow.as_bytes(), b"/", key.as_bytes()]),
        Err(Error::Refused(fault)) => return refuse(tx, start.id, fault),
        Err(error) => return Err(error),
    };
    let queue = queue_of(tx, start, &key)?;
    if join(tx, start, QueueKind::Concurrency, &queue, &key, concurrency.limit)? {
        make_runnable(tx, start.id)
    } else if !start.ancestors.is_empty() && deadlock::is_stuck(tx, queue)? {
        refuse(tx, start.id, deadlock::error(&start.flow))
    } else {
        Ok(())
    }
}

/// Returns the queue for a run with `key`. A sub-flow could never get a place that its own caller holds, so the
/// sub-flows of such a caller have a queue of their own.
fn queue_of(tx: &mut Tx, start: &Start, key: &[u8]) -> Result<QueueId> {
    for caller in start.ancestors.iter().rev() {
        if tx.query_one("SELECT 1 FROM run_queue WHERE execution_id = ? AND key = ?", params![*caller, key])?.is_some()
        {
            return Ok(digest(&[key, &caller.to_bytes()]));
        }
    }
    Ok(key.to_vec())
}

fn digest(parts: &[&[u8]]) -> QueueId {
    parts.iter().fold(Sha256::new(), |hash, part| hash.chain_update(part)).finalize().to_vec()
}

/// Puts a run at the end of a queue, and returns whether it is admitted at once.
fn join(tx: &mut Tx, start: &Start, kind: QueueKind, queue: &[u8], key: &[u8], limit: u32) -> Result<bool> {
    // A newer version of the flow may have a higher limit, from which the runs that wait already profit first.
    let is_admitted = admit(tx, queue, limit)? > 0;
    let (root, now) = (start.ancestors.first().copied(), tx.now());
    let ancestors = root.map(|_| start.ancestors.iter().flat_map(Ulid::to_bytes).collect::<Vec<_>>());
    tx.execute(
        "INSERT INTO run_queue (queue, key, kind, max_runs, execution_id, root_id, ancestors, is_admitted, joined_at)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
        params![queue, key, kind.as_str(), limit, start.id, root, ancestors, is_admitted, now],
    )?;
    if !is_admitted {
        set_state(tx, start.id, kind.as_str())?;
        tx.reporter.stored_wait_began(kind.as_str());
    }
    Ok(is_admitted)
}

/// Admits the oldest runs of a queue until `limit` are admitted, and returns how many places are still free.
fn admit(tx: &mut Tx, queue: &[u8], limit: u32) -> Result<u32> {
    let sql = "SELECT count(*) FROM run_queue WHERE queue = ? AND is_admitted = 1";
    let free = limit.saturating_sub(tx.query_one(sql, params![queue])?.map_or(Ok(0), |mut row| row.next())?);
    if free == 0 {
        return Ok(0);
    }
    let sql = "SELECT seq, execution_id, kind, joined_at FROM run_queue
               WHERE queue = ? AND is_admitted = 0 ORDER BY seq LIMIT ?";
    let oldest = tx.query(sql, params![queue, free])?;
    let left = free - oldest.len() as u32;
    for mut row in oldest {
        let (seq, run, kind): (i64, Ulid, _) = (row.next()?, row.next()?, QueueKind::from_column(row.next()?)?);
        tx.execute("UPDATE run_queue SET is_admitted = 1 WHERE seq = ?", params![seq])?;
        tx.reporter.stored_wait_ended(kind.as_str(), tx.now() - row.next::<Timestamp>()?);
        // A run whose start cannot be read fails when it is loaded, and must not keep another run from ending.
        let start = match kind {
            QueueKind::Overlap => match stored::any_start(tx, run) {
                Err(Error::Corrupt(_)) => None,
                start => start?,
            },
            QueueKind::Concurrency => None,
        };
        match start {
            Some(start) => pass_key(tx, &start, true)?,
            None => make_runnable(tx, run)?,
        }
    }
    Ok(left)
}

/// Takes a run that has ended out of its queues, and admits the next. The limit is that of a queue's newest run.
pub(crate) fn leave(tx: &mut Tx, run: Ulid) -> Result<()> {
    let sql = "DELETE FROM run_queue WHERE execution_id = ? RETURNING queue, kind, is_admitted, joined_at";
    for mut row in tx.query(sql, params![run])? {
        let (queue, kind): (QueueId, _) = (row.next()?, QueueKind::from_column(row.next()?)?);
        if !row.next::<bool>()? {
            tx.reporter.stored_wait_ended(kind.as_str(), tx.now() - row.next::<Timestamp>()?);
        }
        let sql = "SELECT max_runs FROM run_queue WHERE queue = ? AND is_admitted = 0 ORDER BY seq DESC LIMIT 1";
        if let Some(mut newest) = tx.query_one(sql, params![queue.as_slice()])? {
            admit(tx, &queue, newest.next()?)?;
        }
    }
    Ok(())
}

fn make_runnable(tx: &mut Tx, run: Ulid) -> Result<()> {
    tx.notify(Notice::Runnable(run));
    set_state(tx, run, "admitted")
}

fn set_state(tx: &mut Tx, run: Ulid, state: &str) -> Result<()> {
    tx.execute("UPDATE execution SET queue_state = ? WHERE id = ?", params![state, run])?;
    Ok(())
}

/// Holds a run back until [`fail_refused`] fails it.
fn refuse(tx: &mut Tx, run: Ulid, fault: Fault) -> Result<()> {
    tx.refused_runs.push((run, fault));
    set_state(tx, run, QueueKind::Concurrency.as_str())
}

/// Fails the runs that could not join their queue, and returns whether there were any.
///
/// The writer calls this just before the commit. By then their callers are registered, and a session whose events all
/// fail is worked off in a loop and not by recursion.
pub(crate) fn fail_refused(tx: &mut Tx) -> Result<bool> {
    let refused = std::mem::take(&mut tx.refused_runs);
    let has_any = !refused.is_empty();
    for (run, fault) in refused {
        executions::abort_now(tx, run, &Ending::Failed(fault))?;
    }
    Ok(has_any)
}
