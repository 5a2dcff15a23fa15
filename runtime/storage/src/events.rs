//! Domain events: a log of changes, each written in the transaction of its change and read in that order.
//!
//! A kind of event is recorded only while it is switched on or has a subscriber. Otherwise [`append`] costs one check
//! of a cached value.

use runnel_db::{Row, params};
use runnel_types::{Code, Fault, Timestamp, string_enum};
use serde::Serialize;
use serde_json::{Value, json};

use crate::calls::format_time;
use crate::encoding::{from_text, to_text};
use crate::error::refuse;
use crate::{Notice, Result, Tx};

/// How long a subscription outlasts its last renewal, so that a reader that reconnects has missed nothing.
const SUBSCRIPTION_MS: Timestamp = 5 * 60_000;
/// The most events that one read scans, which bounds its time however few of them match.
const SCAN: u64 = 10_000;
/// A page ends once it is this large.
const PAGE_BYTES: usize = 1 << 20;

string_enum! {
    /// What an event is about. Each kind is switched on separately.
    pub enum Kind {
        /// Events about service calls.
        Call = "call",
        /// Events about the rows of tables.
        Row = "row",
        /// Events about pipes.
        Pipe = "pipe",
        /// Events about runs.
        Run = "run",
        /// Events about tags.
        Tag = "tag",
    }
}

/// One recorded event.
#[derive(Clone, Debug, Serialize)]
pub struct Event {
    /// The event's position in the tenant's log. Reading from this cursor returns the events after it.
    pub cursor: String,
    /// The event's type, such as `call.succeeded`.
    #[serde(rename = "type")]
    pub name: String,
    /// Identifies the call, row, run or tag that the event is about.
    pub subject: String,
    /// When the event happened, in RFC 3339.
    pub at: String,
    /// The event's details, which depend on its type.
    pub data: Value,
}

/// Which events to read.
#[derive(Clone, Debug)]
pub struct Selection {
    /// The kinds of events to return.
    pub kinds: Vec<Kind>,
    /// If set, only events with this subject are returned.
    pub subject: Option<String>,
    /// The most events to return.
    pub limit: u32,
}

/// The result of one [`read`].
#[derive(Clone, Debug)]
pub struct Batch {
    /// The events, oldest first.
    pub events: Vec<Event>,
    /// The position from which to continue reading.
    pub position: u64,
    /// Whether the log already has events after `position`.
    pub more: bool,
}

/// The cached time until which each kind is recorded. It is `None` until it is loaded.
#[derive(Default)]
struct RecordedKinds(Option<Vec<(Kind, Timestamp)>>);

/// Whether events of this kind are recorded now.
pub fn is_recorded(tx: &mut Tx, kind: Kind) -> Result<bool> {
    if tx.cache::<RecordedKinds>().0.is_none() {
        let sql = "SELECT kind, iif(switched_on, ?, subscribed_until) FROM event_kind";
        let read = |mut row: Row| Ok((Kind::from_column(row.next()?)?, row.next()?));
        let kinds = tx.query(sql, params![Timestamp::MAX])?.into_iter().map(read).collect::<Result<_>>()?;
        tx.cache::<RecordedKinds>().0 = Some(kinds);
    }
    let now = tx.now();
    Ok(tx.cache::<RecordedKinds>().0.iter().flatten().any(|(recorded, until)| *recorded == kind && now < *until))
}

/// Records an event if its kind is being recorded. Only then is `subject` formatted and `data` called.
pub fn append(tx: &mut Tx, kind: Kind, name: &str, subject: impl ToString, data: impl FnOnce() -> Value) -> Result<()> {
    if !is_recorded(tx, kind)? {
        return Ok(());
    }
    let values = params![kind.as_str(), name, subject.to_string(), tx.now(), to_text(&data())?];
    tx.execute("INSERT INTO event VALUES (NULL, ?, ?, ?, ?, ?)", values)?;
    if !matches!(tx.notices.last(), Some(Notice::Events)) {
        tx.notify(Notice::Events);
    }
    Ok(())
}

/// Returns the kinds that are switched on.
pub fn switched_on(tx: &mut Tx) -> Result<Vec<Kind>> {
    let rows = tx.query("SELECT kind FROM event_kind WHERE switched_on ORDER BY kind", params![])?;
    rows.into_iter().map(|mut row| Ok(Kind::from_column(row.next()?)?)).collect()
}

