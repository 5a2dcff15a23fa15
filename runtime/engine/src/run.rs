//! [`Run`], the engine's interface to the host.

use std::sync::Arc;

use runnel_flow::{Flow, Work};
use runnel_types::json::BlobCache;
use runnel_types::packed::{self, UnpackError, Versions};
use runnel_types::{Fault, Timestamp};

use crate::machine::{Machine, Worklist, first_step, paced_step, suspended_wait, task};
use crate::state::{ROOT, State, Status};
use crate::undo::CurrentUndo;
use crate::{Command, Event, Failure, Inputs, UndoProgress, Wait};

const CHECKPOINT_VERSIONS: Versions = Versions { plain: 1, with_blobs: 2 };

/// The host calls [`new`](Self::new) once, and [`submit`](Self::submit) for each event. After each of those it calls
/// [`advance`](Self::advance) until the run is idle. Before it drops a waiting run from memory, it stores a
/// [`checkpoint`](Self::checkpoint). To continue, it calls [`restore`](Self::restore), takes the open commands from
/// [`outstanding`](Self::outstanding), and passes in the events that came after the checkpoint.
///
/// Every [`Command::Run`] and [`Command::Arm`] stays open until its event is handled or a [`Command::Cancel`] or
/// [`Command::Disarm`] closes it. [`Command::Finish`] is the last command of a run, unless a completed run that has
/// something to undo is given [`Event::Canceled`].
pub struct Run {
    flow: Arc<Flow>,
    inputs: Inputs,
    state: State,
    worklist: Worklist,
    /// The part of the state's values that is the trigger.
    trigger_bytes: usize,
}

/// How far [`Run::advance`] got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Progress {
    /// The event has been handled, and the run is ready for the next.
    Idle,
    /// The allowance did not cover all the work.
    Paused {
        /// The next piece of work takes at least this allowance. An expression may turn out to take more.
        needed: usize,
    },
}

impl Run {
    /// Creates a run whose first work is to begin the nodes that follow `start`.
    pub fn new(flow: Arc<Flow>, inputs: Inputs, now: Timestamp) -> Self {
        Self::with_state(flow, inputs, State::default(), Worklist::start(now))
    }

    fn with_state(flow: Arc<Flow>, inputs: Inputs, mut state: State, worklist: Worklist) -> Self {
        // The trigger is counted first, so that an output which shares its buffers adds nothing.
        state.values.add(&inputs.trigger);
        let trigger_bytes = state.values.bytes();
        state.measure();
        Self { flow, inputs, state, worklist, trigger_bytes }
    }

    /// Gives an idle run its next event. An unknown, stale or repeated event changes nothing.
    pub fn submit(&mut self, event: Event, now: Timestamp) {
        self.worklist.submit(event, now);
    }

    /// Works on the last event until it is handled, or until the next piece of work would exceed `allowance`.
    ///
    /// Work is counted as bytes built or read, so the allowance bounds both the time that the call takes and the memory
    /// that it allocates. The commands are the same for any sequence of allowances.
    pub fn advance(&mut self, allowance: usize, commands: &mut Vec<Command>) -> Progress {
        Machine::new(&self.flow, &self.inputs, &mut self.state, &mut self.worklist, allowance, commands).advance_run()
    }

    /// Creates a run and advances it without a pause, for callers whose thread may be held for seconds.
    pub fn start(flow: Arc<Flow>, inputs: Inputs, now: Timestamp, commands: &mut Vec<Command>) -> Self {
        let mut run = Self::new(flow, inputs, now);
        while run.advance(usize::MAX, commands) != Progress::Idle {}
        run
    }

    /// Submits an event and advances the run without a pause, for callers whose thread may be held for seconds.
    pub fn handle(&mut self, event: Event, now: Timestamp, commands: &mut Vec<Command>) {
        self.submit(event, now);
        while self.advance(usize::MAX, commands) != Progress::Idle {}
    }

