//! Turns a run's journal into its history, with one result for each attempt at a node.

use std::collections::HashMap;
use std::sync::Arc;

use runnel_types::memory::{MemoryAccount, MemoryReservation, OutOfMemory};
use runnel_types::replies::Reply;
use runnel_types::{Fault, Json, Outcome, Step, Timestamp, json, packed};
use ulid::Ulid;

use super::{Summary, summary};
use crate::journal::blobs::BlobReader;
use crate::journal::{Entry, NodeStatus, Returned, Start, chunk, stored};
use crate::requests::{self, EventState};
use crate::waits::{self, OpenWait};
use crate::{Result, Tx};

/// An abbreviated value keeps at least this many bytes of its text.
const ABBREVIATED_BYTES: usize = 1024;
/// What is held for each attempt that has been counted, and for each that is on the page, apart from its values.
const COUNTED_BYTES: usize = 128;
const KEPT_BYTES: usize = 1024;
/// How many times the values of a page are held on their way to the caller: as text in a message, and encoded.
const COPIES: usize = 2;
/// The memory of a chunk's entries, in multiples of the length of their text.
const PARSING_FACTOR: usize = 3;

/// Selects one page of a run's attempts.
#[derive(Clone, Copy, Debug)]
pub struct DetailsRequest {
    /// How many attempts to skip.
    pub offset: usize,
    /// The most attempts to give.
    pub limit: usize,
    /// The page ends early with the attempt that brings its values to this size, so it has at least one attempt.
    pub max_bytes: usize,
    /// Whether long values are cut short and replies are left out, which is enough for an overview.
    pub abbreviate: bool,
}

/// A run with its history.
#[derive(Debug)]
pub struct Details {
    /// The run's status and times.
    pub summary: Summary,
    /// What the run started with.
    pub start: Option<Arc<Start>>,
    /// The output of the run's last node, once the run has completed.
    pub output: Json,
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
    pub input: Option<Json>,
    /// The node's output.
    pub output: Json,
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
    /// The size of what has been added to the attempts in the window.
    kept_bytes: usize,
}

impl NodeResults {
    /// Keeps up to `limit` attempts, after the first `offset`.
    pub fn new(offset: usize, limit: usize) -> Self {
        Self {
            window: offset..offset.saturating_add(limit),
            positions: HashMap::new(),
            kept: Vec::new(),
            kept_bytes: 0,
        }
    }

