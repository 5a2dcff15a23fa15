//! The reference implementation, which is a plain recursive function without events or state. It computes when each
//! node would start and end if nothing were ever canceled, and then removes what happens too late. A run that
//! does not complete then undoes the calls that are left.

use runnel_flow::OnError;
use runnel_types::Step;
use serde_json::{Value, json};

use crate::generate::{Behaviour, Kind, Node, Script, UNDO_ATTEMPTS};

const NEVER: i64 = i64::MAX;

/// A call that returned, as its time of return, its step and its input.
pub type ReturnedCall = (i64, Step, Value);

/// One call of a guest.
#[derive(Clone, Debug, PartialEq)]
pub struct Call {
    pub began: i64,
    pub ended: i64,
    pub step: Step,
    pub input: Value,
    pub has_undo: bool,
    /// What the guest did, or `None` if its `timeout` cut it off.
    pub behaviour: Option<Behaviour>,
}

impl Call {
    /// Whether the call gets to its end although its node is canceled at `time`.
    fn survives(&self, time: i64) -> bool {
        self.ended <= time || (self.has_undo && self.began < time)
    }
}

/// How a run ends, with the number of its undos that completed and that failed.
#[derive(Debug, PartialEq)]
pub struct Ending {
    pub at: i64,
    pub result: Result<Value, String>,
    pub calls: Vec<ReturnedCall>,
    pub undone: (u32, u32),
}

/// How a node or a body ends. An error is its code.
#[derive(Debug, PartialEq)]
struct Completion {
    at: i64,
    result: Result<Value, String>,
    calls: Vec<Call>,
}

/// What would happen to a node if nothing were canceled.
struct NodeRun {
    start: i64,
    reached: bool,
    port: Option<&'static str>,
    completion: Completion,
}

impl NodeRun {
    fn takes(&self, port: Option<&str>) -> bool {
        self.reached
            && if self.completion.result.is_ok() { port.is_none() || port == self.port } else { port == Some("error") }
    }
}

impl Completion {
    fn value(&self) -> Value {
        self.result.clone().unwrap_or_else(|code| json!({ "error": code }))
    }

    fn fail_at(mut self, at: i64, code: &str) -> Self {
        self.calls.retain(|call| call.survives(at));
        Self { at, result: Err(code.to_owned()), calls: self.calls }
    }
}

pub fn run(nodes: &[Node], script: Script) -> Ending {
    let mut whole = body(nodes, script, &[], 0);
    if let Some(at) = script.canceled_at().filter(|at| *at < whole.at) {
        whole = whole.fail_at(at, "CANCELED");
    }
    let Completion { mut at, result, mut calls } = whole;
    calls.sort_by_key(|call| call.ended);
    let mut undone = (0, 0);
    if result.is_ok() {
        calls.retain(|call| call.ended <= at);
    } else {
        at = calls.last().map_or(at, |call| call.ended.max(at));
        let has_completed = |call: &Call| call.has_undo && matches!(call.behaviour, Some(Behaviour::TakePort(_)));
        for Call { step, .. } in calls.clone().into_iter().filter(has_completed).rev() {
            let undo = undo(&step, script, at);
            at = undo.at;
            *(if undo.result.is_ok() { &mut undone.0 } else { &mut undone.1 }) += 1;
            calls.extend(undo.calls);
        }
    }
    let returned = calls.into_iter().filter(|call| call.behaviour.is_some());
    Ending { at, result, calls: returned.map(|call| (call.ended, call.step, call.input)).collect(), undone }
}

/// Computes the `undo` of the node that completed with `step`.
fn undo(step: &Step, script: Script, start: i64) -> Completion {
    let kind =
        Kind::Call { attempts: UNDO_ATTEMPTS, retries_only: None, reads: Vec::new(), has_rate: false, has_undo: false };
    let node =
        Node { id: format!("{}.undo", step.node), after: Vec::new(), races: false, skips: None, timeout: None, kind };
    let (mut completion, _) = call(&node, script, &step.path, start);
    for call in &mut completion.calls {
        call.input = json!({ "saw": [Script::output(step), step.path.last().unwrap_or(&0)] });
    }
    completion
}

