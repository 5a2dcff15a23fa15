//! Reads calls in the form that the API shows.
//!
//! Each function takes a `table`. It is empty for service calls, and otherwise names the table whose webhook deliveries
//! are meant.

use runnel_db::{Row, params};
use runnel_flow::Retry;
use runnel_types::{Code, Fault, Timestamp, format_duration};
use serde_json::{Value, json};
use ulid::Ulid;

use super::check::invalid;
use super::redact::header_object;
use super::{DEFAULT_TIMEOUT_MS, Outcome, Spec, Status};
use crate::encoding::from_text;
use crate::error::refuse;
use crate::{Actor, Operation, Page, PageRequest, Result, Tx};

const COLUMNS: &str = "call.id, status, call.due_at, submitted_at, started_at, finished_at, attempts, spec";
const DEFAULT_LIMIT: u32 = 50;
const MAX_LIMIT: u32 = 1000;

/// Selects the calls to list. A call must match every field that is set.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    /// Calls in this status.
    pub status: Option<Status>,
    /// Calls that have all of these tags.
    pub tags: Vec<String>,
    /// Calls with this correlation id.
    pub correlation_id: Option<String>,
    /// Calls due at this time or later.
    pub from: Option<Timestamp>,
    /// Calls due before this time.
    pub to: Option<Timestamp>,
}

/// Reads the scheme, host and port of a service call, which are checked against a node's grant.
#[derive(Clone, Debug)]
pub struct GetOrigin {
    /// The call's id.
    pub id: String,
}

/// A row of the `call` table.
pub(super) struct StoredCall {
    pub(super) id: Ulid,
    pub(super) status: Status,
    due_at: Timestamp,
    submitted_at: Timestamp,
    started_at: Option<Timestamp>,
    finished_at: Option<Timestamp>,
    attempts: u32,
    pub(super) spec: Spec,
}

impl Operation for GetOrigin {
    type Output = String;
    const NAME: &'static str = "call.get_origin";
    const WRITES: bool = false;

    fn apply(self, tx: &mut Tx, _: &Actor) -> Result<String> {
        Ok(super::check::url(&find(tx, "", &self.id)?.spec.request.url)?.origin().ascii_serialization())
    }
}

/// Returns a call with its request and the log of its attempts.
pub fn get(tx: &mut Tx, table: &str, id: &str) -> Result<Value> {
    let call = find(tx, table, id)?;
    let sql = "SELECT number, started_at, outcome FROM call_attempt WHERE call_id = ? ORDER BY number";
    let request = call.spec.redacted_request(false);
    let mut log = Vec::new();
    for mut row in tx.query(sql, params![call.id])? {
        let (number, started_at): (u32, _) = (row.next()?, row.next()?);
        let outcome: Option<Outcome> = row.next::<Option<String>>()?.map(from_text).transpose()?;
        let is_in_flight = number == call.attempts && call.status == Status::Running;
        let interrupted = || Fault::new(Code::INTERRUPTED, "the server stopped before it had stored an answer");
        log.push(json!({
            "number": number,
            "started_at": format_time(started_at),
            "request": request,
            "latency_ms": outcome.as_ref().map(|outcome| outcome.latency_ms),
            "response": outcome.as_ref().map(Outcome::response_json),
            "error": outcome.map_or_else(|| (!is_in_flight).then(interrupted), |outcome| outcome.error),
        }));
    }
    let mut fields = call.to_json(true);
    for key in ["response", "error"] {
        fields[key] = log.last().map_or(Value::Null, |last| last[key].clone());
    }
    fields["attempts"] = log.into();
    Ok(fields)
}

