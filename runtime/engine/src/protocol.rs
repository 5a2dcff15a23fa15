//! What goes into a run and what comes out of it.
//!
//! Journals and checkpoints store the types that serialise, so their form is part of the data format.

use std::sync::Arc;

use runnel_flow::NodeSpec;
use runnel_types::{Awaited, Cause, Fault, Outcome, Resumption, Step, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// Text that only the host can make for a run. The same question must always get the same answer.
pub trait RunLinks: Send + Sync {
    /// The single-use link that answers `node` in the given pass of each loop around it.
    fn resume_url(&self, node: &str, path: &[u32]) -> String;

    /// The placeholder that stands for a secret.
    fn secret(&self, name: &str) -> String;
}

/// What a run is started with. A checkpoint leaves it out, so the host gives it again to restore one.
#[derive(Clone)]
pub struct Inputs {
    /// `trigger` in expressions.
    pub trigger: Arc<Value>,
    /// `vars` in expressions.
    pub vars: Arc<Value>,
    /// `env` in expressions.
    pub env: Arc<Value>,
    /// `session` in expressions, until an [`Event::Session`] replaces it.
    pub session: Value,
    /// `run` in expressions.
    pub run: Value,
    /// What jitter and `uuid()` are derived from.
    pub seed: u64,
    /// Resume links and the placeholders of secrets.
    pub links: Arc<dyn RunLinks>,
    /// The most passes that one loop may make; 0 means no limit.
    pub max_loop_passes: u32,
    /// The most that a loop's output may take as JSON; 0 means no limit. A node's input may take twice as much.
    pub max_value_bytes: usize,
}

/// Something that happened to a run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    /// A [`Command::Run`] ended.
    Returned {
        /// The task's step.
        step: Step,
        /// How it ended.
        outcome: Outcome,
    },
    /// A [`Command::Arm`] ended.
    Woken {
        /// The step that was armed.
        step: Step,
        /// Why.
        cause: Cause,
    },
    /// `session` has a new value.
    Session(Value),
}

/// Something for the host to do.
#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    /// Call a guest, and report with [`Event::Returned`].
    Run(Task),
    /// Stop a guest whose result is no longer wanted.
    Cancel(Step),
    /// Wait, and report with [`Event::Woken`].
    Arm {
        /// No other `Arm` of the run has it.
        step: Step,
        /// What to wait for.
        wait: Wait,
    },
    /// Give up a wait.
    Disarm(Step),
    /// Record what became of a node other than by a guest returning.
    Note {
        /// The node's latest step.
        step: Step,
        /// What became of it.
        settled: Settled,
    },
    /// The run is over, and nothing of it is open. The value is the output of the last node that it reached.
    Finish(Result<Value, Failure>),
}

/// A call of a guest.
#[derive(Clone, Debug, PartialEq)]
pub struct Task {
    /// No other task of the run has it.
    pub step: Step,
    /// What to call.
    pub node: Arc<NodeSpec>,
    /// The node's `with`, evaluated, as JSON text.
    pub input: String,
    /// Present when the node suspended earlier in this attempt.
    pub resumed: Option<Resumption>,
    /// When the call was first asked for.
    pub now: Timestamp,
    /// When the host stops the guest and returns `NODE_TIMEOUT`.
    pub deadline: Option<Timestamp>,
}

/// What a run waits for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Wait {
    /// A suspended node.
    Node {
        /// What resumes it.
        on: Awaited,
        /// When to wake it with [`Cause::Timer`]; already capped by the node's `timeout`.
        until: Option<Timestamp>,
    },
    /// The pause before another attempt.
    Backoff {
        /// When it ends.
        until: Timestamp,
    },
    /// A loop's `timeout`.
    Deadline {
        /// When the loop fails.
        until: Timestamp,
    },
}

/// What the engine made of a node by itself.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Settled {
    /// Its `when` was false.
    Skipped,
    /// None of its edges was taken.
    Dead,
    /// It lost a race, or something around it failed.
    Canceled,
    /// An expression failed, it timed out while suspended, it took an unknown port, or it is a loop that failed.
    Failed(Fault),
    /// It is a loop that ended well.
    Looped {
        /// The number of passes.
        count: u32,
    },
}

/// Why a run failed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    /// The error that nothing handled.
    pub error: Fault,
    /// Where it arose, however deep in loops.
    pub step: Step,
}
