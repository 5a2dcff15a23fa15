//! A run's journal, told node by node.

use std::collections::HashMap;
use std::sync::Arc;

use runnel_types::replies::Reply;
use runnel_types::{Fault, Outcome, Step, Timestamp};
use serde_json::Value;
use serde_json::value::RawValue;
use ulid::Ulid;

use super::{Summary, summary};
use crate::journal::{Entry, NodeStatus, Returned, Start, stored};
use crate::requests::{self, Whereabouts};
use crate::waits::{self, OpenWait};
use crate::{Result, Tx};

/// A run with its history.
#[derive(Debug)]
pub struct Details {
    /// The run.
    pub summary: Summary,
    /// What it started with.
    pub start: Option<Arc<Start>>,
    /// Its last node's output, once it has completed.
    pub output: Value,
    /// What it waits for.
    pub waits: Vec<OpenWait>,
    /// The attempts that were asked for, in the order in which they were first recorded.
    pub nodes: Vec<NodeResult>,
    /// How many attempts there are in all.
    pub node_count: usize,
}

/// One attempt at a node in one loop pass.
#[derive(Clone, Debug)]
pub struct NodeResult {
    /// The node's id.
    pub node: Arc<str>,
    /// The pass of each enclosing loop.
    pub path: Vec<u32>,
    /// Counts from 1.
    pub attempt: u32,
    /// How it stands.
    pub status: NodeStatus,
    /// Its `with`, evaluated; none if it was never called.
    pub input: Option<Box<RawValue>>,
    /// Its output.
    pub output: Value,
    /// The port that it took.
    pub port: Option<String>,
    /// Its error.
    pub error: Option<Fault>,
    /// What it wrote to stdout and stderr.
    pub log: String,
    /// What it replied.
    pub replies: Vec<Reply>,
    /// When it was first called.
    pub started_at: Timestamp,
    /// When it was last heard of.
    pub ended_at: Timestamp,
    /// How long it ran, suspended time excluded.
    pub micros: u64,
}

/// Folds entries into attempts, keeping only a window of them, so that a long loop can be read page by page.
#[derive(Debug)]
pub struct NodeResults {
    window: std::ops::Range<usize>,
    positions: HashMap<Step, usize>,
    kept: Vec<NodeResult>,
}

impl NodeResults {
    /// Keeps up to `limit` attempts, after the first `offset`.
    pub fn new(offset: usize, limit: usize) -> Self {
        Self { window: offset..offset.saturating_add(limit), positions: HashMap::new(), kept: Vec::new() }
    }

    /// Takes the next entry.
    pub fn add(&mut self, entry: Entry) {
        match entry {
            Entry::Returned(returned) => {
                if let Some(result) = self.attempt(&returned.step, returned.started_at) {
                    result.add(returned);
                }
            }
            Entry::Note { step, status, error, output, at } => {
                // A failed attempt stays failed when the wait for its retry is given up.
                if let Some(result) = self.attempt(&step, at).filter(|result| result.is_open()) {
                    (result.status, result.error, result.output, result.ended_at) = (status, error, output, at);
                }
            }
            _ => {}
        }
    }

    /// The attempts in the window.
    pub fn into_vec(self) -> Vec<NodeResult> {
        self.kept
    }

    fn attempt(&mut self, step: &Step, at: Timestamp) -> Option<&mut NodeResult> {
        let count = self.positions.len();
        let position = *self.positions.entry(Step { turn: 0, ..step.clone() }).or_insert(count);
        if !self.window.contains(&position) {
            return None;
        }
        if position == count {
            self.kept.push(NodeResult::new(step, at));
        }
        self.kept.get_mut(position - self.window.start)
    }
}

impl NodeResult {
    fn new(step: &Step, at: Timestamp) -> Self {
        Self {
            node: step.node.clone(),
            path: step.path.clone(),
            attempt: step.attempt,
            status: NodeStatus::Waiting,
            input: None,
            output: Value::Null,
            port: None,
            error: None,
            log: String::new(),
            replies: Vec::new(),
            started_at: at,
            ended_at: at,
            micros: 0,
        }
    }

    fn is_open(&self) -> bool {
        matches!(self.status, NodeStatus::Running | NodeStatus::Waiting)
    }

    fn add(&mut self, returned: Returned) {
        self.input.get_or_insert(returned.input);
        self.log.push_str(&returned.log);
        self.replies.extend(returned.replies);
        self.micros += returned.micros;
        self.ended_at = returned.started_at + (returned.micros / 1000) as Timestamp;
        match returned.outcome {
            Outcome::Done { output, port } => {
                (self.status, self.output, self.port) = (NodeStatus::Completed, output, port)
            }
            Outcome::Failed { error, .. } => (self.status, self.error) = (NodeStatus::Failed, Some(error)),
            Outcome::Suspended(_) => self.status = NodeStatus::Waiting,
        }
    }
}

/// Reads a run with up to `limit` of its attempts, after the first `offset`.
pub fn details(tx: &mut Tx, id: Ulid, offset: usize, limit: usize) -> Result<Details> {
    let summary = summary(tx, id)?;
    let mut start = match requests::whereabouts(tx, summary.id)? {
        Some(Whereabouts::Held(start)) => Some(Arc::new(*start)),
        _ => None,
    };
    let (mut output, mut nodes) = (Value::Null, NodeResults::new(offset, limit));
    stored::for_each_entry(tx, summary.id, |entry| match entry {
        Entry::Start(first) => start = Some(first),
        Entry::End { output: last, .. } => output = last,
        other => nodes.add(other),
    })?;
    if summary.status.is_final() {
        // A run that is ended from outside stops its calls without a word from their driver.
        nodes.kept.iter_mut().filter(|result| result.is_open()).for_each(|result| result.status = NodeStatus::Canceled);
    }
    let waits = waits::open(tx, summary.id)?;
    Ok(Details { summary, start, output, waits, node_count: nodes.positions.len(), nodes: nodes.kept })
}

/// A run's whole journal.
pub fn entries(tx: &mut Tx, id: Ulid) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    stored::for_each_entry(tx, id, |entry| entries.push(entry))?;
    Ok(entries)
}
