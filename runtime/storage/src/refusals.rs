//! The record of the events that each trigger has refused.
//!
//! Strangers decide how many there are. So refusals with one code within one minute share a row, and a trigger keeps
//! only its newest rows for each code. A flood of one kind therefore takes little room and hides no other kind.

use runnel_db::{Row, params};
use runnel_types::{Fault, Timestamp};
use ulid::Ulid;

use crate::{Result, Tx, triggers};

const ROWS_PER_CODE: u32 = 50;
const MAX_MESSAGE_CHARS: usize = 300;
const MINUTE_MS: Timestamp = 60_000;

/// One or more events that a trigger refused with the same code.
#[derive(Clone, Debug)]
pub struct Refusal {
    /// The error code.
    pub code: String,
    /// The start of the latest error's message. Nothing else of an event is kept.
    pub message: String,
    /// The HTTP status that the sender got. An event that was not a request has none.
    pub status: Option<u32>,
    /// How many events were refused.
    pub count: u64,
    /// When the first of them was refused.
    pub first_at: Timestamp,
    /// When the last of them was refused.
    pub last_at: Timestamp,
}

impl Refusal {
    /// Describes one refused event.
    pub fn new(fault: &Fault, status: Option<u32>, at: Timestamp) -> Self {
        let message = fault.message.chars().filter(|c| !c.is_control()).take(MAX_MESSAGE_CHARS).collect();
        Self { code: fault.code.clone(), message, status, count: 1, first_at: at, last_at: at }
    }
}

/// Adds refusals to a trigger's record.
pub fn record(tx: &mut Tx, trigger: Ulid, refusal: &Refusal) -> Result<()> {
    let Refusal { code, message, status, count, first_at, last_at } = refusal;
    let minute = first_at.div_euclid(MINUTE_MS);
    tx.exempt_from_quota(|tx| {
        let sql = "UPDATE refusal SET count = count + ?, message = ?, last_at = ?
                   WHERE trigger_id = ? AND code = ? AND minute = ?";
        if tx.execute(sql, params![*count, message, *last_at, trigger, code, minute])? > 0 {
            return Ok(());
        }
        let sql = "INSERT INTO refusal VALUES (?, ?, ?, ?, ?, ?, ?, ?)";
        tx.execute(sql, params![trigger, code, minute, *status, message, *count, *first_at, *last_at])?;
        let sql = "DELETE FROM refusal WHERE trigger_id = ?1 AND code = ?2 AND minute <= (
                       SELECT minute FROM refusal WHERE trigger_id = ?1 AND code = ?2
                       ORDER BY minute DESC LIMIT 1 OFFSET ?3)";
        tx.execute(sql, params![trigger, code, ROWS_PER_CODE])?;
        Ok(())
    })
}

/// Records that an event which was not a request, such as a tick or a row's change, started no run.
pub fn record_dropped(tx: &mut Tx, trigger: Ulid, fault: &Fault) -> Result<()> {
    let refusal = Refusal::new(fault, None, tx.now());
    record(tx, trigger, &refusal)
}

/// Lists up to `limit` of a trigger's refusals, newest first, and with `code` only those that have it.
pub fn list(tx: &mut Tx, trigger: Ulid, code: Option<&str>, limit: u32) -> Result<Vec<Refusal>> {
    triggers::get(tx, trigger)?;
    let sql = "SELECT code, message, status, count, first_at, last_at FROM refusal
               WHERE trigger_id = ?1 AND (?2 IS NULL OR code = ?2) ORDER BY last_at DESC LIMIT ?3";
    let read = |mut row: Row| {
        Ok(Refusal {
            code: row.next()?,
            message: row.next()?,
            status: row.next()?,
            count: row.next()?,
            first_at: row.next()?,
            last_at: row.next()?,
        })
    };
    tx.query(sql, params![trigger, code, limit])?.into_iter().map(read).collect()
}
