//! A node that a guest runs: its attempts, its suspensions and the pauses between attempts.

use std::mem;

use runnel_expr::Evaluator;
use runnel_flow::{Call, ERROR_PORT, Work};
use runnel_types::{Awaited, Cause, Code, Fault, Outcome, Resumption, Step, Suspension};
use serde_json::json;

use super::Machine;
use super::edges::Exit;
use crate::state::{At, Attempt, Parked, Running, Status};
use crate::{Command, Failure, Settled, Task, Wait, backoff};

impl Machine<'_> {
    pub(super) fn begin_attempt(&mut self, at: At, call: &Call, step: Step) {
        let deadline = self.node(at).timeout_ms.map(|timeout| self.now.saturating_add(timeout));
        self.call(at, call, Attempt { step, started: self.now, deadline }, None);
    }

    fn call(&mut self, at: At, call: &Call, attempt: Attempt, resumed: Option<Resumption>) {
        match self.input(at, call, &attempt, resumed.as_ref()) {
            Ok(input) => {
                let running = Running { attempt, input, resumed, now: self.now };
                self.commands.push(Command::Run(task(call, &running)));
                self.slot(at).status = Status::Running(Box::new(running));
            }
            Err(error) => self.refuse(at, attempt.step, error),
        }
    }

    fn input(&mut self, at: At, call: &Call, attempt: &Attempt, resumed: Option<&Resumption>) -> Result<String, Fault> {
        let answer = match resumed {
            Some(Resumption { cause: Cause::Answer(answer), .. }) => Some((answer, self.now)),
            _ => None,
        };
        let scope = self.scope(at, None);
        let mut evaluator = Evaluator::new(&scope, attempt.started);
        let input = evaluator.input(&call.input, answer);
        self.work += evaluator.spent();
        // A value that is at the limit must still fit into a `with`, together with what surrounds it.
        let (input, limit) = (input?, self.inputs.max_value_bytes.saturating_mul(2));
        if limit > 0 && input.len() > limit {
            let message =
                format!("the input of `{}` has {} bytes, and the limit is {limit}", attempt.step.node, input.len());
            return Err(Fault::new(Code::INPUT_TOO_LARGE, message).with_details(json!({ "limit": limit })));
        }
        Ok(input)
    }

    pub(super) fn returned(&mut self, step: &Step, outcome: Outcome) {
        let Some(at) = self.locate(step) else { return };
        let Work::Call(call) = &self.node(at).work else { return };
        let attempt = match &self.slot(at).status {
            Status::Running(running) if running.attempt.step == *step => running.attempt.clone(),
            _ => return,
        };
        match outcome {
            Outcome::Done { port: Some(port), .. } if !has_port(call, &port) => {
                let message =
                    format!("node `{}` took the port `{port:.64}`, which its type does not declare", step.node);
                self.refuse(at, attempt.step, Fault::new(Code::UNKNOWN_PORT, message));
            }
            Outcome::Done { output, port } => self.settle(at, Status::Done(output), Exit::Onward(port.as_deref())),
            Outcome::Failed { error, retry_after_ms } => {
                self.attempt_failed(
                    at,
                    call,
                    Failure { error, step: attempt.step.clone() },
                    retry_after_ms,
                    attempt.step,
                );
            }
            Outcome::Suspended(Suspension { on: Awaited::Timer, until: None, .. }) => {
                let message = format!("node `{}` asked to sleep, but not until when", step.node);
                self.refuse(at, attempt.step, Fault::new(Code::INVALID_SUSPENSION, message));
            }
            Outcome::Suspended(Suspension { on, until, state }) => {
                let parked = Parked { attempt, on, until, state };
                self.commands.push(Command::Arm { step: step.clone(), wait: parked_wait(&parked) });
                self.slot(at).status = Status::Parked(Box::new(parked));
            }
        }
    }

    /// `pause_step` is what the pause before the next attempt is armed under.
    fn attempt_failed(&mut self, at: At, call: &Call, failure: Failure, retry_after_ms: Option<u64>, pause_step: Step) {
        let pause = |retry| backoff::pause(retry, &failure.step, &failure.error, retry_after_ms, self.inputs.seed);
        let Some(pause) = call.retry.as_ref().and_then(pause) else { return self.fail(at, failure) };
        let until = self.now.saturating_add(pause);
        self.commands.push(Command::Arm { step: pause_step.clone(), wait: Wait::Backoff { until } });
        self.slot(at).status = Status::BackingOff { step: pause_step, until };
    }

    pub(super) fn woken(&mut self, step: Step, cause: Cause) {
        let Some(at) = self.locate(&step) else { return };
        let is_timer = cause == Cause::Timer;
        let Work::Call(call) = &self.node(at).work else {
            if is_timer && step == self.first_step(at) {
                self.loop_timed_out(at);
            }
            return;
        };
        match mem::replace(&mut self.slot(at).status, Status::Due) {
            Status::Parked(parked) if parked.attempt.step == step => self.resume(at, call, *parked, cause),
            Status::BackingOff { step: paused, .. } if paused == step && is_timer => {
                self.begin_attempt(at, call, Step { attempt: step.attempt + 1, turn: 0, ..step });
            }
            unaffected => self.slot(at).status = unaffected,
        }
    }

    fn resume(&mut self, at: At, call: &Call, parked: Parked, cause: Cause) {
        let Parked { mut attempt, until, state, .. } = parked;
        let next = Step { turn: attempt.step.turn.saturating_add(1), ..attempt.step.clone() };
        if let (Cause::Timer, Some(deadline)) = (&cause, attempt.deadline) {
            match until.filter(|until| *until < deadline) {
                // The node's own time came first. That the server was late in waking it is not held against it.
                Some(until) => {
                    let lateness = self.now.saturating_sub(until.max(attempt.started)).max(0);
                    attempt.deadline = Some(deadline.saturating_add(if self.now >= deadline { lateness } else { 0 }));
                }
                None if self.now >= deadline => {
                    let error = self.timeout(at);
                    self.note(attempt.step.clone(), Settled::Failed(error.clone()));
                    return self.attempt_failed(at, call, Failure { error, step: attempt.step }, None, next);
                }
                None => {}
            }
        }
        self.call(at, call, Attempt { step: next, ..attempt }, Some(Resumption { state, cause }));
    }
}

fn has_port(call: &Call, port: &str) -> bool {
    port != ERROR_PORT && call.ports.as_ref().is_none_or(|ports| ports.iter().any(|known| known == port))
}

pub(crate) fn task(call: &Call, running: &Running) -> Task {
    Task {
        step: running.attempt.step.clone(),
        node: call.spec.clone(),
        input: running.input.clone(),
        resumed: running.resumed.clone(),
        now: running.now,
        deadline: running.attempt.deadline,
    }
}

pub(crate) fn parked_wait(parked: &Parked) -> Wait {
    Wait::Node { on: parked.on.clone(), until: parked.until.into_iter().chain(parked.attempt.deadline).min() }
}
