//! All that a run remembers. A checkpoint is this, serialised, so its form is part of the data format.

use std::collections::{BTreeMap, VecDeque};

use runnel_flow::Body;
use runnel_types::{Awaited, Resumption, Step, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub(crate) type FrameId = u64;

/// The frame of the flow's own nodes. A run that no longer has it is over.
pub(crate) const ROOT: FrameId = 0;

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct State {
    pub frames: BTreeMap<FrameId, Frame>,
    pub next_frame: FrameId,
    /// The slots of all frames together.
    pub open_slots: usize,
    /// The latest `Event::Session`, in a list of at most one so that null survives a checkpoint.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub session: Vec<Value>,
}

/// One node in one frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct At {
    pub frame: FrameId,
    pub position: usize,
}

/// The flow's own nodes, or one pass of a loop's. It is dropped when its last node settles.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Frame {
    pub body: usize,
    /// The loop that this is a pass of.
    pub parent: Option<At>,
    pub path: Vec<u32>,
    /// What the loop's id reads as within the pass: `index`, and `item` and `previous` where there are such.
    pub pass: Value,
    pub slots: Vec<Slot>,
    pub unsettled: usize,
}

impl Frame {
    pub fn new(number: usize, body: &Body, parent: Option<At>, path: Vec<u32>, pass: Value) -> Self {
        let slots: Vec<_> = (body.nodes.iter())
            .map(|node| Slot {
                open_in: node.sources.len(),
                wanted_by: node.edges.len(),
                taken: false,
                status: Status::Pending,
            })
            .collect();
        Self { body: number, parent, path, pass, unsettled: slots.len(), slots }
    }

    /// The output of the last node in file order that was reached. A skipped node was, and gives null.
    pub fn last_output(&mut self) -> Option<&mut Value> {
        let reached = |slot: &&mut Slot| matches!(slot.status, Status::Done(_) | Status::Skipped);
        match &mut self.slots.iter_mut().rfind(reached)?.status {
            Status::Done(output) => Some(output),
            _ => None,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Slot {
    /// How many edges into the node are neither taken nor dead yet.
    pub open_in: usize,
    /// Whether any was taken.
    pub taken: bool,
    /// How many edges out of it lead to a node that still has a use for it.
    pub wanted_by: usize,
    pub status: Status,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Status {
    /// Its edges are not settled.
    Pending,
    /// They are, and it is on the agenda. This lasts only while an event is being handled.
    Due,
    Running(Box<Running>),
    Parked(Box<Parked>),
    BackingOff {
        step: Step,
        until: Timestamp,
    },
    Looping(Box<Looping>),
    /// It has an output. That of a failed node is `{"error": ...}`.
    Done(Value),
    Skipped,
    Dead,
    Canceled,
}

impl Status {
    pub fn is_settled(&self) -> bool {
        matches!(self, Self::Done(_) | Self::Skipped | Self::Dead | Self::Canceled)
    }
}

/// One attempt at a node, as far as it has got.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Attempt {
    pub step: Step,
    /// What `now()` is in every turn, so that a resumed node is given the input that it had before.
    pub started: Timestamp,
    pub deadline: Option<Timestamp>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Running {
    pub attempt: Attempt,
    pub input: String,
    pub resumed: Option<Resumption>,
    pub now: Timestamp,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Parked {
    pub attempt: Attempt,
    pub on: Awaited,
    /// What the node asked for, before its `timeout` is applied.
    pub until: Option<Timestamp>,
    pub state: Vec<u8>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Looping {
    /// For `for_each`, the items that no pass has taken yet.
    pub items: VecDeque<Value>,
    /// How many more passes are to start. A `while` loop learns of them one at a time.
    pub remaining: u64,
    /// The passes under way, by index.
    pub open: BTreeMap<u32, FrameId>,
    /// One for each pass started; null until it ends.
    pub results: Vec<Value>,
    /// The size of the finished results as JSON.
    pub result_bytes: usize,
    pub deadline: Option<Timestamp>,
}
