//! Runs loops. Each pass has a frame, and only the result is kept of a pass that has ended.

use std::collections::VecDeque;

use runnel_expr::Operand;
use runnel_flow::{LoopNode, OnError, Passes, Work};
use runnel_types::json::{JsonBuilder, Kind, MIN_SHARED_BYTES};
use runnel_types::{Code, Fault, Json};
use serde_json::json;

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
                let max_passes = self.max_passes();
                let list = self.evaluate(at, None, list, |list, allowance| read_items(list, allowance, max_passes))?;
                self.worklist.work += list.encoded_len();
                if !matches!(list.kind(), Kind::Null | Kind::List | Kind::Object) {
                    return Err(invalid("`for_each` must give a list, an object or null").into());
                }
                self.check_passes(at, list.count() as u64)?;
                let entry = |key: &str, value| Json::object([("key", Json::string(key)), ("value", value)]);
                items.extend(
                    list.items()
                        .map(|item| own_buffer(&item))
                        .chain(list.members().map(|(key, value)| entry(&key, value))),
                );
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

    fn max_passes(&self) -> u32 {
        if self.inputs.max_loop_passes == 0 { u32::MAX } else { self.inputs.max_loop_passes }
    }

    fn check_passes(&self, at: NodeRef, passes: u64) -> Result<(), Fault> {
        let limit = self.max_passes();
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
        item: Option<Json>,
        previous: Option<Json>,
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
            // The small results are copied into the loop's output.
            let cost = looping.result_bytes.min(looping.results.len().saturating_mul(MIN_SHARED_BYTES));
            return if self.spend(cost).is_ok() { self.end_loop(at, None) } else { self.defer(WorkItem::Advance(at)) };
        }
        if looping.remaining == 0 || looping.open.len() >= max_open {
            return;
        }
        let previous = looping.results.last().filter(|_| definition.concurrency == 1);
        let copied = looping.items.front().into_iter().chain(previous).map(JsonBuilder::push_cost).sum::<usize>();
        if self.spend(copied + STEP_WORK * self.flow.bodies()[definition.body].nodes.len()).is_err() {
            return self.defer(WorkItem::Advance(at));
        }
        let Some(looping) = self.looping(at) else { return };
        let (index, item) = (looping.results.len() as u32, looping.items.pop_front());
        let previous = looping.results.last().filter(|_| definition.concurrency == 1).cloned();
        looping.remaining -= 1;
        looping.results.push(Json::default());
        self.resize_node(at, item.as_ref().map_or(0, size_of_val), size_of::<Json>());
        item.iter().for_each(|item| self.state.values.remove(item));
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
        // A `while` loop copies a small result into the value of the next pass.
        let is_while = matches!(definition.passes, Passes::While(_));
        let cost = pass.last_output().filter(|_| is_while).map_or(0, |output| JsonBuilder::push_cost(output));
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
        let result = match failure {
            Some(failure) => failed_output(&failure.error),
            None => pass.last_output().cloned().unwrap_or_default(),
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
        let (bytes, limit) = (result.encoded_len() + 1, self.inputs.max_value_bytes);
        self.worklist.work += bytes;
        let Some(looping) = self.looping(at) else { return };
        looping.remaining = if breaks { 0 } else { looping.remaining + u64::from(continues) };
        looping.results[index as usize] = result.clone();
        looping.result_bytes += bytes;
        let is_too_large = limit > 0 && looping.result_bytes > limit;
        self.state.values.add(&result);
        if is_too_large {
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
        let output = Json::object([("results", Json::list(looping.results)), ("count", json!(count).into())]);
        self.settle(at, Status::Done(output), Exit::Normal(None));
    }
}

/// Returns the value of `for_each` as text, with what it costs to split it into items. If that is more than
/// `allowance`, the value is not used.
fn read_items(list: Operand<'_>, allowance: usize, max_passes: u32) -> (Json, usize) {
    /// What an item takes, apart from its text.
    const ITEM_BYTES: usize = 128;
    let reading = match &list {
        Operand::Borrowed(value) => value_bytes(value),
        Operand::Owned(value) => value_bytes(value),
        Operand::Lazy(list) => list.encoded_len().min(MAX_READ_ALLOWANCE),
    };
    if reading > allowance {
        return (Json::default(), reading);
    }
    let list = list.into_json();
    let splitting = match list.count() {
        count if count > max_passes as usize => 0,
        count => count * ITEM_BYTES + list.encoded_len().min(count * MIN_SHARED_BYTES),
    };
    (list, reading + splitting)
}

/// Copies a small item out of its list, as restoring a checkpoint would, so that a run which fits in memory still fits
/// after a restart. A large item stays shared.
fn own_buffer(item: &Json) -> Json {
    let mut copy = JsonBuilder::default();
    copy.push(item);
    copy.finish()
}

/// Builds the value that expressions inside a pass read under the loop's id.
fn pass_value(index: u32, item: Option<Json>, previous: Option<Json>) -> Json {
    let mut pass = JsonBuilder::with_capacity(64);
    pass.push_raw(r#"{"index":"#);
    pass.push_value(&index.into());
    for (key, value) in [(r#","item":"#, item), (r#","previous":"#, previous)] {
        if let Some(value) = value {
            pass.push_raw(key);
            pass.push(&value);
        }
    }
    pass.push_raw("}");
    pass.finish()
}
