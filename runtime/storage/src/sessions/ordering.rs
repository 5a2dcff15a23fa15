//! Gives a session's events to runs one at a time and in order, and expires the session when it is idle.

use runnel_db::params;
use runnel_types::{Cause, Code, Fault, Timestamp};
use serde_json::json;
use ulid::Ulid;

use super::{active, close, get};
use crate::timers::{self, TimerKind};
use crate::{Result, Tx, chat, requests, waits};

/// A run that sleeps no longer than this keeps the session busy, so that a short pause does not let the next event
/// overtake it. A longer sleep does not, because the sender would take the silence for a fault.
const SHORT_PAUSE_MS: Timestamp = 60_000;

/// The session that an event asks for.
#[derive(Clone, Debug)]
pub struct SessionRequest {
    /// The key that the session's events share.
    pub key: String,
    /// How long the session lasts without activity.
    pub ttl_ms: i64,
    /// How many sessions the tenant may have; 0 means any number.
    pub max_active: u64,
    /// How many sessions may be waiting for an event when a new one begins; 0 means any number.
    pub max_waiting: u64,
    /// How many events may await their turn in one session.
    pub max_held: u64,
}

impl SessionRequest {
    /// Creates a request that no limit refuses.
    pub fn unlimited(key: String, ttl_ms: i64) -> Self {
        Self { key, ttl_ms, max_active: 0, max_waiting: 0, max_held: u64::MAX }
    }
}

/// Finds the active session for an event, or begins one.
pub(crate) fn join(tx: &mut Tx, trigger: Ulid, request: &SessionRequest) -> Result<Ulid> {
    if let Some(id) = active(tx, trigger, &request.key)? {
        // The timer may be a moment late, or the server may have been down.
        if !close_if_expired(tx, id)? {
            let held = "SELECT count(*) FROM request WHERE session_id = ? AND execution_id IS NULL";
            check_held(tx, held, params![id], request.max_held)?;
            let now = tx.now();
            let sql = "UPDATE session SET last_activity_at = ?, ttl_ms = ? WHERE id = ?";
            tx.execute(sql, params![now, request.ttl_ms, id])?;
            timers::set(tx, TimerKind::Session, id, now.saturating_add(request.ttl_ms))?;
            return Ok(id);
        }
    }
    if request.max_active > 0 {
        let active = count(tx, "SELECT count(*) FROM session WHERE active = 1", params![])?;
        check_limit(active, request.max_active, "max_active_sessions", "sessions are active")?;
    }
    if request.max_waiting > 0 {
        let waiting = count(tx, "SELECT count(DISTINCT session_id) FROM wait WHERE session_id IS NOT NULL", params![])?;
        check_limit(waiting, request.max_waiting, "max_waiting_sessions", "sessions are waiting for an answer")?;
    }
    let (id, now) = (tx.new_id(), tx.now());
    tx.execute(
        "INSERT INTO session (id, trigger_id, external_key, ttl_ms, created_at, last_activity_at) VALUES (?, ?, ?, ?, ?5, ?5)",
        params![id, trigger, request.key.as_str(), request.ttl_ms, now],
    )?;
    timers::set(tx, TimerKind::Session, id, now.saturating_add(request.ttl_ms))?;
    Ok(id)
}

fn count(tx: &mut Tx, sql: &str, values: Vec<runnel_db::Value>) -> Result<u64> {
    Ok(tx.query_one(sql, values)?.map_or(Ok(0), |mut row| row.next())?)
}

/// Refuses an event if `sql`, which counts the events that are ahead of it, gives `max` or more.
pub(crate) fn check_held(tx: &mut Tx, sql: &str, values: Vec<runnel_db::Value>, max: u64) -> Result<()> {
    check_limit(count(tx, sql, values)?, max, "max_queue_depth", "events await their turn in this session")
}

fn check_limit(count: u64, max: u64, limit: &str, what: &str) -> Result<()> {
    if count < max {
        return Ok(());
    }
    let message = format!(
        "{count} {what}, which is the limit `{limit}`; try again later, or raise it with `runnel tenant limits`"
    );
    Err(Fault::new(Code::LIMIT_EXCEEDED, message)
        .with_details(json!({ "limit": limit, "max": max, "retry_after_sec": 5 }))
        .into())
}

/// Gives held events, oldest first, to runs that wait for one. If no run waits and the session is not busy, the oldest
/// event starts a run.
pub(crate) fn advance(tx: &mut Tx, session: Ulid) -> Result<()> {
    while let Some(request) = requests::oldest_held(tx, session)? {
        let sql = "SELECT id, root_id, depth FROM wait WHERE session_id = ? ORDER BY id LIMIT 1";
        let Some(mut row) = tx.query_one(sql, params![session])? else {
            return if is_busy(tx, session)? { Ok(()) } else { requests::start_if_held(tx, request) };
        };
        let wait = row.next()?;
        if let Some(event) = requests::assign(tx, request, row.next()?, row.next()?)? {
            waits::settle(tx, wait, &Cause::Answer(event.trigger))?;
        }
    }
    chat::advance_chat(tx, session)
}

/// Whether a run of the session is working, or waits for its turn in a queue or under a `rate`.
pub(crate) fn is_busy(tx: &mut Tx, session: Ulid) -> Result<bool> {
    has_active_run(tx, session, true)
}

/// Whether a run of the session is about to run, is running, or is in a sleep or a retry delay that ends soon.
pub(crate) fn is_working(tx: &mut Tx, session: Ulid) -> Result<bool> {
    has_active_run(tx, session, false)
}

fn has_active_run(tx: &mut Tx, session: Ulid, counts_turns: bool) -> Result<bool> {
    let sql = "SELECT 1 FROM execution WHERE session_id = ?1 AND completed_at IS NULL
               AND (?3 OR coalesce(queue_state, 'admitted') = 'admitted')
               AND (status != 'waiting' OR EXISTS (
                   SELECT 1 FROM wait WHERE execution_id = execution.id
                   AND (?3 AND kind = 'rate' OR kind IN ('timer', 'backoff') AND until <= ?2)))
               LIMIT 1";
    let soon = tx.now() + SHORT_PAUSE_MS;
    Ok(tx.query_one(sql, params![session, soon, counts_turns])?.is_some())
}

/// Counts the end of a run as activity.
pub(crate) fn touch(tx: &mut Tx, session: Ulid) -> Result<()> {
    let (sql, now) = ("UPDATE session SET last_activity_at = ? WHERE id = ? AND active = 1 RETURNING ttl_ms", tx.now());
    match tx.query_one(sql, params![now, session])? {
        Some(mut row) => timers::set(tx, TimerKind::Session, session, now.saturating_add(row.next()?)),
        None => Ok(()),
    }
}

/// Handles a session's timer. A session with an unfinished run stays active, and gets a new timer when that run ends.
pub(crate) fn expire(tx: &mut Tx, session: Ulid) -> Result<()> {
    close_if_expired(tx, session).map(drop)
}

fn close_if_expired(tx: &mut Tx, session: Ulid) -> Result<bool> {
    let unfinished = "SELECT 1 FROM execution WHERE session_id = ? AND completed_at IS NULL LIMIT 1";
    let expired = get(tx, session)?.expires_at <= tx.now() && tx.query_one(unfinished, params![session])?.is_none();
    if expired {
        close(tx, session)?;
    }
    Ok(expired)
}
