//! Tests of the real `runnel` binary, from outside. One executable, because each would link wasmtime again.

// Helpers outside `#[test]` functions fail a test by panicking, as the tests themselves do.
#![allow(clippy::unwrap_used)]

pub mod support;

mod ai;
mod authoring;
mod builtin_nodes;
mod control_flow;
mod data;
mod docs_flows;
mod durability;
mod outbound;
mod sandbox;
mod schedules;
mod secrets;
mod sessions;
mod waits;
