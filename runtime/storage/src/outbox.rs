//! The one table of requests that are owed to the outside.
//!
//! A message is enqueued in the transaction of the change that causes it, so it leaves only if that commits. One
//! that awaits its time or a retry has a row in the timer table; nothing here looks at messages that are not ready.

use runnel_db::{Row, params};
use runnel_types::{Timestamp, string_enum};
use ulid::Ulid;

use crate::timers::{self, TimerKind};
use crate::{Notice, Result, Tx};

string_enum! {
    /// Which sender a message is for.
    pub enum Kind {
        /// A service call or a row webhook's delivery. It has the id of its row in [`crate::calls`].
        Call = "call",
        /// A part of a reply in a chat. Its payload is a [`crate::chat::Parcel`].
        Chat = "chat",
    }
}

/// A message to send.
#[derive(Clone, Debug)]
pub struct NewMessage {
    /// Stays the same across attempts and crashes.
    pub id: Ulid,
    /// Who sends it.
    pub kind: Kind,
    /// What is paced and paused as one, such as a bot or a host. Not empty.
    pub group: String,
    /// A part of the group that may be slow while the others are not. It may be empty.
    pub endpoint: String,
    /// Messages of a group that share this leave one at a time, in the order in which they were enqueued.
    pub order_key: Option<String>,
    /// What the sender builds the request from. It must hold no secret.
    pub payload: Vec<u8>,
    /// The earliest time at which it may leave.
    pub not_before: Option<Timestamp>,
}

/// A message that is being sent. The fields are those of [`NewMessage`].
#[derive(Clone, Debug)]
pub struct Message {
    /// Its id.
    pub id: Ulid,
    /// Who sends it.
    pub kind: Kind,
    /// Its group.
    pub group: String,
    /// Its endpoint.
    pub endpoint: String,
    /// Its order key.
    pub order_key: Option<String>,
    /// Counts from 1. An attempt that a crash cut short does not count.
    pub attempt: u32,
    /// When it was enqueued.
    pub created_at: Timestamp,
    /// What the sender builds the request from.
    pub payload: Vec<u8>,
}

/// Stores a message, which leaves once the transaction is durable.
pub fn enqueue(tx: &mut Tx, message: NewMessage) -> Result<()> {
    let NewMessage { id, kind, group, endpoint, order_key, payload, not_before } = message;
    let is_behind = first_of_key(tx, &group, order_key.as_deref())?.is_some();
    let state = if is_behind { "behind" } else { arm(tx, id, not_before)? };
    let now = tx.now();
    tx.execute(
        "INSERT INTO outbox VALUES (NULL, ?, ?, ?, ?, ?, ?, 1, ?, ?, ?)",
        params![id, kind.as_str(), state, group, endpoint, order_key, not_before, now, payload],
    )?;
    Ok(())
}

/// Withdraws a message, and tells whether it could: one that is on its way cannot be called back.
pub fn cancel(tx: &mut Tx, id: Ulid) -> Result<bool> {
    let sql = "DELETE FROM outbox WHERE id = ? AND state != 'sending' RETURNING state, grp, order_key";
    let Some(mut row) = tx.query(sql, params![id])?.pop() else { return Ok(false) };
    let (state, group, order_key): (String, String, Option<String>) = (row.next()?, row.next()?, row.next()?);
    timers::unset(tx, TimerKind::Outbox, id)?;
    if state != "behind" {
        advance_key(tx, &group, order_key.as_deref())?;
    }
    Ok(true)
}

/// The first group after `after`, in order of name, that has a message ready.
pub fn next_group(tx: &mut Tx, after: &str) -> Result<Option<String>> {
    let sql = "SELECT grp FROM outbox WHERE state = 'ready' AND grp > ? ORDER BY grp LIMIT 1";
    Ok(tx.query_one(sql, params![after])?.map(|mut row| row.next()).transpose()?)
}

/// The group's first endpoint after `after`, in order of name, that has a message ready.
pub fn next_endpoint(tx: &mut Tx, group: &str, after: Option<&str>) -> Result<Option<String>> {
    let sql = match after {
        Some(_) => "SELECT endpoint FROM outbox WHERE state = 'ready' AND grp = ? AND endpoint > ? ORDER BY 1 LIMIT 1",
        None => "SELECT endpoint FROM outbox WHERE state = 'ready' AND grp = ? AND endpoint >= ? ORDER BY 1 LIMIT 1",
    };
    Ok(tx.query_one(sql, params![group, after.unwrap_or_default()])?.map(|mut row| row.next()).transpose()?)
}

