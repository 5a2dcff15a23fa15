//! Converts ids, times, statuses and pages between the host's types and the text that both APIs use.

use runnel_host::Result;
use runnel_host::api::PageRequest;
use runnel_types::{Code, Fault, Timestamp};
use ulid::Ulid;

/// Formats a time in RFC 3339 with milliseconds, so that times sort as text and line up in tables.
pub(crate) fn time(at: Timestamp) -> String {
    let nearest = if at < 0 { jiff::Timestamp::MIN } else { jiff::Timestamp::MAX };
    format!("{:.3}", jiff::Timestamp::from_millisecond(at).unwrap_or(nearest))
}

/// A kind of thing that requests name by id: the word for it, and the code that says there is none.
pub(crate) type IdKind = (&'static str, Code);

pub(crate) const APPROVAL: IdKind = ("approval", Code::APPROVAL_NOT_FOUND);
pub(crate) const ENTRY: IdKind = ("entry", Code::ENTRY_NOT_FOUND);
pub(crate) const RUN: IdKind = ("execution", Code::EXECUTION_NOT_FOUND);
pub(crate) const SESSION: IdKind = ("session", Code::SESSION_NOT_FOUND);
pub(crate) const TRIGGER: IdKind = ("trigger", Code::TRIGGER_NOT_FOUND);

/// Reads an id. Text that is not an id names nothing, so it is reported as not found.
pub(crate) fn id((subject, not_found): IdKind, text: &str) -> Result<Ulid> {
    Ulid::from_string(text).map_err(|_| {
        let mut message = format!("`{text}` is no {subject} id; an id is 26 letters and digits");
        if subject == TRIGGER.0 {
            message += ". A command also takes a flow and then its trigger's name, which `runnel trigger list` shows";
        }
        Fault::new(not_found, message)
    })
}

/// Reads a status with its type's own `parse`. The error lists the valid `names`.
pub(crate) fn status<T>(text: &str, parse: fn(&str) -> Option<T>, names: &[&str]) -> Result<T> {
    let unknown = || format!("there is no status `{text}`; the statuses are {}", names.join(", "));
    parse(text).ok_or_else(|| Fault::new(Code::VALIDATION_ERROR, unknown()))
}

pub(crate) fn page(limit: u32, cursor: Option<String>) -> PageRequest {
    PageRequest { limit: (limit > 0).then_some(limit), cursor: cursor.filter(|cursor| !cursor.is_empty()) }
}
