//! Runs WebAssembly nodes within their limits and grants.
//!
//! A [`Sandbox`] compiles and holds components. Each run gets its own [`Instances`], through which its nodes are
//! called. Whatever a guest does, the worst outcome is that its own node fails with a named error.

mod call;
mod components;
mod engine;
mod guest;
mod instance;
mod instances;
mod interfaces;
mod limits;
mod outcome;
mod sandbox;
mod schedule;
mod traps;

pub use call::{Aborted, Call, Returned, RunContext};
pub use components::{Component, Inspected, builtin_node_types};
pub use instances::Instances;
pub use limits::NodeLimits;
pub use sandbox::{Sandbox, SandboxConfig, StartError};
pub use schedule::TenantShare;
