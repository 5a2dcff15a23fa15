//! Events that are remembered apart from their run, and the answers that their senders get.

use runnel_db::params;
use runnel_types::replies::Response;
use runnel_types::{Fault, Timestamp};
use ulid::Ulid;

use crate::encoding::{pack, unpack};
use crate::journal::{Audience, Start};
use crate::sessions::{self, SessionRequest};
use crate::{Notice, Result, Tx, executions};

/// How long a deduplication key is remembered. Some senders repeat a delivery for a week.
const REMEMBER_MS: Timestamp = 8 * 24 * 3_600_000;

/// An event with a deduplication key or a session.
#[derive(Debug)]
pub struct Incoming {
    /// The run that it starts, unless a waiting one takes it.
    pub start: Start,
    /// Events of one trigger with the same key are one event.
    pub dedupe_key: Option<String>,
    /// The session that it belongs to.
    pub session: Option<SessionRequest>,
    /// Why the tenant can take no new run now. A repeat, or an answer to a waiting run, is taken regardless.
    pub refusal: Option<Fault>,
}

/// What became of an event.
#[derive(Debug)]
pub struct Accepted {
    /// The id under which its answer is announced: its own, or that of the event that it repeats.
    pub request: Ulid,
    /// The run that has it, as far as is known yet.
    pub execution: Ulid,
    /// Whether it adds a run, now or when its turn comes.
    pub adds_run: bool,
    /// The answer, if there is one already or none will follow.
    pub response: Option<Response>,
}

/// Stores an event, unless it repeats one, and hands it to a run if it is its turn.
pub fn accept(tx: &mut Tx, Incoming { mut start, dedupe_key, session, refusal }: Incoming) -> Result<Accepted> {
    let (id, trigger) = (start.id, start.trigger_id.unwrap_or_default());
    if let Some(key) = &dedupe_key {
        let sql = "SELECT id FROM request WHERE trigger_id = ? AND dedupe_key = ?";
        if let Some(mut row) = tx.query_one(sql, params![trigger, key.as_str()])? {
            return outcome(tx, row.next()?, false);
        }
    }
    start.session = session.map(|session| sessions::join(tx, trigger, &session)).transpose()?;
    let (session, now) = (start.session, tx.now());
    tx.execute(
        "INSERT INTO request (id, trigger_id, dedupe_key, session_id, unanswered, received_at, execution_id, held)
         VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
        params![
            id,
            trigger,
            dedupe_key,
            session,
            start.audience == Audience::Recorded,
            now,
            session.is_none().then_some(id),
            session.map(|_| pack(&start)).transpose()?
        ],
    )?;
    match session {
        Some(session) => sessions::advance(tx, session)?,
        None => executions::create(tx, start, Vec::new())?,
    }
    let accepted = outcome(tx, id, true)?;
    refusal.filter(|_| accepted.adds_run).map_or(Ok(accepted), |refusal| Err(refusal.into()))
}

/// Whether `key` has been seen within `scope`. If not, it is remembered from now on.
pub(crate) fn is_repeat(tx: &mut Tx, scope: Ulid, key: &str) -> Result<bool> {
    let (id, now) = (tx.new_id(), tx.now());
    let sql = "INSERT OR IGNORE INTO request (id, trigger_id, dedupe_key, execution_id, unanswered, received_at)
               VALUES (?1, ?2, ?3, ?1, 0, ?4)";
    Ok(tx.execute(sql, params![id, scope, key, now])? == 0)
}

fn outcome(tx: &mut Tx, request: Ulid, is_new: bool) -> Result<Accepted> {
    let sql = "SELECT coalesce(execution_id, id), unanswered, response FROM request WHERE id = ?";
    let mut row = tx.query_one(sql, params![request])?.ok_or_else(|| executions::not_found(request))?;
    let (execution, unanswered): (Ulid, bool) = (row.next()?, row.next()?);
    let response = match row.next::<Option<Vec<u8>>>()? {
        Some(response) => Some(unpack(&response)?),
        None => (!unanswered).then(|| Response::accepted(execution)),
    };
    Ok(Accepted { request, execution, adds_run: is_new && execution == request, response })
}

