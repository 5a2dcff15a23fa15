//! Tests of the engine, with a scripted host and a virtual clock.

// Helpers outside `#[test]` functions fail a test by panicking, as the tests themselves do.
#![allow(clippy::unwrap_used)]

mod cost;
mod equivalence;
mod generate;
mod pauses;
mod reference;
mod rules;
mod sharing;
mod support;
mod undo;
