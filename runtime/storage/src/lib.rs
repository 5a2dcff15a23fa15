//! The tenant database: its migrations, its writer, and one module a subject. All tenant SQL is here.

pub mod components;
pub mod data;
mod database;
pub mod deployments;
mod encoding;
pub mod env;
mod error;
pub mod executions;
mod ids;
pub mod journal;
pub mod links;
mod migrations;
mod notice;
mod operation;
mod page;
mod queue;
pub mod replies;
pub mod requests;
pub mod secrets;
pub mod sessions;
pub mod store;
pub mod tables;
pub mod tags;
pub mod timers;
pub mod triggers;
mod tx;
pub mod waits;
mod writer;

pub use database::{Clock, Database, Options, system_time};
pub use error::{Error, Result};
pub use ids::Ids;
pub use journal::{Journal, StepJournal};
pub use notice::{Listener, Notice};
pub use operation::{Actor, Operation};
pub use page::{Page, PageRequest};
pub use tx::{DataLimits, Tx};
