//! Cancels nodes that lost a race to a node with `join: first`, or whose frame failed.

use runnel_flow::Join;

use super::{Machine, paced_step};
use crate::state::{FrameId, LoopState, NodeRef, Status};
use crate::{Command, Settled};

impl Machine<'_> {
    /// Cancels every node that leads only to `winner`, which has stopped waiting for its other edges.
    pub(super) fn cancel_losers(&mut self, winner: NodeRef) {
        let mut released = vec![winner];
        while let Some(at) = released.pop() {
            for &position in self.node(at).sources.iter().flatten() {
                let source = NodeRef { position, ..at };
                let races = self.node(source).join == Join::First;
                let state = self.node_state(source);
                state.dependents = state.dependents.saturating_sub(1);
                if state.dependents > 0 || state.status.is_settled() {
                    continue;
                }
                // A node that won a race of its own has already released its sources.
                if !(races && state.taken) {
                    released.push(source);
                }
                if !self.stop(source) {
                    self.record_settled(self.first_step(source), Settled::Canceled);
                }
                self.mark_settled(source, Status::Canceled);
            }
        }
    }

    /// Cancels every unsettled node of a frame.
    pub(super) fn stop_frame(&mut self, frame: FrameId) {
        for position in 0..self.frame(frame).nodes.len() {
            if !self.node_state(NodeRef { frame, position }).status.is_settled() {
                self.stop(NodeRef { frame, position });
            }
        }
    }

    /// Cancels the call, wait or passes of an unsettled node, and returns whether the node had started.
    fn stop(&mut self, at: NodeRef) -> bool {
        let bytes = self.node_state(at).bytes;
        let step = match self.set_status(at, Status::Canceled) {
            Status::Running(running) => {
                let Some(running) = self.detach(at, running) else { return true };
                self.commands.push(Command::Cancel(running.attempt.step.clone()));
                running.attempt.step
            }
            Status::Paced { step, .. } => {
                self.commands.push(Command::Disarm(paced_step(&step)));
                step
            }
            Status::Suspended(mut suspended) => {
                self.remember_subflow(&mut suspended);
                self.commands.push(Command::Disarm(suspended.attempt.step.clone()));
                suspended.attempt.step
            }
            Status::BackingOff { step, .. } => {
                self.commands.push(Command::Disarm(step.clone()));
                // The attempt that failed stays failed. The cancellation is recorded for the next attempt.
                runnel_types::Step { attempt: step.attempt + 1, turn: 0, ..step }
            }
            Status::Looping(looping) => {
                self.stop_loop(at, &looping);
                self.free(looping, bytes);
                self.first_step(at)
            }
            _ => return false,
        };
        self.record_settled(step, Settled::Canceled);
        true
    }

    /// Cancels a loop's open passes and disarms its deadline.
    pub(super) fn stop_loop(&mut self, at: NodeRef, looping: &LoopState) {
        for &pass in looping.open.values() {
            self.stop_frame(pass);
            if let Some(frame) = self.remove_frame(pass) {
                self.free_frame(frame);
            }
        }
        if looping.deadline.is_some() {
            self.commands.push(Command::Disarm(self.first_step(at)));
        }
    }
}
