//! Flow files, expressions, validation and snapshots. No I/O.
#![allow(dead_code, unused_imports)]

mod diagnostic;
mod document;
mod duration;
mod fault;
mod grants;
pub mod json;
mod node_type;
pub mod packed;
mod step;
mod suggest;
mod table;
mod text;
mod trigger;

pub use diagnostic::Diagnostic;
pub use duration::{DurationError, format_duration, parse_duration};
pub use fault::Fault;
pub use grants::Grants;
pub use node_type::NodeType;
pub use step::{Awaited, Cause, Decision, Outcome, Resumption, Step, Suspension, Timestamp};
pub use suggest::did_you_mean;
pub use table::{ColumnSpec, ColumnType, TableSpec};
pub use text::{EncodingError, decode_text};
pub use trigger::{Missed, Schedule, ScheduleError, ScheduleSpec, SessionSpec, TriggerKind, TriggerSpec, WebhookSpec};
