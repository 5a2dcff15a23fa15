//! The ways in which users check a flow before they release it: flow tests, replay, and the export of a run as a test.
//!
//! The command line gives the files of a project to [`flow_test::Runner`], which runs each case in a host of its own.
//! The server calls [`replay()`] to find out how recorded runs would go in another version of their flow, and
//! [`export()`] to turn a recorded run into a test file. Both check the caller's role themselves.
//!
//! The host knows nothing of these uses. This crate reaches it through [`runnel_host::api`], calls nodes through
//! [`runnel_host::offline`], and moves a virtual clock with [`runnel_host::stepping`].

mod export;
pub mod flow_test;
mod recording;
mod replay;

pub use export::{Export, export};
pub use replay::{Candidate, Difference, DifferenceKind, ReplayReport, replay};
