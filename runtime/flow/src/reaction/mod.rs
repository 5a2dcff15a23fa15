//! Declarations of what follows a row change or a failed run: table triggers, row webhooks and `on_failure`.

mod changes;
mod failure;
mod references;
mod webhook;

pub(crate) use changes::TABLE_TRIGGER;
pub use changes::{ChangeFilter, RowAction, TableTriggerSpec};
pub use failure::FailureHandler;
pub(crate) use failure::failure_handler;
pub use references::{Reference, fill_references};
pub use webhook::RowWebhook;
pub(crate) use webhook::{file_syntax, row_webhooks};