/// Lists calls, the latest due first.
pub fn list(tx: &mut Tx, table: &str, filter: &Filter, page: &PageRequest) -> Result<Page<Value>> {
    let limit = page.limit.unwrap_or(DEFAULT_LIMIT);
    if !(1..=MAX_LIMIT).contains(&limit) {
        return Err(invalid("limit", format!("must be from 1 to {MAX_LIMIT}")).into());
    }
    let end = (filter.to.unwrap_or(Timestamp::MAX), Ulid::nil());
    let before = page.cursor.as_deref().map(read_cursor).transpose()?.map_or(end, |cursor| cursor.min(end));
    // The index of the leading table provides the order in both cases, so a page is read without sorting.
    let (from, lead, mut values) = match filter.tags.first() {
        Some(tag) => ("call_tag CROSS JOIN call USING (id) WHERE tag = ? AND", "call_tag", params![tag]),
        None => ("call WHERE", "call", params![]),
    };
    let mut sql = format!(
        "SELECT call.id, call.due_at FROM {from} source = ? AND {lead}.due_at >= ? \
         AND ({lead}.due_at, {lead}.id) < (?, ?)"
    );
    values.extend(params![table, filter.from.unwrap_or(Timestamp::MIN), before.0, before.1]);
    if let Some(status) = filter.status {
        sql.push_str(" AND status = ?");
        values.extend(params![status.as_str()]);
    }
    if let Some(id) = &filter.correlation_id {
        sql.push_str(" AND correlation_id = ?");
        values.extend(params![id.as_str()]);
    }
    if filter.tags.len() > 1 {
        sql.push_str(
            " AND NOT EXISTS (SELECT 1 FROM json_each(?) AS wanted WHERE NOT EXISTS
                (SELECT 1 FROM call_tag AS t WHERE t.tag = wanted.value AND t.due_at = call.due_at AND t.id = call.id))",
        );
        values.extend(params![json!(filter.tags[1..]).to_string()]);
    }
    sql.push_str(&format!(" ORDER BY {lead}.due_at DESC, {lead}.id DESC LIMIT ?"));
    values.extend(params![limit + 1]);
    let read = |mut row: Row| Ok((row.next()?, row.next()?));
    let mut found: Vec<(Ulid, Timestamp)> = tx.query(&sql, values)?.into_iter().map(read).collect::<Result<_>>()?;
    let more = found.len() > limit as usize;
    found.truncate(limit as usize);
    // Calls are loaded one at a time, so that only the start of each body stays in memory.
    let items = found.iter().map(|(id, _)| Ok(find(tx, table, &id.to_string())?.to_json(false)));
    Ok(Page {
        items: items.collect::<Result<_>>()?,
        next_cursor: found.last().filter(|_| more).map(|(id, due_at)| format!("{id}{due_at}")),
    })
}

fn read_cursor(cursor: &str) -> Result<(Timestamp, Ulid), Fault> {
    let parts = cursor.split_at_checked(ulid::ULID_LEN);
    let read = parts.and_then(|(id, due_at)| Some((due_at.parse().ok()?, Ulid::from_string(id).ok()?)));
    read.ok_or_else(|| invalid("cursor", "is not one that this list gave; leave it out to start again"))
}

pub(super) fn find(tx: &mut Tx, table: &str, id: &str) -> Result<StoredCall> {
    let sql = format!("SELECT {COLUMNS} FROM call WHERE id = ? AND source = ?");
    let Some(mut row) = tx.query_one(&sql, params![Ulid::from_string(id).ok(), table])? else {
        let id = &id[..id.floor_char_boundary(64)];
        return match table {
            "" => refuse(Code::CALL_NOT_FOUND, format!("there is no call `{id}`; `runnel call list` shows the calls")),
            _ => refuse(Code::DELIVERY_NOT_FOUND, format!("the webhooks of table `{table}` have no delivery `{id}`")),
        };
    };
    Ok(StoredCall {
        id: row.next()?,
        status: Status::from_column(row.next()?)?,
        due_at: row.next()?,
        submitted_at: row.next()?,
        started_at: row.next()?,
        finished_at: row.next()?,
        attempts: row.next()?,
        spec: from_text(row.next()?)?,
    })
}

/// Formats a time as RFC 3339, in UTC.
pub(crate) fn format_time(millis: Timestamp) -> Option<String> {
    jiff::Timestamp::from_millisecond(millis).ok().map(|time| format!("{time:.3}"))
}

impl StoredCall {
    fn to_json(&self, whole_body: bool) -> Value {
        let spec = &self.spec;
        let mut fields = json!({
            "id": self.id,
            "name": spec.name,
            "status": self.status,
            "tags": spec.tags,
            "correlation_id": spec.correlation_id,
            "traceparent": spec.traceparent,
            "due_at": format_time(self.due_at),
            "submitted_at": format_time(self.submitted_at),
            "started_at": self.started_at.map(format_time),
            "finished_at": self.finished_at.map(format_time),
            "request": spec.redacted_request(whole_body),
            "retry": spec.retry.as_ref().map(Retry::to_json),
            "timeout": format_duration(spec.timeout_ms.unwrap_or(DEFAULT_TIMEOUT_MS)),
            "attempt_count": self.attempts,
        });
        if let Some(delivery) = &spec.delivery {
            fields["row_id"] = json!(delivery.row_id);
            fields["message_id"] = json!(delivery.message_id);
        }
        fields
    }
}

impl Outcome {
    pub(super) fn response_json(&self) -> Value {
        let Some(status) = self.status else { return Value::Null };
        let headers = header_object(self.headers.iter().cloned());
        json!({ "status": status, "headers": headers, "body": self.body, "latency_ms": self.latency_ms })
    }
}