fn body(nodes: &[Node], script: Script, path: &[u32], start: i64) -> Completion {
    let mut runs: Vec<NodeRun> = Vec::new();
    for node in nodes {
        let edges = node.after.iter().map(|(source, port)| match source {
            Some(source) => (runs[*source].completion.at, runs[*source].takes(*port)),
            None => (start, true),
        });
        let first = edges.clone().filter(|(_, taken)| *taken).map(|(at, _)| at).min();
        let start = first.filter(|_| node.races).or(edges.map(|(at, _)| at).max()).unwrap();
        let (completion, port) = match &node.kind {
            _ if first.is_none() || node.skips == Some(path.last().unwrap_or(&0) % 3) => {
                (Completion { at: start, result: Ok(Value::Null), calls: Vec::new() }, None)
            }
            Kind::Call { .. } => call(node, script, path, start),
            Kind::Loop { .. } => (looping(node, script, path, start), None),
        };
        runs.push(NodeRun { start, reached: first.is_some(), port, completion });
    }

    // A node is canceled once everything that follows it has either won a race or been canceled.
    let followers =
        |at| (0..nodes.len()).filter(move |later| nodes[*later].after.iter().any(|edge| edge.0 == Some(at)));
    let mut canceled = vec![NEVER; nodes.len()];
    for at in (0..nodes.len()).rev() {
        let won = |later: usize| if nodes[later].races && runs[later].reached { runs[later].start } else { NEVER };
        canceled[at] = followers(at).map(|later| won(later).min(canceled[later])).max().unwrap_or(NEVER);
    }
    let has_ended = |at: usize, by: i64| runs[at].reached && runs[at].completion.at <= by.min(canceled[at]);

    let mut calls = Vec::new();
    for (at, node) in nodes.iter().enumerate() {
        for mut call in runs[at].completion.calls.iter().filter(|call| call.survives(canceled[at])).cloned() {
            if let Kind::Call { reads, .. } = &node.kind {
                let saw = reads.iter().map(|read| has_ended(*read, call.began).then(|| runs[*read].completion.value()));
                call.input = json!({ "saw": saw.collect::<Vec<_>>() });
            }
            calls.push(call);
        }
    }
    let ended = (0..nodes.len()).filter(|at| has_ended(*at, NEVER));
    let whole = Completion {
        at: (0..nodes.len()).map(|at| runs[at].completion.at.min(canceled[at])).max().unwrap(),
        result: Ok(ended.clone().next_back().map_or(Value::Null, |at| runs[at].completion.value())),
        calls,
    };
    let unhandled = ended.filter(|at| !nodes.iter().any(|node| node.after.contains(&(Some(*at), Some("error")))));
    match unhandled.filter_map(|at| Some((runs[at].completion.at, runs[at].completion.result.clone().err()?))).min() {
        Some((at, code)) => whole.fail_at(at, &code),
        None => whole,
    }
}

/// Computes the calls of one node. The caller fills in their inputs.
fn call(node: &Node, script: Script, path: &[u32], mut now: i64) -> (Completion, Option<&'static str>) {
    let Kind::Call { attempts, retries_only, has_rate, has_undo, .. } = node.kind else { unreachable!() };
    let mut calls = Vec::new();
    let mut step = Step { node: node.id.as_str().into(), path: path.to_vec(), attempt: 1, turn: 0 };
    loop {
        if has_rate {
            now += script.duration("turn", &node.id, path, (step.attempt, 0));
        }
        let deadline = node.timeout.map_or(NEVER, |timeout| now + timeout);
        let code = loop {
            let began = now;
            now += script.duration("call", &node.id, path, (step.attempt, step.turn));
            let behaviour = (now <= deadline).then(|| script.behaviour(&step));
            now = now.min(deadline);
            calls.push(Call { began, ended: now, step: step.clone(), input: Value::Null, has_undo, behaviour });
            let Some(behaviour) = behaviour else { break "NODE_TIMEOUT" };
            match behaviour {
                Behaviour::TakePort(port) => {
                    return (Completion { at: now, result: Ok(Script::output(&step)), calls }, Some(port));
                }
                Behaviour::Fail(code) => break code,
                Behaviour::Suspend => now += script.duration("wait", &node.id, path, (step.attempt, step.turn)),
            }
            step.turn += 1;
        };
        if step.attempt == attempts || retries_only.is_some_and(|only| only != code) {
            return (Completion { at: now, result: Err(code.to_owned()), calls }, None);
        }
        now += script.duration("pause", &node.id, path, (step.attempt, 0));
        step = Step { attempt: step.attempt + 1, turn: 0, ..step };
    }
}

fn looping(node: &Node, script: Script, path: &[u32], start: i64) -> Completion {
    let Kind::Loop { passes, concurrency, on_error, last, body: nodes, .. } = &node.kind else { unreachable!() };
    let mut whole = Completion { at: start, result: Ok(Value::Null), calls: Vec::new() };
    let (mut results, mut open, mut broken) = (Vec::new(), Vec::new(), false);
    while whole.result.is_ok() {
        let index = results.len() as u32;
        if index < *passes && open.len() < *concurrency && !broken {
            let pass = body(nodes, script, &[path, &[index]].concat(), whole.at);
            results.push(pass.value());
            whole.calls.extend(pass.calls);
            open.push((pass.at, index, pass.result.err()));
            open.sort_by_key(|pass| -pass.0);
            continue;
        }
        let Some((at, index, error)) = open.pop() else {
            whole.result = Ok(json!({ "results": results, "count": results.len() }));
            break;
        };
        whole.at = at;
        match error {
            Some(code) if *on_error == OnError::Fail => whole = whole.fail_at(at, &code),
            Some(_) => broken |= *on_error == OnError::Break,
            None => broken |= *last == Some(index),
        }
    }
    match node.timeout.map(|timeout| start + timeout) {
        Some(deadline) if deadline < whole.at => whole.fail_at(deadline, "NODE_TIMEOUT"),
        _ => whole,
    }
}
