//! The state of a run. A checkpoint is this state serialised, so the serde names here must never change.

use std::collections::{BTreeMap, VecDeque};

use runnel_flow::Body;
use runnel_types::{Awaited, Json, Resumption, Step, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::memory::HeldValues;
use crate::undo::UndoState;

pub(crate) type FrameId = u64;

/// The frame of the flow's top-level nodes. Once it is removed, the run has ended or is undoing its nodes.
pub(crate) const ROOT: FrameId = 0;

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct State {
    pub frames: BTreeMap<FrameId, Frame>,
    pub next_frame: FrameId,
    /// The total number of nodes in all frames.
    #[serde(rename = "open_slots")]
    pub open_nodes: usize,
    /// The value of the latest `Event::Session`. It is a list of at most one, because an `Option` that holds null would
    /// be restored as `None`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub session: Vec<Value>,
    #[serde(default, skip_serializing_if = "UndoState::is_unused")]
    pub undo: UndoState,
    /// An estimate of the memory that the frames and the session hold, apart from `values`.
    #[serde(skip)]
    pub bytes: usize,
    /// The memory of the frames' JSON values and of the trigger, which may share their buffers.
    #[serde(skip)]
    pub values: HeldValues,
}

/// Identifies one node in one frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct NodeRef {
    pub frame: FrameId,
    pub position: usize,
}

/// The state of the flow's top-level nodes, or of one pass of a loop. It is removed when its last node settles.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Frame {
    /// The index of the frame's body in `Flow::bodies`.
    pub body: usize,
    /// The loop that this frame is a pass of, or `None` for the root frame and that of an `undo`.
    pub parent: Option<NodeRef>,
    /// The pass of each enclosing loop, outermost first.
    pub path: Vec<u32>,
    /// The value of the loop's id inside the pass. It has `index`, and `item` and `previous` where those apply.
    /// In the frame of an `undo`, it has the values that the `undo` reads.
    pub pass: Json,
    /// The state of each node, in the order of the body.
    #[serde(rename = "slots")]
    pub nodes: Vec<NodeState>,
    /// The number of nodes that are not settled yet.
    pub unsettled: usize,
}

impl Frame {
    pub fn new(number: usize, body: &Body, parent: Option<NodeRef>, path: Vec<u32>, pass: Json) -> Self {
        let nodes: Vec<_> = (body.nodes.iter())
            .map(|node| NodeState {
                unsettled_edges: node.sources.len(),
                dependents: node.edges.len(),
                taken: false,
                status: Status::Pending,
                bytes: 0,
            })
            .collect();
        Self { body: number, parent, path, pass, unsettled: nodes.len(), nodes }
    }

    /// Returns the output of the last node, in file order, that was reached. A skipped node counts as reached and has
    /// no output.
    pub fn last_output(&mut self) -> Option<&mut Json> {
        let reached = |state: &&mut NodeState| matches!(state.status, Status::Done(_) | Status::Skipped);
        match &mut self.nodes.iter_mut().rfind(reached)?.status {
            Status::Done(output) => Some(output),
            _ => None,
        }
    }
}

/// The state of one node in one frame.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct NodeState {
    /// The number of incoming edges that are not settled yet.
    #[serde(rename = "open_in")]
    pub unsettled_edges: usize,
    /// Whether any incoming edge was taken.
    pub taken: bool,
    /// The number of outgoing edges whose target still needs this node. The node is canceled when it falls to 0.
    #[serde(rename = "wanted_by")]
    pub dependents: usize,
    /// It is changed only through `Machine::set_status`, which keeps `bytes` up to date.
    pub status: Status,
    /// An estimate of the memory that `status` holds, apart from its JSON values.
    #[serde(skip)]
    pub bytes: usize,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Status {
    /// The node is waiting for its incoming edges to settle.
    Pending,
    /// The node is on the worklist. It has this status only while an event is being handled.
    #[serde(rename = "due")]
    Ready,
    /// The host is running the node's guest.
    Running(Box<Running>),
    /// The guest has asked to be called again later.
    #[serde(rename = "parked")]
    Suspended(Box<Suspended>),
    /// An attempt failed, and the next one starts at `until`.
    BackingOff {
        step: Step,
        until: Timestamp,
        /// The value of `now()` in the next attempt, if that must send the same request again.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        started: Option<Timestamp>,
    },
    /// The attempt that begins with `step` waits for its turn under the node's `rate`.
    Paced {
        step: Step,
        /// The value of `now()` in the attempt, if that must send an earlier request again.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        started: Option<Timestamp>,
    },
    /// The node is a loop that has started and not ended.
    Looping(Box<LoopState>),
    /// The node has an output. The output of a failed node is `{"error": ...}`.
    Done(Json),
    Skipped,
    Dead,
    Canceled,
}

impl Status {
    pub fn is_settled(&self) -> bool {
        matches!(self, Self::Done(_) | Self::Skipped | Self::Dead | Self::Canceled)
    }
}

/// An attempt at a node that is in progress.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Attempt {
    pub step: Step,
    /// The value of `now()` in every turn of the attempt, so that a resumed node gets the same input as before.
    pub started: Timestamp,
    pub deadline: Option<Timestamp>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Running {
    pub attempt: Attempt,
    #[serde(with = "stored_input")]
    pub input: Json,
    pub resumed: Option<Resumption>,
    pub now: Timestamp,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Suspended {
    pub attempt: Attempt,
    pub on: Awaited,
    /// The wake-up time that the node asked for, before its `timeout` is applied.
    pub until: Option<Timestamp>,
    pub state: Vec<u8>,
    /// The run of the sub-flow that the node waits for, once that run may have something to undo.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub undoable_run: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct LoopState {
    /// For `for_each`, the items that no pass has taken yet.
    pub items: VecDeque<Json>,
    /// The number of passes still to start. A `while` loop adds them one at a time.
    pub remaining: u64,
    /// The frames of the passes in progress, by the index of the pass.
    pub open: BTreeMap<u32, FrameId>,
    /// The result of each pass that has started. It is null until the pass ends.
    pub results: Vec<Json>,
    /// The size of the finished results as JSON.
    pub result_bytes: usize,
    pub deadline: Option<Timestamp>,
}

/// A checkpoint holds a large input as a reference, and any other as a string that contains its text.
mod stored_input {
    use runnel_types::Json;
    use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
    use serde_json::value::RawValue;

    pub fn serialize<S: Serializer>(input: &Json, serializer: S) -> Result<S::Ok, S::Error> {
        if input.is_large() { input.serialize(serializer) } else { serializer.serialize_str(&input.text()) }
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Json, D::Error> {
        let stored = Json::deserialize(deserializer)?;
        if stored.is_reference() {
            return Ok(stored);
        }
        let text = stored.as_str().ok_or_else(|| de::Error::custom("an input is not a string"))?;
        RawValue::from_string(text.into_owned()).map(Json::from_stored).map_err(de::Error::custom)
    }
}
