//! Estimates the memory that the parts of a run hold, so that the host can charge it to a budget.
//!
//! Each node and each frame remembers its own estimate, and [`State::bytes`] is their sum. So a value is measured when
//! it enters the state, and the total is known at no cost.

use runnel_types::{Awaited, Cause, Fault, Outcome};
use serde_json::Value;

use crate::state::{Frame, NodeState, State, Status};
use crate::{Command, Event};

/// What the allocator adds to each allocation, on average.
const ALLOCATION_BYTES: usize = 16;
/// What an entry of an object takes besides its value and the text of its key.
const ENTRY_BYTES: usize = 64;
/// What a frame, a command or a node that has started takes besides its values.
const RECORD_BYTES: usize = 256;

/// Estimates the memory that a value holds, including the value itself.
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
        Outcome::Done { output, .. } => value_bytes(output),
        Outcome::Failed { error, .. } => fault_bytes(error),
        Outcome::Suspended(suspension) => suspension.state.len() + awaited_bytes(&suspension.on),
    }
}

/// Estimates the memory that the cause of a wake-up holds.
pub fn cause_bytes(cause: &Cause) -> usize {
    match cause {
        Cause::Answer(value) | Cause::Flow(Ok(value)) => value_bytes(value),
        Cause::Flow(Err(error)) => fault_bytes(error),
        Cause::Decision(decision) => decision.comment.as_ref().map_or(0, String::len),
        Cause::Timer => 0,
    }
}

fn fault_bytes(fault: &Fault) -> usize {
    fault.message.len() + value_bytes(&fault.details)
}

fn awaited_bytes(awaited: &Awaited) -> usize {
    match awaited {
        Awaited::Flow { input, .. } => value_bytes(input),
        Awaited::Approval { message, .. } => message.len(),
        _ => 0,
    }
}

fn resumption_bytes(resumed: Option<&runnel_types::Resumption>) -> usize {
    resumed.map_or(0, |resumed| resumed.state.len() + cause_bytes(&resumed.cause))
}

impl Event {
    /// Estimates the memory that the event holds.
    pub fn memory_bytes(&self) -> usize {
        match self {
            Self::Returned { outcome, .. } => outcome_bytes(outcome),
            Self::Woken { cause, .. } => cause_bytes(cause),
            Self::Session(session) => value_bytes(session),
        }
    }
}

impl Command {
    /// Estimates the memory that the command holds.
    pub fn memory_bytes(&self) -> usize {
        RECORD_BYTES
            + match self {
                Self::Run(task) => task.input.len() + resumption_bytes(task.resumed.as_ref()),
                Self::Arm { wait: crate::Wait::Node { on, .. }, .. } => awaited_bytes(on),
                Self::Note { settled: crate::Settled::Failed(error), .. } => fault_bytes(error),
                Self::Finish(result) => result.as_ref().map_or_else(|it| fault_bytes(&it.error), value_bytes),
                _ => 0,
            }
    }
}

impl Status {
    /// Measures the status, which takes time in proportion to its values.
    pub fn measure(&self) -> usize {
        match self {
            Self::Running(running) => RECORD_BYTES + running.input.len() + resumption_bytes(running.resumed.as_ref()),
            Self::Suspended(suspended) => RECORD_BYTES + suspended.state.len() + awaited_bytes(&suspended.on),
            Self::Looping(looping) => {
                RECORD_BYTES + looping.items.iter().chain(&looping.results).map(value_bytes).sum::<usize>()
            }
            Self::Done(output) => value_bytes(output),
            _ => 0,
        }
    }
}

impl Frame {
    /// Adds up the estimates that the frame and its nodes remember.
    pub fn memory_bytes(&self) -> usize {
        RECORD_BYTES
            + self.pass_bytes
            + self.nodes.iter().map(|node| size_of::<NodeState>() + node.bytes).sum::<usize>()
    }
}

impl State {
    /// Measures a restored state, since a checkpoint does not hold the estimates.
    pub fn measure(&mut self) {
        self.bytes = self.session.iter().map(value_bytes).sum();
        for frame in self.frames.values_mut() {
            frame.pass_bytes = value_bytes(&frame.pass);
            frame.nodes.iter_mut().for_each(|node| node.bytes = node.status.measure());
            self.bytes += frame.memory_bytes();
        }
    }
}