/// Marks an endpoint's oldest ready messages as being sent.
pub fn claim(tx: &mut Tx, group: &str, endpoint: &str, most: usize) -> Result<Vec<Message>> {
    let rows = tx.query(
        "SELECT id, kind, order_key, attempt, created_at, payload FROM outbox
         WHERE state = 'ready' AND grp = ? AND endpoint = ? ORDER BY seq LIMIT ?",
        params![group, endpoint, most],
    )?;
    let take = |mut row: Row| {
        let id = row.next()?;
        tx.execute("UPDATE outbox SET state = 'sending' WHERE id = ?", params![id])?;
        Ok(Message {
            id,
            kind: Kind::from_column(row.next()?)?,
            group: group.to_owned(),
            endpoint: endpoint.to_owned(),
            order_key: row.next()?,
            attempt: row.next()?,
            created_at: row.next()?,
            payload: row.next()?,
        })
    };
    rows.into_iter().map(take).collect()
}

/// Removes a message that was being sent, and lets the next of its key go. Tells whether it was being sent.
pub fn finish(tx: &mut Tx, message: &Message) -> Result<bool> {
    let found = tx.execute("DELETE FROM outbox WHERE id = ? AND state = 'sending'", params![message.id])? > 0;
    if found {
        advance_key(tx, &message.group, message.order_key.as_deref())?;
    }
    Ok(found)
}

/// Has a message that was being sent wait until `at`, and then make `attempt`. Tells whether it was being sent.
pub fn postpone(tx: &mut Tx, id: Ulid, attempt: u32, at: Timestamp) -> Result<bool> {
    let sql = "UPDATE outbox SET state = 'timed', attempt = ? WHERE id = ? AND state = 'sending'";
    let found = tx.execute(sql, params![attempt, id])? > 0;
    if found {
        timers::set(tx, TimerKind::Outbox, id, at)?;
    }
    Ok(found)
}

/// Makes ready again the messages that are marked as being sent although nobody has them in hand.
pub fn reclaim(tx: &mut Tx, is_in_hand: impl Fn(Ulid) -> bool) -> Result<()> {
    for mut row in tx.query("SELECT id FROM outbox WHERE state = 'sending'", params![])? {
        let id = row.next()?;
        if !is_in_hand(id) {
            tx.execute("UPDATE outbox SET state = 'ready' WHERE id = ?", params![id])?;
        }
    }
    Ok(())
}

/// Whether any message needs the tenant open now. The others have timers, or are behind one that has.
pub fn any_due(tx: &mut Tx) -> Result<bool> {
    Ok(any_sending(tx)? || next_group(tx, "")?.is_some())
}

/// Whether any message is on its way.
pub fn any_sending(tx: &mut Tx) -> Result<bool> {
    Ok(tx.query_one("SELECT id FROM outbox WHERE state = 'sending' LIMIT 1", params![])?.is_some())
}

/// Handles a message's timer.
pub(crate) fn release(tx: &mut Tx, id: Ulid) -> Result<()> {
    tx.execute("UPDATE outbox SET state = 'ready' WHERE id = ? AND state = 'timed'", params![id])?;
    tx.notify(Notice::Outbox);
    Ok(())
}

/// Arranges for a message that is behind no other to be picked up, and gives the state that goes with that.
fn arm(tx: &mut Tx, id: Ulid, not_before: Option<Timestamp>) -> Result<&'static str> {
    match not_before.filter(|time| *time > tx.now()) {
        Some(time) => timers::set(tx, TimerKind::Outbox, id, time).map(|()| "timed"),
        None => {
            tx.notify(Notice::Outbox);
            Ok("ready")
        }
    }
}

fn first_of_key(tx: &mut Tx, group: &str, order_key: Option<&str>) -> Result<Option<Row>> {
    let Some(order_key) = order_key else { return Ok(None) };
    let sql = "SELECT id, not_before FROM outbox WHERE grp = ? AND order_key = ? ORDER BY seq LIMIT 1";
    Ok(tx.query_one(sql, params![group, order_key])?)
}

fn advance_key(tx: &mut Tx, group: &str, order_key: Option<&str>) -> Result<()> {
    let Some(mut row) = first_of_key(tx, group, order_key)? else { return Ok(()) };
    let id = row.next()?;
    let state = arm(tx, id, row.next()?)?;
    tx.execute("UPDATE outbox SET state = ? WHERE id = ?", params![state, id])?;
    Ok(())
}
