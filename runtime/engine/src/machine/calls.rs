//! Nodes that call a guest: their attempts, their suspensions and the delays between attempts.

use std::sync::Arc;

use runnel_expr::Evaluator;
use runnel_flow::{CallNode, ERROR_PORT, NodeSpec, Work};
use runnel_types::{Awaited, Cause, Code, Fault, Json, Outcome, Resumption, Step, Suspension, Timestamp};
use serde_json::json;

use super::edges::Exit;
use super::{Machine, Stopped, Usage, WorkItem};
use crate::memory::resumption_bytes;
use crate::state::{Attempt, NodeRef, Running, Status, Suspended};
use crate::{Command, Failure, Settled, Task, Wait, backoff};

impl Machine<'_> {
    /// Begins an attempt. If the node has a `rate`, the attempt first waits for its turn. `started` is the value of
    /// `now()`, if that must be an earlier time.
    pub(super) fn begin_attempt(&mut self, at: NodeRef, step: Step, started: Option<Timestamp>) {
        let Work::Call(CallNode { rate: Some(rate), .. }) = &self.node(at).work else {
            return self.start_attempt(at, step, started);
        };
        self.commands.push(Command::Arm { step: paced_step(&step), wait: Wait::Rate(*rate) });
        self.set_status(at, Status::Paced { step, started });
    }

    fn start_attempt(&mut self, at: NodeRef, step: Step, started: Option<Timestamp>) {
        let started = started.unwrap_or(self.now);
        let deadline = self.node(at).timeout_ms.map(|timeout| self.now.saturating_add(timeout));
        self.start_call(at, Attempt { step, started, deadline }, None);
    }

    /// Evaluates the node's input and asks the host to run the guest.
    pub(super) fn start_call(&mut self, at: NodeRef, attempt: Attempt, resumed: Option<Resumption>) {
        let Work::Call(call) = &self.node(at).work else { return };
        match self.input(at, call, &attempt, resumed.as_ref()) {
            Ok(input) => {
                let running = Running { attempt, input, resumed, now: self.now };
                self.commands.push(Command::Run(task(&call.spec, &running)));
                if call.undo.is_some() {
                    self.state.undo.is_used = true;
                    self.worklist.new_undoable.insert(at);
                }
                self.set_status(at, Status::Running(Box::new(running)));
            }
            Err(Stopped::Failed(error)) => self.fail_without_retry(at, attempt.step, error),
            Err(Stopped::Paused) => self.defer(WorkItem::Call(at, Box::new((attempt, resumed)))),
        }
    }

    fn input(
        &mut self,
        at: NodeRef,
        call: &CallNode,
        attempt: &Attempt,
        resumed: Option<&Resumption>,
    ) -> Result<Json, Stopped> {
        let answer = match resumed {
            Some(Resumption { cause: Cause::Answer(answer), .. }) => Some((answer, self.now)),
            _ => None,
        };
        // The task gets a copy of what the node is resumed with.
        self.spend(resumption_bytes(resumed))?;
        let scope = self.scope(at, None);
        let mut evaluator = Evaluator::new(&scope, attempt.started).with_allowance(self.allowance);
        let input = evaluator.input(&call.input, answer);
        self.charge_evaluation(Usage::of(&evaluator), 0)?;
        // The limit is doubled so that a value of the largest size still fits into `with`, together with the rest.
        let (input, limit) = (input?, self.inputs.max_value_bytes.saturating_mul(2));
        if limit > 0 && input.encoded_len() > limit {
            let message = format!(
                "the input of `{}` has {} bytes, and the limit is {limit}",
                attempt.step.node,
                input.encoded_len()
            );
            return Err(Fault::new(Code::INPUT_TOO_LARGE, message).with_details(json!({ "limit": limit })).into());
        }
        if let Some(filters) = &call.write_filters {
            filters.check(&input)?;
        }
        Ok(input)
    }

    /// Handles [`Event::Returned`](crate::Event::Returned). The event is ignored unless `step` is running.
    pub(super) fn on_returned(&mut self, step: &Step, outcome: Outcome) {
        if let Some(position) = self.detached_position(step) {
            return self.on_detached_returned(position, outcome);
        }
        let Some(at) = self.locate(step) else { return };
        let Work::Call(call) = &self.node(at).work else { return };
        let attempt = match &self.node_state(at).status {
            Status::Running(running) if running.attempt.step == *step => running.attempt.clone(),
            _ => return,
        };
        match outcome {
            Outcome::Done { port: Some(port), .. } if !has_port(call, &port) => {
                let message =
                    format!("node `{}` took the port `{port:.64}`, which its type does not declare", step.node);
                self.fail_without_retry(at, attempt.step, Fault::new(Code::UNKNOWN_PORT, message));
            }
            Outcome::Done { output, port } => {
                if call.undo.as_ref().is_none_or(|undo| self.remember(at, undo, step, &output)) {
                    self.settle(at, Status::Done(output), Exit::Normal(port.as_deref()));
                }
            }
            Outcome::Failed { error, retry_after_ms } => {
                self.attempt_failed(
                    at,
                    call,
                    Failure { error, step: attempt.step.clone() },
                    retry_after_ms,
                    attempt.step,
                    attempt.started,
                );
            }
            Outcome::Suspended(Suspension { on: Awaited::Timer, until: None, .. }) => {
                let message = format!("node `{}` asked to sleep, but not until when", step.node);
                self.fail_without_retry(at, attempt.step, Fault::new(Code::INVALID_SUSPENSION, message));
            }
            Outcome::Suspended(Suspension { on, until, state }) => {
                let suspended = Suspended { attempt, on, until, state, undoable_run: None };
                self.commands.push(Command::Arm { step: step.clone(), wait: suspended_wait(&suspended) });
                self.set_status(at, Status::Suspended(Box::new(suspended)));
            }
        }
    }

    /// Schedules a retry, or fails the node if it has none left. The backoff timer is armed under `backoff_step`.
    fn attempt_failed(
        &mut self,
        at: NodeRef,
        call: &CallNode,
        failure: Failure,
        retry_after_ms: Option<u64>,
        backoff_step: Step,
        started: Timestamp,
    ) {
        let delay = |retry| backoff::delay(retry, &failure.step, &failure.error, retry_after_ms, self.inputs.seed);
        let Some(delay) = call.retry.as_ref().and_then(delay) else { return self.fail(at, failure) };
        let until = self.now.saturating_add(delay);
        self.commands.push(Command::Arm { step: backoff_step.clone(), wait: Wait::Backoff { until } });
        self.set_status(
            at,
            Status::BackingOff { step: backoff_step, until, started: call.sends_keys.then_some(started) },
        );
    }

    /// Handles [`Event::Woken`](crate::Event::Woken). The event is ignored unless `step` is waiting.
    pub(super) fn on_woken(&mut self, step: Step, cause: Cause) {
        if self.is_undoing_subflow(&step) {
            return self.on_subflow_undone(step, cause);
        }
        let Some(at) = self.locate(&step) else { return };
        let is_timer = cause == Cause::Timer;
        let Work::Call(call) = &self.node(at).work else {
            if is_timer && step == self.first_step(at) {
                self.loop_timed_out(at);
            }
            return;
        };
        match self.set_status(at, Status::Ready) {
            Status::Suspended(suspended) if suspended.attempt.step == step => self.resume(at, call, *suspended, cause),
            Status::BackingOff { step: armed, started, .. } if armed == step && is_timer => {
                self.begin_attempt(at, Step { attempt: step.attempt + 1, turn: 0, ..step }, started);
            }
            Status::Paced { step: paced, started } if paced_step(&paced) == step && is_timer => {
                self.start_attempt(at, paced, started)
            }
            unaffected => drop(self.set_status(at, unaffected)),
        }
    }

    /// Calls a suspended node again, or fails the attempt if the node's `timeout` is what ended the wait.
    fn resume(&mut self, at: NodeRef, call: &CallNode, mut suspended: Suspended, cause: Cause) {
        // A sub-flow that failed has undone its nodes itself.
        if !matches!(cause, Cause::Flow(Err(_))) {
            self.remember_subflow(&mut suspended);
        }
        let Suspended { mut attempt, until, state, .. } = suspended;
        let next = Step { turn: attempt.step.turn.saturating_add(1), ..attempt.step.clone() };
        if let (Cause::Timer, Some(deadline)) = (&cause, attempt.deadline) {
            match until.filter(|until| *until < deadline) {
                // The node's own timer was due before its deadline. If the server woke the node after the deadline, the
                // deadline is extended by the server's lateness.
                Some(until) => {
                    let lateness = self.now.saturating_sub(until.max(attempt.started)).max(0);
                    attempt.deadline = Some(deadline.saturating_add(if self.now >= deadline { lateness } else { 0 }));
                }
                None if self.now >= deadline => {
                    let error = self.timeout_error(at);
                    self.record_settled(attempt.step.clone(), Settled::Failed(error.clone()));
                    return self.attempt_failed(
                        at,
                        call,
                        Failure { error, step: attempt.step },
                        None,
                        next,
                        attempt.started,
                    );
                }
                None => {}
            }
        }
        self.start_call(at, Attempt { step: next, ..attempt }, Some(Resumption { state, cause }));
    }
}

fn has_port(call: &CallNode, port: &str) -> bool {
    port != ERROR_PORT && call.ports.as_ref().is_none_or(|ports| ports.iter().any(|known| known == port))
}

/// Returns the step under which an attempt waits for its turn. No call of the node has that step.
pub fn paced_step(step: &Step) -> Step {
    Step { turn: u32::MAX, ..step.clone() }
}

pub(crate) fn task(node: &Arc<NodeSpec>, running: &Running) -> Task {
    Task {
        step: running.attempt.step.clone(),
        node: node.clone(),
        input: running.input.clone(),
        resumed: running.resumed.clone(),
        now: running.now,
        deadline: running.attempt.deadline,
    }
}

/// Returns the wait of a suspended node, which ends at the node's own time or at its deadline, whichever is first.
pub(crate) fn suspended_wait(suspended: &Suspended) -> Wait {
    Wait::Node { on: suspended.on.clone(), until: suspended.until.into_iter().chain(suspended.attempt.deadline).min() }
}
