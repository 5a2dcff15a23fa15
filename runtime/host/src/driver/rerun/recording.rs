//! One run's journal, arranged for looking things up.

use std::collections::HashMap;
use std::sync::Arc;

use runnel_engine::{Command, Event, Run};
use runnel_flow::Flow;
use runnel_storage::journal::{Entry, Returned, Start};
use runnel_storage::{Journal, Result, Tx, executions};
use runnel_types::{Step, Timestamp};
use serde_json::Value;
use ulid::Ulid;

use super::book::Book;
use crate::Tenant;
use crate::driver::context::Context;
use crate::driver::nodes::Nodes;

pub(super) struct Recording {
    pub start: Arc<Start>,
    /// The version that ran.
    pub flow: Arc<Flow>,
    pub summary: executions::Summary,
    /// When the engine started, and the value of `session` then.
    pub began: (Timestamp, Value),
    /// All that followed.
    pub entries: Vec<Entry>,
    /// Where among them each step returned, and where its wait ended.
    pub returned: HashMap<Step, usize>,
    pub woken: HashMap<Step, usize>,
    pub book: Arc<Book>,
}

impl Recording {
    /// Gives `None` for a run whose engine never started.
    pub async fn load(tenant: &Tenant, id: Ulid) -> Result<Option<Self>> {
        let read = move |tx: &mut Tx| {
            let summary = executions::summary(tx, id)?;
            Ok((executions::entries(tx, summary.id)?, summary))
        };
        let (mut head, summary) = tenant.database().read(read).await?;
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
        let (mut returned, mut woken, mut calls) = (HashMap::new(), HashMap::new(), Vec::new());
        for (position, entry) in entries.iter().enumerate() {
            match entry {
                Entry::Returned(Returned { step, .. }) => drop(returned.insert(step.clone(), position)),
                Entry::Woken { step, .. } => drop(woken.insert(step.clone(), position)),
                Entry::Call(call) => calls.push(call.clone()),
                _ => {}
            }
        }
        // What a canceled node had got done is a matter of timing, which a replay cannot repeat.
        calls.retain(|call| returned.contains_key(&call.step));
        Ok(Some(Self {
            flow: tenant.catalogue.flow(&start.flow, start.version).await?,
            start: start.clone(),
            summary,
            began: (*at, session.unwrap_or_default()),
            entries,
            returned,
            woken,
            book: Arc::new(Book::new(calls)),
        }))
    }

    /// How a step returned.
    pub fn result(&self, step: &Step) -> Option<&Returned> {
        if let Entry::Returned(returned) = &self.entries[*self.returned.get(step)?] { Some(returned) } else { None }
    }

    /// All that returned, in order.
    pub fn results(&self) -> impl Iterator<Item = &Returned> {
        self.entries
            .iter()
            .filter_map(|entry| if let Entry::Returned(returned) = entry { Some(returned) } else { None })
    }

    /// The run's output; null if it has none.
    pub fn output(&self) -> Value {
        let output = self
            .entries
            .iter()
            .rev()
            .find_map(|entry| if let Entry::End { output, .. } = entry { Some(output) } else { None });
        output.cloned().unwrap_or_default()
    }

    /// Nodes of `flow` whose host calls go to the book, and whose requests go nowhere else.
    pub fn nodes(&self, tenant: &Arc<Tenant>, flow: Arc<Flow>, start: Arc<Start>) -> Arc<Nodes> {
        let journal = Journal::scripted(tenant.database(), start.clone(), self.book.clone());
        Nodes::new(Context::scripted(tenant, start, flow, self.book.clone()), journal)
    }

    /// Runs the nodes that made host calls again, once, so that the book learns what each call said.
    pub async fn learn_arguments(&self, tenant: &Arc<Tenant>) -> Result<()> {
        if !self.book.begin_learning() {
            return Ok(());
        }
        let (nodes, mut commands) = (self.nodes(tenant, self.flow.clone(), self.start.clone()), Vec::new());
        let mut run =
            Run::start(self.flow.clone(), nodes.context.inputs(self.began.1.clone()), self.began.0, &mut commands);
        for entry in &self.entries {
            for command in std::mem::take(&mut commands) {
                if let Command::Run(task) = command
                    && self.book.has_calls(&task.step)
                {
                    self.book.turn_to(task.step.clone());
                    nodes.clone().call(task).await?;
                }
            }
            let (event, at) = match entry.clone() {
                Entry::Returned(Returned { step, outcome, at, .. }) => (Event::Returned { step, outcome }, at),
                Entry::Woken { step, cause, at } => (Event::Woken { step, cause }, at),
                Entry::Session { value, at } => (Event::Session(value), at),
                _ => continue,
            };
            run.handle(event, at, &mut commands);
        }
        self.book.end_learning();
        Ok(())
    }
}
