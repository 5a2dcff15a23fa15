//! Turns a run's journal into its history, with one result for each attempt at a node.

use std::collections::HashMap;
use std::sync::Arc;

use runnel_types::replies::Reply;
use runnel_types::{Fault, Outcome, Step, Timestamp};
use serde_json::Value;
use serde_json::value::RawValue;
use ulid::Ulid;

use super::{Summary, summary};
use crate::journal::{Entry, NodeStatus, Returned, Start, stored};
use crate::requests::{self, EventState};
use crate::waits::{self, OpenWait};
use crate::{Result, Tx};

/// A run with its history.
#[derive(Debug)]
pub struct Details {
    /// The run's status and times.
    pub summary: Summary,
    /// What the run started with.
    pub start: Option<Arc<Start>>,
    /// The output of the run's last node, once the run has completed.
    pub output: Value,
    /// The run's open waits.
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
    /// The number of the attempt, counted from 1.
    pub attempt: u32,
    /// The status of the attempt.
    pub status: NodeStatus,
    /// The node's evaluated `with`, or `None` if the node was never called.
    pub input: Option<Box<RawValue>>,
    /// The node's output.
    pub output: Value,
    /// The output port that the node chose.
    pub port: Option<String>,
    /// The error, if the attempt failed.
    pub error: Option<Fault>,
    /// What the node wrote to stdout and stderr.
    pub log: String,
    /// The replies that the node sent.
    pub replies: Vec<Reply>,
    /// When the node was first called in this attempt.
    pub started_at: Timestamp,
    /// When the node last returned or changed its status.
    pub ended_at: Timestamp,
    /// How long the node ran in microseconds, not counting the time that it was suspended.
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

    /// Adds the next entry of the journal.
    pub fn add(&mut self, entry: Entry) {
        match entry {
            Entry::Returned(returned) => {
                if let Some(result) = self.attempt(&returned.step, returned.started_at) {
                    result.add(returned);
                }
            }
            Entry::Note { step, status, error, output, at } => {
                // A failed attempt stays failed when the wait for its retry is canceled.
                if let Some(result) = self.attempt(&step, at).filter(|result| result.is_open()) {
                    (result.status, result.error, result.output, result.ended_at) = (status, error, output, at);
                }
            }
            _ => {}
        }
    }

    /// Returns the attempts in the window.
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
    let mut start = match requests::event_state(tx, summary.id)? {
        Some(EventState::Held(start)) => Some(Arc::new(*start)),
        _ => None,
    };
    let (mut output, mut nodes) = (Value::Null, NodeResults::new(offset, limit));
    stored::for_each_entry(tx, summary.id, |entry| match entry {
        Entry::Start(first) => start = Some(first),
        Entry::End { output: last, .. } => output = last,
        other => nodes.add(other),
    })?;
    if summary.status.is_final() {
        // When a run is ended from outside, its driver records nothing more, so its open attempts count as canceled.
        nodes.kept.iter_mut().filter(|result| result.is_open()).for_each(|result| result.status = NodeStatus::Canceled);
    }
    let waits = waits::open(tx, summary.id)?;
    Ok(Details { summary, start, output, waits, node_count: nodes.positions.len(), nodes: nodes.kept })
}

/// Reads a run's whole journal.
pub fn entries(tx: &mut Tx, id: Ulid) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    stored::for_each_entry(tx, id, |entry| entries.push(entry))?;
    Ok(entries)
}
