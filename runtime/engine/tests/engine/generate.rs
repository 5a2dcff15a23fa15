//! Generates random graphs, and decides what each call of their nodes does and how long it takes.
//!
//! Durations are drawn from so wide a range that no two events coincide. Each seed therefore fixes one order of
//! completions, which the reference implementation can compute by arithmetic.

use std::hash::{DefaultHasher, Hash, Hasher};

use runnel_flow::OnError;
use runnel_types::Step;
use serde_json::{Value, json};

pub struct Node {
    pub id: String,
    /// Each edge's source (`None` is `start`) and port.
    pub after: Vec<(Option<usize>, Option<&'static str>)>,
    pub races: bool,
    /// The node is skipped in each pass whose index modulo 3 is this number. Outside a loop the index is 0.
    pub skips: Option<u32>,
    pub timeout: Option<i64>,
    pub kind: Kind,
}

pub enum Kind {
    Call { attempts: u32, retries_only: Option<&'static str>, reads: Vec<usize>, has_rate: bool, has_undo: bool },
    Loop { form: &'static str, passes: u32, concurrency: usize, on_error: OnError, last: Option<u32>, body: Vec<Node> },
}

/// How often every `undo` is attempted.
pub const UNDO_ATTEMPTS: u32 = 2;

/// What one turn of a node does.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Behaviour {
    TakePort(&'static str),
    Fail(&'static str),
    Suspend,
}

/// The behaviour of all nodes in one run.
#[derive(Clone, Copy)]
pub struct Script(pub u64);

const MAX_DURATION: u64 = 1_000_000_000;

fn hash_below(key: impl Hash, bound: u64) -> u64 {
    let mut hasher = DefaultHasher::new();
    key.hash(&mut hasher);
    hasher.finish() % bound
}

impl Script {
    pub fn behaviour(self, step: &Step) -> Behaviour {
        match hash_below((self.0, step), 20) {
            0 => Behaviour::Fail("FLAKY"),
            1 => Behaviour::Fail("BROKEN"),
            2..=5 => Behaviour::Suspend,
            6..=14 => Behaviour::TakePort("left"),
            _ => Behaviour::TakePort("right"),
        }
    }

    /// Returns how long a `call`, a `wait`, a `pause` or the wait for a `turn` takes.
    pub fn duration(self, what: &str, node: &str, path: &[u32], count: (u32, u32)) -> i64 {
        1000 + hash_below((self.0, what, node, path, count), MAX_DURATION) as i64
    }

    /// Returns when the run is canceled, which most runs are not.
    pub fn canceled_at(self) -> Option<i64> {
        (hash_below((self.0, "cancels"), 4) == 0).then(|| 1 + hash_below((self.0, "when"), 6 * MAX_DURATION) as i64)
    }

    pub fn output(step: &Step) -> Value {
        json!({ "v": format!("{}{:?}#{}.{}", step.node, step.path, step.attempt, step.turn) })
    }
}

pub struct Generator {
    seed: u64,
    draws: u64,
}

impl Generator {
    pub fn graph(seed: u64) -> Vec<Node> {
        Self { seed, draws: 0 }.body(0, false)
    }

    fn below(&mut self, bound: usize) -> usize {
        self.draws += 1;
        hash_below((self.seed, self.draws), bound as u64) as usize
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// Generates a body. A `gated` body starts with one call, so that concurrent passes never end at the same instant.
    fn body(&mut self, depth: usize, gated: bool) -> Vec<Node> {
        let mut nodes = Vec::new();
        for position in 0..1 + self.below([9, 4, 3][depth]) {
            let is_gate = gated && position == 0;
            let mut after: Vec<_> = (0..self.pick(&[1, 1, 2, 3])).map(|_| self.edge(&nodes, gated)).collect();
            after.sort();
            after.dedup();
            let races = after.len() > 1 && self.below(2) == 0;
            let kind = if depth < 2 && !is_gate && self.below(4) == 0 {
                self.looping(depth)
            } else {
                let reads = readable(&nodes, &after, races);
                let (attempts, retries_only) = (self.pick(&[1, 2, 3]), self.pick(&[None, Some("FLAKY")]));
                Kind::Call { attempts, retries_only, reads, has_rate: self.below(6) == 0, has_undo: self.below(3) == 0 }
            };
            let skips = (!is_gate && self.below(4) == 0).then(|| self.pick(&[0, 1, 2]));
            let timeout = (!is_gate && self.below(8) == 0).then(|| 1 + self.below(3 * MAX_DURATION as usize) as i64);
            nodes.push(Node { id: format!("n{}", self.draws), after, races, skips, timeout, kind });
        }
        nodes
    }

    fn edge(&mut self, above: &[Node], gated: bool) -> (Option<usize>, Option<&'static str>) {
        if above.is_empty() || (!gated && self.below(6) == 0) {
            return (None, None);
        }
        let source = self.below(above.len());
        let port = match above[source].kind {
            Kind::Call { .. } => self.pick(&[None, None, None, Some("left"), Some("right"), Some("error")]),
            Kind::Loop { .. } => self.pick(&[None, None, Some("error")]),
        };
        (Some(source), port)
    }

    fn looping(&mut self, depth: usize) -> Kind {
        let form = self.pick(&["for_each", "repeat", "while"]);
        let concurrency = if form == "while" { 1 } else { self.pick(&[1, 2, 3]) };
        Kind::Loop {
            form,
            passes: self.pick(&[0, 1, 2, 3, 5]),
            concurrency,
            on_error: self.pick(&[OnError::Fail, OnError::Ignore, OnError::Break]),
            last: self.pick(&[None, None, Some(0), Some(2)]),
            body: self.body(depth + 1, concurrency > 1),
        }
    }
}

/// Returns the nodes whose output a node may read: every call that leads to it, and the loops that it waits for. Any
/// other loop might end at the very instant at which the node starts.
fn readable(nodes: &[Node], after: &[(Option<usize>, Option<&str>)], races: bool) -> Vec<usize> {
    let direct: Vec<_> = after.iter().filter_map(|edge| edge.0).collect();
    let (mut unseen, mut found) = (direct.clone(), Vec::new());
    while let Some(source) = unseen.pop() {
        if !found.contains(&source) {
            found.push(source);
            unseen.extend(nodes[source].after.iter().filter_map(|edge| edge.0));
        }
    }
    found.retain(|at| matches!(nodes[*at].kind, Kind::Call { .. }) || (!races && direct.contains(at)));
    found
}

/// Writes the graph as the `nodes` of a flow file.
pub fn write(nodes: &[Node], in_loop: bool) -> Value {
    let index = if in_loop { "index" } else { "0" };
    let write_node = |node: &Node| {
        let edge = |(source, port): &(Option<usize>, Option<&str>)| {
            let source = source.map_or("start", |at| &nodes[at].id);
            port.map_or(source.to_owned(), |port| format!("{source}.{port}"))
        };
        let after: Vec<_> = node.after.iter().map(edge).collect();
        let mut out = json!({ "id": node.id, "after": after, "join": if node.races { "first" } else { "all" } });
        node.skips.inspect(|pass| out["when"] = format!("{index} % 3 != {pass}").into());
        node.timeout.inspect(|timeout| out["timeout"] = format!("{timeout}ms").into());
        match &node.kind {
            Kind::Call { attempts, retries_only, reads, has_rate, has_undo } => {
                if *has_rate {
                    out["rate"] = "5/s".into();
                }
                if *has_undo {
                    let with = json!({ "saw": format!("{{{{ [{}, {index}] }}}}", node.id) });
                    out["undo"] = json!({ "use": "work", "with": with, "retry": { "attempts": UNDO_ATTEMPTS } });
                }
                let names: Vec<_> = reads.iter().map(|at| nodes[*at].id.as_str()).collect();
                out["use"] = "work".into();
                out["retry"] = json!({ "attempts": attempts, "backoff": "10ms", "on": Vec::from_iter(*retries_only) });
                out["with"] = json!({ "saw": format!("{{{{ [{}] }}}}", names.join(", ")) });
            }
            Kind::Loop { form, passes, concurrency, on_error, last, body } => {
                out[*form] = match *form {
                    "for_each" => format!("range({passes})").into(),
                    "while" => format!("index < {passes}").into(),
                    _ => json!(passes),
                };
                last.inspect(|last| out["break_if"] = format!("index == {last}").into());
                (out["concurrency"], out["on_error"]) = (json!(concurrency), json!(on_error));
                out["nodes"] = write(body, true);
            }
        }
        out
    };
    nodes.iter().map(write_node).collect()
}
