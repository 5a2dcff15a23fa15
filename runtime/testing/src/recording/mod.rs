//! The journal of one run, indexed for replay and export.
//!
//! A journal holds the input and output of each node and the result of each host call, but not the call's arguments.
//! Those are recovered by running the recorded node again, so a live run stores nothing extra for replay.

pub(crate) mod calls;

use std::collections::HashMap;
use std::sync::Arc;

use runnel_engine::{Command, Event};
use runnel_flow::Flow;
use runnel_host::Tenant;
use runnel_host::offline::{self, OfflineNodes};
use runnel_storage::journal::{Entry, Returned, Start};
use runnel_storage::{Result, Tx, executions};
use runnel_types::memory::{MemoryReservation, MemoryScope};
use runnel_types::{Json, Step, Timestamp};
use serde_json::Value;
use ulid::Ulid;

use self::calls::RecordedCalls;

/// A run as its journal has it. Replay and export load one for each run, and call [`Self::recover_arguments`] before
/// they look at the arguments of its host calls.
pub(crate) struct Recording {
    pub start: Arc<Start>,
    /// The version that ran.
    pub flow: Arc<Flow>,
    pub summary: executions::Summary,
    /// When the engine started, and the value of `session` then.
    pub began: (Timestamp, Value),
    /// The journal's entries after the engine started.
    pub entries: Vec<Entry>,
    /// The position in `entries` at which each step returned.
    pub returned: HashMap<Step, usize>,
    /// The position in `entries` at which the wait of each step ended.
    pub woken: HashMap<Step, usize>,
    pub calls: Arc<RecordedCalls>,
    /// Covers the entries.
    memory: MemoryReservation,
}

impl Recording {
    /// Reads a run's journal, and charges it to `scope`. It gives `None` for a run whose engine never started.
    pub async fn load(tenant: &Tenant, id: Ulid, scope: &MemoryScope) -> Result<Option<Self>> {
        let mut memory = scope.reservation();
        let read = move |tx: &mut Tx| {
            let summary = executions::summary(tx, id)?;
            Ok((executions::entries(tx, summary.id, &mut memory)?, summary, memory))
        };
        let (mut head, summary, memory) = tenant.database().read(read).await?;
        let Some(position) = head.iter().position(|entry| matches!(entry, Entry::Began { .. })) else {
            return Ok(None);
        };
        let entries = head.split_off(position + 1);
        let (Some(Entry::Start(start)), Some(Entry::Began { at })) = (head.first(), head.last()) else {
            return Ok(None);
        };
        let session = head
            .iter()
            .find_map(|entry| if let Entry::Session { value, .. } = entry { Some(value.clone()) } else { None });
        let (mut returned, mut woken, mut host_calls) = (HashMap::new(), HashMap::new(), Vec::new());
        for (position, entry) in entries.iter().enumerate() {
            match entry {
                Entry::Returned(Returned { step, .. }) => drop(returned.insert(step.clone(), position)),
                Entry::Woken { step, .. } => drop(woken.insert(step.clone(), position)),
                Entry::Call(call) => host_calls.push(call.clone()),
                _ => {}
            }
        }
        // What a canceled node had got done is a matter of timing, which a replay cannot repeat.
        host_calls.retain(|call| returned.contains_key(&call.step));
        Ok(Some(Self {
            flow: offline::flow_version(tenant, &start.flow, start.version).await?,
            start: start.clone(),
            summary,
            began: (*at, session.unwrap_or_default()),
            entries,
            returned,
            woken,
            calls: Arc::new(RecordedCalls::new(host_calls)),
            memory,
        }))
    }

    /// The scope that the recording is charged to, for what is made from it.
    pub fn scope(&self) -> MemoryScope {
        self.memory.scope()
    }

    /// Whether the run's links and placeholders can be derived again. That is not so for a retry that an earlier
    /// release stored, whose journal may begin with that of a run which had others.
    pub fn is_replayable(&self) -> bool {
        let Start { retries, continuation, queued_at, .. } = &*self.start;
        retries.is_empty() || continuation.is_some() || self.results().all(|result| result.started_at >= *queued_at)
    }

    /// When the run's event arrived. For a retry from the failed node, that is when the first run began.
    pub fn event_time(&self) -> Timestamp {
        self.start.queued_at.min(self.began.0)
    }

    /// The recorded result of a step, if the step returned.
    pub fn result(&self, step: &Step) -> Option<&Returned> {
        if let Entry::Returned(returned) = &self.entries[*self.returned.get(step)?] { Some(returned) } else { None }
    }

    /// The results of all steps, in the order of the journal.
    pub fn results(&self) -> impl Iterator<Item = &Returned> {
        self.entries
            .iter()
            .filter_map(|entry| if let Entry::Returned(returned) = entry { Some(returned) } else { None })
    }

    /// The run's output, or null if it has none.
    pub fn output(&self) -> Json {
        let output = self
            .entries
            .iter()
            .rev()
            .find_map(|entry| if let Entry::End { output, .. } = entry { Some(output) } else { None });
        output.cloned().unwrap_or_default()
    }

    /// Prepares to call the nodes of `flow`, with their host calls and HTTP requests answered from this recording.
    pub fn nodes(&self, tenant: &Arc<Tenant>, flow: Arc<Flow>, start: Arc<Start>) -> OfflineNodes {
        OfflineNodes::new(tenant, flow, start, self.calls.clone())
    }

    /// Recovers the arguments of the host calls, by running the nodes that made them again. Only the first call of this
    /// function does any work.
    pub async fn recover_arguments(&self, tenant: &Arc<Tenant>) -> Result<()> {
        if !self.calls.begin_recovery() {
            return Ok(());
        }
        let nodes = self.nodes(tenant, self.flow.clone(), self.start.clone());
        let (mut engine, mut commands) = nodes.start(self.began.1.clone(), self.began.0).await?;
        // A retry issues its open tasks again, so a task is run only when its result is due.
        let mut tasks = HashMap::new();
        for entry in &self.entries {
            for command in std::mem::take(&mut commands) {
                if let Command::Run(task) = command
                    && self.calls.has_calls(&task.step)
                {
                    tasks.insert(task.step.clone(), task);
                }
            }
            if let Entry::Returned(returned) = entry
                && let Some(task) = tasks.remove(&returned.step)
            {
                self.calls.set_step(task.step.clone());
                nodes.call(task).await?;
            }
            let (event, at) = match entry.clone() {
                Entry::Returned(Returned { step, outcome, at, .. }) => (Event::Returned { step, outcome }, at),
                Entry::Woken { step, cause, at } => (Event::Woken { step, cause }, at),
                Entry::Session { value, at } => (Event::Session(value), at),
                other if let Some(event) = offline::undo_event(&other) => event,
                Entry::Retried { repeated, at } => (Event::Retried(repeated), at),
                _ => continue,
            };
            commands = engine.handle(event, at).await?;
        }
        self.calls.end_recovery();
        Ok(())
    }
}
