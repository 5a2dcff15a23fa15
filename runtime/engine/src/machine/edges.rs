//! Starts nodes, settles them, and propagates the result along their edges.

use runnel_flow::{ERROR_PORT, Join, Work};
use runnel_types::{Fault, Json, Step};
use serde_json::json;

use super::{Machine, STEP_WORK, Stopped, WorkItem};
use crate::state::{Frame, FrameId, NodeRef, ROOT, Status};
use crate::{Command, Failure, Settled};

/// Which of a settled node's edges are taken.
#[derive(Clone, Copy)]
pub(super) enum Exit<'p> {
    /// The edges without a port are taken, and so are those of the given port.
    Normal(Option<&'p str>),
    /// Only the edges of the error port are taken.
    Error,
    /// No edge is taken.
    Dead,
}

impl Machine<'_> {
    /// Adds a frame to the state, and takes its edges from `start`.
    pub(super) fn open_frame(&mut self, frame: Frame) -> FrameId {
        let (id, nodes) = (self.state.next_frame, &self.flow.bodies()[frame.body].nodes);
        self.state.next_frame += 1;
        self.state.open_nodes += nodes.len();
        self.state.bytes += frame.memory_bytes();
        self.state.values.add(&frame.pass);
        self.state.frames.insert(id, frame);
        self.worklist.work += STEP_WORK * (nodes.len() + 1);
        for (position, _) in nodes.iter().enumerate().filter(|(_, node)| node.sources.contains(&None)) {
            self.settle_edge(NodeRef { frame: id, position }, true);
        }
        id
    }

    /// Settles one incoming edge of a node, and puts the node on the worklist if that makes it ready.
    fn settle_edge(&mut self, at: NodeRef, taken: bool) {
        let wins_race = taken && self.node(at).join == Join::First;
        let state = self.node_state(at);
        if !matches!(state.status, Status::Pending) {
            return;
        }
        state.unsettled_edges -= 1;
        state.taken |= taken;
        if wins_race || state.unsettled_edges == 0 {
            state.status = Status::Ready;
            self.worklist.items.push_back(WorkItem::Enter(at));
        }
        if wins_race {
            self.cancel_losers(at);
        }
    }

    /// Starts a ready node. The node is dead instead if no incoming edge was taken, and skipped if its `when` is false.
    pub(super) fn enter(&mut self, at: NodeRef) {
        if !matches!(self.node_state(at).status, Status::Ready) {
            return;
        }
        let (node, step) = (self.node(at), self.first_step(at));
        if !self.node_state(at).taken {
            self.record_settled(step, Settled::Dead);
            return self.settle(at, Status::Dead, Exit::Dead);
        }
        match (node.when.as_ref().map_or(Ok(true), |when| self.is_true(at, None, when)), &node.work) {
            (Ok(true), Work::Call(_)) => self.begin_attempt(at, step, None),
            (Ok(true), Work::Loop(_)) => self.begin_loop(at),
            (Ok(false), _) => {
                self.record_settled(step, Settled::Skipped);
                self.settle(at, Status::Skipped, Exit::Normal(None));
            }
            (Err(Stopped::Failed(error)), _) => self.fail_without_retry(at, step, error),
            (Err(Stopped::Paused), _) => self.defer(WorkItem::Enter(at)),
        }
    }

    /// Gives a node its final status and settles its outgoing edges.
    pub(super) fn settle(&mut self, at: NodeRef, status: Status, exit: Exit<'_>) {
        self.mark_settled(at, status);
        for edge in &self.node(at).edges {
            let taken = match (exit, edge.port.as_deref()) {
                (Exit::Dead, _) => false,
                (Exit::Error, port) => port == Some(ERROR_PORT),
                (Exit::Normal(taken), port) => port.is_none() || port == taken,
            };
            self.settle_edge(NodeRef { position: edge.target, ..at }, taken);
        }
    }

    /// Gives a node its final status, and schedules its frame to be closed if no other node is unsettled.
    pub(super) fn mark_settled(&mut self, at: NodeRef, status: Status) {
        self.set_status(at, status);
        let frame = self.frame(at.frame);
        frame.unsettled -= 1;
        if frame.unsettled == 0 {
            self.worklist.items.push_back(WorkItem::Close(at.frame));
        }
    }

    /// Fails a node with an error that the engine itself found. Another attempt would only meet the same error.
    pub(super) fn fail_without_retry(&mut self, at: NodeRef, step: Step, error: Fault) {
        self.record_settled(step.clone(), Settled::Failed(error.clone()));
        self.fail(at, Failure { error, step });
    }

    /// Fails a node that will not be retried. It takes its error port if an edge leaves that port, and otherwise it
    /// fails its frame.
    pub(super) fn fail(&mut self, at: NodeRef, failure: Failure) {
        let status = Status::Done(failed_output(&failure.error));
        if self.node(at).edges.iter().any(|edge| edge.port.as_deref() == Some(ERROR_PORT)) {
            return self.settle(at, status, Exit::Error);
        }
        self.set_status(at, status);
        self.abort(at.frame, failure);
    }

    pub(super) fn abort(&mut self, frame: FrameId, failure: Failure) {
        self.stop_frame(frame);
        self.close_frame(frame, Some(failure));
    }

    /// Removes a frame in which nothing is running, and passes its result to its loop, to the next `undo` or to the
    /// host.
    pub(super) fn close_frame(&mut self, id: FrameId, failure: Option<Failure>) {
        let Some(mut frame) = self.remove_frame(id) else { return };
        match frame.parent {
            Some(at) => self.end_pass(at, frame, failure),
            None => {
                match failure {
                    _ if id != ROOT => self.end_undo(failure.is_none()),
                    Some(failure) => self.end_in_failure(failure),
                    None => {
                        self.cancel_detached();
                        let output = frame.last_output().map(std::mem::take).unwrap_or_default();
                        self.commands.push(Command::Finish(Ok(output)));
                    }
                }
                self.free_frame(frame);
            }
        }
    }

    pub(super) fn remove_frame(&mut self, id: FrameId) -> Option<Frame> {
        let mut frame = self.state.frames.remove(&id)?;
        frame.for_each_value(&mut |value| self.state.values.remove(value));
        self.state.open_nodes -= frame.nodes.len();
        self.state.bytes -= frame.memory_bytes();
        Some(frame)
    }

    pub(super) fn free_frame(&mut self, frame: Frame) {
        let bytes = frame.memory_bytes();
        self.free(frame, bytes);
    }
}

/// Returns the output that expressions read for a failed node or pass.
pub(super) fn failed_output(error: &Fault) -> Json {
    json!({ "error": error }).into()
}
