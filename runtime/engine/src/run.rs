//! [`Run`], the engine's interface to the host.

use std::sync::Arc;

use runnel_flow::{Flow, Work};
use runnel_types::Timestamp;
use runnel_types::packed::{self, UnpackError};

use crate::machine::{Machine, first_step, suspended_wait, task};
use crate::state::{ROOT, State, Status};
use crate::{Command, Event, Inputs, Wait};

const CHECKPOINT_VERSION: u8 = 1;

/// One run of a flow.
///
/// The host calls [`start`](Self::start) once, and [`handle`](Self::handle) for each event. Before it drops a waiting
/// run from memory, it stores a [`checkpoint`](Self::checkpoint). To continue, it calls [`restore`](Self::restore),
/// takes the open commands from [`outstanding`](Self::outstanding), and passes in the events that came after the
/// checkpoint.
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

    /// Advances the run as far as the event allows. An unknown, stale or repeated event changes nothing.
    pub fn handle(&mut self, event: Event, now: Timestamp, commands: &mut Vec<Command>) {
        Machine::new(&self.flow, &self.inputs, &mut self.state, now, commands).handle(event);
    }

    /// Returns whether the run has issued [`Command::Finish`].
    pub fn is_finished(&self) -> bool {
        !self.state.frames.contains_key(&ROOT)
    }

    /// Serialises and compresses the run's state, without its flow and [`Inputs`].
    pub fn checkpoint(&self) -> Vec<u8> {
        packed::pack_json(CHECKPOINT_VERSION, &self.state)
    }

    /// Restores a run from a checkpoint. `flow` and `inputs` must be the ones that the run was started with.
    pub fn restore(flow: Arc<Flow>, inputs: Inputs, checkpoint: &[u8]) -> Result<Self, UnpackError> {
        let state: State = packed::unpack_json(CHECKPOINT_VERSION, checkpoint)?;
        if !state.is_valid(&flow) {
            return Err(UnpackError::Damaged("the checkpoint does not fit its flow".to_owned()));
        }
        Ok(Self { flow, inputs, state })
    }

    /// Returns the `Run` and `Arm` commands that are still open, exactly as they were first issued.
    pub fn outstanding(&self) -> Vec<Command> {
        let mut commands = Vec::new();
        for frame in self.state.frames.values() {
            for (state, node) in frame.nodes.iter().zip(&self.flow.bodies()[frame.body].nodes) {
                let (step, wait) = match (&state.status, &node.work) {
                    (Status::Running(running), Work::Call(call)) => {
                        commands.push(Command::Run(task(call, running)));
                        continue;
                    }
                    (Status::Suspended(suspended), _) => (suspended.attempt.step.clone(), suspended_wait(suspended)),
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
