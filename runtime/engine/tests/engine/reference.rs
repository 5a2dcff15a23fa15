//! What a graph means, as a plain recursive function. It has no events and no state: it works out when each node
//! would start and end if nothing were ever canceled, and then cuts off what comes too late.

use runnel_flow::OnError;
use runnel_types::Step;
use serde_json::{Value, json};

use crate::generate::{Act, Kind, Node, Script};

const NEVER: i64 = i64::MAX;

/// A call that returned: when, which, and its input.
pub type Call = (i64, Step, Value);

/// How a node or a body ends. An error is its code.
#[derive(Debug, PartialEq)]
pub struct Ending {
    pub at: i64,
    pub result: Result<Value, String>,
    pub calls: Vec<Call>,
}

struct Fate {
    start: i64,
    reached: bool,
    port: Option<&'static str>,
    ending: Ending,
}

impl Fate {
    fn takes(&self, port: Option<&str>) -> bool {
        self.reached
            && if self.ending.result.is_ok() { port.is_none() || port == self.port } else { port == Some("error") }
    }
}

impl Ending {
    fn value(&self) -> Value {
        self.result.clone().unwrap_or_else(|code| json!({ "error": code }))
    }

    fn cut(mut self, at: i64, code: &str) -> Self {
        self.calls.retain(|call| call.0 <= at);
        Self { at, result: Err(code.to_owned()), calls: self.calls }
    }
}

pub fn body(nodes: &[Node], script: Script, path: &[u32], start: i64) -> Ending {
    let mut fates: Vec<Fate> = Vec::new();
    for node in nodes {
        let edges = node.after.iter().map(|(source, port)| match source {
            Some(source) => (fates[*source].ending.at, fates[*source].takes(*port)),
            None => (start, true),
        });
        let first = edges.clone().filter(|(_, taken)| *taken).map(|(at, _)| at).min();
        let start = first.filter(|_| node.races).or(edges.map(|(at, _)| at).max()).unwrap();
        let (ending, port) = match &node.kind {
            _ if first.is_none() || node.skips == Some(path.last().unwrap_or(&0) % 3) => {
                (Ending { at: start, result: Ok(Value::Null), calls: Vec::new() }, None)
            }
            Kind::Call { .. } => call(node, script, path, start),
            Kind::Loop { .. } => (looping(node, script, path, start), None),
        };
        fates.push(Fate { start, reached: first.is_some(), port, ending });
    }

    // A node is canceled once everything that follows it has either won a race or been canceled.
    let followers =
        |at| (0..nodes.len()).filter(move |later| nodes[*later].after.iter().any(|edge| edge.0 == Some(at)));
    let mut canceled = vec![NEVER; nodes.len()];
    for at in (0..nodes.len()).rev() {
        let won = |later: usize| if nodes[later].races && fates[later].reached { fates[later].start } else { NEVER };
        canceled[at] = followers(at).map(|later| won(later).min(canceled[later])).max().unwrap_or(NEVER);
    }
    let has_ended = |at: usize, by: i64| fates[at].reached && fates[at].ending.at <= by.min(canceled[at]);

    let mut calls = Vec::new();
    for (at, node) in nodes.iter().enumerate() {
        for mut call in fates[at].ending.calls.iter().filter(|call| call.0 <= canceled[at]).cloned() {
            if let Kind::Call { reads, .. } = &node.kind {
                let began = call.2.as_i64().unwrap();
                let saw = reads.iter().map(|read| has_ended(*read, began).then(|| fates[*read].ending.value()));
                call.2 = json!({ "saw": saw.collect::<Vec<_>>() });
            }
            calls.push(call);
        }
    }
    calls.sort_by_key(|call| call.0);
    let ended = (0..nodes.len()).filter(|at| has_ended(*at, NEVER));
    let whole = Ending {
        at: (0..nodes.len()).map(|at| fates[at].ending.at.min(canceled[at])).max().unwrap(),
        result: Ok(ended.clone().next_back().map_or(Value::Null, |at| fates[at].ending.value())),
        calls,
    };
    let unhandled = ended.filter(|at| !nodes.iter().any(|node| node.after.contains(&(Some(*at), Some("error")))));
    match unhandled.filter_map(|at| Some((fates[at].ending.at, fates[at].ending.result.clone().err()?))).min() {
        Some((at, code)) => whole.cut(at, &code),
        None => whole,
    }
}

/// In place of its input, each call holds the time at which that is evaluated.
fn call(node: &Node, script: Script, path: &[u32], mut now: i64) -> (Ending, Option<&'static str>) {
    let Kind::Call { attempts, retries_only, .. } = node.kind else { unreachable!() };
    let mut calls = Vec::new();
    let mut step = Step { node: node.id.as_str().into(), path: path.to_vec(), attempt: 1, turn: 0 };
    loop {
        let deadline = node.timeout.map_or(NEVER, |timeout| now + timeout);
        let code = loop {
            let began = now;
            now += script.duration("call", &node.id, path, (step.attempt, step.turn));
            if now > deadline {
                now = deadline;
                break "NODE_TIMEOUT";
            }
            calls.push((now, step.clone(), began.into()));
            match script.act(&step) {
                Act::Take(port) => return (Ending { at: now, result: Ok(Script::output(&step)), calls }, Some(port)),
                Act::Fail(code) => break code,
                Act::Suspend => now += script.duration("wait", &node.id, path, (step.attempt, step.turn)),
            }
            step.turn += 1;
        };
        if step.attempt == attempts || retries_only.is_some_and(|only| only != code) {
            return (Ending { at: now, result: Err(code.to_owned()), calls }, None);
        }
        now += script.duration("pause", &node.id, path, (step.attempt, 0));
        step = Step { attempt: step.attempt + 1, turn: 0, ..step };
    }
}

fn looping(node: &Node, script: Script, path: &[u32], start: i64) -> Ending {
    let Kind::Loop { passes, concurrency, on_error, last, body: nodes, .. } = &node.kind else { unreachable!() };
    let mut whole = Ending { at: start, result: Ok(Value::Null), calls: Vec::new() };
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
            Some(code) if *on_error == OnError::Fail => whole = whole.cut(at, &code),
            Some(_) => broken |= *on_error == OnError::Break,
            None => broken |= *last == Some(index),
        }
    }
    match node.timeout.map(|timeout| start + timeout) {
        Some(deadline) if deadline < whole.at => whole.cut(deadline, "NODE_TIMEOUT"),
        _ => whole,
    }
}
