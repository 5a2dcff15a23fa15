//! The work that an event has caused and that is not done yet.
//!
//! The machine can pause between any two items. An item that meets work which its allowance does not cover has changed
//! nothing since its last evaluation, so it puts the rest of itself at the front of the list. Evaluation is pure, and
//! so the commands of a run do not depend on where it paused.

use std::collections::{BTreeSet, VecDeque};

use runnel_types::{Json, Resumption, Timestamp};

use crate::state::{Attempt, Frame, FrameId, NodeRef};
use crate::{Event, Failure};

/// An item on the worklist.
pub(super) enum WorkItem {
    /// Open the frame of the flow's top-level nodes.
    Start,
    /// Apply an event.
    Handle(Box<Event>),
    /// Start a node that has become ready.
    Enter(NodeRef),
    /// Evaluate the input of a node, and call it.
    Call(NodeRef, Box<(Attempt, Option<Resumption>)>),
    /// Evaluate which passes a loop makes.
    BeginLoop(NodeRef),
    /// Start the next pass of a loop, or end the loop.
    Advance(NodeRef),
    /// Close a frame whose nodes are all settled.
    Close(FrameId),
    /// Evaluate a loop's `break_if` for a pass that has ended.
    EndPass(NodeRef, Box<(Frame, Option<Failure>)>),
    /// Evaluate a loop's `while` for a pass that has ended, and store the result of the pass.
    RecordPass(NodeRef, Box<EndedPass>),
    /// Free a large part of the state, which takes time in proportion to the given number of bytes.
    Free(Box<dyn Send + Sync>, usize),
}

/// A pass whose frame has left the state, and whose result is not stored yet.
pub(super) struct EndedPass {
    pub frame: Frame,
    pub result: Json,
    /// Whether the loop starts no further pass.
    pub breaks: bool,
}

/// The part of a run that exists only while an event is being handled. It is never part of a checkpoint.
pub(crate) struct Worklist {
    pub(super) items: VecDeque<WorkItem>,
    /// The time of the event.
    pub(super) now: Timestamp,
    /// The work done for the event so far, without the evaluations that were interrupted.
    pub(super) work: usize,
    /// The nodes with `undo` whose calls this event has issued. The host has not started those calls yet.
    pub(super) new_undoable: BTreeSet<NodeRef>,
}

impl Worklist {
    /// Creates the worklist of a run that begins.
    pub fn start(now: Timestamp) -> Self {
        Self { items: [WorkItem::Start].into(), now, ..Self::empty() }
    }

    pub fn empty() -> Self {
        Self { items: VecDeque::new(), now: 0, work: 0, new_undoable: BTreeSet::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Adds the next event. The list must be empty.
    pub fn submit(&mut self, event: Event, now: Timestamp) {
        assert!(self.is_empty(), "an event is submitted only after the one before it has been handled");
        self.items.push_back(WorkItem::Handle(Box::new(event)));
        (self.now, self.work) = (now, 0);
        self.new_undoable.clear();
    }

    /// Estimates the memory that has left the state and is held by the item at which the machine paused.
    pub fn memory_bytes(&self) -> usize {
        match self.items.front() {
            Some(WorkItem::EndPass(_, ended)) => ended.0.memory_bytes(),
            Some(WorkItem::RecordPass(_, ended)) => ended.frame.memory_bytes(),
            Some(WorkItem::Free(_, bytes)) => *bytes,
            _ => 0,
        }
    }

    /// Returns the node that the next item works on.
    pub(super) fn next_node(&self) -> Option<NodeRef> {
        match self.items.front()? {
            WorkItem::Enter(at) | WorkItem::BeginLoop(at) | WorkItem::Advance(at) => Some(*at),
            WorkItem::Call(at, _) | WorkItem::EndPass(at, _) | WorkItem::RecordPass(at, _) => Some(*at),
            WorkItem::Start | WorkItem::Handle(_) | WorkItem::Close(_) | WorkItem::Free(..) => None,
        }
    }
}
