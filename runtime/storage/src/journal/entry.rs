//! What a journal holds. These types are part of the data format.

use std::sync::Arc;

use runnel_types::chat::Channel;
use runnel_types::replies::Reply;
use runnel_types::{Cause, Fault, Outcome, Step, Timestamp, string_enum};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;
use ulid::Ulid;

/// One thing that happened in a run.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Entry {
    /// Always the first entry.
    Start(Arc<Start>),
    /// The engine started.
    Began {
        /// When.
        at: Timestamp,
    },
    /// A node's host call finished.
    Call(Call),
    /// A node returned.
    Returned(Returned),
    /// A wait ended.
    Woken {
        /// The step that waited.
        step: Step,
        /// What ended it.
        cause: Cause,
        /// When the engine was told.
        at: Timestamp,
    },
    /// The value of `session` changed.
    Session {
        /// The new value.
        value: Value,
        /// When the engine was told.
        at: Timestamp,
    },
    /// A step ended without a guest returning. Only history needs this.
    Note {
        /// The step.
        step: Step,
        /// How it ended.
        status: NodeStatus,
        /// Why, if it failed.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        error: Option<Fault>,
        /// What to show as its output.
        #[serde(default, skip_serializing_if = "Value::is_null")]
        output: Value,
        /// When.
        at: Timestamp,
    },
    /// The engine finished.
    End {
        /// The last node's output.
        output: Value,
        /// The step that failed the run.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        failed: Option<Step>,
    },
}

/// Everything that is fixed when a run is created.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Start {
    /// The run's id.
    pub id: Ulid,
    /// The flow's name.
    pub flow: Arc<str>,
    /// The version that the tag resolved to.
    pub version: u32,
    /// The tag.
    pub tag: Arc<str>,
    /// The trigger that fired; none for a sub-flow.
    pub trigger_id: Option<Ulid>,
    /// The session that the run belongs to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub session: Option<Ulid>,
    /// The runs that called this one as a sub-flow, outermost first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ancestors: Vec<Ulid>,
    /// The runs that this one retries, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub retries: Vec<Ulid>,
    /// Who awaits replies.
    pub audience: Audience,
    /// When the event arrived.
    pub queued_at: Timestamp,
    /// The value of `trigger`.
    pub trigger: Arc<Value>,
    /// The value of `vars`.
    pub vars: Arc<Value>,
    /// The value of `env`.
    pub env: Arc<Value>,
}

impl Start {
    /// The outermost run, which is the one that callers know.
    pub fn root(&self) -> Ulid {
        self.ancestors.first().copied().unwrap_or(self.id)
    }

    pub(crate) fn depth(&self) -> i64 {
        self.ancestors.len() as i64
    }
}

/// Who awaits a run's replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Audience {
    /// Nobody.
    Nobody,
    /// One caller, known only to the process that holds its connection.
    Caller,
    /// The callers in the `request` table.
    Recorded,
    /// The chat of its session.
    Chat(Channel),
}

/// A host call and its result.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Call {
    /// The step that made it.
    pub step: Step,
    /// Its number within the step, from 0.
    pub number: u32,
    /// The operation's name.
    pub name: std::borrow::Cow<'static, str>,
    /// A `Result` of the operation's output and a [`Fault`].
    pub result: Box<RawValue>,
}

/// A call of a node that ran to its end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Returned {
    /// The call.
    pub step: Step,
    /// The node's `with`, evaluated.
    pub input: Box<RawValue>,
    /// How it ended.
    pub outcome: Outcome,
    /// When the engine was told.
    pub at: Timestamp,
    /// When the call began.
    pub started_at: Timestamp,
    /// How long it took.
    pub micros: u64,
    /// What it wrote to stdout and stderr.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub log: String,
    /// What it replied.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replies: Vec<Reply>,
}

string_enum! {
    /// How an attempt at a node stands.
    pub enum NodeStatus {
        /// It has its output.
        Completed = "completed",
        /// It ended with an error.
        Failed = "failed",
        /// It is being called, and has taken long enough for that to be recorded.
        Running = "running",
        /// It is suspended.
        Waiting = "waiting",
        /// Its `when` was false, or no edge to it was taken.
        Skipped = "skipped",
        /// It was stopped.
        Canceled = "canceled",
    }
}

impl Entry {
    /// The step that the entry is about.
    pub fn step(&self) -> Option<&Step> {
        match self {
            Self::Call(Call { step, .. })
            | Self::Returned(Returned { step, .. })
            | Self::Woken { step, .. }
            | Self::Note { step, .. } => Some(step),
            Self::Start(_) | Self::Began { .. } | Self::Session { .. } | Self::End { .. } => None,
        }
    }
}
