//! What the driver does differently for a run that may have something to undo.
//!
//! Such a run is never simply ended. A cancellation and the time limit reach its engine as journaled events, so that
//! recovery repeats them, and the run ends when the engine has undone its nodes.

use std::mem::take;

use runnel_engine::{Failure, UndoProgress};
use runnel_flow::UNDO_SUFFIX;
use runnel_storage::executions::{Ending, UndoSignal, UndoStatus};
use runnel_storage::journal::{Effect, Entry};
use runnel_types::{Json, Step};
use tokio::time::Instant;

use super::Driver;
use crate::driver::supervisor::Halt;
use crate::driver::translate;

impl Driver<'_> {
    pub(super) fn may_undo(&self) -> bool {
        self.run.undo_progress() != UndoProgress::Unused
    }

    pub(super) fn on_undo_signal(&mut self, signal: UndoSignal) {
        let at = self.tenant.now();
        self.queue_entry(match signal {
            UndoSignal::Undoable { step, run } => Entry::Undoable { step, run, at },
            UndoSignal::Canceled(error) => Entry::Stopped { error, is_timeout: false, at },
        });
    }

    fn queue_entry(&mut self, entry: Entry) {
        self.events.extend(translate::undo_event(&entry));
        self.entries.push(entry);
    }

    /// Tells the database how far the engine is with undoing, if that has changed.
    pub(super) fn report_undo_progress(&mut self) {
        let progress = self.run.undo_progress();
        if std::mem::replace(&mut self.undo_progress, progress) == progress {
            return;
        }
        self.undo_deadline = self.supervisor.deadline.take().or(self.undo_deadline);
        self.effects.push(Effect::Undo(match progress {
            UndoProgress::Unused | UndoProgress::Ready => UndoStatus::Ready,
            UndoProgress::Running => UndoStatus::Running,
            UndoProgress::Ended { completed: 0, failed: 0 } => UndoStatus::Needless,
            UndoProgress::Ended { failed: 0, .. } => UndoStatus::Completed,
            UndoProgress::Ended { .. } => UndoStatus::Failed,
        }));
    }

    /// Gives each `undo` the whole time limit, since the run may have used up its own.
    pub(super) fn restart_clock_for_undo(&mut self, step: &Step) {
        let is_first_call = step.attempt == 1 && step.turn == 0;
        if self.undo_progress == UndoProgress::Running && is_first_call && step.node.ends_with(UNDO_SUFFIX) {
            self.start_clock(0);
        }
    }

    /// Queues an event for the engine if the run has used up its time, and tells whether it has.
    pub(super) fn times_out_to_undo(&mut self) -> bool {
        let is_due = self.undo_deadline.is_some_and(|deadline| Instant::now() >= deadline);
        if is_due {
            let (error, at) = (self.timeout_error(), self.tenant.now());
            self.queue_entry(Entry::Stopped { error, is_timeout: true, at });
            self.start_clock(0);
        }
        is_due
    }

    /// Ends the run, and tells whether it goes on instead because it has been canceled meanwhile.
    pub(super) async fn finish_unless_canceled(&mut self, result: Result<Json, Failure>) -> Result<bool, Halt> {
        self.supervisor.calls.clear();
        self.effects.retain(|effect| !matches!(effect, Effect::BeginWait(_)));
        let is_subflow = !self.journal().start().ancestors.is_empty();
        let plan =
            if result.is_ok() && is_subflow { Some(self.run.checkpoint(&mut self.supervisor).await?) } else { None };
        let (end, ending) = match result {
            Err(Failure { error, .. }) if self.run.is_canceled() => {
                (Entry::End { output: Json::default(), failed: None }, Ending::Canceled(error))
            }
            result => translate::end(result),
        };
        let (entries, effects) = (take(&mut self.entries), take(&mut self.effects));
        let Some(inbox) = self.journal().finish_unless_canceled(entries, effects, end, ending, plan).await? else {
            return Ok(false);
        };
        self.on_inbox(inbox);
        Ok(true)
    }

    /// Stores a run that is undoing its nodes after it ran out of memory, and has it loaded again. Its journal would
    /// lead recovery to the same limit, so it goes on from a checkpoint.
    pub(super) async fn restart_from_checkpoint(&mut self) -> Result<(), Halt> {
        self.new_calls.clear();
        self.held = super::HeldBytes { fixed: self.held.fixed, ..Default::default() };
        self.update_held_bytes();
        let checkpoint = self.run.checkpoint(&mut self.supervisor).await?;
        let (entries, effects) = (take(&mut self.entries), take(&mut self.effects));
        Ok(self.journal().restart_from(entries, effects, checkpoint).await?)
    }
}
