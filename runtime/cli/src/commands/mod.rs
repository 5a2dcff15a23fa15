//! One module a command.

pub mod approval;
pub mod call;
pub mod chat;
pub mod check;
pub mod completions;
pub mod delivery;
pub mod deploy;
pub mod deployment;
pub mod dev;
pub mod env;
pub mod events;
pub mod init;
pub mod key;
mod limits;
pub mod links;
mod listing;
mod run_report;
pub mod runs;
pub mod secret;
pub mod serve;
mod server_options;
pub mod session;
pub mod store;
pub mod table;
pub mod tag;
pub mod tenant;
pub mod trigger;
