//! Estimates the memory that the parts of a run hold, so that the host can charge it to a budget.
//!
//! JSON values share their buffers, so [`State::values`] counts them as they enter and leave the state. For the rest,
//! each node remembers its own estimate, and [`State::bytes`] is their sum. So the total is known at no cost.

use runnel_types::json::Footprint;
use runnel_types::{Awaited, Cause, Fault, Json, Outcome, Resumption, Suspension};
use serde_json::Value;

use crate::state::{Frame, NodeState, Running, State, Status};
use crate::undo::{UndoState, Undoable};
use crate::{Command, Event};

/// What the allocator adds to each allocation, on average.
const ALLOCATION_BYTES: usize = 16;
/// What an entry of an object takes besides its value and the text of its key.
const ENTRY_BYTES: usize = 64;
/// What a frame, a command or a node that has started takes besides its values.
const RECORD_BYTES: usize = 256;

/// Counts the JSON values of a state. Nulls are left out, because one may or may not have a buffer, and a state must
/// have the same size after it is restored.
#[derive(Debug, Default)]
pub(crate) struct HeldValues(Footprint);

impl HeldValues {
    pub fn add(&mut self, value: &Json) {
        if !value.is_null() {
            self.0.add(value);
        }
    }

    pub fn remove(&mut self, value: &Json) {
        if !value.is_null() {
            self.0.remove(value);
        }
    }

    pub fn bytes(&self) -> usize {
        self.0.bytes()
    }
}

/// Estimates the memory that a parsed value holds, including the value itself.
pub fn value_bytes(value: &Value) -> usize {
    size_of::<Value>()
        + match value {
            Value::String(text) => ALLOCATION_BYTES + text.len(),
            Value::Array(items) => ALLOCATION_BYTES + items.iter().map(value_bytes).sum::<usize>(),
            Value::Object(entries) => {
                let entry_bytes = |(key, value): (&String, &Value)| ENTRY_BYTES + key.len() + value_bytes(value);
                ENTRY_BYTES + entries.iter().map(entry_bytes).sum::<usize>()
            }
            _ => 0,
        }
}

/// Estimates the memory that the outcome of a node holds.
pub fn outcome_bytes(outcome: &Outcome) -> usize {
    match outcome {
        Outcome::Done { output, .. } => output.heap_bytes(),
        Outcome::Failed { error, .. } => fault_bytes(error),
        Outcome::Suspended(Suspension { on: Awaited::Flow { input, .. }, state, .. }) => {
            state.len() + input.heap_bytes()
        }
        Outcome::Suspended(suspension) => suspension.state.len() + awaited_bytes(&suspension.on),
    }
}

/// Estimates the memory that the cause of a wake-up holds.
pub fn cause_bytes(cause: &Cause) -> usize {
    match cause {
        Cause::Answer(value) | Cause::Flow(Ok(value)) => value.heap_bytes(),
        Cause::Flow(Err(error)) => fault_bytes(error),
        Cause::Decision(decision) => decision.comment.as_ref().map_or(0, String::len),
        Cause::Timer => 0,
    }
}

fn fault_bytes(fault: &Fault) -> usize {
    fault.message.len() + value_bytes(&fault.details)
}

/// Estimates the memory of a wait apart from its JSON value.
fn awaited_bytes(awaited: &Awaited) -> usize {
    if let Awaited::Approval { message, .. } = awaited { message.len() } else { 0 }
}

/// Estimates the memory of a resumption apart from its JSON value, which every copy shares.
pub(crate) fn resumption_bytes(resumed: Option<&Resumption>) -> usize {
    match resumed {
        Some(Resumption { state, cause: Cause::Answer(_) | Cause::Flow(Ok(_)) }) => state.len(),
        Some(Resumption { state, cause }) => state.len() + cause_bytes(cause),
        None => 0,
    }
}

