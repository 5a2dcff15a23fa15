//! Spaces the attempts at a node that has a `rate`, across all runs and versions of its flow.
//!
//! The attempts wait in one queue, which has a single timer. A turn is given out only when it is due, and is never
//! booked in advance. So a canceled run leaves no gap, and a server that was down does not catch up in a burst.

use runnel_db::params;
use runnel_flow::RateLimit;
use runnel_types::{Cause, Timestamp};
use ulid::Ulid;

use super::settle;
use crate::timers::{self, TimerKind};
use crate::{Result, Tx};

/// The name of the limit in logs and metrics.
const LIMIT: &str = "rate";

/// A timer that is up to this late does not delay the later turns. Otherwise a high rate could not be reached.
const TOLERATED_LATENESS_MICROS: i64 = 10_000;

/// Gives a wait its turn at once, or puts it at the end of the node's queue. The rate of the latest attempt applies to
/// the whole queue.
pub(super) fn join(tx: &mut Tx, wait: Ulid, flow: &str, node: &str, rate: RateLimit) -> Result<()> {
    let interval = rate.period_ms.saturating_mul(1000).div_ceil(u64::from(rate.count.max(1)));
    let (interval, new_id, now) = (i64::try_from(interval).unwrap_or(i64::MAX), tx.new_id(), tx.now());
    let sql = "INSERT INTO node_rate VALUES (?1, ?2, ?3, ?4, -?4)
               ON CONFLICT (flow, node) DO UPDATE SET interval = ?4
               RETURNING id, last_turn_at";
    let Some(mut row) = tx.query_one(sql, params![new_id, flow, node, interval])? else { return Ok(()) };
    let (id, last_turn_at): (Ulid, i64) = (row.next()?, row.next()?);
    if last_turn_at.saturating_add(interval) <= now * 1000 && oldest(tx, id)?.is_none() {
        return give_turn(tx, id, wait, now * 1000);
    }
    tx.execute("INSERT INTO rate_queue (rate_id, wait_id, joined_at) VALUES (?, ?, ?)", params![id, wait, now])?;
    tx.reporter.stored_wait_began(LIMIT);
    give_due_turns(tx, id)
}

/// Ends the waits whose turn has come, and sets the timer for the next one.
pub(crate) fn give_due_turns(tx: &mut Tx, id: Ulid) -> Result<()> {
    let Some(mut row) = tx.query_one("SELECT interval, last_turn_at FROM node_rate WHERE id = ?", params![id])? else {
        return Ok(());
    };
    let (interval, now): (i64, i64) = (row.next()?, tx.now() * 1000);
    // If the clock has been set back, the stored time is in the future and would hold up every run.
    let mut last_turn_at = row.next::<i64>()?;
    if last_turn_at > now {
        last_turn_at = now;
        tx.execute("UPDATE node_rate SET last_turn_at = ? WHERE id = ?", params![now, id])?;
    }
    while let Some((wait, joined_at)) = oldest(tx, id)? {
        let due = last_turn_at.saturating_add(interval);
        if due > now {
            return timers::set(tx, TimerKind::Rate, id, due.saturating_add(999) / 1000);
        }
        let is_on_time = now - due <= TOLERATED_LATENESS_MICROS;
        last_turn_at = if is_on_time { due.max(joined_at * 1000).min(now) } else { now };
        give_turn(tx, id, wait, last_turn_at)?;
    }
    Ok(())
}

fn oldest(tx: &mut Tx, id: Ulid) -> Result<Option<(Ulid, Timestamp)>> {
    let sql = "SELECT wait_id, joined_at FROM rate_queue WHERE rate_id = ? ORDER BY seq LIMIT 1";
    tx.query_one(sql, params![id])?.map(|mut row| Ok((row.next()?, row.next()?))).transpose()
}

fn give_turn(tx: &mut Tx, id: Ulid, wait: Ulid, at: i64) -> Result<()> {
    tx.execute("UPDATE node_rate SET last_turn_at = ? WHERE id = ?", params![at, id])?;
    settle(tx, wait, &Cause::Timer)
}

/// Takes a wait that has ended or was canceled out of its queue.
pub(super) fn leave(tx: &mut Tx, wait: Ulid) -> Result<()> {
    let sql = "DELETE FROM rate_queue WHERE wait_id = ? RETURNING joined_at";
    if let Some(mut row) = tx.query_one(sql, params![wait])? {
        tx.reporter.stored_wait_ended(LIMIT, tx.now() - row.next::<Timestamp>()?);
    }
    Ok(())
}
