//! Flow files, expressions, validation and snapshots. No I/O.

pub mod case;
mod compile;
mod diagnostic;
mod document;
mod duration;
mod expression;
mod fault;
mod grants;
mod graph;
pub mod json;
mod node_type;
pub mod packed;
mod pipe;
mod reaction;
mod snapshot;
mod step;
mod suggest;
pub mod table;
mod text;
mod trigger;

pub use compile::{Catalogue, ComponentInfo, FileKind, FlowLimits, Project, SourceFile, compile, component_paths};
pub use diagnostic::Diagnostic;
pub use duration::{DurationError, format_duration, parse_duration};
pub use expression::{Evaluator, Expression, Input, Reading, Scope, is_truthy};
pub use fault::Fault;
pub use grants::Grants;
pub use graph::{Body, Call, ERROR_PORT, Edge, Flow, Loop, Node, NodeSpec, Place, Work};
pub use node_type::NodeType;
pub use pipe::{Hookup, PipeOn, PipeSpec};
pub use reaction::{ChangeFilter, FailureHandler, Reference, RowAction, RowWebhook, TableTriggerSpec, fill_references};
pub use snapshot::{Join, OnError, Passes, Retry, Snapshot};
pub use step::{Awaited, Cause, Decision, Outcome, Resumption, Step, Suspension, Timestamp};
pub use suggest::did_you_mean;
pub use table::{ColumnSpec, ColumnType, TableSpec};
pub use text::{EncodingError, decode_text};
pub use trigger::{
    ChatService, ChatSpec, Missed, Schedule, ScheduleError, ScheduleSpec, Scheme, SessionSpec, SignatureEncoding,
    TelegramMode, TelegramSpec, TriggerKind, TriggerSpec, VerifySpec, WebhookSpec, WhatsappSpec,
};