impl Event {
    /// Estimates the memory that the event holds.
    pub fn memory_bytes(&self) -> usize {
        match self {
            Self::Returned { outcome, .. } => outcome_bytes(outcome),
            Self::Woken { cause, .. } => cause_bytes(cause),
            Self::Session(session) => value_bytes(session),
            Self::Undoable { run, .. } => run.len(),
            Self::Canceled(error) | Self::TimedOut(error) => fault_bytes(error),
            Self::Retried(steps) => steps.len() * RECORD_BYTES,
        }
    }
}

impl Command {
    /// Estimates the memory that the command holds, apart from what it shares with the state.
    pub fn memory_bytes(&self) -> usize {
        RECORD_BYTES
            + match self {
                Self::Run(task) => resumption_bytes(task.resumed.as_ref()),
                Self::Arm { wait: crate::Wait::Node { on, .. }, .. } => awaited_bytes(on),
                Self::RecordSettled { settled: crate::Settled::Failed(error), .. } => fault_bytes(error),
                Self::Finish(result) => result.as_ref().map_or_else(|it| fault_bytes(&it.error), Json::heap_bytes),
                _ => 0,
            }
    }
}

impl Status {
    /// Measures the status apart from its JSON values.
    pub fn measure(&self) -> usize {
        match self {
            Self::Running(running) => RECORD_BYTES + resumption_bytes(running.resumed.as_ref()),
            Self::Suspended(suspended) => RECORD_BYTES + suspended.state.len() + awaited_bytes(&suspended.on),
            Self::Looping(looping) => RECORD_BYTES + (looping.items.len() + looping.results.len()) * size_of::<Json>(),
            _ => 0,
        }
    }

    pub fn for_each_value<'a>(&'a mut self, visit: &mut impl FnMut(&'a mut Json)) {
        match self {
            Self::Running(running) => running.for_each_value(visit),
            Self::Suspended(suspended) => suspended.on.value_mut().into_iter().for_each(visit),
            Self::Looping(looping) => looping.items.iter_mut().chain(&mut looping.results).for_each(visit),
            Self::Done(output) => visit(output),
            _ => {}
        }
    }
}

impl Running {
    pub fn for_each_value<'a>(&'a mut self, visit: &mut impl FnMut(&'a mut Json)) {
        visit(&mut self.input);
        self.resumed.as_mut().and_then(|resumed| resumed.cause.value_mut()).into_iter().for_each(visit);
    }
}

impl UndoState {
    /// Estimates the memory apart from JSON values.
    pub fn memory_bytes(&self) -> usize {
        self.stack.len() * 2 * size_of::<Undoable>()
            + self.detached.len() * RECORD_BYTES
            + self.cause.as_ref().map_or(0, |cause| fault_bytes(&cause.error))
    }
}

impl Frame {
    /// Adds up the estimates that the frame's nodes remember.
    pub fn memory_bytes(&self) -> usize {
        RECORD_BYTES + self.nodes.iter().map(|node| size_of::<NodeState>() + node.bytes).sum::<usize>()
    }

    pub fn for_each_value<'a>(&'a mut self, visit: &mut impl FnMut(&'a mut Json)) {
        visit(&mut self.pass);
        self.nodes.iter_mut().for_each(|node| node.status.for_each_value(visit));
    }
}

impl State {
    /// Measures a restored state, since a checkpoint does not hold the estimates.
    pub fn measure(&mut self) {
        self.bytes = self.session.iter().map(value_bytes).sum();
        for frame in self.frames.values_mut() {
            frame.nodes.iter_mut().for_each(|node| node.bytes = node.status.measure());
            frame.for_each_value(&mut |value| self.values.add(value));
            self.bytes += frame.memory_bytes();
        }
        self.undo.for_each_value(&mut |value| self.values.add(value));
    }

    /// Returns every JSON value in the state.
    pub fn values_mut(&mut self) -> Vec<&mut Json> {
        let mut values = Vec::new();
        self.frames.values_mut().for_each(|frame| frame.for_each_value(&mut |value| values.push(value)));
        self.undo.for_each_value(&mut |value| values.push(value));
        values
    }
}
