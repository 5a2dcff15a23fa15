//! The words in which engine, sandbox and storage speak of one call of a node.
//!
//! Journals and checkpoints store these types, so their serialised form is part of the data format.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{Fault, Timestamp};

/// One call of a node within a run. No two calls in a run share it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Step {
    /// The node's id, which is unique in its flow, loop bodies included.
    pub node: Arc<str>,
    /// The pass of each enclosing loop, outermost first, counting from 0.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub path: Vec<u32>,
    /// Counts from 1.
    pub attempt: u32,
    /// How often the node has been resumed in this attempt.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub turn: u32,
}

fn is_zero(number: &u32) -> bool {
    *number == 0
}

/// How a call of a node ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// The node has its output.
    Done {
        /// What later nodes read under the node's id.
        output: Value,
        /// The port taken, if the node has ports.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        port: Option<String>,
    },
    /// The attempt failed.
    Failed {
        /// Why.
        error: Fault,
        /// The least time to leave before a retry.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        retry_after_ms: Option<u64>,
    },
    /// The node asks to be called again later.
    Suspended(Suspension),
}

impl From<Fault> for Outcome {
    fn from(error: Fault) -> Self {
        Self::Failed { error, retry_after_ms: None }
    }
}

/// A node's request to be parked.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Suspension {
    /// What resumes it.
    pub on: Awaited,
    /// When to resume with [`Cause::Timer`] if nothing else has happened.
    pub until: Option<Timestamp>,
    /// The node's own state.
    pub state: Vec<u8>,
}

/// What a suspended node waits for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Awaited {
    /// Only a time.
    Timer,
    /// The session's next event, or anything that answers a token.
    Message,
    /// A POST to the node's resume link, or an answer through the API.
    Token,
    /// A decision by an API key.
    Approval {
        /// The role that the key needs, if any.
        role: Option<String>,
        /// What the approver is shown.
        message: String,
    },
    /// The end of a child run.
    Flow {
        /// The child's flow.
        flow: String,
        /// The tag that picks its version; `latest` if none.
        tag: Option<String>,
        /// The child's `trigger.payload`.
        input: Value,
    },
}

/// What a resumed node is handed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resumption {
    /// The state that it suspended with.
    pub state: Vec<u8>,
    /// What happened.
    pub cause: Cause,
}

/// Why a wait ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// Its time has come.
    Timer,
    /// A message or token was answered; the value has the shape of `trigger`.
    Answer(Value),
    /// An approval was decided.
    Decision(Decision),
    /// A child run ended, with its last node's output or its error.
    Flow(Result<Value, Fault>),
}

/// The decision on an approval.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Decision {
    /// Whether it was approved.
    pub approved: bool,
    /// The name of the API key that decided.
    pub by: String,
    /// What the decider added.
    pub comment: Option<String>,
    /// When.
    pub at: Timestamp,
}
