//! Stopping nodes that lost a race, or whose frame failed.

use std::mem;

use runnel_flow::Join;

use super::Machine;
use crate::state::{At, FrameId, Looping, Status};
use crate::{Command, Settled};

impl Machine<'_> {
    /// `winner` has stopped waiting for its other edges. Cancels every node that leads nowhere else.
    pub(super) fn cancel_losers(&mut self, winner: At) {
        let mut uninterested = vec![winner];
        while let Some(at) = uninterested.pop() {
            for &position in self.node(at).sources.iter().flatten() {
                let source = At { position, ..at };
                let races = self.node(source).join == Join::First;
                let slot = self.slot(source);
                slot.wanted_by = slot.wanted_by.saturating_sub(1);
                if slot.wanted_by > 0 || slot.status.is_settled() {
                    continue;
                }
                // A node that won a race of its own let go of its sources then.
                if !(races && slot.taken) {
                    uninterested.push(source);
                }
                if !self.stop(source) {
                    self.note(self.first_step(source), Settled::Canceled);
                }
                self.mark_settled(source, Status::Canceled);
            }
        }
    }

    /// Stops all that a frame has under way.
    pub(super) fn stop_frame(&mut self, frame: FrameId) {
        for position in 0..self.frame(frame).slots.len() {
            if !self.slot(At { frame, position }).status.is_settled() {
                self.stop(At { frame, position });
            }
        }
    }

    /// Closes what an unsettled node has open, and tells whether it had begun.
    fn stop(&mut self, at: At) -> bool {
        let step = match mem::replace(&mut self.slot(at).status, Status::Canceled) {
            Status::Running(running) => {
                self.commands.push(Command::Cancel(running.attempt.step.clone()));
                running.attempt.step
            }
            Status::Parked(parked) => {
                self.commands.push(Command::Disarm(parked.attempt.step.clone()));
                parked.attempt.step
            }
            Status::BackingOff { step, .. } => {
                self.commands.push(Command::Disarm(step.clone()));
                // The attempt that failed stays failed. It is the next one that will not be made.
                runnel_types::Step { attempt: step.attempt + 1, turn: 0, ..step }
            }
            Status::Looping(looping) => {
                self.stop_loop(at, &looping);
                self.first_step(at)
            }
            _ => return false,
        };
        self.note(step, Settled::Canceled);
        true
    }

    /// Closes a loop's passes and its deadline.
    pub(super) fn stop_loop(&mut self, at: At, looping: &Looping) {
        for &pass in looping.open.values() {
            self.stop_frame(pass);
            self.remove_frame(pass);
        }
        if looping.deadline.is_some() {
            self.commands.push(Command::Disarm(self.first_step(at)));
        }
    }
}
