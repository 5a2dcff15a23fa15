//! Checks that a restored state is consistent with its flow. A checkpoint may come from a damaged disk or backup, and
//! the machine indexes into the state without further checks.

use runnel_flow::{Flow, Node, Work};
use runnel_types::Step;

use crate::state::{Frame, FrameId, LoopState, NodeRef, NodeState, ROOT, State, Status};
use crate::undo::{CurrentUndo, DetachedCall, Undoable};

/// The bound on restored counters. Real ones stay far below it, and adding to it cannot overflow.
const MAX_COUNT: u64 = 1 << 48;

impl State {
    pub fn is_valid(&self, flow: &Flow) -> bool {
        self.next_frame < MAX_COUNT
            && self.open_nodes == self.frames.values().map(|frame| frame.nodes.len()).sum::<usize>()
            && self.frames.iter().all(|(id, frame)| self.is_valid_frame(flow, *id, frame))
            && self.is_valid_undo(flow)
    }

    fn is_valid_undo(&self, flow: &Flow) -> bool {
        let fits = |undoable: &Undoable| match undoable {
            Undoable::Node { body, path, .. } => {
                flow.bodies().get(*body).is_some_and(|body| body.is_undo && body.loops.len() == path.len())
            }
            Undoable::Subflow(_) => true,
        };
        let is_call = |call: &DetachedCall| flow.node(&call.running.attempt.step.node).is_some();
        let undo = &self.undo;
        let is_current_valid = match undo.current {
            Some(_) if undo.cause.is_none() || !undo.detached.is_empty() => false,
            Some(CurrentUndo::Frame(id)) => id != ROOT && self.frames.get(&id).is_some_and(|it| it.parent.is_none()),
            _ => true,
        };
        is_current_valid
            && (undo.cause.is_none() || !self.frames.contains_key(&ROOT))
            && (undo.stack_bytes as u64) < MAX_COUNT
            && undo.stack.iter().all(fits)
            && undo.detached.iter().all(is_call)
    }

    fn is_valid_frame(&self, flow: &Flow, id: FrameId, frame: &Frame) -> bool {
        let Some(body) = flow.bodies().get(frame.body) else { return false };
        let is_valid =
            |(position, (state, node))| self.is_valid_node(NodeRef { frame: id, position }, frame, state, node);
        let may_lack_parent = match self.undo.current {
            Some(CurrentUndo::Frame(current)) => id == current && body.is_undo,
            _ => id == ROOT && frame.body == 0,
        };
        id < self.next_frame
            && frame.parent.map_or(may_lack_parent, |parent| self.is_open_in(parent, id, frame))
            && frame.path.len() == body.loops.len()
            && frame.nodes.len() == body.nodes.len()
            && frame.unsettled == frame.nodes.iter().filter(|state| !state.status.is_settled()).count()
            && frame.nodes.iter().zip(&body.nodes).enumerate().all(is_valid)
    }

    /// Returns whether the loop at `parent` lists this frame among its open passes.
    fn is_open_in(&self, parent: NodeRef, id: FrameId, pass: &Frame) -> bool {
        let state = self.frames.get(&parent.frame).and_then(|frame| frame.nodes.get(parent.position));
        let Some(NodeState { status: Status::Looping(looping), .. }) = state else { return false };
        pass.path.last().and_then(|index| looping.open.get(index)) == Some(&id)
    }

    fn is_valid_node(&self, at: NodeRef, frame: &Frame, state: &NodeState, node: &Node) -> bool {
        let is_own =
            |step: &Step| step.node == node.id && step.path == frame.path && (1..u32::MAX).contains(&step.attempt);
        match (&state.status, &node.work) {
            (Status::Pending, _) => state.unsettled_edges > 0,
            (Status::Running(running), Work::Call(_)) => is_own(&running.attempt.step),
            (Status::Suspended(suspended), Work::Call(_)) => is_own(&suspended.attempt.step),
            (Status::BackingOff { step, .. } | Status::Paced { step, .. }, Work::Call(_)) => is_own(step),
            (Status::Looping(looping), Work::Loop(definition)) => {
                self.is_valid_loop(at, frame, looping, definition.body)
            }
            (status, _) => status.is_settled(),
        }
    }

    fn is_valid_loop(&self, at: NodeRef, frame: &Frame, looping: &LoopState, body: usize) -> bool {
        let is_pass = |(index, id): (&u32, &FrameId)| {
            let fits = |pass: &Frame| {
                pass.parent == Some(at) && pass.body == body && pass.path.split_last() == Some((index, &frame.path[..]))
            };
            (*index as usize) < looping.results.len() && self.frames.get(id).is_some_and(fits)
        };
        looping.remaining.saturating_add(looping.results.len() as u64) <= u32::MAX.into()
            && (looping.result_bytes as u64) < MAX_COUNT
            && looping.open.iter().all(is_pass)
    }
}
