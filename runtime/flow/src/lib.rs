//! Flow files, expressions, validation and snapshots. No I/O.

pub mod case;
mod compile;
mod diagnostic;
mod document;
mod grants;
mod graph;
mod node_type;
mod pipe;
mod reaction;
mod snapshot;
pub mod table;
mod trigger;

pub use compile::{Catalogue, ComponentInfo, FileKind, FlowLimits, Project, SourceFile, compile, component_paths};
pub use diagnostic::Diagnostic;
pub use grants::Grants;
pub use graph::{Body, Call, ERROR_PORT, Edge, Flow, Loop, Node, NodeSpec, Place, Work};
pub use node_type::NodeType;
pub use pipe::{Hookup, PipeOn, PipeSpec};
pub use reaction::{ChangeFilter, FailureHandler, Reference, RowAction, RowWebhook, TableTriggerSpec, fill_references};
pub use snapshot::{Join, OnError, Passes, Retry, Snapshot};
pub use table::{ColumnSpec, ColumnType, TableSpec};
pub use trigger::{
    ChatService, ChatSpec, Missed, Schedule, ScheduleError, ScheduleSpec, Scheme, SessionSpec, SignatureEncoding,
    TelegramMode, TelegramSpec, TriggerKind, TriggerSpec, VerifySpec, WebhookSpec, WhatsappSpec,
};