/// Which callers an answer goes to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    /// The longest-waiting caller whose event this run or one of its sub-flows took. A sub-flow that can also
    /// be called by webhook must not answer its parent's caller.
    OwnNext,
    /// The longest-waiting caller.
    Next,
    /// All of them.
    Everyone,
}

pub(crate) fn answer(tx: &mut Tx, run: &Start, reach: Reach, response: Response) -> Result<()> {
    let root = run.root();
    let least_depth = if reach == Reach::OwnNext { run.depth() } else { 0 };
    match run.audience {
        Audience::Caller if least_depth == 0 => {
            tx.notify(Notice::Answered { request: root, execution: root, response })
        }
        Audience::Recorded => {
            answer_recorded(tx, root, least_depth, if reach == Reach::Everyone { -1 } else { 1 }, &response)?;
        }
        Audience::Caller | Audience::Nobody | Audience::Chat(_) => {}
    }
    Ok(())
}

/// Answers all callers of a run whose audience is not at hand.
pub(crate) fn answer_everyone(tx: &mut Tx, root: Ulid, response: Response) -> Result<()> {
    answer_recorded(tx, root, 0, -1, &response)?;
    tx.notify(Notice::Answered { request: root, execution: root, response });
    Ok(())
}

/// A negative `limit` means all.
fn answer_recorded(tx: &mut Tx, root: Ulid, least_depth: i64, limit: i64, response: &Response) -> Result<()> {
    let sql = "SELECT id, dedupe_key IS NOT NULL FROM request
               WHERE execution_id = ? AND unanswered = 1 AND depth >= ? ORDER BY seq LIMIT ?";
    for mut row in tx.query(sql, params![root, least_depth, limit])? {
        let (request, may_repeat): (Ulid, bool) = (row.next()?, row.next()?);
        let kept = may_repeat.then(|| pack(response)).transpose()?;
        tx.execute("UPDATE request SET unanswered = 0, response = ? WHERE id = ?", params![kept, request])?;
        tx.notify(Notice::Answered { request, execution: root, response: response.clone() });
    }
    Ok(())
}

/// Where an event is.
pub(crate) enum Whereabouts {
    /// It awaits its turn in its session.
    Held(Box<Start>),
    TakenBy(Ulid),
}

pub(crate) fn whereabouts(tx: &mut Tx, request: Ulid) -> Result<Option<Whereabouts>> {
    let Some(mut row) = tx.query_one("SELECT execution_id, held FROM request WHERE id = ?", params![request])? else {
        return Ok(None);
    };
    Ok(Some(match row.next()? {
        Some(run) => Whereabouts::TakenBy(run),
        None => Whereabouts::Held(unpack(&row.next::<Vec<u8>>()?)?),
    }))
}

/// The event whose turn is next in a session.
pub(crate) fn oldest_held(tx: &mut Tx, session: Ulid) -> Result<Option<Ulid>> {
    let sql = "SELECT id FROM request WHERE session_id = ? AND execution_id IS NULL ORDER BY seq LIMIT 1";
    Ok(tx.query_one(sql, params![session])?.map(|mut row| row.next()).transpose()?)
}

/// Gives a held event to a run, and returns it.
pub(crate) fn hand_over(tx: &mut Tx, request: Ulid, root: Ulid, depth: i64) -> Result<Option<Start>> {
    let Some(Whereabouts::Held(start)) = whereabouts(tx, request)? else { return Ok(None) };
    tx.execute(
        "UPDATE request SET execution_id = ?, depth = ?, held = NULL WHERE id = ?",
        params![root, depth, request],
    )?;
    Ok(Some(*start))
}

/// Makes a held event a run of its own.
pub(crate) fn start_if_held(tx: &mut Tx, request: Ulid) -> Result<()> {
    hand_over(tx, request, request, 0)?.map_or(Ok(()), |start| executions::create(tx, start, Vec::new()))
}

/// Forgets up to `limit` old events that are done with, and tells how many.
pub fn sweep(tx: &mut Tx, limit: u32) -> Result<u64> {
    let cutoff = tx.now() - REMEMBER_MS;
    let sql = "DELETE FROM request WHERE seq IN (SELECT seq FROM request ORDER BY seq LIMIT ?)
               AND received_at < ? AND execution_id IS NOT NULL AND unanswered = 0";
    Ok(tx.execute(sql, params![limit, cutoff])?)
}
