//! What a file says should follow from a row's change or a run's failure.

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
pub(crate) use webhook::{as_in_a_file, row_webhooks};
