//! Joins the parts: takes events in, schedules runs fairly, and carries out the engine's commands.
//!
//! Every public future here may be dropped at any point without leaving work half done.

mod budget;
mod chat;
mod config;
mod driver;
mod events;
mod host;
mod intake;
mod links;
mod manage;
mod outbox;
mod refusals;
mod rehearsal;
mod scheduler;
mod telemetry;
mod tenant;
mod webhook;

pub use budget::Share;
pub use chat::{BotPolicy, LocalMessage, LocalReceipt};
pub use config::{HostConfig, HostLimits};
pub use driver::{Candidate, Difference, DifferenceKind, DryRun, Export, Replayed};
pub use events::EventWatch;
pub use host::{Health, Host, RestoreOptions, Restored, check_active};
pub use manage::{DdlProvider, Deployed, RunWatch, TriggerInfo};
pub use refusals::Refusals;
pub use rehearsal::Rehearsal;
pub use telemetry::{Collector, TelemetryConfig};
pub use tenant::{Answer, Tenant};
pub use webhook::Webhook;

/// A result whose error is fit to show to the caller.
pub type Result<T, E = runnel_types::Fault> = std::result::Result<T, E>;
