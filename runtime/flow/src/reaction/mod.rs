//! Declarations of what follows a row change or a failed run: table triggers, row webhooks and `on_failure`.

mod changes;
mod failure;
mod references;
mod webhook;

pub use changes::{ChangeFilter, RowAction, TableTriggerSpec};
pub(crate) use changes::{TRIGGER_KEYS, table_trigger};
pub use failure::FailureHandler;
pub(crate) use failure::failure_handler;
pub use references::{Reference, fill_references};
pub use webhook::RowWebhook;
pub(crate) use webhook::{file_syntax, row_webhooks};
