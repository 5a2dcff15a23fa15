//! Remembers the nodes that can be undone, and undoes them one at a time when the run fails or is canceled.
//!
//! A node's `undo` is the only node of a body of its own. It runs in a frame whose `pass` holds the values that it
//! reads, and so has attempts, waits and a timeout like any node.

use std::mem::take;

use runnel_expr::{Operand, Scope};
use runnel_flow::{Flow, UNDO_SUFFIX, Undo, Work};
use runnel_types::{Awaited, Cause, Code, Fault, Json, Outcome, Step};
use serde_json::json;

use super::Machine;
use crate::state::{Frame, NodeRef, ROOT, Running, Status, Suspended};
use crate::undo::{CurrentUndo, DetachedCall, Subflow, Undoable};
use crate::{Command, Failure, Settled, Wait};

/// What an entry of the stack counts for, apart from its values.
const ENTRY_BYTES: usize = 64;

impl Machine<'_> {
    /// Copies what the `undo` of the node at `at` reads, because the node's frame may be gone when it runs.
    fn values_for_undo(&self, at: NodeRef, undo: &Undo) -> Json {
        let scope = self.scope(at, None);
        Json::object(undo.reads.iter().filter_map(|name| Some((name, scope.get(name).map(Operand::into_json)?))))
    }

    /// Records that the node at `at` has completed with `output`. Returns false if that has failed the run.
    pub(super) fn remember(&mut self, at: NodeRef, undo: &Undo, step: &Step, output: &Json) -> bool {
        self.push_node(undo, step, self.values_for_undo(at, undo), output);
        // The run is failed while it still has the memory to undo what it did.
        let limit = self.inputs.max_value_bytes.saturating_mul(2);
        if limit == 0 || self.state.undo.stack_bytes <= limit {
            return true;
        }
        let message = format!(
            "at `{}` the values that the run keeps for `undo` exceed {limit} bytes; work in batches, or let each \
             `undo` read smaller outputs",
            step.node
        );
        let error = Fault::new(Code::OUTPUT_TOO_LARGE, message).with_details(json!({ "limit": limit }));
        self.set_status(at, Status::Canceled);
        self.abort(ROOT, Failure { error, step: step.clone() });
        false
    }

    fn push_node(&mut self, undo: &Undo, step: &Step, mut values: Json, output: &Json) {
        // A large value of another node is shared by all passes that read it.
        let copied = values.members().map(|(_, value)| if value.is_large() { 0 } else { value.encoded_len() });
        let mut bytes = ENTRY_BYTES + copied.sum::<usize>();
        if undo.reads.iter().any(|name| **name == *step.node) {
            values = values.with_field(&step.node, output.clone());
            bytes += output.encoded_len();
        }
        self.state.undo.stack_bytes += bytes;
        self.state.values.add(&values);
        self.state.undo.stack.push(Undoable::Node { body: undo.body, path: step.path.clone(), values });
    }

    /// Handles [`Event::Undoable`](crate::Event::Undoable). A sub-flow that an `undo` has started is never undone.
    pub(super) fn on_undoable(&mut self, step: &Step, run: String) {
        let Some(at) = self.locate(step).filter(|_| self.state.undo.cause.is_none()) else { return };
        if let Status::Suspended(suspended) = &mut self.node_state(at).status
            && suspended.attempt.step == *step
            && matches!(suspended.on, Awaited::Flow { .. })
        {
            suspended.undoable_run = Some(run);
            self.state.undo.is_used = true;
        }
    }

    /// Records that a node no longer waits for its sub-flow, which has completed or is being canceled.
    pub(super) fn remember_subflow(&mut self, suspended: &mut Suspended) {
        let Some(run) = suspended.undoable_run.take() else { return };
        let Step { node, mut path, attempt, turn } = suspended.attempt.step.clone();
        // A node that calls several sub-flows has a line in the history for each.
        path.extend((turn > 0).then_some(turn));
        let step = Step { node: format!("{node}.flow{UNDO_SUFFIX}").into(), path, attempt, turn: 0 };
        self.state.undo.stack.push(Undoable::Subflow(Subflow { step, run }));
    }

    /// Lets the call of the node at `at` go on although the node is canceled, if the node has an `undo` and the host
    /// has been given the call. Otherwise it returns the call.
    pub(super) fn detach(&mut self, at: NodeRef, running: Box<Running>) -> Option<Box<Running>> {
        let undo = undo_of(self.flow, &running.attempt.step).filter(|_| !self.worklist.new_undoable.contains(&at));
        let Some(undo) = undo else { return Some(running) };
        let mut call = DetachedCall { running: *running, values: self.values_for_undo(at, undo) };
        call.for_each_value(&mut |value| self.state.values.add(value));
        self.state.undo.detached.push(call);
        None
    }

    pub(super) fn detached_position(&self, step: &Step) -> Option<usize> {
        self.state.undo.detached.iter().position(|call| call.running.attempt.step == *step)
    }

    pub(super) fn on_detached_returned(&mut self, position: usize, outcome: Outcome) {
        let mut call = self.state.undo.detached.remove(position);
        call.for_each_value(&mut |value| self.state.values.remove(value));
        let step = call.running.attempt.step;
        match (outcome, undo_of(self.flow, &step)) {
            (Outcome::Done { output, .. }, Some(undo)) => self.push_node(undo, &step, call.values, &output),
            (Outcome::Suspended(_), _) => self.record_settled(step, Settled::Canceled),
            _ => {}
        }
        self.undo_next();
    }

    pub(super) fn cancel_detached(&mut self) {
        for mut call in take(&mut self.state.undo.detached) {
            call.for_each_value(&mut |value| self.state.values.remove(value));
            self.commands.push(Command::Cancel(call.running.attempt.step.clone()));
            self.record_settled(call.running.attempt.step, Settled::Canceled);
        }
    }

    /// Ends a run whose root frame has failed, after undoing what there is to undo.
    pub(super) fn end_in_failure(&mut self, failure: Failure) {
        if self.state.undo.is_unused() {
            return self.commands.push(Command::Finish(Err(failure)));
        }
        self.state.undo.cause = Some(failure);
        // The limit on work may be what has failed the run.
        self.worklist.work = 0;
        self.undo_next();
    }

    /// Handles [`Event::Canceled`](crate::Event::Canceled). A run that has completed can still be canceled, which is
    /// how a sub-flow is undone.
    pub(super) fn on_canceled(&mut self, error: Fault) {
        let has_root = self.state.frames.contains_key(&ROOT);
        if self.state.undo.cause.is_some() || (!has_root && self.state.undo.is_unused()) {
            return;
        }
        self.state.undo.is_canceled = true;
        let failure = Failure { error, step: self.first_open_step() };
        if has_root { self.abort(ROOT, failure) } else { self.end_in_failure(failure) }
    }

    /// Cuts off whatever the run is doing, because it has reached a limit. If that is an undo, the next one follows.
    pub(super) fn interrupt(&mut self, failure: Failure) {
        if self.state.frames.contains_key(&ROOT) {
            self.abort(ROOT, failure);
        } else if let Some(CurrentUndo::Frame(frame)) = self.state.undo.current {
            let at = NodeRef { frame, position: 0 };
            // A frame whose node has settled is about to be closed, and has not failed.
            let failure = Some(failure).filter(|_| !self.node_state(at).status.is_settled());
            self.stop_frame(frame);
            self.close_frame(frame, failure);
        }
        if !self.state.undo.detached.is_empty() {
            self.cancel_detached();
            self.undo_next();
        }
    }

    /// Returns whether the run waits under `step` for a sub-flow to be undone.
    pub(super) fn is_undoing_subflow(&self, step: &Step) -> bool {
        matches!(&self.state.undo.current, Some(CurrentUndo::Subflow(subflow)) if subflow.step == *step)
    }

    pub(super) fn on_subflow_undone(&mut self, step: Step, cause: Cause) {
        let Cause::Flow(result) = cause else { return };
        let has_completed = result.is_ok();
        self.record_settled(step, result.map_or_else(Settled::Failed, Settled::Undone));
        self.end_undo(has_completed);
    }

    /// Counts the undo that has just ended. One that failed does not hold up the others.
    pub(super) fn end_undo(&mut self, has_completed: bool) {
        let undo = &mut self.state.undo;
        let count = if has_completed { &mut undo.completed } else { &mut undo.failed };
        *count = count.saturating_add(1);
        undo.current = None;
        self.undo_next();
    }

    /// Starts the undo of what completed last, or ends the run. It waits until all detached calls have ended.
    fn undo_next(&mut self) {
        let undo = &mut self.state.undo;
        let Some(cause) = undo.cause.as_ref().filter(|_| undo.detached.is_empty()) else { return };
        self.state.undo.current = match undo.stack.pop() {
            None => return self.commands.push(Command::Finish(Err(cause.clone()))),
            Some(Undoable::Node { body, path, values }) => {
                self.state.values.remove(&values);
                let frame = Frame::new(body, &self.flow.bodies()[body], None, path, values);
                Some(CurrentUndo::Frame(self.open_frame(frame)))
            }
            Some(Undoable::Subflow(subflow)) => {
                self.commands.push(subflow.command());
                Some(CurrentUndo::Subflow(subflow))
            }
        };
    }
}

impl Subflow {
    pub fn command(&self) -> Command {
        Command::Arm { step: self.step.clone(), wait: Wait::Undo { run: self.run.clone() } }
    }
}

fn undo_of<'f>(flow: &'f Flow, step: &Step) -> Option<&'f Undo> {
    let location = flow.locate(&step.node)?;
    let Work::Call(call) = &flow.bodies()[location.body].nodes[location.position].work else { return None };
    call.undo.as_ref()
}