    /// Adds the next entry of the journal.
    pub fn add(&mut self, entry: Entry) {
        match entry {
            Entry::Returned(returned) => {
                if let Some(result) = self.attempt(&returned.step, returned.started_at) {
                    let before = result.bytes();
                    result.add(returned);
                    let added = result.bytes().saturating_sub(before);
                    self.kept_bytes += added;
                }
            }
            Entry::StepStatus { step, status, error, output, at } => {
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
            output: Json::default(),
            port: None,
            error: None,
            log: String::new(),
            replies: Vec::new(),
            started_at: at,
            ended_at: at,
            micros: 0,
        }
    }

    fn values_mut(&mut self) -> impl Iterator<Item = &mut Json> {
        self.input.iter_mut().chain([&mut self.output])
    }

    /// Returns the size of the attempt's values, log and replies.
    fn bytes(&self) -> usize {
        let reply_bytes = |reply: &Reply| match reply {
            Reply::Response(response) => response.body.len(),
            Reply::Message(message) | Reply::Prompt(message) => message.text.len(),
        };
        self.input.iter().chain([&self.output]).map(Json::encoded_len).sum::<usize>()
            + self.error.as_ref().map_or(0, |error| error.message.len() + json::encoded_len(&error.details))
            + self.log.len()
            + self.replies.iter().map(reply_bytes).sum::<usize>()
    }

    /// Whether the attempt has not ended.
    pub fn is_open(&self) -> bool {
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

/// Reads a run with up to `limit` of its attempts, after the first `offset`, whatever their size.
pub fn details(tx: &mut Tx, id: Ulid, offset: usize, limit: usize) -> Result<Details> {
    let request = DetailsRequest { offset, limit, max_bytes: usize::MAX, abbreviate: false };
    details_page(tx, id, request, &mut MemoryAccount::default().reservation())
}

/// Reads a run with one page of its attempts. Of the run's large values, only those on the page are loaded.
///
/// `memory` grows to cover the page and the reply that is made from it, so keep it until the reply has been made. If it
/// cannot grow, the read is refused.
pub fn details_page(tx: &mut Tx, id: Ulid, request: DetailsRequest, memory: &mut MemoryReservation) -> Result<Details> {
    let summary = summary(tx, id)?;
    let mut start = match requests::event_state(tx, summary.id)? {
        Some(EventState::Held(start)) => Some(Arc::new(*start)),
        _ => None,
    };
    let (mut output, mut nodes) = (Json::default(), NodeResults::new(request.offset, request.limit));
    let mut loader = PageLoader::new(summary.id, request.abbreviate, memory);
    stored::for_each_entry(tx, summary.id, |_, mut entry| {
        if request.abbreviate {
            abbreviate_entry(&mut entry);
        }
        match entry {
            Entry::Start(first) => start = Some(first),
            Entry::End { output: last, .. } => output = last,
            other => nodes.add(other),
        }
        if nodes.kept_bytes >= request.max_bytes {
            nodes.window.end = nodes.window.start + nodes.kept.len();
        }
        loader.held =
            nodes.positions.len() * COUNTED_BYTES + nodes.kept.len() * KEPT_BYTES + nodes.kept_bytes * (1 + COPIES);
        loader.reserve(0)
    })?;

    for value in start.iter_mut().map(|start| &mut Arc::make_mut(start).trigger).chain([&mut output]) {
        loader.load(tx, value)?;
    }
    let (mut count, mut bytes) = (0, 0);
    while let Some(result) = nodes.kept.get_mut(count).filter(|_| count == 0 || bytes < request.max_bytes) {
        result.values_mut().try_for_each(|value| loader.load(tx, value))?;
        // When a run is ended from outside, its driver records nothing more, so its open attempts count as canceled.
        if summary.status.is_final() && result.is_open() {
            result.status = NodeStatus::Canceled;
        }
        (count, bytes) = (count + 1, bytes + result.bytes());
    }
    nodes.kept.truncate(count);
    let waits = waits::open(tx, summary.id)?;
    Ok(Details { summary, start, output, waits, node_count: nodes.positions.len(), nodes: nodes.kept })
}

/// Cuts an entry's own values short. A reference is shorter than the limit, so it stays as it is.
fn abbreviate_entry(entry: &mut Entry) {
    for value in entry.values_mut().filter(|value| value.encoded_len() > ABBREVIATED_BYTES) {
        *value = value.abbreviated(ABBREVIATED_BYTES);
    }
    if let Entry::Returned(returned) = entry {
        returned.replies.clear();
    }
}

/// Loads the large values of one page, and keeps a reservation at the size of what is held.
struct PageLoader<'a> {
    blobs: BlobReader,
    memory: &'a mut MemoryReservation,
    /// The size of the page so far.
    held: usize,
    abbreviate: bool,
    /// The value that was abbreviated last. It is kept because the next one often shares its buffers.
    previous: Json,
}

impl<'a> PageLoader<'a> {
    fn new(run_id: Ulid, abbreviate: bool, memory: &'a mut MemoryReservation) -> Self {
        Self { blobs: BlobReader::new(run_id), memory, held: 0, abbreviate, previous: Json::default() }
    }

    /// Makes the reservation cover the page and `more` bytes.
    fn reserve(&mut self, more: usize) -> Result<()> {
        grow(self.memory, self.held.saturating_add(more))
    }

    fn load(&mut self, tx: &mut Tx, value: &mut Json) -> Result<()> {
        if !value.is_reference() && !value.is_large() {
            return Ok(());
        }
        let mut held = self.held + self.previous.heap_bytes();
        self.blobs.resolve_charged(tx, value, &mut |bytes| {
            held += bytes;
            grow(self.memory, held)
        })?;
        if self.abbreviate {
            self.previous = std::mem::replace(value, value.abbreviated(ABBREVIATED_BYTES));
        } else {
            self.held = held;
        }
        self.held = self.held.saturating_add(value.encoded_len().saturating_mul(COPIES));
        self.reserve(0)
    }
}

/// Grows a reservation to at least `bytes`, in steps that keep the budget's lock off the path of each entry.
fn grow(memory: &mut MemoryReservation, bytes: usize) -> Result<()> {
    const STEP_BYTES: usize = 64 << 10;
    if bytes > memory.bytes() {
        memory.try_resize(bytes.saturating_add(STEP_BYTES)).map_err(OutOfMemory::for_request)?;
    }
    Ok(())
}

/// Reads a run's whole journal. A large value that several entries hold is loaded once.
///
/// `memory` grows by what the entries take, so keep it for as long as they are held. If it cannot grow, the read is
/// refused.
pub fn entries(tx: &mut Tx, id: Ulid, memory: &mut MemoryReservation) -> Result<Vec<Entry>> {
    let (mut entries, mut blobs, mut held) = (Vec::new(), BlobReader::new(id), memory.bytes());
    let mut charge = |bytes: usize| {
        held = held.saturating_add(bytes);
        grow(memory, held)
    };
    stored::for_each_chunk_and_tail(tx, id, |tx, chunk| {
        charge(packed::unpacked_len(&chunk).saturating_mul(PARSING_FACTOR))?;
        for mut entry in chunk::entries(&chunk)? {
            entry.values_mut().try_for_each(|value| blobs.resolve_charged(tx, value, &mut charge))?;
            entries.push(entry);
        }
        Ok(())
    })?;
    Ok(entries)
}
