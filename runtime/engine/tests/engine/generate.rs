//! Random graphs, and what each call of their nodes does and how long it takes.
//!
//! Durations are drawn from so wide a range that no two events coincide. Each seed is thereby one order of
//! completions, which the reference can work out by arithmetic.

use std::hash::{DefaultHasher, Hash, Hasher};

use runnel_flow::OnError;
use runnel_types::Step;
use serde_json::{Value, json};

pub struct Node {
    pub id: String,
    /// Each edge's source (`None` is `start`) and port.
    pub after: Vec<(Option<usize>, Option<&'static str>)>,
    pub races: bool,
    /// It is skipped in every third pass, counting from this one. Outside a loop the pass is 0.
    pub skips: Option<u32>,
    pub timeout: Option<i64>,
    pub kind: Kind,
}

pub enum Kind {
    Call { attempts: u32, retries_only: Option<&'static str>, reads: Vec<usize> },
    Loop { form: &'static str, passes: u32, concurrency: usize, on_error: OnError, last: Option<u32>, body: Vec<Node> },
}

/// What one turn of a node does.
pub enum Act {
    Take(&'static str),
    Fail(&'static str),
    Suspend,
}

/// The behaviour of all nodes in one run.
#[derive(Clone, Copy)]
pub struct Script(pub u64);

const LONGEST: u64 = 1_000_000_000;

fn roll(key: impl Hash, sides: u64) -> u64 {
    let mut hasher = DefaultHasher::new();
    key.hash(&mut hasher);
    hasher.finish() % sides
}

impl Script {
    pub fn act(self, step: &Step) -> Act {
        match roll((self.0, step), 20) {
            0 => Act::Fail("FLAKY"),
            1 => Act::Fail("BROKEN"),
            2..=5 => Act::Suspend,
            6..=14 => Act::Take("left"),
            _ => Act::Take("right"),
        }
    }

    /// How long a `call`, a `wait` or a `pause` takes.
    pub fn duration(self, what: &str, node: &str, path: &[u32], count: (u32, u32)) -> i64 {
        1000 + roll((self.0, what, node, path, count), LONGEST) as i64
    }

    pub fn output(step: &Step) -> Value {
        json!({ "v": format!("{}{:?}#{}.{}", step.node, step.path, step.attempt, step.turn) })
    }
}

pub struct Generator {
    seed: u64,
    rolls: u64,
}

impl Generator {
    pub fn graph(seed: u64) -> Vec<Node> {
        Self { seed, rolls: 0 }.body(0, false)
    }

    fn below(&mut self, sides: usize) -> usize {
        self.rolls += 1;
        roll((self.seed, self.rolls), sides as u64) as usize
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// A `gated` body starts with one call, so that concurrent passes never end at the same instant.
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
                Kind::Call { attempts: self.pick(&[1, 2, 3]), retries_only: self.pick(&[None, Some("FLAKY")]), reads }
            };
            let skips = (!is_gate && self.below(4) == 0).then(|| self.pick(&[0, 1, 2]));
            let timeout = (!is_gate && self.below(8) == 0).then(|| 1 + self.below(3 * LONGEST as usize) as i64);
            nodes.push(Node { id: format!("n{}", self.rolls), after, races, skips, timeout, kind });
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

/// Every call that leads to a node, and the loops that it waits for. Any other loop might end at the very
/// instant at which the node starts.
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

/// The graph as a flow file's `nodes`.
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
            Kind::Call { attempts, retries_only, reads } => {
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
