//! The types with which the engine, the sandbox and storage describe one call of a node.
//!
//! Journals and checkpoints store these types, so their serialised form is part of the data format.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Fault, Json, Timestamp};

/// Identifies one call of a node within a run.
///
/// The engine puts a step into each command. The host journals the call under that step and sends it back with the
/// result, which is how the engine matches results to calls.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Step {
    /// The node's id, which is unique in its flow, loop bodies included.
    pub node: Arc<str>,
    /// The pass of each enclosing loop, outermost first, counting from 0.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub path: Vec<u32>,
    /// The number of the attempt, counting from 1.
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
    /// The node succeeded.
    Done {
        /// The node's output, which later nodes read under the node's id.
        output: Json,
        /// The port taken, if the node has ports.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        port: Option<String>,
    },
    /// The attempt failed.
    Failed {
        /// The reason for the failure.
        error: Fault,
        /// The shortest delay before a retry, in milliseconds.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        retry_after_ms: Option<u64>,
    },
    /// The node asks to be called again later.
    Suspended(Suspension),
}

impl Outcome {
    /// Returns the JSON value that the outcome carries, if any.
    pub fn value_mut(&mut self) -> Option<&mut Json> {
        match self {
            Self::Done { output, .. } => Some(output),
            Self::Suspended(suspension) => suspension.on.value_mut(),
            Self::Failed { .. } => None,
        }
    }
}

impl From<Fault> for Outcome {
    fn from(error: Fault) -> Self {
        Self::Failed { error, retry_after_ms: None }
    }
}

/// A node's request to stop running until something happens, and to be called again then.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Suspension {
    /// The event that resumes the node.
    pub on: Awaited,
    /// The time at which the node is resumed with [`Cause::Timer`], if nothing has resumed it before.
    pub until: Option<Timestamp>,
    /// The node's own state, which it gets back when it is resumed.
    pub state: Vec<u8>,
}

/// What a suspended node waits for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Awaited {
    /// The node waits only for the time in [`Suspension::until`].
    Timer,
    /// The session's next event, or anything that answers a token.
    Message,
    /// A POST to the node's resume link, or an answer through the API.
    Token,
    /// A decision by an API key.
    Approval {
        /// The role that the key needs, if any.
        role: Option<String>,
        /// The message that is shown to the approver.
        message: String,
    },
    /// The end of a child run.
    Flow {
        /// The name of the flow that the child runs.
        flow: String,
        /// The tag that selects the version of that flow. `None` means `latest`.
        tag: Option<String>,
        /// The child's `trigger.payload`.
        input: Json,
    },
}

impl Awaited {
    /// Returns the input of the child run, if that is what the node waits for.
    pub fn value_mut(&mut self) -> Option<&mut Json> {
        if let Self::Flow { input, .. } = self { Some(input) } else { None }
    }
}

/// What a suspended node is given when it is called again.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Resumption {
    /// The state that the node returned when it suspended.
    pub state: Vec<u8>,
    /// The event that ended the wait.
    pub cause: Cause,
}

/// Why a wait ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    /// The wait's timer fired.
    Timer,
    /// A message or token was answered; the value has the shape of `trigger`.
    Answer(Json),
    /// An approval was decided.
    Decision(Decision),
    /// A child run ended, with its last node's output or its error.
    Flow(Result<Json, Fault>),
}

impl Cause {
    /// Returns the answer or the child run's output, if the cause has one.
    pub fn value_mut(&mut self) -> Option<&mut Json> {
        if let Self::Answer(value) | Self::Flow(Ok(value)) = self { Some(value) } else { None }
    }
}

/// The decision on an approval.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Decision {
    /// Whether the request was approved.
    pub approved: bool,
    /// The name of the API key that decided.
    pub by: String,
    /// The approver's comment, if any.
    pub comment: Option<String>,
    /// The time of the decision.
    pub at: Timestamp,
}
