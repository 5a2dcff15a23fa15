//! A run of a flow as a state machine without I/O.
//!
//! [`Run::start`] and [`Run::handle`] take what happened and the time, and append [`Command`]s for the host to carry
//! out. They read no clock and draw no random number, so feeding a run the same events again rebuilds it exactly.
//! The engine knows edges, loops and suspension, and no node type.

mod backoff;
mod machine;
mod protocol;
mod run;
mod scope;
mod soundness;
mod state;

pub use protocol::{Command, Event, Failure, Inputs, RunLinks, Settled, Task, Wait};
pub use run::Run;
