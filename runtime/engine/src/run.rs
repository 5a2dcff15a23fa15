//! The run as the host holds it.

use std::sync::Arc;

use runnel_flow::{Flow, Work};
use runnel_types::Timestamp;
use runnel_types::packed::{self, UnpackError};

use crate::machine::{Machine, first_step, parked_wait, task};
use crate::state::{ROOT, State, Status};
use crate::{Command, Event, Inputs, Wait};

const CHECKPOINT_VERSION: u8 = 1;

/// One run of a flow.
///
/// Every [`Command::Run`] and [`Command::Arm`] stays open until its event is handled or a [`Command::Cancel`] or
/// [`Command::Disarm`] closes it. [`Command::Finish`] is the last command of a run.
pub struct Run {
    flow: Arc<Flow>,
    inputs: Inputs,
    state: State,
}

impl Run {
    /// Begins a run with the nodes that follow `start`.
    pub fn start(flow: Arc<Flow>, inputs: Inputs, now: Timestamp, commands: &mut Vec<Command>) -> Self {
        let mut run = Self { flow, inputs, state: State::default() };
        Machine::new(&run.flow, &run.inputs, &mut run.state, now, commands).start();
        run
    }

    /// Takes the run as far as an event lets it go. An unknown, stale or repeated event changes nothing.
    pub fn handle(&mut self, event: Event, now: Timestamp, commands: &mut Vec<Command>) {
        Machine::new(&self.flow, &self.inputs, &mut self.state, now, commands).handle(event);
    }

    /// Whether [`Command::Finish`] has been given.
    pub fn is_finished(&self) -> bool {
        !self.state.frames.contains_key(&ROOT)
    }

    /// The run's state, packed, without its flow and [`Inputs`].
    pub fn checkpoint(&self) -> Vec<u8> {
        packed::pack_json(CHECKPOINT_VERSION, &self.state)
    }

    /// Brings back the run that made a checkpoint. It needs the flow and inputs that the run had.
    pub fn restore(flow: Arc<Flow>, inputs: Inputs, checkpoint: &[u8]) -> Result<Self, UnpackError> {
        let state: State = packed::unpack_json(CHECKPOINT_VERSION, checkpoint)?;
        if !state.is_sound(&flow) {
            return Err(UnpackError::Damaged("the checkpoint does not fit its flow".to_owned()));
        }
        Ok(Self { flow, inputs, state })
    }

    /// The `Run` and `Arm` commands that are still open, as they were first given.
    pub fn outstanding(&self) -> Vec<Command> {
        let mut commands = Vec::new();
        for frame in self.state.frames.values() {
            for (slot, node) in frame.slots.iter().zip(&self.flow.bodies()[frame.body].nodes) {
                let (step, wait) = match (&slot.status, &node.work) {
                    (Status::Running(running), Work::Call(call)) => {
                        commands.push(Command::Run(task(call, running)));
                        continue;
                    }
                    (Status::Parked(parked), _) => (parked.attempt.step.clone(), parked_wait(parked)),
                    (Status::BackingOff { step, until }, _) => (step.clone(), Wait::Backoff { until: *until }),
                    (Status::Looping(looping), _) if let Some(until) = looping.deadline => {
                        (first_step(node, frame), Wait::Deadline { until })
                    }
                    _ => continue,
                };
                commands.push(Command::Arm { step, wait });
            }
        }
        commands
    }
}