    /// Fails the run, whether it is idle or paused, with an error that no error port or `on_error` can catch. The
    /// commands end with [`Command::Finish`], unless the run had finished already or has something to undo.
    ///
    /// This is not an event, and recovery does not repeat it. The host stores the end of the run instead, or a
    /// checkpoint if the run goes on to undo its nodes.
    pub fn fail(&mut self, error: Fault, commands: &mut Vec<Command>) {
        Machine::new(&self.flow, &self.inputs, &mut self.state, &mut self.worklist, usize::MAX, commands)
            .fail_run(error);
    }

    /// Estimates the memory that the run holds, without its flow and [`Inputs`]. A buffer that several values
    /// share is counted once, and not at all if the trigger holds it. This takes constant time.
    pub fn memory_bytes(&self) -> usize {
        self.state.bytes
            + self.state.undo.memory_bytes()
            + (self.state.values.bytes() - self.trigger_bytes)
            + self.worklist.memory_bytes()
    }

    /// Returns whether the run has issued [`Command::Finish`].
    pub fn is_finished(&self) -> bool {
        self.state.next_frame > ROOT
            && !self.state.frames.contains_key(&ROOT)
            && self.undo_progress() != UndoProgress::Running
    }

    /// Returns how far the run is with undoing its nodes.
    pub fn undo_progress(&self) -> UndoProgress {
        self.state.undo.progress()
    }

    /// Returns the failure for which the run is undoing or has undone its nodes.
    pub fn undo_cause(&self) -> Option<&Failure> {
        self.state.undo.cause.as_ref()
    }

    /// Returns whether it was [`Event::Canceled`] or [`Event::TimedOut`] that stopped the run.
    pub fn is_canceled(&self) -> bool {
        self.state.undo.is_canceled
    }

    /// Serialises and compresses the run's state, without its flow and [`Inputs`]. The run must be idle.
    pub fn checkpoint(&self) -> Vec<u8> {
        packed::pack_shared(CHECKPOINT_VERSIONS, &self.state)
    }

    /// Restores a run from a checkpoint. `flow` and `inputs` must be the ones that the run was started with.
    pub fn restore(flow: Arc<Flow>, inputs: Inputs, checkpoint: &[u8]) -> Result<Self, UnpackError> {
        let mut blobs = BlobCache::default();
        blobs.remember(&inputs.trigger);
        let state = packed::unpack_shared(CHECKPOINT_VERSIONS, checkpoint, &mut blobs, State::values_mut)?;
        if !state.is_valid(&flow) {
            return Err(UnpackError::Damaged("the checkpoint does not fit its flow".to_owned()));
        }
        Ok(Self::with_state(flow, inputs, state, Worklist::empty()))
    }

    /// Returns the `Run` and `Arm` commands that are still open, exactly as they were first issued.
    pub fn outstanding(&self) -> Vec<Command> {
        let mut commands = Vec::new();
        for frame in self.state.frames.values() {
            for (state, node) in frame.nodes.iter().zip(&self.flow.bodies()[frame.body].nodes) {
                let (step, wait) = match (&state.status, &node.work) {
                    (Status::Running(running), Work::Call(call)) => {
                        commands.push(Command::Run(task(&call.spec, running)));
                        continue;
                    }
                    (Status::Suspended(suspended), _) => (suspended.attempt.step.clone(), suspended_wait(suspended)),
                    (Status::BackingOff { step, until, .. }, _) => (step.clone(), Wait::Backoff { until: *until }),
                    (Status::Paced { step, .. }, Work::Call(call)) if let Some(rate) = call.rate => {
                        (paced_step(step), Wait::Rate(rate))
                    }
                    (Status::Looping(looping), _) if let Some(until) = looping.deadline => {
                        (first_step(node, frame), Wait::Deadline { until })
                    }
                    _ => continue,
                };
                commands.push(Command::Arm { step, wait });
            }
        }
        for call in &self.state.undo.detached {
            let spec = self.flow.node(&call.running.attempt.step.node);
            commands.extend(spec.map(|spec| Command::Run(task(spec, &call.running))));
        }
        if let Some(CurrentUndo::Subflow(subflow)) = &self.state.undo.current {
            commands.push(subflow.command());
        }
        commands
    }
}
