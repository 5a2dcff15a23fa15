//! The host's driver creates a [`Run`], and gives it each [`Event`] with the current time. [`Run::advance`] then
//! appends [`Command`]s, which the driver carries out and answers with further events, until [`Command::Finish`]. An
//! event can cause seconds of work, so `advance` takes an allowance and pauses when that is spent.
//!
//! The engine reads no clock and draws no random number, so the same events rebuild a run exactly. That is how the host
//! recovers a run from its journal. The engine implements edges, loops, retries, suspension and undo, and knows no node
//! type.
//!
//! Three terms recur. An edge is *settled* once it is known whether it is taken, and a node is settled once it has an
//! output or is known not to get one. A *pass* is one iteration of a loop. A *frame* holds the state of the flow's
//! top-level nodes, of the nodes in one pass, or of one `undo`.

mod backoff;
mod machine;
mod memory;
mod protocol;
mod run;
mod scope;
mod state;
mod undo;
mod validate;

pub use machine::paced_step;
pub use memory::{cause_bytes, outcome_bytes, value_bytes};
pub use protocol::{Command, Event, Failure, Inputs, RunLinks, Settled, Task, Wait};
pub use run::{Progress, Run};
pub use undo::UndoProgress;
