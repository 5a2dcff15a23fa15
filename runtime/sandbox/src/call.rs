//! What goes into a call of a node, and what comes out.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use runnel_flow::Grants;
use runnel_outbound::{EgressPolicy, Request, Response, Secret};
use runnel_storage::StepJournal;
use runnel_types::replies::Reply;
use runnel_types::{Code, Fault, Outcome, Resumption, Step, Timestamp};
use serde_json::Value;

/// One call of a node.
pub struct Call {
    /// Which of the component's node types to run.
    pub node_type: String,
    /// The node's `with`, as JSON text.
    pub input: String,
    /// The call's place in its run.
    pub step: Step,
    /// When the call was first made.
    pub now: Timestamp,
    /// Present when the node suspended earlier in this attempt.
    pub resumed: Option<Resumption>,
    /// What the node may reach. `None` is for built-in nodes, which may do what their `with` says.
    pub grants: Option<Arc<Grants>>,
    /// The way to the tenant's data.
    pub journal: StepJournal,
    /// The run that the call belongs to.
    pub run: Arc<dyn RunContext>,
}

/// What the sandbox needs to know of a run.
pub trait RunContext: Send + Sync {
    /// The run's id.
    fn execution_id(&self) -> &str;
    /// The name of its flow.
    fn flow(&self) -> &str;
    /// The single-use link that answers a step.
    fn resume_url(&self, step: &Step) -> String;
    /// The secrets that the flow names. Called only when a request is about to leave.
    fn secrets(&self) -> Vec<Secret>;
    /// The tenant's own rules for outbound requests.
    fn egress_policy(&self) -> EgressPolicy;
    /// The headers that carry the run's trace on to what a step calls.
    fn trace_headers(&self, step: &Step) -> Vec<(&'static str, String)>;
    /// Answers a request that is addressed to the host itself, such as that for a chat's file.
    fn serve(&self, _request: &Request) -> Option<BoxFuture<'static, Result<Response, Fault>>> {
        None
    }
}

/// What a call of a node produced.
#[derive(Debug)]
pub struct Returned {
    /// How it ended. A trap or a broken limit is a failure like any other.
    pub outcome: Outcome,
    /// What it wrote to stdout and stderr.
    pub log: String,
    /// What it wants said, in order. Empty if the sandbox had to stop it.
    pub replies: Vec<Reply>,
    /// All of the session's variables, if it set any.
    pub session_variables: Option<Value>,
}

/// Storage failed during a call. The call has no outcome and must be made again from durable state.
#[derive(Debug, thiserror::Error)]
#[error("a node was stopped because storage failed: {0}")]
pub struct Aborted(pub runnel_storage::Error);

/// Why the host ends a call before the guest does. Host functions raise it as a trap.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Stop {
    #[error(transparent)]
    Failed(#[from] Fault),
    #[error(transparent)]
    Aborted(#[from] Aborted),
}

impl Stop {
    pub(crate) fn failed(code: Code, message: impl Into<String>) -> Self {
        Self::Failed(Fault::new(code, message))
    }
}
