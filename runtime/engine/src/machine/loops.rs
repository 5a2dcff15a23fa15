//! Runs loops. Each pass has a frame, and only the result is kept of a pass that has ended.

use std::borrow::Cow;
use std::collections::VecDeque;

use runnel_flow::{LoopNode, OnError, Passes, Work};
use runnel_types::{Code, Fault, json as json_text};
use serde_json::{Map, Value, json};

use super::edges::{Exit, failed_output};
use super::worklist::EndedPass;
use super::{MAX_READ_ALLOWANCE, Machine, STEP_WORK, Stopped, WorkItem};
use crate::state::{Frame, LoopState, NodeRef, Status};
use crate::{Command, Failure, Settled, Wait, value_bytes};

/// Once the open frames hold this many nodes, each loop runs only one pass at a time. The `concurrency` of nested loops
/// multiplies, so memory would otherwise be unbounded.
const MAX_OPEN_NODES: usize = 20_000;

impl Machine<'_> {
    pub(super) fn begin_loop(&mut self, at: NodeRef) {
        let Work::Loop(definition) = &self.node(at).work else { return };
        let mut looping = match self.plan(at, definition) {
            Ok(looping) => looping,
            Err(Stopped::Failed(error)) => return self.fail_without_retry(at, self.first_step(at), error),
            Err(Stopped::Paused) => return self.defer(WorkItem::BeginLoop(at)),
        };
        looping.deadline = self.node(at).timeout_ms.map(|timeout| self.now.saturating_add(timeout));
        if let Some(until) = looping.deadline {
            self.commands.push(Command::Arm { step: self.first_step(at), wait: Wait::Deadline { until } });
        }
        self.set_status(at, Status::Looping(Box::new(looping)));
        self.worklist.items.push_back(WorkItem::Advance(at));
    }

    /// Computes the passes in advance, so that a loop with too many fails before its first pass has any effect.
    fn plan(&mut self, at: NodeRef, definition: &LoopNode) -> Result<LoopState, Stopped> {
        let id = &self.node(at).id;
        let invalid = |what: &str| Fault::new(Code::INVALID_LOOP, format!("in `{id}`, {what}"));
        let mut items = VecDeque::new();
        let remaining = match &definition.passes {
            Passes::ForEach(list) => {
                let copy = |value: Cow<'_, Value>, allowance| match value_bytes(&value) {
                    cost if cost > allowance => ((0, Value::Null), cost),
                    cost => ((json_text::encoded_len(&value), value.into_owned()), cost),
                };
                let (bytes, value) = self.evaluate(at, None, list, copy)?;
                self.worklist.work += bytes;
                items = items_of(value).ok_or_else(|| invalid("`for_each` must give a list, an object or null"))?;
                items.len() as u64
            }
            Passes::Repeat(count) => self
                .evaluate(at, None, count, |value, _| {
                    (value.as_f64().filter(|count| *count >= 0.0 && count.fract() == 0.0), 0)
                })?
                .ok_or_else(|| invalid("`repeat` must give a whole number that is not negative"))?
                as u64,
            Passes::While(condition) => {
                let unstarted = self.new_pass(at, definition, 0, None, None);
                self.is_true(at, Some(&unstarted), condition)?.into()
            }
        };
        self.check_passes(at, remaining)?;
        Ok(LoopState { items, remaining, ..LoopState::default() })
    }

    fn check_passes(&self, at: NodeRef, passes: u64) -> Result<(), Fault> {
        let limit = if self.inputs.max_loop_passes == 0 { u32::MAX } else { self.inputs.max_loop_passes };
        if passes <= u64::from(limit) {
            return Ok(());
        }
        let message = format!("loop `{}` would make more than {limit} passes; work in batches", self.node(at).id);
        Err(Fault::new(Code::LOOP_LIMIT, message).with_details(json!({ "limit": limit })))
    }

    fn new_pass(
        &self,
        at: NodeRef,
        definition: &LoopNode,
        index: u32,
        item: Option<Value>,
        previous: Option<Value>,
    ) -> Frame {
        let path = [&self.state.frames[&at.frame].path[..], &[index]].concat();
        Frame::new(
            definition.body,
            &self.flow.bodies()[definition.body],
            Some(at),
            path,
            pass_value(index, item, previous),
        )
    }

    fn looping(&mut self, at: NodeRef) -> Option<&mut LoopState> {
        match &mut self.node_state(at).status {
            Status::Looping(looping) => Some(looping),
            _ => None,
        }
    }

    /// Starts one pass if there is room for it, or ends the loop if there is nothing left.
    pub(super) fn advance(&mut self, at: NodeRef) {
        let Work::Loop(definition) = &self.node(at).work else { return };
        let max_open = if self.state.open_nodes < MAX_OPEN_NODES { definition.concurrency as usize } else { 1 };
        let Some(looping) = self.looping(at) else { return };
        if looping.remaining == 0 && looping.open.is_empty() {
            // The results are measured once more as they become the loop's output.
            let cost = self.node_state(at).bytes.min(MAX_READ_ALLOWANCE);
            return if self.spend(cost).is_ok() { self.end_loop(at, None) } else { self.defer(WorkItem::Advance(at)) };
        }
        if looping.remaining == 0 || looping.open.len() >= max_open {
            return;
        }
        let copied = looping.results.last().filter(|_| definition.concurrency == 1).map_or(0, value_bytes);
        if self.spend(copied + STEP_WORK * self.flow.bodies()[definition.body].nodes.len()).is_err() {
            return self.defer(WorkItem::Advance(at));
        }
        let Some(looping) = self.looping(at) else { return };
        let (index, item) = (looping.results.len() as u32, looping.items.pop_front());
        let previous = looping.results.last().filter(|_| definition.concurrency == 1).cloned();
        looping.remaining -= 1;
        looping.results.push(Value::Null);
        self.resize_node(at, item.as_ref().map_or(0, value_bytes), value_bytes(&Value::Null));
        let pass = self.open_frame(self.new_pass(at, definition, index, item, previous));
        if let Some(looping) = self.looping(at) {
            looping.open.insert(index, pass);
        }
        self.worklist.items.push_back(WorkItem::Advance(at));
    }

    /// Takes the result of a pass whose frame has been removed, and decides whether the loop breaks.
    pub(super) fn end_pass(&mut self, at: NodeRef, mut pass: Frame, failure: Option<Failure>) {
        let Work::Loop(definition) = &self.node(at).work else { return };
        let index = pass.path.last().copied().unwrap_or_default();
        if let Some(looping) = self.looping(at) {
            looping.open.remove(&index);
        }
        if failure.is_some() && definition.on_error == OnError::Fail {
            self.free_frame(pass);
            return self.end_loop(at, failure);
        }
        // The result is measured, and a `while` loop also copies it twice.
        let is_while = matches!(definition.passes, Passes::While(_));
        let result_bytes = pass.last_output().map_or(0, |output| value_bytes(output));
        let cost = if is_while { 2 * result_bytes } else { result_bytes.min(MAX_READ_ALLOWANCE) };
        let breaks = self.spend(cost).and_then(|()| match (&failure, &definition.break_if) {
            (Some(_), _) => Ok(definition.on_error == OnError::Break),
            (None, Some(condition)) => self.is_true(at, Some(&pass), condition),
            (None, None) => Ok(false),
        });
        let breaks = match breaks {
            Ok(breaks) => breaks,
            Err(Stopped::Failed(error)) => return self.fail_loop(at, pass, error),
            Err(Stopped::Paused) => return self.defer(WorkItem::EndPass(at, Box::new((pass, failure)))),
        };
        let checks_condition = is_while && !breaks;
        let result = match (failure, pass.last_output()) {
            (Some(failure), _) => failed_output(&failure.error),
            // The output is copied, because the `while` condition may still read it under its node's id.
            (None, Some(output)) if checks_condition => output.clone(),
            (None, output) => output.map(Value::take).unwrap_or_default(),
        };
        if checks_condition {
            pass.pass = pass_value(index + 1, None, Some(result.clone()));
        }
        self.record_pass(at, EndedPass { frame: pass, result, breaks });
    }

    /// Stores the result of a pass, and decides whether more passes follow.
    pub(super) fn record_pass(&mut self, at: NodeRef, ended: EndedPass) {
        let Work::Loop(definition) = &self.node(at).work else { return };
        let index = ended.frame.path.last().copied().unwrap_or_default();
        let continues = match &definition.passes {
            Passes::While(condition) if !ended.breaks => {
                self.is_true(at, Some(&ended.frame), condition).and_then(|continues| {
                    self.check_passes(at, u64::from(index) + 1 + u64::from(continues))?;
                    Ok(continues)
                })
            }
            _ => Ok(false),
        };
        let continues = match continues {
            Ok(continues) => continues,
            Err(Stopped::Failed(error)) => return self.fail_loop(at, ended.frame, error),
            Err(Stopped::Paused) => return self.defer(WorkItem::RecordPass(at, Box::new(ended))),
        };

        let EndedPass { frame, result, breaks } = ended;
        let (bytes, limit) = (json_text::encoded_len(&result) + 1, self.inputs.max_value_bytes);
        self.worklist.work += bytes;
        self.resize_node(at, value_bytes(&Value::Null), value_bytes(&result));
        let Some(looping) = self.looping(at) else { return };
        looping.remaining = if breaks { 0 } else { looping.remaining + u64::from(continues) };
        looping.results[index as usize] = result;
        looping.result_bytes += bytes;
        if limit > 0 && looping.result_bytes > limit {
            let id = &self.node(at).id;
            let message = format!("the results of loop `{id}` exceed {limit} bytes; end its body with a small `set`");
            let error = Fault::new(Code::OUTPUT_TOO_LARGE, message).with_details(json!({ "limit": limit }));
            return self.fail_loop(at, frame, error);
        }
        self.free_frame(frame);
        self.worklist.items.push_back(WorkItem::Advance(at));
    }

    /// Fails a loop with an error that it met at the end of `pass`.
    fn fail_loop(&mut self, at: NodeRef, pass: Frame, error: Fault) {
        self.free_frame(pass);
        self.end_loop(at, Some(Failure { error, step: self.first_step(at) }));
    }

    pub(super) fn loop_timed_out(&mut self, at: NodeRef) {
        // The deadline is cleared so that the timer, which has already fired, is not disarmed.
        if self.looping(at).and_then(|looping| looping.deadline.take()).is_some() {
            self.end_loop(at, Some(Failure { error: self.timeout_error(at), step: self.first_step(at) }));
        }
    }

    fn end_loop(&mut self, at: NodeRef, failure: Option<Failure>) {
        let bytes = self.node_state(at).bytes;
        if self.looping(at).is_none() {
            return;
        }
        let Status::Looping(looping) = self.set_status(at, Status::Ready) else { return };
        self.stop_loop(at, &looping);
        if let Some(failure) = failure {
            self.record_settled(self.first_step(at), Settled::Failed(failure.error.clone()));
            self.free(looping, bytes);
            return self.fail(at, failure);
        }
        let count = looping.results.len() as u32;
        self.record_settled(self.first_step(at), Settled::Looped { count });
        let output = object([("results", Some(looping.results.into())), ("count", Some(count.into()))]);
        self.settle(at, Status::Done(output), Exit::Normal(None));
    }
}

fn items_of(value: Value) -> Option<VecDeque<Value>> {
    let entry = |(key, value): (String, Value)| object([("key", Some(key.into())), ("value", Some(value))]);
    match value {
        Value::Null => Some(VecDeque::new()),
        Value::Array(items) => Some(items.into()),
        Value::Object(entries) => Some(entries.into_iter().map(entry).collect()),
        _ => None,
    }
}

/// Builds the value that expressions inside a pass read under the loop's id.
fn pass_value(index: u32, item: Option<Value>, previous: Option<Value>) -> Value {
    object([("index", Some(index.into())), ("item", item), ("previous", previous)])
}

/// Builds an object from the entries that have a value. Unlike `json!`, it moves the values instead of copying them.
fn object<const N: usize>(entries: [(&str, Option<Value>); N]) -> Value {
    entries.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))).collect::<Map<_, _>>().into()
}
