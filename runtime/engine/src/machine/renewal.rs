//! Lets a run go on long after its last event, as a retry does with the state of a failed run.

use std::collections::BTreeSet;

use runnel_flow::Work;
use runnel_types::Step;

use super::{Machine, WorkItem, suspended_wait};
use crate::state::{Attempt, NodeRef, Status};
use crate::{Command, Wait};

impl Machine<'_> {
    /// Handles [`Event::Retried`](crate::Event::Retried).
    pub(super) fn on_retried(&mut self, repeated: &BTreeSet<Step>) {
        let frames = self.state.frames.iter();
        let nodes =
            frames.flat_map(|(&frame, it)| (0..it.nodes.len()).map(move |position| NodeRef { frame, position }));
        for at in Vec::from_iter(nodes) {
            let deadline = self.node(at).timeout_ms.map(|timeout| self.now.saturating_add(timeout));
            let (step, wait) = match (&mut self.node_state(at).status, deadline) {
                (Status::Running(_), _) => {
                    let Status::Running(running) = self.set_status(at, Status::Ready) else { continue };
                    let Attempt { step, started, .. } = running.attempt;
                    let started = (running.resumed.is_some() || repeated.contains(&step)).then_some(started);
                    self.commands.push(Command::Cancel(step.clone()));
                    // The call must wait for a new turn under the node's `rate`.
                    if running.resumed.is_none()
                        && matches!(&self.node(at).work, Work::Call(call) if call.rate.is_some())
                    {
                        self.begin_attempt(at, step, started);
                        continue;
                    }
                    let call = (Attempt { step, started: started.unwrap_or(self.now), deadline }, running.resumed);
                    self.worklist.items.push_back(WorkItem::Call(at, Box::new(call)));
                    continue;
                }
                (Status::Suspended(suspended), Some(_)) => {
                    suspended.attempt.deadline = deadline;
                    (suspended.attempt.step.clone(), suspended_wait(suspended))
                }
                (Status::Looping(looping), Some(until)) => {
                    looping.deadline = deadline;
                    (self.first_step(at), Wait::Deadline { until })
                }
                _ => continue,
            };
            self.commands.extend([Command::Disarm(step.clone()), Command::Arm { step, wait }]);
        }
    }
}