/// Switches these kinds on, and the others off.
pub fn switch_on(tx: &mut Tx, kinds: &[Kind]) -> Result<Vec<Kind>> {
    tx.execute("UPDATE event_kind SET switched_on = 0", params![])?;
    for kind in kinds {
        let sql = "INSERT INTO event_kind VALUES (?, 1, 0) ON CONFLICT DO UPDATE SET switched_on = 1";
        tx.execute(sql, params![kind.as_str()])?;
    }
    tx.invalidate::<RecordedKinds>();
    switched_on(tx)
}

/// Makes sure that these kinds are recorded for the next five minutes. A live reader calls it repeatedly to renew its
/// subscription.
pub fn subscribe(tx: &mut Tx, kinds: &[Kind]) -> Result<()> {
    let until = tx.now() + SUBSCRIPTION_MS;
    for kind in kinds {
        let sql = "INSERT INTO event_kind VALUES (?1, 0, ?2) ON CONFLICT DO UPDATE SET subscribed_until = ?2";
        tx.execute(sql, params![kind.as_str(), until])?;
    }
    tx.invalidate::<RecordedKinds>();
    Ok(())
}

/// Converts a cursor to a position. No cursor means before the oldest event, and `now` means after the newest.
pub fn position(tx: &mut Tx, cursor: Option<&str>) -> Result<u64> {
    let (start, end) = bounds(tx)?;
    match cursor.map(|cursor| (cursor, cursor.parse::<u64>())) {
        None | Some(("0", _)) => Ok(start),
        Some(("now", _)) => Ok(end),
        Some((_, Ok(position))) if position < start => {
            let message = "events after this cursor have been deleted with age; leave it out to read from the oldest";
            Err(Fault::new(Code::CURSOR_EXPIRED, message).with_details(json!({ "oldest": start.to_string() })).into())
        }
        Some((_, Ok(position))) if position <= end => Ok(position),
        Some(_) => refuse(Code::VALIDATION_ERROR, "`cursor` is neither `now` nor one that an event of this tenant had"),
    }
}

/// Reads the events after a position.
pub fn read(tx: &mut Tx, after: u64, selection: &Selection) -> Result<Batch> {
    const MATCHING: &str =
        "FROM event WHERE seq > ?1 AND seq <= ?2 AND instr(?3, kind) AND (?4 IS NULL OR subject = ?4)
                            ORDER BY seq LIMIT ?5";
    let (_, end) = bounds(tx)?;
    let kinds = selection.kinds.iter().map(|kind| kind.as_str()).collect::<Vec<_>>().join(" ");
    let values = |through: u64| params![after, through, &kinds, &selection.subject, selection.limit];
    let (mut position, mut bytes) = (end.min(after + SCAN), 0);
    // The sizes are read first, so that large events beyond the page's limit are never loaded.
    let sizes = tx.query(&format!("SELECT seq, length(CAST(data AS BLOB)) {MATCHING}"), values(position))?;
    for (count, mut row) in (1..).zip(sizes) {
        bytes += row.get::<usize>(1)?;
        if bytes >= PAGE_BYTES || count == selection.limit {
            position = row.get(0)?;
            break;
        }
    }
    let read = |mut row: Row| {
        let cursor = row.next::<u64>()?.to_string();
        Ok(Event {
            cursor,
            name: row.next()?,
            subject: row.next()?,
            at: format_time(row.next()?).unwrap_or_default(),
            data: from_text(row.next()?)?,
        })
    };
    let rows = tx.query(&format!("SELECT seq, type, subject, at, data {MATCHING}"), values(position))?;
    Ok(Batch { events: rows.into_iter().map(read).collect::<Result<_>>()?, position, more: position < end })
}

/// Returns the position before the oldest event that is kept, and the position after the newest.
fn bounds(tx: &mut Tx) -> Result<(u64, u64)> {
    let sql = "SELECT (SELECT min(seq) - 1 FROM event), seq FROM sqlite_sequence WHERE name = 'event'";
    let Some(mut row) = tx.query_one(sql, params![])? else { return Ok((0, 0)) };
    let (start, end): (Option<u64>, u64) = (row.next()?, row.next()?);
    Ok((start.unwrap_or(end), end))
}
