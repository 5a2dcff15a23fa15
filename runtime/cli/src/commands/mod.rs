//! One module a command.

pub mod approval;
pub mod completions;
pub mod deployment;
pub mod env;
pub mod init;
pub mod key;
mod run_report;
pub mod runs;
pub mod secret;
pub mod session;
pub mod tag;
pub mod tenant;
pub mod trigger;
