//! What a run remembers in order to undo its finished nodes. It is part of a checkpoint, so its serde names must never
//! change.

use runnel_types::{Json, Step};
use serde::{Deserialize, Serialize};

use crate::Failure;
use crate::state::{FrameId, Running};

/// How far a run is with undoing its nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum UndoProgress {
    /// The run has done nothing that it might have to undo.
    #[default]
    Unused,
    /// The run may have something to undo, so it must be stopped by an event and not simply dropped.
    Ready,
    /// The run has failed or was canceled, and is undoing its nodes.
    Running,
    /// The run has failed or was canceled, and has nothing left to undo.
    Ended {
        /// How many nodes and sub-flows were undone.
        completed: u32,
        /// How many could not be undone.
        failed: u32,
    },
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct UndoState {
    /// Whether a node with `undo` has been called, or a sub-flow has reported that it called one.
    pub is_used: bool,
    /// What is still to undo, in the order of completion.
    pub stack: Vec<Undoable>,
    /// The size of all that has been put on the stack. Unlike an estimate of memory, it is the same after a recovery.
    pub stack_bytes: usize,
    /// The calls of nodes with `undo` that are no longer wanted. They are left to end, since a call that is cut off may
    /// have had its effect, and nothing would undo it.
    pub detached: Vec<DetachedCall>,
    /// Why the run did not complete. It is set once all of the flow's own frames are gone.
    pub cause: Option<Failure>,
    /// Whether the run was stopped from outside, as opposed to having failed.
    pub is_canceled: bool,
    pub current: Option<CurrentUndo>,
    pub completed: u32,
    pub failed: u32,
}

/// Something that has finished, and can be undone.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Undoable {
    Node {
        /// The index in `Flow::bodies` of the body that holds the node's `undo`.
        body: usize,
        path: Vec<u32>,
        /// The values that the `undo` reads, by name, as they were when the node completed.
        values: Json,
    },
    Subflow(Subflow),
}

/// A sub-flow that the host can undo.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Subflow {
    /// The step under which the run waits for the sub-flow to be undone.
    pub step: Step,
    /// The id of the sub-flow's run.
    pub run: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct DetachedCall {
    pub running: Running,
    /// The values that the node's `undo` reads, apart from the node's own output.
    pub values: Json,
}

/// The one undo that is in progress.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum CurrentUndo {
    /// A node's `undo` runs as the only node of this frame.
    Frame(FrameId),
    Subflow(Subflow),
}

impl UndoState {
    pub fn is_unused(&self) -> bool {
        !self.is_used
    }

    pub fn progress(&self) -> UndoProgress {
        match self.cause {
            _ if !self.is_used => UndoProgress::Unused,
            None => UndoProgress::Ready,
            Some(_) if self.current.is_some() || !self.detached.is_empty() => UndoProgress::Running,
            Some(_) => UndoProgress::Ended { completed: self.completed, failed: self.failed },
        }
    }

    pub fn for_each_value<'a>(&'a mut self, visit: &mut impl FnMut(&'a mut Json)) {
        for undoable in &mut self.stack {
            if let Undoable::Node { values, .. } = undoable {
                visit(values);
            }
        }
        self.detached.iter_mut().for_each(|call| call.for_each_value(visit));
    }
}

impl DetachedCall {
    pub fn for_each_value<'a>(&'a mut self, visit: &mut impl FnMut(&'a mut Json)) {
        self.running.for_each_value(visit);
        visit(&mut self.values);
    }
}
