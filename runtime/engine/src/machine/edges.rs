//! Entering a node, settling it, and what that does to the nodes after it.

use runnel_flow::{ERROR_PORT, Join, Work};
use runnel_types::{Fault, Step};
use serde_json::{Value, json};

use super::{Action, Machine, STEP_WORK};
use crate::state::{At, Frame, FrameId, Status};
use crate::{Command, Failure, Settled};

/// Which of a settled node's edges are taken.
#[derive(Clone, Copy)]
pub(super) enum Exit<'p> {
    /// Those without a port, and those of this port.
    Onward(Option<&'p str>),
    /// Those of the error port.
    Error,
    /// None.
    Dead,
}

impl Machine<'_> {
    /// Adds a frame, and takes its edges from `start`.
    pub(super) fn open(&mut self, frame: Frame) -> FrameId {
        let (id, nodes) = (self.state.next_frame, &self.flow.bodies()[frame.body].nodes);
        self.state.next_frame += 1;
        self.state.open_slots += nodes.len();
        self.state.frames.insert(id, frame);
        self.work += STEP_WORK * (nodes.len() + 1);
        for (position, _) in nodes.iter().enumerate().filter(|(_, node)| node.sources.contains(&None)) {
            self.arrive(At { frame: id, position }, true);
        }
        id
    }

    /// Settles one edge into a node.
    fn arrive(&mut self, at: At, taken: bool) {
        let wins_race = taken && self.node(at).join == Join::First;
        let slot = self.slot(at);
        if !matches!(slot.status, Status::Pending) {
            return;
        }
        slot.open_in -= 1;
        slot.taken |= taken;
        if wins_race || slot.open_in == 0 {
            slot.status = Status::Due;
            self.agenda.push_back(Action::Enter(at));
        }
        if wins_race {
            self.cancel_losers(at);
        }
    }

    pub(super) fn enter(&mut self, at: At) {
        if !matches!(self.slot(at).status, Status::Due) {
            return;
        }
        let (node, step) = (self.node(at), self.first_step(at));
        if !self.slot(at).taken {
            self.note(step, Settled::Dead);
            return self.settle(at, Status::Dead, Exit::Dead);
        }
        match (node.when.as_ref().map_or(Ok(true), |when| self.holds(at, None, when)), &node.work) {
            (Ok(true), Work::Call(call)) => self.begin_attempt(at, call, step),
            (Ok(true), Work::Loop(definition)) => self.begin_loop(at, definition),
            (Ok(false), _) => {
                self.note(step, Settled::Skipped);
                self.settle(at, Status::Skipped, Exit::Onward(None));
            }
            (Err(error), _) => self.refuse(at, step, error),
        }
    }

    pub(super) fn settle(&mut self, at: At, status: Status, exit: Exit<'_>) {
        self.mark_settled(at, status);
        for edge in &self.node(at).edges {
            let taken = match (exit, edge.port.as_deref()) {
                (Exit::Dead, _) => false,
                (Exit::Error, port) => port == Some(ERROR_PORT),
                (Exit::Onward(taken), port) => port.is_none() || port == taken,
            };
            self.arrive(At { position: edge.target, ..at }, taken);
        }
    }

    pub(super) fn mark_settled(&mut self, at: At, status: Status) {
        let frame = self.frame(at.frame);
        frame.slots[at.position].status = status;
        frame.unsettled -= 1;
        if frame.unsettled == 0 {
            self.agenda.push_back(Action::Close(at.frame));
        }
    }

    /// Fails a node for a reason of the engine's own, which another attempt would only meet again.
    pub(super) fn refuse(&mut self, at: At, step: Step, error: Fault) {
        self.note(step.clone(), Settled::Failed(error.clone()));
        self.fail(at, Failure { error, step });
    }

    /// A node has failed for good: it takes its error port if anything follows that, or else fails its frame.
    pub(super) fn fail(&mut self, at: At, failure: Failure) {
        let status = Status::Done(failed_output(&failure.error));
        if self.node(at).edges.iter().any(|edge| edge.port.as_deref() == Some(ERROR_PORT)) {
            return self.settle(at, status, Exit::Error);
        }
        self.slot(at).status = status;
        self.abort(at.frame, failure);
    }

    pub(super) fn abort(&mut self, frame: FrameId, failure: Failure) {
        self.stop_frame(frame);
        self.close(frame, Some(failure));
    }

    /// Drops a frame of which nothing is open, and hands its result to its loop or to the host.
    pub(super) fn close(&mut self, id: FrameId, failure: Option<Failure>) {
        let Some(mut frame) = self.remove_frame(id) else { return };
        match frame.parent {
            Some(at) => self.end_pass(at, frame, failure),
            None => {
                let output = frame.last_output().map(Value::take).unwrap_or_default();
                self.commands.push(Command::Finish(failure.map_or(Ok(output), Err)));
            }
        }
    }

    pub(super) fn remove_frame(&mut self, id: FrameId) -> Option<Frame> {
        let frame = self.state.frames.remove(&id)?;
        self.state.open_slots -= frame.slots.len();
        Some(frame)
    }
}

/// What a failed node or pass reads as.
pub(super) fn failed_output(error: &Fault) -> Value {
    json!({ "error": error })
}
