//! Flow files, expressions, validation and snapshots. No I/O.

mod fault;
mod grants;
mod node_type;
mod step;

pub use fault::Fault;
pub use grants::Grants;
pub use node_type::NodeType;
pub use step::{Awaited, Cause, Decision, Outcome, Resumption, Step, Suspension, Timestamp};
